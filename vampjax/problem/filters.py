"""Traces of the LMMSE filter f = λ/(λ + ρ), for a whole grid of ρ at once.

Lanczos on a random vector brackets tr f between its Gauss and Gauss–Radau rules. Both follow from
a recurrence of positive terms per ρ, so there is no tridiagonal matrix to store or diagonalise,
the run can be extended at any time, and the gap between them says which ρ it has resolved.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax.operators.flat import LinearMap, ratio
from vampjax.problem.spectrum import Lanczos, lanczos_step

# In units of the mean eigenvalue.
SHIFTS = np.logspace(-11, 3, 14 * 12 + 1)
_ACCURACY = 0.04
CHEAP_INDEX = int(np.searchsorted(SHIFTS, 0.1))
# One random vector misses a trace by about 1/√N, so a small problem gets several.
_PROBED_ENTRIES, _MOST_VECTORS = 2**16, 4


class _Copies(NamedTuple):
    """A on each row of an array, so that one Lanczos run averages over all of them."""

    A: LinearMap

    def __call__(self, x: Array) -> Array:
        return lax.map(self.A, x) if len(x) > 1 else self.A(x[0])[None]

    def adjoint(self, y: Array) -> Array:
        return lax.map(self.A.adjoint, y) if len(y) > 1 else self.A.adjoint(y[0])[None]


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
        return (self.uncertainty <= _ACCURACY).at[-1].set(True)


def start_probe(A: LinearMap, key: Array, live_rows: Array) -> FilterProbe:
    """Probe the smaller of AAᵀ and AᵀA, whose traces have no null space to add noise."""
    rows = jnp.sum(live_rows)
    is_tall = rows > A.columns
    dtype = jax.eval_shape(A.probe, key).dtype
    count = min(max(_PROBED_ENTRIES // A.columns, 1), _MOST_VECTORS)
    signs = jax.random.rademacher(key, (count, max(A.rows, A.columns)), dtype)
    left = signs[:, : A.rows] * live_rows
    right = signs[:, : A.columns] * is_tall / (count * A.columns) ** 0.5
    if A.rows > A.columns:
        left = jnp.where(is_tall, _Copies(A)(right), left)
    beta = jnp.linalg.norm(left)
    shifts = jnp.asarray(SHIFTS, dtype) * A.columns / jnp.minimum(rows, A.columns).astype(dtype)
    zeros = jnp.zeros_like(shifts)
    return FilterProbe(
        Lanczos(left * ratio(1, beta), right, beta),
        _Rule(shifts, shifts, zeros, zeros),
        _Rule(shifts, shifts, zeros, zeros),
        shifts,
        is_tall,
        jnp.minimum(rows, A.columns).astype(dtype),
        jnp.zeros((), jnp.int32),
    )


def extend_probe(A: LinearMap, probe: FilterProbe) -> FilterProbe:
    """Take one more Lanczos step."""
    lanczos, alpha = lanczos_step(_Copies(A), probe.lanczos)
    # Started on the signal's side, the same run is half a step ahead.
    diagonal = jnp.where(probe.is_tall, probe.lanczos.beta, alpha) ** 2
    below = jnp.where(probe.is_tall, alpha, lanczos.beta) ** 2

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


def filter_traces(probe: FilterProbe, columns: int) -> FilterTraces:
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
