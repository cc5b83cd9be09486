"""The second stage's linear step for an A that probes show to be a circular convolution.

The FFT then inverts AᵀA + ρI. Rows that are left out spoil that a little, so it preconditions CG.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import is_traced
from vampjax.default.normal import is_gaining
from vampjax.default.response import layout_of_y
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call
from vampjax.operators.flat import Flat, flatten, ratio, unflatten
from vampjax.problem.base import Problem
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


class _Loop(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    size: Array  # of the last residual, under the preconditioner
    gain: Array
    total: Array
    steps: Array


class Circulant(NamedTuple):
    gains: Array  # the eigenvalues of AᵀA with all its rows
    coverage: Array  # the share of them that each entry of x has in the live rows
    is_apt: Array

    def _precondition(self, A: Flat, penalty: Array, residual: Array) -> Array:
        """The FFT would fill an area that no row sees with ringing, so a diagonal serves there."""
        shares = self.coverage
        seen = shares * _filtered(A, shares * residual, 1 / (self.gains + penalty))
        return seen + (1 - shares**2) * residual / (shares * jnp.mean(self.gains) + penalty)

    def solve(
        self,
        problem: Problem,
        weights: Array,
        penalty: Array,
        target: Array,
        guess: Array,
        most: int,
    ) -> tuple[Array, Array, Array]:
        """As `solve_normal`."""
        A, zero = cast(Flat, problem.A), jnp.zeros_like(penalty)

        def is_open(loop: _Loop) -> Array:
            bound = jnp.sum(loop.residual**2) / penalty
            return is_gaining(loop.steps, most, loop.gain, loop.total, bound)

        def advance(loop: _Loop) -> _Loop:
            pull = self._precondition(A, penalty, loop.residual)
            size = jnp.sum(loop.residual * pull)
            direction = pull + ratio(size, loop.size) * loop.direction
            product = A.adjoint(A(direction) * weights) + penalty * direction
            length = ratio(size, jnp.maximum(jnp.sum(direction * product), 0))
            moved = loop.x + length * direction, loop.residual - length * product, direction
            return _Loop(*moved, size, length * size, loop.total + length * size, loop.steps + 1)

        misfit = problem.y - A(guess)
        residual = A.adjoint(misfit * weights) + penalty * (target - guess)
        start = _Loop(guess, residual, residual, zero, zero, zero, jnp.int32(0))
        end = lax.while_loop(is_open, advance, start)
        return end.x, end.steps, misfit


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
