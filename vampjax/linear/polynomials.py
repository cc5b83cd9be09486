"""Corrections from the polynomials in Φ that CG applies to each z_τ (Theorems 3 and 4).

μ = Σ R_τ(Φ)z_τ, so γ_τ = −tr(Φ·R_τ(Φ))/N. Held as coefficients against the spectral moments, that
is the paper's closed form, which cancels catastrophically as the degree grows. Held as values at
quadrature nodes, it is stable at any degree.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.linear.cg_step import StepSizes, System
from vampjax.problem.base import Problem
from vampjax.problem.spectrum import gauss_quadrature, spectral_moments

_NODES = 60
_MOMENT_PROBES = 8


class NodeBasis(struct.PyTreeNode):
    """A polynomial is its values at `nodes`."""

    nodes: Array
    weights: Array  # sum to δ

    @classmethod
    def of(cls, problem: Problem, key: Array) -> "NodeBasis":
        nodes, weights = gauss_quadrature(problem.A, key, _NODES)
        return cls(nodes, problem.rate * weights)

    def one(self) -> Array:
        return jnp.ones_like(self.nodes)

    def times_phi(self, polynomials: Array) -> Array:
        return polynomials * self.nodes

    def trace(self, polynomials: Array) -> Array:
        return jnp.sum(polynomials * self.weights, axis=-1)

    def product_trace(self, left: Array, right: Array) -> Array:
        return self.trace(left * right)


class PowerBasis(struct.PyTreeNode):
    """A polynomial is its coefficients in powers of Φ/`unit`."""

    moments: Array  # χⱼ/unitʲ
    unit: Array

    @classmethod
    def of(
        cls, problem: Problem, key: Array, count: int, given: Sequence[float] | None
    ) -> "PowerBasis":
        if given is None:
            return cls(*spectral_moments(problem.A, key, count, _MOMENT_PROBES))
        if len(given) < count:
            raise ValueError(
                f"moments has {len(given)} values but these settings need χ₀ to χ_{count - 1}: "
                "supply more, or lower steps or max_iters"
            )
        unit = given[count - 1] / given[count - 2]
        scaled = np.asarray(given[:count]) / unit ** np.arange(count)
        return cls(jnp.asarray(scaled, problem.y.dtype), jnp.asarray(unit, problem.y.dtype))

    def one(self) -> Array:
        return jnp.zeros_like(self.moments).at[0].set(1)

    def times_phi(self, polynomials: Array) -> Array:
        return self.unit * jnp.roll(polynomials, 1, axis=-1).at[..., 0].set(0)

    def trace(self, polynomials: Array) -> Array:
        return jnp.sum(polynomials * self.moments, axis=-1)

    def product_trace(self, left: Array, right: Array) -> Array:
        return self.trace(jnp.convolve(left, right, precision="highest")[: self.moments.size])


class Polynomials(struct.PyTreeNode):
    """CG mirrored on polynomials with the real run's a and b. One row keeps the newest z only."""

    basis: NodeBasis | PowerBasis
    source: Array  # the polynomial 1 in the row of the newest z
    solution: Array  # R_τ
    momentum: Array  # the polynomials of b·p

    @classmethod
    def empty(cls, basis: NodeBasis | PowerBasis, rows: int) -> "Polynomials":
        zeros = jnp.zeros((rows, basis.one().size), basis.one().dtype)
        return cls(basis, zeros, zeros, zeros)

    def restart(self, problem: Problem, W: System, t: Array, z: Array, mu: Array) -> "Polynomials":
        zeros = jnp.zeros_like(self.source)
        if len(zeros) == 1:
            return Polynomials(self.basis, self.basis.one()[None], zeros, zeros)
        return self.replace(source=zeros.at[t].set(self.basis.one()))

    def follow(self, problem: Problem, W: System, sizes: StepSizes, mu: Array) -> "Polynomials":
        applied = W.v_w * self.solution + W.v_ba * self.basis.times_phi(self.solution)
        direction = self.source - applied + self.momentum
        return self.replace(
            solution=self.solution + sizes.a * direction, momentum=sizes.b * direction
        )

    def gammas(self, problem: Problem, W: System) -> Array:
        return -self.basis.trace(self.basis.times_phi(self.solution))

    def cold_v_ab(self, problem: Problem, W: System) -> Array:
        """v_AB in closed form, for a run that started from zero."""
        filtered = self.basis.times_phi(self.solution[0])
        energy = self.basis.product_trace(filtered, W.v_w * self.solution[0] + W.v_ba * filtered)
        return energy / self.gammas(problem, W)[0] ** 2 - W.v_ba


def checked_moments(moments: Sequence[float] | None, correction: str) -> tuple[float, ...] | None:
    """Supplied moments as a hashable tuple."""
    if moments is None:
        return None
    if correction != "moments":
        raise ValueError('moments is only used with correction="moments": set that too')
    values = np.asarray(moments, np.float64)
    if values.ndim != 1 or values.size < 2 or not np.all(np.isfinite(values) & (values > 0)):
        raise ValueError("moments must list χⱼ = tr(AAᵀ)ʲ/N for j = 0, 1, …, finite and positive")
    # The solver works with A scaled to χ₁ = 1.
    return tuple((values / values[1] ** np.arange(values.size)).tolist())
