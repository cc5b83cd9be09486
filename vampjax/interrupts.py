"""Keep Ctrl-C from getting lost.

Python drops a `KeyboardInterrupt` that lands in JAX's garbage-collection hook, and XLA turns one
in a host callback into an error of its own. So it is noted too, and raised again.
"""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import NoReturn

_pressed = threading.Event()


def _note_and_raise(*_: object) -> NoReturn:
    _pressed.set()
    raise KeyboardInterrupt


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def check() -> None:
    if _pressed.is_set() and _is_main_thread():
        raise KeyboardInterrupt


@contextlib.contextmanager
def noticed() -> Iterator[None]:
    """After Ctrl-C, the block ends in `KeyboardInterrupt`. A caller's own handler is left alone."""
    if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _note_and_raise)
    try:
        yield
        check()
    except Exception:
        if _pressed.is_set():
            raise KeyboardInterrupt from None
        raise
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _pressed.clear()


@contextlib.contextmanager
def deferred() -> Iterator[None]:
    """Answer Ctrl-C only after the block. Raised while jaxlib loads, it can crash the process."""
    with noticed():
        if not _is_main_thread() or signal.getsignal(signal.SIGINT) is not _note_and_raise:
            yield
            return
        signal.signal(signal.SIGINT, lambda *_: _pressed.set())
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, _note_and_raise)
        check()
