"""Live progress of an eager solve: a user's function, a bar, or plain lines for a log."""

import contextlib
import contextvars
import math
import sys
import time
import warnings
from collections.abc import Callable, Iterator

Listener = Callable[[int, float], object]

_SECONDS_PER_LINE = 2


class Watcher:
    """Is told what a solve is doing. This one ignores it."""

    wants_every_iteration = False

    def compiling(self) -> None:
        """Until the next call of `solving`."""

    def solving(self) -> None:
        pass

    def reached(self, iteration: int, mse: float) -> None:
        pass

    def close(self, is_complete: bool) -> None:
        pass


class _Function(Watcher):
    wants_every_iteration = True

    def __init__(self, listener: Listener) -> None:
        self._listener = listener

    def reached(self, iteration: int, mse: float) -> None:
        self._listener(iteration, mse)


class _Bar(Watcher):
    def __init__(self, max_iters: int) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "IProgress not found")
            from tqdm.auto import tqdm

        self._bar, self._is_compiling = tqdm(total=max_iters, desc="solving", leave=True), False

    def compiling(self) -> None:
        self._is_compiling = True
        self._bar.set_description("compiling")

    def solving(self) -> None:
        if self._is_compiling:
            self._is_compiling = False
            # Takes the pause out of the rate and the estimate.
            self._bar.unpause()
            self._bar.set_description("solving")

    def reached(self, iteration: int, mse: float) -> None:
        self._bar.set_postfix_str(f"estimated MSE {mse:.2e}", refresh=False)
        self._bar.update(iteration - self._bar.n)

    def close(self, is_complete: bool) -> None:
        if is_complete:
            self.solving()
            self._bar.total = self._bar.n
        self._bar.close()


class _Lines(Watcher):
    def __init__(self, max_iters: int) -> None:
        self._max_iters, self._written_at = max_iters, -math.inf
        self._written = self._latest = ""

    def _write(self, line: str) -> None:
        if line != self._written:
            print(line, file=sys.stderr, flush=True)
            self._written = line

    def compiling(self) -> None:
        self._write("compiling")

    def reached(self, iteration: int, mse: float) -> None:
        count = f"iteration {iteration} of at most {self._max_iters}"
        self._latest = f"solving: {count}, estimated MSE {mse:.2e}"
        if time.monotonic() > self._written_at + _SECONDS_PER_LINE:
            self._write(self._latest)
            self._written_at = time.monotonic()

    def close(self, is_complete: bool) -> None:
        if self._latest:
            self._write(self._latest)


_current: contextvars.ContextVar[Watcher] = contextvars.ContextVar("watcher")


def current() -> Watcher:
    return _current.get(Watcher())


def _watcher(progress: bool | Listener, max_iters: int) -> Watcher:
    if callable(progress):
        return _Function(progress)
    if not progress or sys.stderr is None:
        return Watcher()
    is_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return (_Bar if is_notebook or sys.stderr.isatty() else _Lines)(max_iters)


@contextlib.contextmanager
def watching(progress: bool | Listener, max_iters: int) -> Iterator[None]:
    watcher, is_complete = _watcher(progress, max_iters), False
    token = _current.set(watcher)
    try:
        yield
        is_complete = True
    finally:
        _current.reset(token)
        watcher.close(is_complete)
