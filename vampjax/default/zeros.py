"""Exact zeros in y that stand for missing data. x mostly fits them, and shows no residual."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.default.alignment import long_axes
from vampjax.default.detours import only_if
from vampjax.default.diagnosis import HARMFUL
from vampjax.default.progress import Progress
from vampjax.driver import Call
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.outliers import robust_mean
from vampjax.problem.setup import Inputs, Setup
from vampjax.problem.survey import central_point
from vampjax.programs import program
from vampjax.solution import Solution, Status

# Counts and rounding give true zeros where y is within so many of its least steps.
_STEPS = 4
# The share of y that a point must fill. Under many small coils it is well below 1.
_SPREAD = 0.1
# The share of a picture's pixels that its own black specks and strokes may take.
_SPECKS = 1 / 200
# A signal that drops to 0 so often also drops to half its height now and then.
_BEYOND_DIPS = 4
# Zeros that x meets this closely, against their neighbours, are those of a noiseless simulation.
_EXACT = 1e-4
# These statuses name no cause that would explain the zeros instead.
_OPEN = (
    Status.CONVERGED,
    Status.MAX_ITERS,
    Status.UNEXPLAINED,
    Status.BASELINE,
    Status.AMPLIFIED,
    Status.MISMATCHED,
)


def _flanks(sizes: Array) -> Array:
    """How tall y is on both sides of each entry, along the axis where that is most."""
    flanks = jnp.zeros_like(sizes)
    for axis in long_axes(sizes.shape):
        padded = jnp.pad(sizes, [(int(other == axis),) * 2 for other in range(sizes.ndim)])
        before, after = (
            lax.slice_in_dim(padded, start, start + sizes.shape[axis], axis=axis)
            for start in (0, 2)
        )
        flanks = jnp.maximum(flanks, jnp.minimum(before, after))
    return flanks


def _in_picture(sizes: Array, is_live: Array, coarse: Array) -> Array:
    """The heights of the holes. Unlike a background, they lie where y is high and even."""
    flanks, rows = _flanks(sizes), jnp.sum(is_live)
    is_tall = is_live & (flanks > jnp.maximum(coarse, jnp.sqrt(jnp.sum(sizes**2) / rows)))
    is_hole, is_dip = is_tall & (sizes == 0), is_tall & (sizes > 0) & (sizes < flanks / 2)
    holes = jnp.sum(is_hole)
    are_many = holes > jnp.maximum(_BEYOND_DIPS * jnp.sum(is_dip), _SPECKS * rows)
    return flanks * (is_hole & are_many & (holes < jnp.sum(is_tall) / 2))


def _in_spectrum(sizes: Array, is_live: Array, coarse: Array, noise_var: Array) -> Array:
    """The same where each entry sums all of x, so that its two parts are never both 0 by chance."""
    is_hole, usual = is_live & (sizes == 0), robust_mean(sizes.ravel() ** 2, sizes.ravel() > 0)
    holes = jnp.sum(is_hole)
    are_many = (holes > jnp.sum((sizes > 0) & (sizes <= coarse))) & (usual > coarse**2)
    return jnp.sqrt(usual) * (is_hole & are_many & (holes * usual > noise_var * jnp.sum(is_live)))


def _spreads_a_point(A: Flat, rows: Array) -> Array:
    squares = jnp.sum(A(central_point(A)).reshape(2, -1) ** 2, 0)
    return jnp.sum(squares) ** 2 > _SPREAD * rows * jnp.sum(squares**2)


def _sizes(inputs: Inputs, setup: Setup, x: Array) -> tuple[Array, Array, Array]:
    """Those of y as the detector gave it and of its fit, and which entries are live."""
    problem, layout = setup.problem, (inputs.A.parts[1], *inputs.A.operator.output_shape)
    y, _, weights = inputs.detected(setup)
    residual = ratio(problem.y - problem.A(x), weights)
    is_live = problem.live_rows.reshape(layout).any(0)
    sizes, fitted = (jnp.linalg.norm(v.reshape(layout), axis=0) for v in (y, y - residual))
    return sizes, fitted, is_live


@program(is_optimised=False)
def _name_if_filled(inputs: Inputs, state: Progress, solution: Solution) -> Solution:
    setup, found = state.setup(inputs), state.run.sound
    sizes, fitted, is_live = _sizes(inputs, setup, found.x)
    coarse = _STEPS * jnp.min(sizes, where=sizes > 0, initial=jnp.inf)
    heights = _in_picture(sizes, is_live, coarse)
    if inputs.A.parts[1] > 1:
        is_spectrum = _spreads_a_point(inputs.A, jnp.sum(is_live))
        in_spectrum = _in_spectrum(sizes, is_live, coarse, found.noise_var)
        heights = jnp.where(is_spectrum, in_spectrum, heights)
    lost, left = jnp.sum(heights**2), jnp.sum(fitted**2, where=heights > 0)
    missed = jnp.sum(fitted**2, where=is_live & (sizes == 0) & (fitted > coarse))
    is_filled = (left > _EXACT**2 * lost) | (missed > HARMFUL * jnp.sum(sizes**2))
    is_filled &= jnp.isin(solution.status, np.array(_OPEN, np.int32))
    least = setup.variance(jnp.maximum(lost, missed) / found.x.size)
    return solution.replace(
        status=jnp.where(is_filled, Status.ZERO_FILLED.value, solution.status),
        mse=jnp.where(is_filled, jnp.maximum(solution.mse, least), solution.mse),
        calibrated=solution.calibrated & ~is_filled,
    )


def are_present(inputs: Inputs, setup: Setup) -> Array:
    is_nonzero = inputs.whole_entries(inputs.detected(setup).values != 0)
    return jnp.any(setup.problem.live_rows & ~is_nonzero)


def reviewed(
    inputs: Inputs, call: Call, state: Progress, solution: Solution, has_zeros: Array
) -> Solution:
    """Under a noise model they are counts or bounds, and are left alone."""

    def examine(found: Solution) -> Solution:
        return only_if(~call.has_noise_model, partial(_name_if_filled, inputs, state), found)

    return only_if(has_zeros, examine, solution)
