"""Warm-started CG-VAMP."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax.arguments import check_choice, check_count
from vampjax.linear.base import Feedback, Message
from vampjax.linear.cg_step import CGState, System, cg_step, cold_start, warm_start
from vampjax.linear.polynomials import NodeBasis, Polynomials, PowerBasis, checked_moments
from vampjax.linear.recursions import FullRecursion, SingleRecursion
from vampjax.problem.base import Problem

Correction = Polynomials | SingleRecursion | FullRecursion


class WarmState(NamedTuple):
    cg: CGState
    correction: Correction
    x_ba: Array | None  # every past x_BA, with full memory


@dataclasses.dataclass(frozen=True)
class WarmCG:
    """WS-CG-VAMP: each iteration takes `steps` more steps from where the last one stopped.

    μ then depends on every past z_τ, and x_AB = (Σ γ_τ·x_BA^τ − Aᵀμ)/Σ γ_τ. `memory="full"` keeps
    that sum, at `max_iters` copies of the signal, and `"single"` keeps only its newest term.
    `correction` says where γ comes from: `"moments"` is the paper's A (see `CG` for `moments`),
    `"recursive"` its B, and `"quadrature"` is ours, the one that stays stable.
    """

    steps: int
    correction: str = "quadrature"
    memory: str = "full"
    moments: Sequence[float] | None = dataclasses.field(default=None, kw_only=True, repr=False)

    def __post_init__(self) -> None:
        check_count("steps", self.steps)
        check_choice("correction", self.correction, ("quadrature", "recursive", "moments"))
        check_choice("memory", self.memory, ("full", "single"))
        object.__setattr__(self, "moments", checked_moments(self.moments, self.correction))

    def init(self, problem: Problem, key: Array, max_iters: int) -> WarmState:
        is_full = self.memory == "full"
        rows = max_iters if is_full else 1
        correction: Correction
        if self.correction == "quadrature":
            correction = Polynomials.empty(NodeBasis.of(problem, key), rows)
        elif self.correction == "moments":
            basis = PowerBasis.of(problem, key, rows * self.steps + 1, self.moments)
            correction = Polynomials.empty(basis, rows)
        else:
            correction = (
                FullRecursion.empty(problem, rows) if is_full else SingleRecursion.empty(problem)
            )
        zeros = jnp.zeros_like(problem.y)
        past = (
            jnp.zeros_like(zeros, shape=(rows, problem.A.adjoint(zeros).size)) if is_full else None
        )
        return WarmState(cold_start(zeros), correction, past)

    def step(
        self, problem: Problem, state: WarmState, feedback: Feedback
    ) -> tuple[WarmState, Message]:
        t, x_ba = feedback.iteration, feedback.x_ba
        z, v_ba = problem.residual(x_ba)
        W = System(problem.A, problem.noise_var, v_ba)

        def advance(_: Array, run: tuple[CGState, Correction]) -> tuple[CGState, Correction]:
            cg, sizes = cg_step(W, run[0])
            return cg, run[1].follow(problem, W, sizes, cg.mu)

        start = warm_start(W, z, state.cg), state.correction.restart(problem, W, t, z, state.cg.mu)
        cg, correction = lax.fori_loop(0, self.steps, advance, start)
        gammas = correction.gammas(problem, W)

        # Summing differences from the newest x_BA keeps x itself out of the rounding error.
        change, past = -problem.A.adjoint(cg.mu), state.x_ba
        if past is not None:
            past = stored = past.at[t].set(x_ba)
            change = lax.fori_loop(
                0, t, lambda tau, total: total + gammas[tau] * (stored[tau] - x_ba), change
            )
        change = change / jnp.sum(gammas)
        v_ab = problem.inner(change, change) - v_ba
        message = Message(x_ba + change, v_ab, v_ba, problem.noise_var, self.steps)
        return WarmState(cg, correction, past), message
