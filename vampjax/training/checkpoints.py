"""The file from which an interrupted training resumes."""

import dataclasses
import json
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from vampjax.archive import read_archive, write_archive
from vampjax.training.recipes import Recipe

_State = TypeVar("_State")
_FORMAT_VERSION, _EVERY = 2, 250


class Checkpoint(NamedTuple):
    path: Path
    recipe: Recipe  # to carry on with
    checksum: int  # of the images
    version: int = _FORMAT_VERSION
    step: int = 0
    leaves: Sequence[np.ndarray] = ()

    @classmethod
    def open(cls, path: Path, recipe: Recipe, images: Sequence[np.ndarray]) -> "Checkpoint":
        """At step 0, if there is no such file."""
        checksum = zlib.crc32(b"".join(image.tobytes() for image in images))
        if not path.exists():
            return cls(path, recipe, checksum)
        header, arrays = read_archive(path, "checkpoint", _FORMAT_VERSION)
        settings, stored_checksum = json.loads(header["run"])
        settings |= {name: tuple(settings[name]) for name in ("widths", "depths", "sigmas")}
        stored = Recipe(**settings)
        if header["version"] == 1:
            # The recipes of that format drew other patches.
            recipe = dataclasses.replace(
                recipe, sigmas=stored.sigmas, patch=stored.patch, batch=stored.batch
            )
        if (stored, stored_checksum) != (recipe, checksum):
            raise ValueError(
                f"{path} belongs to a run with other images or settings: "
                "repeat that run, or choose another output file"
            )
        leaves = [arrays[str(index)] for index in range(len(arrays))]
        return cls(path, recipe, checksum, header["version"], header["step"], leaves)

    def restored(self, fresh: _State) -> _State:
        return jax.tree.unflatten(jax.tree.structure(fresh), self.leaves) if self.step else fresh

    def keep(self, step: int, state: object) -> None:
        """Write `state` every so many steps, and at the last."""
        if step % _EVERY == 0 or step == self.recipe.steps:
            run = json.dumps([dataclasses.asdict(self.recipe), self.checksum])
            arrays = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(state))}
            write_archive(self.path, "checkpoint", self.version, {"run": run, "step": step}, arrays)
