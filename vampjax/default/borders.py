"""Leave out the borders of a blurred picture that A has wrong, as when it wraps a photograph.

x would explain the seam by ringing far into the picture, and leave little residual.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import is_traced
from vampjax.default import screen
from vampjax.default.response import layout_of_y
from vampjax.default.seams import Lines
from vampjax.denoisers.planes import is_multichannel
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program

_SHORTEST = 16


def _axes(A: Flat) -> list[int]:
    """The long ones, if y is a real picture of all of x, at every pixel or at a stride."""
    shape, layout = A.operator.input_shape, layout_of_y(A)
    if layout is None or A.parts != (1, 1):
        return []
    sides = list(zip(shape, layout, strict=True))[: len(shape) - is_multichannel(shape)]
    if any(m > n or m != math.ceil(n / round(n / m)) for n, m in sides):
        return []
    return [axis for axis, (_, m) in enumerate(sides) if m >= _SHORTEST]


@program(is_optimised=Inputs.is_large)
def _sound_rows(inputs: Inputs, survey: Survey) -> Array:
    (A, weights), is_tame = inputs.A.unweighted(), ~screen.suspects(inputs, survey)
    shape, layout = A.operator.input_shape, cast(tuple[int, ...], layout_of_y(A))
    problem = inputs.replace(y=ratio(inputs.y, weights)).setup(is_tame).problem

    def first_half(axis: int) -> Array:
        middle = layout[axis] // 2 * round(shape[axis] / layout[axis])
        return lax.broadcasted_iota(int, shape, axis).ravel() < middle

    picture = jax.image.resize(problem.y.reshape(layout), shape, "nearest").ravel()
    signals = jnp.stack([*map(first_half, _axes(A)), jnp.ones(A.columns, bool), picture])
    *responses, whole, control = lax.map(A, signals)

    def examine(axis: int, response: Array) -> tuple[Array, Array]:
        def along(values: Array) -> Array:
            return jnp.moveaxis(values.reshape(layout), axis, -1).reshape(-1, layout[axis])

        is_live = along(problem.live_rows)
        halves = mean_over(jnp.stack([along(response).T, along(whole - response).T]), is_live.T)
        lines = Lines(along(problem.y), is_live, halves, problem.rounding_var)
        places = lax.broadcasted_iota(int, layout, axis).ravel()
        # Under a filter that is no blur, such as a wedge, even A's own picture would fail.
        tried = jnp.stack([lines.values, along(control)])
        real, own = jax.vmap(lambda values: lines._replace(values=values).contradict_model())(tried)
        return real & ~own, lines.reach_out()[places]

    is_wrong, rows = map(jnp.stack, zip(*map(examine, _axes(A), responses), strict=True))
    # What is wrong along one axis is so along the others, even where their ends look alike.
    is_wrong = is_wrong.any() & survey.is_local & ~survey.is_pointwise
    return inputs.live_rows & ~(is_wrong & rows.any(0))


def trimmed(inputs: Inputs, survey: Survey, call: Call) -> Inputs:
    """Without the rows that reach beyond x, if y contradicts what A puts there."""
    # A sparse signal has no levels at its ends.
    if is_separable(call.denoiser) or not _axes(inputs.A):
        return inputs
    if not is_traced(survey) and (survey.is_pointwise or not survey.is_local):
        return inputs
    return inputs.replace(live_rows=_sound_rows(inputs, survey))
