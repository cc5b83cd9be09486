"""The second stage's linear step for an A that probes show to be a circular convolution.

The FFT then inverts AᵀA + ρI. Rows that are left out spoil that a little, so it preconditions CG.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import is_traced
from vampjax.default.response import layout_of_y
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call
from vampjax.operators.flat import Flat, flatten, ratio, unflatten
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program

# The share of a product's energy that rounding may explain.
_ROUNDING = 1e-6


def _transform(A: Flat, flat: Array) -> Array:
    transform = jnp.fft.rfftn if A.parts[0] == 1 else jnp.fft.fftn
    return transform(unflatten(flat, A.operator.input_shape))


def _filtered(A: Flat, flat: Array, response: Array) -> Array:
    inverse = jnp.fft.irfftn if A.parts[0] == 1 else jnp.fft.ifftn
    return flatten(inverse(_transform(A, flat) * response, A.operator.input_shape))


class Circulant(NamedTuple):
    gains: Array  # the eigenvalues of AᵀA with all its rows
    coverage: Array  # the share of them that each entry of x has in the live rows
    is_apt: Array

    def invert(self, A: Flat, penalty: Array, residual: Array) -> Array:
        """Roughly. Where no row sees x the FFT would ring, so a diagonal serves there."""
        shares = self.coverage
        seen = shares * _filtered(A, shares * residual, 1 / (self.gains + penalty))
        return seen + (1 - shares**2) * residual / (shares * jnp.mean(self.gains) + penalty)


@program(is_optimised=False)
def _probe(inputs: Inputs, key: Array) -> Circulant:
    A, is_dead = inputs.A.replace(kept=None), ~inputs.live_rows
    point = (jnp.arange(A.columns) == 0).astype(A.gain.dtype)
    white = jax.random.rademacher(key, point.shape, point.dtype)
    kernel, scrambled, level = lax.map(A, jnp.stack([point, white, jnp.ones_like(point)]))
    response = _transform(A, kernel)
    gap, gains = scrambled - _filtered(A, white, response), jnp.abs(response) ** 2
    is_apt = jnp.sum(gap**2) < _ROUNDING * jnp.sum(scrambled**2)
    # With most rows gone, the FFT saves no steps.
    is_apt &= jnp.mean(is_dead) < 0.5
    coverage = jnp.clip(1 - ratio(A.adjoint(level * is_dead), jnp.max(gains)), 0, 1)
    return Circulant(gains, coverage, is_apt)


def found_in(inputs: Inputs, survey: Survey, call: Call) -> Circulant | None:
    """None where it is known that A is none, which keeps the FFT out of the program."""
    A = inputs.A
    if layout_of_y(A) != A.operator.input_shape or A.rows != A.columns:
        return None
    if is_separable(call.denoiser) or (not is_traced(survey) and survey.is_pointwise):
        return None
    found = _probe(inputs, call.key)
    return found if is_traced(found) or found.is_apt else None
