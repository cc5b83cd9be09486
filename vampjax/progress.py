"""Live progress from inside a compiled solve."""

import contextlib
import itertools
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax import Array

Listener = Callable[[int, float], object]

# The program holds only a number, so a new listener does not recompile it.
_listeners: dict[int, Listener] = {}
_numbers = itertools.count()


def _deliver(number: Array, iteration: Array, mse: Array) -> None:
    listener = _listeners.get(int(np.asarray(number)))
    if listener is not None:
        listener(int(np.asarray(iteration)), float(np.asarray(mse)))


def notify(number: Array, iteration: Array, mse: Array) -> None:
    jax.debug.callback(_deliver, number, iteration, mse)


@contextlib.contextmanager
def _bar(max_iters: int) -> Iterator[Listener]:
    import warnings

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    with tqdm(total=max_iters, desc="solving", leave=True) as bar:

        def show(iteration: int, mse: float) -> None:
            bar.set_postfix_str(f"estimated MSE {mse:.2e}", refresh=False)
            bar.update(iteration - bar.n)

        yield show
        # A solve that converged early is complete.
        bar.total = bar.n


@contextlib.contextmanager
def listening(progress: bool | Listener, max_iters: int) -> Iterator[np.int32]:
    """Register a listener, or a progress bar, and yield its number for `notify`."""
    number = next(_numbers)
    with contextlib.nullcontext(progress) if callable(progress) else _bar(max_iters) as listener:
        _listeners[number] = listener
        try:
            yield np.int32(number)
            jax.effects_barrier()
        finally:
            del _listeners[number]
