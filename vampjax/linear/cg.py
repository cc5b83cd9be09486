"""CG-VAMP with a fixed number of steps from zero."""

import dataclasses
from collections.abc import Sequence

from jax import Array, lax

from vampjax.arguments import check_choice, check_count
from vampjax.linear.base import Feedback, Message
from vampjax.linear.cg_step import CGState, System, cg_step, cold_start
from vampjax.linear.polynomials import Polynomials, PowerBasis, checked_moments
from vampjax.linear.recursions import CorrectedCG
from vampjax.problem.base import Problem


@dataclasses.dataclass(frozen=True)
class CG:
    """CG-VAMP B, or with `correction="moments"` CG-VAMP A.

    A takes γ and v_AB from the moments χⱼ = tr(AAᵀ)ʲ/N, j ≤ 2·steps, which are estimated by
    Monte Carlo unless `moments` lists them. It loses all precision beyond a few steps.
    """

    steps: int
    correction: str = "recursive"
    moments: Sequence[float] | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_choice("correction", self.correction, ("recursive", "moments"))
        object.__setattr__(self, "moments", checked_moments(self.moments, self.correction))

    def init(self, problem: Problem, key: Array, max_iters: int) -> Polynomials | None:
        if self.correction == "recursive":
            return None
        return Polynomials.empty(PowerBasis.of(problem, key, 2 * self.steps + 1, self.moments), 1)

    def step(
        self, problem: Problem, state: Polynomials | None, feedback: Feedback
    ) -> tuple[Polynomials | None, Message]:
        z, v_ba = problem.residual(feedback.x_ba)
        W = System(problem.A, problem.noise_var, v_ba)
        if state is None:
            start = CorrectedCG.start(problem, z)
            run = lax.fori_loop(0, self.steps, lambda _, run: run.advance(problem, W), start)
            cg, gamma, v_ab = run.cg, run.gamma, run.v_ab
        else:

            def advance(_: Array, run: tuple[CGState, Polynomials]) -> tuple[CGState, Polynomials]:
                cg, sizes = cg_step(W, run[0])
                return cg, run[1].follow(problem, W, sizes, cg.mu)

            cg = cold_start(z)
            mirror = state.restart(problem, W, feedback.iteration, z, cg.mu)
            cg, mirror = lax.fori_loop(0, self.steps, advance, (cg, mirror))
            gamma, v_ab = mirror.gammas(problem, W)[0], mirror.cold_v_ab(problem, W)
        x_ab = feedback.x_ba - problem.A.adjoint(cg.mu) / gamma
        return state, Message(x_ab, v_ab, v_ba, problem.noise_var, self.steps)
