"""Solve for x in units that make A's columns alike, where the denoiser allows it.

VAMP has one variance for all entries, which holds only if A measures them about equally well.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import is_traced
from vampjax.default.detours import only_if
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call
from vampjax.operators.base import is_large
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.columns import equalising_scales, look_alike
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Inputs
from vampjax.programs import Program, program
from vampjax.solution import Solution

# The share of the error bar that zero columns may hide: 0.6 dB.
_HIDDEN = 0.15
_look_alike = Program(look_alike, is_optimised=lambda A: is_large(A.operator))
_scales = Program(equalising_scales)


def equalised(inputs: Inputs, call: Call) -> Inputs:
    """An eager call on columns that are alike gets `inputs` back, and compiles nothing for them."""
    if not is_separable(call.denoiser):
        return inputs
    A: Flat = inputs.A.replace(kept=inputs.live_rows)
    is_done = _look_alike(A, call.key)
    if is_traced(is_done):
        A, ones = lax.stop_gradient(A), jnp.ones(A.columns // A.parts[0], A.gain.dtype)
        scales = only_if(~is_done, lambda _: _scales(A, call.key), ones)
    elif is_done or jnp.all((scales := _scales(A, call.key)) == 1):
        return inputs
    return inputs.replace(A=inputs.A.replace(scales=scales))


def reweighed(solution: Solution, inputs: Inputs) -> Solution:
    """`solution`, with an error bar that allows for which of the columns carry the error."""
    return solution if inputs.A.scales is None else _reweighed(solution, inputs.A)


@program(is_optimised=False)
def _reweighed(solution: Solution, A: Flat) -> Solution:
    scales, support = cast(Array, A.scales), A.operator.support()
    # `Setup.variance` spreads an error evenly. But a large entry keeps its noise, and a small one
    # is itself the error.
    weights = scales**2 / jnp.mean(scales**2)
    noise, squares = solution.history.v_ab[-1] * weights, jnp.abs(solution.x.ravel()) ** 2
    errors = noise * ratio(squares, squares + noise)
    is_rescaled = jnp.any(scales != 1)
    factor = ratio(jnp.sum(errors), jnp.sum(ratio(errors, weights)))
    factor = jnp.where(is_rescaled & (factor > 0), factor, 1)
    # The entry of a zero column is all error, and could be as large as any other.
    is_zero = scales == 0
    hidden = jnp.mean(is_zero, dtype=squares.dtype) * jnp.max(squares)
    is_harmless = (hidden <= _HIDDEN * solution.mse) & jnp.all(is_zero | (scales == scales.max()))
    # On average it is like the others, unless A declares that x is 0 there.
    is_open = is_zero if support is None else is_zero & support.ravel()
    unseen = jnp.mean(is_open, dtype=squares.dtype) * mean_over(squares, ~is_zero)
    return solution.replace(
        mse=solution.mse * factor + jnp.where(is_open.any(), unseen, 0),
        history=solution.history.replace(mse=solution.history.mse * factor),
        # The weakest columns hold most of the error, and what they hide leaves no trace in y.
        calibrated=solution.calibrated & (is_harmless | ~is_rescaled),
    )
