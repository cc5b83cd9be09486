"""CG-VAMP with the paper's adaptive number of steps."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import check_count, check_number
from vampjax.linear.base import Feedback, Message
from vampjax.linear.cg_step import System
from vampjax.linear.recursions import CorrectedCG
from vampjax.problem.base import Problem

_Loop = tuple[CorrectedCG, Array, Array]


@dataclasses.dataclass(frozen=True)
class AdaptiveCG:
    """Algorithm 3, with c = `reduction`, Δ = `min_gain` and i_max = `max_steps`.

    CG stops once v_AB is below `reduction` times the last iteration's, and the last step lowered
    it by less than the fraction `min_gain`. `min_gain=math.inf` leaves only the first rule.
    """

    reduction: float = 0.9
    min_gain: float = 0.015
    max_steps: int = 100

    def __post_init__(self) -> None:
        check_number("reduction", self.reduction, "in (0, 1], such as 0.9", lambda c: 0 < c <= 1)
        check_number("min_gain", self.min_gain, "0 or more, such as 0.015", lambda gain: gain >= 0)
        check_count("max_steps", self.max_steps)

    def init(self, problem: Problem, key: Array, max_iters: int) -> Array:
        return jnp.full_like(problem.noise_var, jnp.inf)

    def step(self, problem: Problem, state: Array, feedback: Feedback) -> tuple[Array, Message]:
        z, v_ba = problem.residual(feedback.x_ba)
        W = System(problem.A, problem.noise_var, v_ba)

        def is_worthwhile(loop: _Loop) -> Array:
            run, gain, steps = loop
            is_unmet = (gain > self.min_gain) | (run.v_ab > self.reduction * state)
            return (steps == 0) | ((steps < self.max_steps) & is_unmet)

        def advance(loop: _Loop) -> _Loop:
            run = loop[0].advance(problem, W)
            return run, (loop[0].v_ab - run.v_ab) / run.v_ab, loop[2] + 1

        start = (CorrectedCG.start(problem, z), jnp.zeros_like(state), jnp.zeros((), jnp.int32))
        run, _, steps = lax.while_loop(is_worthwhile, advance, start)
        x_ab = feedback.x_ba - problem.A.adjoint(run.cg.mu) / run.gamma
        return run.v_ab, Message(x_ab, run.v_ab, v_ba, problem.noise_var, steps)
