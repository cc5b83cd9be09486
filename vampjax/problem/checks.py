"""Random probes that size an operator and test that it is linear and has the right adjoint."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import as_key
from vampjax.operators.base import Operator, check_operator
from vampjax.operators.flat import Flat, ratio, root_mean_square

# Rounding in float32 stays 100 times below this; a wrong sign, scale or index is far above.
TOLERANCE = 1e-3
# One product in bfloat16 fails to add up by 0.01, and errors of several add in squares.
_COARSEST_ROUNDING = 0.04


class Inspection(NamedTuple):
    gain: Array  # √(tr(AAᵀ)/N)
    live_rows: Array  # False where a row of A is zero
    is_finite: Array
    nonlinearity: Array  # beyond what rounding explains
    adjoint_mismatch: Array  # likewise
    whole_mismatch: Array


def inspect(A: Flat, key: Array) -> Inspection:
    """Probe A with four products and its adjoint with four."""
    # One draw for all probes, because each takes long to compile.
    values = jax.random.uniform(key, (2, A.columns + 2 * A.rows), A.gain.dtype, -1, 1)
    data = jnp.copysign(1, values[:, A.columns :]).reshape(4, A.rows)

    def probe(given: tuple[Array, Array]) -> tuple[Array, Array, Array]:
        """One pair of products at a time, since a large signal's copies take long to make."""
        (first, second), (weights, signs) = values[:, : A.columns], given
        back = A.adjoint(signs)
        overlaps = jnp.stack([jnp.sum(back * first), jnp.sum(back * second)])
        return A(weights[0] * first + weights[1] * second), overlaps, root_mean_square(back)

    mixtures = jnp.array([[1, 0], [0, 1], [2, -3], [-2 / 4, 3 / 4]], values.dtype)
    forward, right, gains = lax.map(probe, (mixtures, data))

    size = root_mean_square(forward[:2])
    sum_error = ratio(root_mean_square(forward[2] - 2 * forward[0] + 3 * forward[1]), size)
    # Floats of any width scale exactly by -4. An offset, a limit or an absolute value does not.
    scale_error = ratio(root_mean_square(forward[2] + 4 * forward[3]), size)
    is_rounding = (sum_error < _COARSEST_ROUNDING) & (scale_error < sum_error / 10)
    rounding = jnp.where(is_rounding, sum_error, 0)
    left = jnp.matmul(data, forward[:2].T, precision="highest")
    typical = jnp.maximum(size * math.sqrt(A.rows), root_mean_square(right))
    mismatch = ratio(root_mean_square(left - right), typical)
    return Inspection(
        gain=root_mean_square(gains),
        live_rows=jnp.any(forward[:3] != 0, axis=0),
        is_finite=jnp.isfinite(forward).all() & jnp.isfinite(gains).all(),
        nonlinearity=sum_error - rounding,
        adjoint_mismatch=mismatch - rounding,
        whole_mismatch=mismatch,
    )


def check_adjoint(A: Operator, key: Array | int = 0) -> float:
    """Test ⟨Ax, y⟩ = ⟨x, Aᴴy⟩ and linearity on random vectors, and return the relative mismatch.

    Raises `ValueError` if either fails. `solve` runs the same test and reports it in `status`.
    Both allow for the rounding of an accelerator's products, down to bfloat16.
    """
    check_operator(A)
    found = jax.jit(inspect)(Flat.of(A, jnp.zeros(())), as_key(key))
    if not found.is_finite:
        raise ValueError("A or its adjoint returns NaN or Inf: check the arrays it is built from")
    if found.nonlinearity > TOLERANCE:
        raise ValueError("A is not linear: remove any offset, clipping or absolute value from it")
    if found.adjoint_mismatch > TOLERANCE:
        raise ValueError(
            f"the adjoint does not match A (relative mismatch {found.whole_mismatch:.2g}): "
            "check its scale and conjugation, or leave it out and it is derived"
        )
    return float(found.whole_mismatch)
