"""The paper's corrections that need no spectrum (Theorems 1, 2 and 5).

They follow ν = wᵀμ/N and η = wᵀp/N through the CG steps without knowing the noise w.
"""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax import lapack
from vampjax.linear.cg_step import CGState, StepSizes, System, cg_step, cold_start
from vampjax.problem.base import Problem


class SingleRecursion(struct.PyTreeNode):
    """Theorem 1: one γ, for the newest z. Carried over between solves, it gives B.single."""

    z: Array
    nu: Array
    momentum: Array  # η's share of b·p
    overlap: Array  # zᵀμ/N

    @classmethod
    def empty(cls, problem: Problem) -> "SingleRecursion":
        zero = jnp.zeros_like(problem.noise_var)
        return cls(jnp.zeros_like(problem.y), zero, zero, zero)

    def restart(
        self, problem: Problem, W: System, t: Array, z: Array, mu: Array
    ) -> "SingleRecursion":
        return self.replace(z=z, overlap=problem.inner(z, mu))

    def follow(self, problem: Problem, W: System, sizes: StepSizes, mu: Array) -> "SingleRecursion":
        eta = W.v_w * (problem.rate - self.overlap) + self.momentum
        return self.replace(
            nu=self.nu + sizes.a * eta, momentum=sizes.b * eta, overlap=problem.inner(self.z, mu)
        )

    def gammas(self, problem: Problem, W: System) -> Array:
        return ((self.nu - self.overlap) / W.v_ba)[None]


class FullRecursion(struct.PyTreeNode):
    """Theorem 5: one γ per past z, by inverting the estimated covariance Ψ of the errors q."""

    history: Array  # z_τ in row τ
    psi: Array  # the identity beyond the current iteration
    t: Array
    nu: Array
    momentum: Array
    gamma: Array

    @classmethod
    def empty(cls, problem: Problem, rows: int) -> "FullRecursion":
        zero = jnp.zeros_like(problem.noise_var)
        history, psi = (
            jnp.zeros((rows, problem.y.size), zero.dtype),
            jnp.eye(rows, dtype=zero.dtype),
        )
        return cls(history, psi, jnp.zeros((), jnp.int32), zero, zero, jnp.zeros_like(psi[0]))

    def _overlaps(self, problem: Problem, vector: Array, offset: Array) -> Array:
        """z_τᵀ·vector/N − offset for τ ≤ t, and 0 beyond."""

        def fill(tau: Array, result: Array) -> Array:
            return result.at[tau].set(problem.inner(self.history[tau], vector) - offset)

        return lax.fori_loop(0, self.t + 1, fill, jnp.zeros_like(self.gamma))

    def restart(
        self, problem: Problem, W: System, t: Array, z: Array, mu: Array
    ) -> "FullRecursion":
        grown = self.replace(history=self.history.at[t].set(z), t=t)
        row = grown._overlaps(problem, z, problem.rate * W.v_w).at[t].set(W.v_ba)
        return grown.replace(psi=self.psi.at[t].set(row).at[:, t].set(row))

    def follow(self, problem: Problem, W: System, sizes: StepSizes, mu: Array) -> "FullRecursion":
        eta = W.v_w * (problem.rate - self.nu + W.v_ba * jnp.sum(self.gamma)) + self.momentum
        nu = self.nu + sizes.a * eta
        gamma = -lapack.solve(self.psi, self._overlaps(problem, mu, nu))
        return self.replace(nu=nu, momentum=sizes.b * eta, gamma=gamma)

    def gammas(self, problem: Problem, W: System) -> Array:
        return self.gamma


class CorrectedCG(NamedTuple):
    """CG from zero, with its estimates of γ (Theorem 1) and v_AB (Theorem 2) after every step."""

    cg: CGState
    recursion: SingleRecursion
    zeta: Array
    gamma: Array
    v_ab: Array

    @classmethod
    def start(cls, problem: Problem, z: Array) -> "CorrectedCG":
        zero = jnp.zeros_like(problem.noise_var)
        recursion = SingleRecursion.empty(problem).replace(z=z)
        return cls(cold_start(z), recursion, zero, zero, zero + jnp.inf)

    def advance(self, problem: Problem, W: System) -> "CorrectedCG":
        cg, sizes = cg_step(W, self.cg)
        recursion = self.recursion.follow(problem, W, sizes, cg.mu)
        gamma = recursion.gammas(problem, W)[0]
        zeta = self.zeta + sizes.energy / problem.A.columns
        v_ab = (zeta - W.v_w * problem.inner(cg.mu, cg.mu)) / (W.v_ba * gamma**2) - W.v_ba
        return CorrectedCG(cg, recursion, zeta, gamma, v_ab)
