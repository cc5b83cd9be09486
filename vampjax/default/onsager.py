"""Block B of the first stage: the estimate, and its divergence in each block.

A denoiser that predicts its own divergence needs one pass. A second pass audits that prediction
by a finite difference, and corrects it from then on.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.denoisers.divergence import inside_unit
from vampjax.denoisers.rescaled import is_separable
from vampjax.error_bar import credence
from vampjax.operators.flat import choose, flatten
from vampjax.prior import Prior
from vampjax.problem.division import Division

# A divergence that is off by this much costs under 0.1 dB.
_TRUSTED_ERROR = 0.15
# While v_AB falls faster than this per iteration, the prediction is evidently good enough.
_SLOW = 0.85
# An audit holds for variances within this factor of its own.
_REACH = 2.0
# One probe knows a small block's divergence so poorly that the error bar is 1 dB too high.
_PROBES = 4
# Of the finite difference, against σ. A net lets much more pass of a noise that is stronger than
# told, so a step of 0.1 finds the divergence up to a tenth too high.
_STEP = 0.02


class Audit(NamedTuple):
    correction: Array  # of the predicted γ/(1 − γ)
    level: Array  # the mean v_AB at which it was made
    last_level: Array

    @classmethod
    def start(cls, zero: Array) -> "Audit":
        return cls(zero + 1, zero + jnp.inf, zero + jnp.inf)

    def is_due(self, level: Array) -> Array:
        is_stale = jnp.abs(jnp.log(level / self.level)) > jnp.log(_REACH)
        has_failed = jnp.abs(jnp.log(self.correction)) > _TRUSTED_ERROR
        return has_failed | (is_stale & (level > _SLOW * self.last_level))

    def overturns(self, earlier: "Audit") -> Array:
        return jnp.abs(jnp.log(self.correction / earlier.correction)) > _TRUSTED_ERROR


class Denoised(NamedTuple):
    estimate: Array
    divergence: Array
    errors: Array | None


def _odds(divergence: Array) -> Array:
    divergence = inside_unit(divergence)
    return divergence / (1 - divergence)


def _correction(measured: Array, predicted: Array, response: Array) -> Array:
    """One probe scatters more than a good prediction errs, so only a surprise counts in full."""
    size = inside_unit(jnp.maximum(measured, predicted))
    error = jnp.sqrt(2 * jnp.mean((response / size) ** 2) / response.size)
    surprise = jnp.log(_odds(measured) / _odds(predicted))
    return jnp.exp(surprise * credence(surprise, error))


def _probed(
    prior: Prior, division: Division, noisy: Array, variance: Array, probe: Array
) -> Denoised:
    count = 1 if is_separable(prior.denoiser) else _PROBES
    probes = jnp.stack([jnp.roll(probe, index * (probe.size // count)) for index in range(count)])
    estimates, slopes = lax.map(lambda probe: prior.with_slopes(noisy, variance, probe), probes)
    return Denoised(estimates[0], division.means(jnp.mean(slopes, axis=0)), None)


def denoise_blocks(
    prior: Prior,
    division: Division,
    audit: Audit,
    noisy: Array,
    v_ab: Array,
    probe: Array,
    turn: Array | int,
) -> tuple[Denoised, Audit]:
    """`turn` picks the view of a denoiser that predicts its divergence."""
    variance, level = division.spread(v_ab), division.mean(v_ab)
    if not prior.knows_errors:
        if division.partition is None:
            return Denoised(*prior.with_divergence(noisy, variance, probe), None), audit
        return _probed(prior, division, noisy, variance, probe), audit

    signs, rounding = flatten(probe), 40 * jnp.finfo(noisy.dtype).eps * jnp.mean(jnp.abs(noisy))
    step = _STEP * jnp.sqrt(variance) + rounding

    def one_pass(count: Array) -> Denoised:
        estimate, errors, slopes = prior.with_errors(noisy + count * step * signs, variance, turn)
        return Denoised(estimate, division.means(slopes), errors)

    def is_wanted(loop: tuple[Array, Denoised, Array]) -> Array:
        # Above 1/2, x_BA magnifies an error of the divergence.
        is_due = audit.is_due(level) | jnp.any(loop[1].divergence > 0.5)
        return loop[0] < 1 + is_due

    def advance(loop: tuple[Array, Denoised, Array]) -> tuple[Array, Denoised, Array]:
        found = one_pass(loop[0])
        return loop[0] + 1, choose(loop[0] == 0, found, loop[1]), found.estimate

    # As a loop, both passes share one copy of the net in the program.
    blank = jax.tree.map(jnp.zeros_like, Denoised(noisy, v_ab, noisy))
    count, found, moved = lax.while_loop(is_wanted, advance, (jnp.int32(0), blank, noisy))
    response = (moved - found.estimate) / step
    predicted, measured = found.divergence, division.means(signs * response)
    # A block counts by the noise that it lets through.
    seen, expected = (division.mean(v_ab * v) / level for v in (measured, predicted))
    correction = _correction(seen, expected, response * variance / level)
    audit = choose(count > 1, Audit(correction, level, level), audit._replace(last_level=level))
    odds = audit.correction * _odds(predicted)
    divergence = jnp.where(predicted > 0.5, measured, odds / (1 + odds))
    return found._replace(divergence=divergence), audit
