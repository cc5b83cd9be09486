"""The paper's fast ill-conditioned Johnson–Lindenstrauss transform."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.arguments import as_key, as_shape, check_number, is_traced
from vampjax.operators.base import Operator, Spectrum
from vampjax.operators.dct import PartialDCT
from vampjax.programs import program


class FIJL(Operator):
    """`singular_values * dct(signs * x.ravel(), norm="ortho")[rows]`."""

    signs: Array
    rows: Array
    singular_values: Array
    transform: PartialDCT

    @staticmethod
    @jax.jit(static_argnums=0)
    def from_arrays(
        shape: tuple[int, ...], signs: Array, rows: Array, singular_values: Array
    ) -> "FIJL":
        transform = PartialDCT.plan(math.prod(shape), rows, singular_values)
        return FIJL(shape, rows.shape, False, False, signs, rows, singular_values, transform)

    def _forward(self, x: Array) -> Array:
        return self.transform(x.ravel(), self.signs)

    def _backward(self, y: Array) -> Array:
        return self.transform.transpose(y, self.signs)

    def spectrum(self) -> Spectrum:
        return Spectrum(self.singular_values**2)


def row_count(size: int, rate: float) -> int:
    """The number of measurements that `rate` asks for."""
    if is_traced(rate):
        raise ValueError("rate sets the output shape, so it cannot be traced: make it static")
    check_number("rate", rate, "above 0 and at most 1, such as 0.05 for 5%", lambda r: 0 < r <= 1)
    count = round(float(rate) * size)
    if count < 1:
        raise ValueError(f"rate={rate} gives no measurement of {size} values: raise the rate")
    return count


def fijl(
    key: Array | int,
    shape: int | Sequence[int],
    rate: float = 0.05,
    condition_number: float = 1e3,
) -> FIJL:
    """Draw A = SPHD: random signs D, the DCT H, a random choice of rows P, singular values S.

    It has round(rate·N) rows. The singular values fall geometrically, the largest being
    `condition_number` times the smallest, and are scaled so that tr(AAᵀ)/N = 1.

    >>> A = fijl(jax.random.key(0), (20, 30), rate=0.1)
    >>> A(jnp.ones((20, 30))).shape
    (60,)
    """
    shape = as_shape(shape)
    count = row_count(math.prod(shape), rate)
    check_number(
        "condition_number", condition_number, "finite, 1 or more", lambda k: 1 <= k < math.inf
    )
    return _draw(as_key(key), shape, count, condition_number)


@program(static=(1, 2), is_optimised=False)
def _draw(key: Array, shape: tuple[int, ...], count: int, condition_number: float) -> FIJL:
    size = math.prod(shape)
    sign_key, row_key = jax.random.split(key)
    values = condition_number ** -jnp.linspace(0.0, 1.0, count)
    return FIJL.from_arrays(
        shape,
        random_signs(sign_key, size),
        jax.random.permutation(row_key, size)[:count],
        values * jnp.sqrt(size / jnp.sum(values**2)),
    )


def random_signs(key: Array, size: int) -> Array:
    """The same ±1 values whether or not JAX is in 64-bit mode."""
    return (jax.random.bits(key, (size,), jnp.uint8) & 1).astype(jnp.int8) * 2 - 1
