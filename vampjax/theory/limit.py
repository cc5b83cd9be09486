"""A small problem on which a method of Block A behaves as it would for infinite N.

All that a method computes depends on inner products ⟨f(Φ)z_τ, g(Φ)z_τ'⟩/N, which tend to
δ·E[f(λ)g(λ)(v_w + ψ_ττ'·λ)]. Vectors here are matrices with one row per quadrature node λ. Column
0 carries the noise, and the others the coordinates of the errors q_τ in an orthonormal basis.
Their inner products are exactly those limits, so the methods run on them unchanged.
"""

import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.operators.base import Spectrum
from vampjax.operators.flat import LinearMap, ratio
from vampjax.problem.spectrum import gauss_quadrature

_NODES = 512


class Limit(struct.PyTreeNode):
    """A = diag(√λ). Each node stands for `in_counts` directions of x and `out_counts` of y."""

    nodes: Array
    in_counts: Array
    out_counts: Array
    width: int = struct.field(pytree_node=False)
    rows: int = struct.field(pytree_node=False)
    columns: int = struct.field(pytree_node=False)

    @classmethod
    def of(cls, A: LinearMap, key: Array, iterations: int) -> "Limit":
        known = A.spectrum()
        if known is None:
            nodes, weights = gauss_quadrature(A, key, _NODES)
            counts = weights * A.rows
        else:
            nodes, counts = _binned(known.eigenvalues)
        counts = jnp.where(
            nodes > 1e3 * jnp.finfo(nodes.dtype).eps ** 2 * jnp.max(nodes), counts, 0
        )
        # An estimated rank may exceed N. Trim it where the null space of Φ blurs into the rest.
        order = jnp.argsort(-nodes)
        nodes, counts = nodes[order], counts[order]
        counts = jnp.clip(A.columns - (jnp.cumsum(counts) - counts), 0, counts)
        rank = jnp.sum(counts)
        in_counts, out_counts = (
            jnp.append(counts, jnp.maximum(size - rank, 0)) for size in (A.columns, A.rows)
        )
        nodes = jnp.append(nodes * ratio(A.columns, jnp.sum(nodes * counts)), 0)
        return cls(nodes, in_counts, out_counts, iterations + 1, A.rows, A.columns)

    def __call__(self, x: Array) -> Array:
        return jnp.repeat(jnp.sqrt(self.nodes), self.width) * x

    def adjoint(self, y: Array) -> Array:
        return self(y)

    @property
    def live_columns(self) -> int:
        return self.columns

    def confine(self, x: Array) -> Array:
        return x

    def _first_column(self, values: Array) -> Array:
        return jnp.pad(values[:, None], [(0, 0), (0, self.width - 1)]).ravel()

    def spectrum(self) -> Spectrum:
        return Spectrum(
            jnp.repeat(self.nodes, self.width), None, self._first_column(self.out_counts)
        )

    def probe(self, key: Array) -> Array:
        return self._first_column(jnp.sqrt(self.out_counts / self.rows))

    def noise(self, variance: Array) -> Array:
        return self._first_column(jnp.sqrt(self.out_counts * variance))

    def error(self, coordinates: Array) -> Array:
        """The stand-in for a q with these coordinates, whose squares sum to v_BA."""
        return jnp.outer(jnp.sqrt(self.in_counts), jnp.pad(coordinates, (1, 0))).ravel()


def _binned(eigenvalues: Array) -> tuple[Array, Array]:
    """Means and sizes of runs of sorted eigenvalues. Runs shorten at the ends, for outliers."""
    size = len(eigenvalues)
    edges = np.unique(np.round(size * np.sin(np.linspace(0, np.pi / 2, 2 * _NODES)) ** 2))
    counts = np.diff(edges).astype(int)
    bins = jnp.repeat(jnp.arange(len(counts)), counts, total_repeat_length=size)
    sums = jnp.zeros_like(eigenvalues, shape=len(counts)).at[bins].add(jnp.sort(eigenvalues))
    counts_array = jnp.asarray(counts, eigenvalues.dtype)
    return sums / counts_array, counts_array
