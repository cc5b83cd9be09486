"""Limits of `bounded` that y contradicts. What they cut off looks like a baseline or a phase."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from vampjax.arguments import is_traced
from vampjax.default.progress import Progress
from vampjax.denoisers.bounds import Bounded
from vampjax.driver import Call
from vampjax.linear.least_squares import along
from vampjax.problem.setup import Inputs
from vampjax.programs import program
from vampjax.solution import Solution, Status

# Of a step's energy. Half of a random one leaves the limits, if all of x lies at them.
_OUTWARD = 0.8
_MISFITS = (
    Status.UNEXPLAINED,
    Status.BASELINE,
    Status.COMPLEX_SIGNAL,
    Status.INCONSISTENT,
    Status.TRUNCATED,
)


@program(is_optimised=False)
def _name_if_tight(inputs: Inputs, call: Call, state: Progress, solution: Solution) -> Solution:
    setup, clip = state.setup(inputs), cast(Bounded, call.denoiser).clip
    problem, x = setup.problem, state.run.sound.x
    residual = problem.y - problem.A(x)
    gradient = problem.A.adjoint(residual)
    length, explained = along(problem.A(gradient), residual, jnp.sum(problem.live_rows))
    moved = setup.signal(x + length * gradient)
    beyond = setup.flat(moved - clip(moved))
    is_tight = jnp.sum(beyond**2) > _OUTWARD * jnp.sum((length * gradient) ** 2)
    is_tight &= explained > jnp.sum(residual**2) / 2
    is_misfit = jnp.isin(solution.status, np.array(_MISFITS, np.int32))
    status = jnp.where(is_tight & is_misfit, Status.OUT_OF_BOUNDS.value, solution.status)
    return solution.replace(status=status)


def reviewed(inputs: Inputs, call: Call, state: Progress, solution: Solution) -> Solution:
    """Blame a misfit on them, if a step of least squares removes most of it by leaving them."""
    is_due = is_traced(solution) or int(solution.status) in _MISFITS
    if isinstance(call.denoiser, Bounded) and is_due:
        return _name_if_tight(inputs, call, state, solution)
    return solution
