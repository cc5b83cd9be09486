"""Dense factorizations that take a batch one matrix at a time.

On a CPU, jaxlib hands a batch to XLA's threads and waits for them on one of those threads. With a
device on each, as under `distribute`, none is left to do the work and the program hangs.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array
from jax.custom_batching import sequential_vmap

_Function = TypeVar("_Function", bound=Callable)


def _one_by_one(function: _Function) -> _Function:
    """`sequential_vmap` has no reverse mode, so derivatives are those of the plain function."""
    wrapped = jax.custom_jvp(sequential_vmap(function))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return cast(_Function, wrapped)


@_one_by_one
def svd(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values."""
    vectors, values, _ = jnp.linalg.svd(matrix, full_matrices=False)
    return vectors, values


@_one_by_one
def triangular_factor(matrix: Array) -> Array:
    """R of the QR factorization."""
    return jnp.linalg.qr(matrix, mode="r")


@_one_by_one
def solve_transposed(triangle: Array, target: Array) -> Array:
    """With the transpose of an upper `triangle`."""
    return jax.scipy.linalg.solve_triangular(triangle, target, trans="T")


@_one_by_one
def least_squares(matrix: Array, target: Array) -> Array:
    """For a tall `matrix` of full rank."""
    rotation, triangle = jnp.linalg.qr(matrix)
    rotated = jnp.matmul(target, rotation, precision="highest")
    return jax.scipy.linalg.solve_triangular(triangle, rotated)


@_one_by_one
def solve(matrix: Array, target: Array) -> Array:
    return jnp.linalg.solve(matrix, target)
