"""The sizes of A's columns, from products of its adjoint with random signs."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax import lapack
from vampjax.operators.flat import Flat, ratio
from vampjax.problem.outliers import mean_over

# k probes know a norm to 1/√(2k). A few show whether the columns differ, and more by how much.
_FEW_PROBES, _PROBES = 16, 64
# A relative scatter of the norms that VAMP's model check still passes. At 0.2 it often fails.
_HARMLESS = 0.14
# Enough to fit a covariance of the probes, so that memory does not grow with probes × columns.
_SAMPLE = 2048
_WHITENING_STEPS = 8
# The mean square of 16 normal draws is under this share of their variance once in 10⁹.
_FAINT = 0.03
# Scaling a column up scales up its rounding too, which must stay well below CG's accuracy.
_CLEARANCE = 300


def _draw(A: Flat, key: Array, count: int) -> Array:
    """`count` random signs per row, as bits."""
    return jax.random.bits(key, (math.ceil(count / 32), A.rows), jnp.uint32)


def _signs(A: Flat, bits: Array, index: Array) -> Array:
    return 1 - 2 * (bits[index // 32] >> index % 32 & 1).astype(A.gain.dtype)


def _mean_square(A: Flat, response: Callable[[Array], Array], count: int) -> Array:
    """Of `response(index)`, per entry of x: both parts of a complex one share a scale."""

    def add(total: Array, index: Array) -> tuple[Array, None]:
        return total + response(index) ** 2, None

    total, _ = lax.scan(add, jnp.zeros(A.columns, A.gain.dtype), jnp.arange(count, dtype="u4"))
    return total.reshape(A.parts[0], -1).mean(0) / count


def _are_alike(energies: Array, probes: int) -> Array:
    """Whether they scatter little more than equal ones do, seen through that many `probes`."""
    relative = ratio(energies, jnp.mean(energies))
    # k/2 times this is Chernoff's exponent for either tail of χ²/k. Its mean is about 1/k, plus
    # twice the squared scatter of the norms.
    deviance = relative - 1 - jnp.log(relative)
    has_outlier = _FEW_PROBES / 2 * jnp.max(deviance) > math.log(energies.size) + 5
    return (jnp.mean(deviance) < 1 / probes + 2 * _HARMLESS**2) & ~has_outlier


def look_alike(A: Flat, key: Array) -> Array:
    """A quick look, which may raise a false alarm."""
    bits = _draw(A, key, _FEW_PROBES)
    energies = _mean_square(A, lambda index: A.adjoint(_signs(A, bits, index)), _FEW_PROBES)
    return _are_alike(energies, _FEW_PROBES)


def has_faint_area(A: Flat, key: Array) -> Array:
    """Whether A hardly sees some run of neighbouring entries. These stand in for more probes."""
    shape = A.operator.input_shape
    width = math.ceil(_FEW_PROBES ** (1 / max(sum(side > 3 for side in shape), 1)))
    window = tuple(min(side, width) for side in shape)
    energies = jnp.sum(A.adjoint(A.probe(key)).reshape(-1, *shape) ** 2, 0)
    sums = lax.reduce_window(energies, 0.0, lax.add, window, window, "VALID")
    return jnp.min(sums) < _FAINT * jnp.mean(sums)


def _whitening(sample: Array) -> Array:
    """The map that sends the directions of `sample`'s columns everywhere alike, after Tyler."""
    identity = jnp.eye(len(sample), dtype=sample.dtype)

    def refine(_: Array, whitening: Array) -> Array:
        sizes = jnp.linalg.norm(jnp.matmul(whitening, sample, precision="highest"), axis=0)
        directions = ratio(sample, sizes)
        # The ridge leaves alone what lies 80 dB down, where there may be nothing but rounding.
        ridge = 1e-4 * jnp.linalg.norm(directions) + ~jnp.any(directions)
        root = lapack.triangular_factor(jnp.concatenate([directions.T, ridge * identity]))
        return lapack.solve_transposed(root / ridge, identity)

    return lax.fori_loop(0, _WHITENING_STEPS, refine, identity)


def equalising_scales(A: Flat, key: Array) -> Array:
    """Factors that make the columns alike at A's mean gain: all 1 if they are, and 0 on zero ones.

    A column counts by what it does not share with the rest. One strong direction that is common to
    all spreads their norms too, but does VAMP no harm, and dividing by those norms would.
    """
    bits, indices = _draw(A, key, _PROBES), jnp.arange(_PROBES, dtype="u4")
    # The golden ratio's multiples fall evenly, and in step with no period of the signal.
    count = min(A.columns, _SAMPLE)
    chosen = (jnp.arange(count) * (5**0.5 - 1) / 2 % 1 * A.columns).astype(int)
    chosen = jnp.arange(count) if count == A.columns else chosen

    def probe(sums: Array, index: Array) -> tuple[Array, Array]:
        response = A.adjoint(_signs(A, bits, index))
        return sums + response**2, response[chosen]

    plain, sample = lax.scan(probe, jnp.zeros(A.columns, A.gain.dtype), indices)
    plain = plain.reshape(A.parts[0], -1).mean(0) / _PROBES
    whitening = _whitening(sample)

    def whitened(row: Array) -> Array:
        def add(total: Array, index: Array) -> tuple[Array, None]:
            return total + whitening[row, index] * _signs(A, bits, index), None

        return A.adjoint(lax.scan(add, jnp.zeros(A.rows, A.gain.dtype), indices)[0])

    def rounding_error(index: Array) -> Array:
        factors = jnp.array([1, 0.7], A.gain.dtype)
        twice = lax.map(lambda factor: A.adjoint(factor * _signs(A, bits, index)) / factor, factors)
        return twice[0] - twice[1]

    own, rounding = _mean_square(A, whitened, _PROBES), _mean_square(A, rounding_error, 8)
    is_live = plain > 10 * rounding
    own *= mean_over(ratio(plain, own), is_live)
    scales = jnp.where(is_live, lax.rsqrt(own + _CLEARANCE**2 * rounding), 0)
    typical = mean_over(own, is_live)
    are_alike = _are_alike(jnp.where(is_live, own, typical), _PROBES)
    scales = jnp.where(are_alike, is_live, scales)
    scales *= lax.rsqrt(jnp.mean(plain * scales**2))
    return jnp.where(are_alike & is_live.all() | ~jnp.isfinite(scales).all(), 1, scales)
