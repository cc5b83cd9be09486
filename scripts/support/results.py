"""Results saved as they arrive, so that a long script resumes where it stopped."""

import json
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from vampjax.archive import atomic_path

FORMAT_VERSION = 1


class Results:
    """A JSON file of named results. Delete it to measure again."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.parent.mkdir(parents=True, exist_ok=True)
        stored = json.loads(path.read_text()) if path.exists() else {"version": 1, "results": {}}
        if stored["version"] > FORMAT_VERSION:
            raise SystemExit(f"{path} was written by a newer vampjax: upgrade, or move it away")
        self.entries: dict[str, Any] = stored["results"]

    def get(self, name: str, measure: Callable[..., Any], *arguments: Any) -> Any:
        """The result called `name`, from `measure(*arguments)` if it is not yet stored."""
        if name not in self.entries:
            self.entries[name] = jax.tree.map(lambda v: np.asarray(v).tolist(), measure(*arguments))
            with atomic_path(self.path) as scratch:
                scratch.write_text(json.dumps({"version": FORMAT_VERSION, "results": self.entries}))
        return self.entries[name]


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """In Markdown, ready for the docs."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
