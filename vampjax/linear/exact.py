"""VAMP with the exact LMMSE estimator."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from vampjax.linear.base import Feedback, Message
from vampjax.operators.base import Spectrum
from vampjax.problem.base import Problem


@dataclasses.dataclass(frozen=True)
class Exact:
    """Invert W through the spectrum, for dense matrices (one SVD) and operators that know theirs.

    γ = −tr(AᵀW⁻¹A)/N, x_AB = x_BA − Aᵀμ/γ and v_AB = −1/γ − v_BA.
    """

    def init(self, problem: Problem, key: Array, max_iters: int) -> Spectrum:
        spectrum = problem.A.spectrum()
        if spectrum is None:
            raise ValueError(
                "method=Exact() needs a dense matrix or an operator that knows its spectrum: "
                "leave method out, and only products with A and its adjoint are used"
            )
        return spectrum

    def step(
        self, problem: Problem, state: Spectrum, feedback: Feedback
    ) -> tuple[Spectrum, Message]:
        eigenvalues, basis, multiplicities = state
        z, v_ba = problem.residual(feedback.x_ba)
        # Aᵀ annihilates the null space, but not the rounding errors that 1/v_w would raise there.
        inverse = jnp.where(eigenvalues > 0, 1 / (problem.noise_var + v_ba * eigenvalues), 0)
        if basis is None:
            mu = inverse * z
        else:
            mu = inverse * jnp.matmul(z, basis, precision="highest")
            mu = jnp.matmul(basis, mu, precision="highest")
        size = problem.A.columns
        gamma = -jnp.sum(multiplicities * eigenvalues * inverse) / size
        # This is 1 + γ·v_BA, summed so that it does not cancel when nearly all of x is measured.
        unmeasured = jnp.maximum(size - jnp.sum(multiplicities * (eigenvalues > 0)), 0)
        missed = (unmeasured + jnp.sum(multiplicities * problem.noise_var * inverse)) / size
        x_ab = feedback.x_ba - problem.A.adjoint(mu) / gamma
        return state, Message(x_ab, -missed / gamma, v_ba, problem.noise_var, 0)
