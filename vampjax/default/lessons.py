"""What one run of the second stage hands on to the next."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# A fit hides the noise that it has taken, so one repeat may not show all of it.
_MOST_REPEATS = 4


class Lessons(NamedTuple):
    variance: Array  # a floor under the noise variance
    is_signal: Array  # rows that hold a star or an edge
    is_suspect: Array  # rows beside wild ones, which stay out until x can judge them
    repeats: Array
    is_correlated: Array
    is_contradicted: Array

    @classmethod
    def start(cls, y: Array) -> "Lessons":
        no_rows, no = jnp.zeros(y.shape, bool), jnp.asarray(False)
        return cls(jnp.zeros((), y.dtype), no_rows, no_rows, jnp.int32(0), no, no)

    @property
    def may_repeat(self) -> Array:
        return self.repeats < _MOST_REPEATS

    def next(self, **changes: Array) -> "Lessons":
        return self._replace(repeats=self.repeats + 1)._replace(**changes)
