"""A problem as one small problem per block of its operator, or as itself if that has none.

Code written for one problem runs on all blocks at once under `jax.vmap`, so its scalars become
arrays. Each product gathers the blocks' vectors and applies the whole operator once.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.operators.base import Operator, Partition
from vampjax.operators.flat import Flat
from vampjax.problem.base import Problem

_Result = TypeVar("_Result")
_AXIS = "vampjax blocks"
# Fewer rows than this miss their block's variance by over a quarter.
_LEAST_ROWS = 32


class _Block(struct.PyTreeNode):
    """One block's matrix, padded with zeros to the size of the largest."""

    whole: Flat
    partition: Partition
    is_inside: Array

    @property
    def rows(self) -> int:
        return self.whole.parts[1] * self.partition.y.width

    @property
    def columns(self) -> int:
        return self.is_inside.size

    @property
    def live_columns(self) -> Array:
        return jnp.sum(self.is_inside, dtype=self.whole.gain.dtype)

    def confine(self, x: Array) -> Array:
        return x * self.is_inside

    def __call__(self, x: Array) -> Array:
        y = self.whole(self.partition.x.join(lax.all_gather(x, _AXIS)))
        return self.partition.y.cut(y)[lax.axis_index(_AXIS)]

    def adjoint(self, y: Array) -> Array:
        x = self.whole.adjoint(self.partition.y.join(lax.all_gather(y, _AXIS)))
        return self.partition.x.cut(x)[lax.axis_index(_AXIS)]

    def spectrum(self) -> None:
        return None

    def probe(self, key: Array) -> Array:
        return jax.random.rademacher(key, (self.rows,), self.whole.gain.dtype) / math.sqrt(
            self.rows
        )


def usable_partition(A: Operator, denoiser: Any) -> Partition | None:
    """Blocks are of use only to a denoiser that takes a map of variances."""
    partition = A._partition() if getattr(denoiser, "takes_map", False) else None
    return partition if partition is not None and partition.y.width >= _LEAST_ROWS else None


class Division(struct.PyTreeNode):
    """Without a `partition`, every method leaves its argument as it is or takes a plain mean."""

    problem: Problem
    partition: Partition | None

    @classmethod
    def of(cls, problem: Problem, denoiser: Any) -> "Division":
        return cls(problem, usable_partition(cast(Flat, problem.A).operator, denoiser))

    def each(self, function: Callable[..., _Result], *arguments: Any) -> _Result:
        """`function(problem, *arguments)` per block. All arrays have the blocks on a first axis."""
        whole, partition = self.problem, self.partition
        if partition is None:
            return function(whole, *arguments)

        def on_block(is_inside: Array, y: Array, live_rows: Array, *arguments: Any) -> _Result:
            A, planes = _Block(cast(Flat, whole.A), partition, is_inside), (whole.planes[0], 1)
            problem = whole.replace(A=A, y=y, live_rows=live_rows, planes=planes, axis=_AXIS)
            return function(problem, *arguments)

        rows = map(partition.y.cut, (whole.y, whole.live_rows))
        return jax.vmap(on_block, axis_name=_AXIS)(self._is_inside, *rows, *arguments)

    def by_rows(self, function: Callable[..., Array], *arguments: Array) -> Array:
        """`function` per block, where it takes and returns arrays like y."""
        if self.partition is None:
            return function(*arguments)
        return self.partition.y.join(jax.vmap(function)(*map(self.partition.y.cut, arguments)))

    @property
    def _is_inside(self) -> Array:
        return self.cut(self.problem.A.confine(jnp.ones(self.problem.A.columns, bool)))

    def cut(self, x: Array) -> Array:
        return x if self.partition is None else self.partition.x.cut(x)

    def join(self, blocks: Array) -> Array:
        return blocks if self.partition is None else self.partition.x.join(blocks)

    def repeat(self, value: Array) -> Array:
        """One value for the whole, as one per block."""
        return value if self.partition is None else jnp.full(self.partition.x.count, value)

    def spread(self, values: Array) -> Array:
        """One value per block, as one per entry of x."""
        if self.partition is None:
            return values
        layout = self.partition.x
        return jnp.tile(values[layout.places // layout.width], self.problem.planes[0])

    def means(self, x: Array) -> Array:
        """One value per entry of x, as one per block."""
        if self.partition is None:
            return jnp.mean(x)
        return jnp.mean(self.cut(x), axis=1, where=self._is_inside)

    def mean(self, values: Array) -> Array:
        """One value per block, as one for the whole."""
        if self.partition is None:
            return values
        sizes = jnp.sum(self._is_inside, axis=1, dtype=values.dtype)
        return jnp.sum(values * sizes) / jnp.sum(sizes)
