"""When a run from x0 is made again without it.

Both stages trust what x0 holds where A is blind. That suits an earlier solution, but not a back-
projection or an interpolation of y, whose errors lie just there and leave no residual to show them.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from vampjax import verdict
from vampjax.default import tuning
from vampjax.driver import Call, Run
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Setup

# An x0 that leaves less than this share of a solution's misfit has copied y, noise and all.
_COPIED = 0.1


def without_x0(call: Call, is_dropped: Array) -> Call:
    """`driver.first_guess` takes a start of 0 for none."""
    return call if call.x0 is None else call._replace(x0=call.x0 * ~is_dropped)


def is_near(setup: Setup, call: Call, x: Array, mse: Array) -> Array:
    """Whether x0 lies as near x as a start from it assumes."""
    is_inside = setup.confine(jnp.ones_like(x)) > 0
    steps = x - setup.flat(cast(Array, call.x0)), x - mean_over(x, is_inside)
    moved, contrast = mean_over(jnp.stack(steps) ** 2, is_inside)
    # Two sound solutions with errors of their own are twice the error apart. But a poor x0 can
    # blow up the error bar, and must then not hide behind it.
    return moved <= jnp.clip(2 * mse, tuning.WARM_LEVEL * contrast, contrast / 2)


def is_refuted(setup: Setup, call: Call, problem: Problem, run: Run) -> Array:
    """Whether the second stage's `run` shows that x0 was no solution of a problem like this."""
    x, x0 = run.sound.x, setup.flat(cast(Array, call.x0))
    before, after = lax.map(problem.misfit, jnp.stack([x0, x]))
    is_sound = is_near(setup, call, x, run.sound.mse) & (before >= _COPIED * after)
    return ~call.is_resumed & ~(is_sound & verdict.is_ok(run))
