"""Results saved as they arrive, so that a long script resumes where it stopped."""

import json
import sys
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vampjax.archive import atomic_path

FORMAT_VERSION = 2
# Format 1 does not say what made its results.
UNKNOWN_ORIGIN = "unknown"


def _read(path: Path) -> dict[str, dict[str, Any]]:
    """The results of each origin."""
    try:
        stored = json.loads(path.read_text())
        if stored["version"] > FORMAT_VERSION:
            raise SystemExit(f"{path} was written by a newer vampjax: upgrade, or move it away")
        if stored["version"] == 1:
            return {UNKNOWN_ORIGIN: stored["results"]}
        return stored["others"] | {stored["origin"]: stored["results"]}
    except (ValueError, KeyError, TypeError) as error:
        raise SystemExit(f"{path} is not a file of results ({error!r}): move it away") from error


class Results:
    """A JSON file of named results. Those of another `origin` stay in it, but are not reused."""

    def __init__(self, path: Path, origin: str = UNKNOWN_ORIGIN) -> None:
        self.path, self.origin = path, origin
        path.parent.mkdir(parents=True, exist_ok=True)
        self.others = _read(path) if path.exists() else {}
        self.entries: dict[str, Any] = self.others.pop(origin, {})
        if self.others and not self.entries:
            print(f"{path} is from other code or settings: measuring again", file=sys.stderr)

    def get(self, name: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        """The result called `name`, from `measure(*arguments)` if it is not yet stored."""
        if name not in self.entries:
            self.entries[name] = jax.tree.map(lambda v: np.asarray(v).tolist(), measure(*arguments))
            stored = {"origin": self.origin, "results": self.entries, "others": self.others}
            with atomic_path(self.path) as scratch:
                scratch.write_text(json.dumps({"version": FORMAT_VERSION, **stored}))
        return self.entries[name]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
