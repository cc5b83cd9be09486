"""Check where a command will write, before it does the work."""

import os
from collections.abc import Iterable
from pathlib import Path

from vampjax.files.arrays import ARRAY_SUFFIXES, source_files
from vampjax.files.images import IMAGE_SUFFIXES

_FORMAT_SUFFIXES = {*ARRAY_SUFFIXES, *IMAGE_SUFFIXES, ".gif", ".webp", ".pdf", ".svg", ".json"}


def _is_same(first: Path, second: Path) -> bool:
    if os.path.exists(first) and os.path.exists(second):
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def check_targets(targets: Iterable[Path], sources: Iterable[str | Path | None]) -> None:
    """Each target must be a file that can be written, and neither a source nor another target."""
    taken = [path for source in sources if source for path in source_files(source)]
    for target in targets:
        if target.is_dir():
            raise ValueError(f"cannot write {target}: it is a folder, so name a file in it")
        if target.exists() and not target.is_file():
            raise ValueError(f"cannot write {target}: it is a device or a pipe, so name a file")
        if any(_is_same(target, path) for path in taken):
            raise ValueError(f"{target} would overwrite another file of this command: rename it")
        if not target.parent.is_dir():
            raise ValueError(f"cannot write {target}: name a file in a folder that exists")
        if not os.access(target.parent, os.W_OK | os.X_OK):
            raise ValueError(f"cannot write {target}: the folder {target.parent} is read-only")
        taken.append(target)


def check_ending(target: Path, ending: str, kind: str) -> None:
    """Refuse an ending that promises another format. An unknown one, or none, is harmless."""
    # JSON is text.
    honest = {ending, ".txt"} if ending == ".json" else {ending}
    if target.suffix.lower() in _FORMAT_SUFFIXES - honest:
        raise ValueError(
            f"cannot write {target}: a {kind} is not {target.suffix}; end it in {ending}"
        )
