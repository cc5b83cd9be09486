"""Keep compiled programs between runs, through JAX's persistent cache."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.experimental.compilation_cache import compilation_cache

MOST_BYTES = 256 * 2**20
_COMPLAINT = re.compile(r"Error (reading|writing) persistent compilation cache entry for '(\w*)")


def default_folder() -> Path:
    usual = Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache")
    return Path(os.getenv("XDG_CACHE_HOME") or os.getenv("LOCALAPPDATA") or usual, "vampjax")


def _prune(folder: Path) -> None:
    """Drop the entries used longest ago. JAX's own limit needs another package and a lock."""
    entries, total = {path: path.stat() for path in folder.glob("*-cache")}, 0
    for path in sorted(entries, key=lambda path: -entries[path].st_atime):
        total += entries[path].st_size
        if total > MOST_BYTES:
            path.unlink()


@contextlib.contextmanager
def _mending(folder: Path) -> Iterator[None]:
    """JAX compiles what it cannot read, but would keep the damaged entry and warn every time."""
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *details: Any) -> None:
        complaint = _COMPLAINT.match(str(message))
        if complaint is None:
            show(message, *details)
        elif complaint[1] == "reading":
            with contextlib.suppress(OSError):
                for path in folder.glob(f"{complaint[2]}*-cache"):
                    path.unlink()

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _COMPLAINT.pattern)
        warnings.showwarning = mend_or_show  # type: ignore[assignment]
        yield


@contextlib.contextmanager
def _configured(**settings: Any) -> Iterator[None]:
    before = {name: jax.config.values[name] for name in settings}

    def apply(values: dict[str, Any]) -> None:
        for name, value in values.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()

    apply(settings)
    try:
        yield
    finally:
        apply(before)


def _usable_folder() -> Path | None:
    try:
        folder = default_folder()
        # Its entries are run as code, so no one else may write them.
        folder.mkdir(0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


@contextlib.contextmanager
def caching(is_wanted: bool) -> Iterator[None]:
    """A cache that the user has set up for JAX is used as it is."""
    if not is_wanted:
        with _configured(jax_enable_compilation_cache=False):
            yield
    elif jax.config.values["jax_compilation_cache_dir"] or (folder := _usable_folder()) is None:
        yield
    else:
        settings = _configured(
            jax_compilation_cache_dir=str(folder), jax_persistent_cache_min_compile_time_secs=0
        )
        try:
            with settings, _mending(folder):
                yield
        finally:
            with contextlib.suppress(OSError):
                _prune(folder)
