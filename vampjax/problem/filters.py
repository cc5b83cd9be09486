"""Traces of the LMMSE filter f = λ/(λ + ρ), for a whole grid of ρ at once.

Lanczos on a random vector brackets tr f between its Gauss and Gauss–Radau rules. Both follow from
a recurrence of positive terms per ρ, so there is no tridiagonal matrix to store or diagonalise,
the run can be extended at any time, and the gap between them says which ρ it has resolved.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.operators.flat import LinearMap, ratio
from vampjax.problem.outliers import mean_over
from vampjax.problem.spectrum import Lanczos, lanczos_step

# In units of the mean eigenvalue.
SHIFTS = np.logspace(-11, 3, 14 * 12 + 1)
_ACCURACY = 0.04
CHEAP_INDEX = int(np.searchsorted(SHIFTS, 0.1))
# One random vector misses a trace by up to 3/√N, which can move the error bar twelve times as far.
_PROBED_ENTRIES, _MOST_VECTORS = 2**18, 16


class _Copies(NamedTuple):
    """A on the first `used` rows of an array, so that one Lanczos run averages over them."""

    A: LinearMap
    used: Array

    def _each(self, product: Callable[[Array], Array], vectors: Array, size: int) -> Array:
        if len(vectors) == 1:
            return product(vectors[0])[None]
        blank = jnp.zeros((len(vectors), size), vectors.dtype)
        return lax.fori_loop(0, self.used, lambda i, out: out.at[i].set(product(vectors[i])), blank)

    def __call__(self, x: Array) -> Array:
        return self._each(self.A, x, self.A.rows)

    def adjoint(self, y: Array) -> Array:
        return self._each(self.A.adjoint, y, self.A.columns)


class _Rule(NamedTuple):
    """Per shift: the running LDLᵀ pivot, its weight, and the two lower bounds."""

    pivot: Array
    weight: Array
    passed: Array  # of the mean of f
    stopped: Array  # of the mean of 1 − f


class FilterProbe(NamedTuple):
    lanczos: Lanczos
    rule: _Rule
    slope: _Rule  # the rule's derivative in log ρ
    shifts: Array
    is_tall: Array
    size: Array  # the dimension of the side that the probe lives on
    steps: Array
    used: Array  # how many of the vectors


class FilterTraces(NamedTuple):
    """Sums over the eigenvalues, per shift."""

    passed: Array  # Σ f
    passed_squared: Array  # Σ f²
    mixed: Array  # Σ f(1 − f)
    stopped: Array  # N − Σ f
    spread: Array  # Σ (f − mean f)², over all N directions of the signal
    uncertainty: Array  # the relative gap between the bounds

    @property
    def is_resolved(self) -> Array:
        return (self.uncertainty <= _ACCURACY).at[..., -1].set(True)


def _vectors_needed(A: LinearMap, signs: Array, live_rows: Array) -> Array:
    """Random signs get the diagonal part of a trace exactly, so only the rest needs a mean."""
    if len(signs) == 1:
        return jnp.int32(1)
    first, second = lax.map(lambda vector: vector * A(A.adjoint(vector)), signs[:2])
    off_diagonal = mean_over(ratio((first - second) ** 2, first**2 + second**2), live_rows)
    return jnp.clip(jnp.ceil(len(signs) * off_diagonal).astype(jnp.int32), 1, len(signs))


def start_probe(A: LinearMap, key: Array, live_rows: Array) -> FilterProbe:
    """Probe the smaller of AAᵀ and AᵀA, whose traces have no null space to add noise."""
    rows = jnp.sum(live_rows)
    is_tall = rows > A.live_columns
    dtype = jax.eval_shape(A.probe, key).dtype
    most = min(max(_PROBED_ENTRIES // A.columns, 1), _MOST_VECTORS)
    may_be_tall = not isinstance(A.live_columns, int) or A.rows > A.columns
    # A large signal has one vector, whose unused signs would take as long as ten products with A.
    length = max(A.rows, A.columns) if may_be_tall or most > 1 else A.rows
    signs = jax.random.rademacher(key, (most, length), dtype)
    count = _vectors_needed(A, signs[:, : A.rows], live_rows)
    signs *= (jnp.arange(most) < count)[:, None]
    left = signs[:, : A.rows] * live_rows
    right = jnp.zeros((most, A.columns), dtype)
    if may_be_tall:
        right = A.confine(signs[:, : A.columns]) * is_tall
        right /= jnp.sqrt(count.astype(dtype) * A.live_columns)
        left = jnp.where(is_tall, _Copies(A, count)(right), left)
    beta = jnp.linalg.norm(left)
    size = jnp.minimum(rows, A.live_columns).astype(dtype)
    shifts = jnp.asarray(SHIFTS, dtype) * A.columns / size
    zeros = jnp.zeros_like(shifts)
    return FilterProbe(
        Lanczos(left * ratio(1, beta), right, beta, jnp.ones_like(beta)),
        _Rule(shifts, shifts, zeros, zeros),
        _Rule(shifts, shifts, zeros, zeros),
        shifts,
        is_tall,
        size,
        jnp.zeros((), jnp.int32),
        count,
    )


def extend_probe(A: LinearMap, probe: FilterProbe) -> FilterProbe:
    """Take one more Lanczos step."""
    lanczos = lanczos_step(_Copies(A, probe.used), probe.lanczos)
    # Started on the signal's side, the same run is half a step ahead.
    diagonal = jnp.where(probe.is_tall, probe.lanczos.beta, lanczos.alpha) ** 2
    below = jnp.where(probe.is_tall, lanczos.alpha, lanczos.beta) ** 2

    def advance(rule: _Rule, shifts: Array) -> _Rule:
        full = diagonal + rule.pivot
        pivot = shifts + below * rule.pivot / full
        return _Rule(
            pivot,
            rule.weight * (diagonal / full) * (below / full),
            rule.passed + rule.weight / rule.pivot * (diagonal / full) * (shifts / pivot),
            rule.stopped + rule.weight / full,
        )

    rule, slope = jax.jvp(advance, (probe.rule, probe.shifts), (probe.slope, probe.shifts))
    return probe._replace(lanczos=lanczos, rule=rule, slope=slope, steps=probe.steps + 1)


def filter_traces(probe: FilterProbe, columns: Array | int) -> FilterTraces:
    """Read the traces off, halfway between their bounds."""

    def midpoints(rule: _Rule) -> tuple[Array, Array, Array]:
        gap = probe.size * rule.weight / rule.pivot
        return probe.size * rule.passed + gap / 2, probe.size * rule.stopped + gap / 2, gap

    (passed, stopped, gap), (fall, rise, _) = jax.jvp(midpoints, (probe.rule,), (probe.slope,))
    stopped = stopped + (columns - probe.size)
    # Work from the smaller of f and 1 − f, where nothing cancels.
    smaller = jnp.minimum(passed, stopped)
    mixed = jnp.clip(jnp.where(passed < probe.size / 2, -fall, rise), 0, smaller)
    spread = jnp.maximum(smaller - mixed - smaller**2 / columns, 0)
    uncertainty = gap / jnp.minimum(passed, stopped + 1e-4 * columns)
    return FilterTraces(passed, passed - mixed, mixed, stopped, spread, uncertainty)
