"""Pick one array from a file that holds several."""

import re
import warnings
from pathlib import Path
from typing import NamedTuple

from vampjax.archive import Refusal

# By name: the shape of a numeric array, or what the variable is instead.
Contents = dict[str, tuple[int, ...] | str]
_MAX_LISTED = 20


class Request(NamedTuple):
    """The variable `name` of `path`. Without a name, the `usual` one, or the only one that fits."""

    path: Path
    name: str | None
    usual: str

    def choose(self, contents: Contents) -> str:
        name = self._default(contents) if self.name is None else self.name
        if name not in contents:
            entries = [
                f"{key} ({what})" if isinstance(what, str) else f"{key} {what}"
                for key, what in contents.items()
            ]
            if len(entries) > _MAX_LISTED:
                entries[_MAX_LISTED:] = [f"{len(entries) - _MAX_LISTED} more"]
            missing = "" if self.name is None else f"has no array {self.name!r}. It "
            raise Refusal(
                f"{self.path} {missing}holds {', '.join(entries) or 'no numeric array'}. "
                f"Name the one that is {self.usual}, as {self.path}:NAME"
            )
        if isinstance(contents[name], str):
            raise Refusal(
                f"{self.path}:{name} is {contents[name]}: save its numbers as a plain array"
            )
        return name

    def _default(self, contents: Contents) -> str | None:
        if self.usual in contents:
            return self.usual
        namesakes = [key for key in contents if re.split("[./]", key)[-1] == self.usual]
        shapes = {key: what for key, what in contents.items() if not isinstance(what, str)}
        fitting = [key for key, shape in shapes.items() if self._fits(shape)]
        candidates = namesakes or fitting or [key for key in shapes if _long_axes(shapes[key])]
        if len(candidates) == 1 and (namesakes or fitting or "A" not in candidates):
            return candidates[0]
        if len(shapes) == 1:
            return next(iter(shapes))
        outermost = [key for key in fitting if not re.search("[./]", key)]
        if namesakes or len(outermost) != 1:
            return None
        warnings.warn(
            f"{self.path}: {outermost[0]} is taken as {self.usual}, though others could be. "
            f"Name the right one, as {self.path}:NAME",
            stacklevel=2,
        )
        return outermost[0]

    def _fits(self, shape: tuple[int, ...]) -> bool:
        wanted = {"y": 1, "A": 2}.get(self.usual)
        return _long_axes(shape) > 0 if wanted is None else _long_axes(shape) == wanted


def _long_axes(shape: tuple[int, ...]) -> int:
    return sum(side > 1 for side in shape)
