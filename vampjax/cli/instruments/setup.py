"""What an instrument hands to the solve."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import vampjax as vj


class Setup(NamedTuple):
    A: vj.Operator
    y: np.ndarray
    noise_var: float | None = None
    frame: tuple[slice, ...] = ()  # the part of A's input that is the result; by default all
    # Where y is not laid out as it was read: its shape then, and how such an array gets its order.
    read_shape: tuple[int, ...] = ()
    arrange: Callable[[np.ndarray], np.ndarray] = np.asarray

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the result."""
        return np.broadcast_to(0, self.A.input_shape)[self.frame].shape
