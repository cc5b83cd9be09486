"""Restarted GMRES with one call of the product, which here is large and slow to compile."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax import lapack
from vampjax.operators.flat import ratio

_DEPTH, _MOST_CYCLES = 40, 10
# Residuals against the right side: where it stops, and above which it has failed.
_WANTED, _TOLERATED = 1e-4, 1e-2


class _Arnoldi(NamedTuple):
    basis: Array
    hessenberg: Array
    normal: Array  # to the Hessenberg's columns so far. The residual falls as its length grows
    steps: Array


def _cycle(product: Callable[[Array], Array], residual: Array) -> tuple[Array, Array]:
    """A correction of the solution, and the residual that it leaves."""
    size = jnp.linalg.norm(residual)

    def is_short(state: _Arnoldi) -> Array:
        return (state.steps < _DEPTH) & (size > _WANTED * jnp.linalg.norm(state.normal))

    def extend(state: _Arnoldi) -> _Arnoldi:
        basis, hessenberg, normal, k = state
        vector, column = product(basis[k]), jnp.zeros_like(normal)
        for _ in range(2):
            overlaps = jnp.matmul(basis, vector, precision="highest")
            vector -= jnp.matmul(overlaps, basis, precision="highest")
            column += overlaps
        rest = jnp.maximum(jnp.linalg.norm(vector), 1e-12)
        return _Arnoldi(
            basis.at[k + 1].set(vector / rest),
            hessenberg.at[:, k].set(column.at[k + 1].set(rest)),
            normal.at[k + 1].set(-jnp.sum(normal * column) / rest),
            k + 1,
        )

    first = jnp.zeros(_DEPTH + 1, size.dtype).at[0].set(1)
    # Columns that are never reached stay clear of the others, and so get no weight.
    unused = jnp.eye(_DEPTH + 1, _DEPTH, -1, size.dtype)
    start = _Arnoldi(jnp.outer(first, ratio(residual, size)), unused, first, jnp.int32(0))
    basis, hessenberg, normal, _ = lax.while_loop(is_short, extend, start)
    weights = jnp.append(lapack.least_squares(hessenberg, first), 0), normal / jnp.sum(normal**2)
    correction, left = size * jnp.matmul(jnp.stack(weights), basis, precision="highest")
    return correction, left


def gmres(product: Callable[[Array], Array], target: Array) -> Array:
    """The vector whose `product` is `target`, or NaN if none is found."""
    peak = jnp.max(jnp.abs(target))
    unit = peak * jnp.linalg.norm(ratio(target, peak))

    def is_open(loop: tuple[Array, Array, Array]) -> Array:
        return (jnp.linalg.norm(loop[1]) > _WANTED) & (loop[2] < _MOST_CYCLES)

    def restart(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        correction, residual = _cycle(product, loop[1])
        return loop[0] + correction, residual, loop[2] + 1

    start = jnp.zeros_like(target), ratio(target, unit), jnp.int32(0)
    solution, residual, _ = lax.while_loop(is_open, restart, start)
    return jnp.where(jnp.linalg.norm(residual) <= _TOLERATED, unit * solution, jnp.nan)
