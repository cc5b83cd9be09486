"""Exact zeros in y that stand for missing data. x mostly fits them, and shows no residual."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.default.detours import only_if
from vampjax.default.diagnosis import HARMFUL
from vampjax.default.progress import Progress
from vampjax.driver import Call
from vampjax.operators.flat import flatten, ratio
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Inputs, Setup
from vampjax.programs import program
from vampjax.solution import Solution, Status

# Counts and rounding give true zeros where y is within so many of its least steps.
_STEPS = 4
# How far a gap in k-space may lie from the lines on each side. Shorter axes hold colours or such.
_REACH = 4
# The share of a picture's pixels that its own black specks and strokes may take.
_SPECKS = 1 / 200
# Zeros that x meets this closely, against their neighbours, are those of a noiseless simulation.
_EXACT = 1e-4
# These statuses name no cause that would explain the zeros instead.
_OPEN = (
    Status.CONVERGED,
    Status.MAX_ITERS,
    Status.UNEXPLAINED,
    Status.BASELINE,
    Status.AMPLIFIED,
)


def _flanks(sizes: Array, reach: int) -> Array:
    """How tall y is on both sides of each entry, along the axis where that is most."""
    flanks = jnp.zeros_like(sizes)
    for axis in (axis for axis, side in enumerate(sizes.shape) if side > 2 * _REACH):
        window = [reach if other == axis else 1 for other in range(sizes.ndim)]
        padding = [(reach * (other == axis),) * 2 for other in range(sizes.ndim)]
        tallest = lax.reduce_window(sizes, 0.0, lax.max, window, [1] * sizes.ndim, padding)
        before, after = (
            lax.slice_in_dim(tallest, start, start + sizes.shape[axis], axis=axis)
            for start in (0, reach + 1)
        )
        flanks = jnp.maximum(flanks, jnp.minimum(before, after))
    return flanks


def _sizes(inputs: Inputs, setup: Setup, x: Array) -> tuple[Array, Array, Array]:
    """Those of y as the detector gave it and of its fit, and which entries are live."""
    problem, layout = setup.problem, (inputs.A.parts[1], *inputs.A.operator.output_shape)
    y, residual = problem.y, problem.y - problem.A(x)
    if inputs.readout is not None:
        y = flatten(inputs.readout.values) / setup.y_unit
        residual = ratio(residual, jnp.tile(inputs.readout.weights.ravel(), layout[0]))
    is_live = problem.live_rows.reshape(layout).any(0)
    sizes, fitted = (jnp.linalg.norm(v.reshape(layout), axis=0) for v in (y, y - residual))
    return jnp.where(is_live, sizes, 0), fitted, is_live


@program(is_optimised=False)
def _name_if_filled(inputs: Inputs, state: Progress, solution: Solution) -> Solution:
    setup, found, is_complex = state.setup(inputs), state.run.sound, inputs.A.parts[1] > 1
    sizes, fitted, is_live = _sizes(inputs, setup, found.x)
    is_zero, rows = is_live & (sizes == 0), jnp.sum(is_live)
    coarse = _STEPS * jnp.min(sizes, where=sizes > 0, initial=jnp.inf)
    missed = jnp.sum(fitted**2, where=is_zero & (fitted > coarse))

    flanks = _flanks(sizes, _REACH if is_complex else 1)
    is_tall = is_live & (flanks > coarse)
    if is_complex:
        # Both parts of an entry are never 0 by chance, wherever it lies.
        are_holes = jnp.sum(is_zero & is_tall) > jnp.sum((sizes > 0) & (sizes <= coarse))
        are_holes &= jnp.sum(flanks**2, where=is_zero & is_tall) > 2 * rows * found.noise_var
    else:
        # A background, clipped or not, has them too. Holes lie where y is otherwise high and even.
        is_tall &= flanks**2 > mean_over(sizes.ravel() ** 2, is_live.ravel())
        holes, dips = jnp.sum(is_zero & is_tall), is_tall & (sizes > 0) & (sizes < flanks / 2)
        are_holes = holes > jnp.maximum(_STEPS * jnp.sum(dips), _SPECKS * rows)
        are_holes &= holes < jnp.sum(is_tall) / 2
    lost, left = (jnp.sum(v**2, where=is_zero & is_tall) for v in (flanks, fitted))
    is_filled = (are_holes & (left > _EXACT**2 * lost)) | (missed > HARMFUL * jnp.sum(sizes**2))
    is_filled &= jnp.isin(solution.status, np.array(_OPEN, np.int32))
    least = setup.variance(jnp.maximum(lost, missed) / found.x.size)
    return solution.replace(
        status=jnp.where(is_filled, Status.ZERO_FILLED.value, solution.status),
        mse=jnp.where(is_filled, jnp.maximum(solution.mse, least), solution.mse),
        calibrated=solution.calibrated & ~is_filled,
    )


def are_present(inputs: Inputs, setup: Setup) -> Array:
    y = inputs.y if inputs.readout is None else flatten(inputs.readout.values)
    return jnp.any(setup.problem.live_rows & ~inputs.whole_entries(y != 0))


def reviewed(
    inputs: Inputs, call: Call, state: Progress, solution: Solution, has_zeros: Array
) -> Solution:
    """Under a noise model they are counts or bounds, and are left alone."""

    def examine(found: Solution) -> Solution:
        return only_if(~call.has_noise_model, partial(_name_if_filled, inputs, state), found)

    return only_if(has_zeros, examine, solution)
