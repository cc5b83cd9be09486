"""The second stage's noise level and penalty, from what it measures as it runs.

An unseen row's misfit has the variance of the noise plus that of the estimate's error. AMP takes it
for the denoiser's level, and so do we. A seen row's misfit is smaller by the share 1 − h that the
fit leaves, and the noise variance is the geometric mean of the two. Both settings also follow the
`room`, the share of its level that the denoiser does not find and remove. With little room it is
about to take noise for signal, so the penalty rises and the level falls.

Once the unseen misfit has settled, a lower penalty is tried and then a lower level, each for as
long as it predicts the unseen rows better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax.default import tuning
from vampjax.default.holdout import Holdout
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem

# The denoiser's four views take turns, so a change shows only after all have had theirs.
ROUND = 4
# Each trial's factors on the penalty and on the level: large enough to show within a round.
_TRIALS = ((0.3, 1.0), (1.0, 0.5))
_LEAST_ROOM = 0.1
# The phases. A trial's is its index.
_OPENING, _SETTLING, DONE = -2, -1, len(_TRIALS)


class Readings(NamedTuple):
    """In the units of `Problem`. The first two are means that halve their past each iteration."""

    residual: Array
    room: Array
    unseen: Array
    noise_var: Array
    contrast: Array  # the estimate's variance

    def next(
        self,
        problem: Problem,
        holdout: Holdout,
        is_counted: Array,
        residual: Array,
        removed: Array,
        contrast: Array,
        is_first: Array,
    ) -> "Readings":
        residual = jnp.where(is_first, residual, (self.residual + residual) / 2)
        seen, unseen = holdout.misfits(residual, is_counted)
        # A fit leaves less than the noise, so `seen` shows up a noise variance given too low.
        noise_var = jnp.sqrt(seen * jnp.maximum(seen, unseen)) if problem.learn_noise else seen
        return Readings(
            residual,
            (self.room + jnp.maximum(1 - removed, _LEAST_ROOM)) / 2,
            jnp.maximum(jnp.maximum(seen, unseen), problem.noise_var),
            jnp.maximum(noise_var, problem.noise_var),
            contrast,
        )


class Search(NamedTuple):
    phase: Array
    best: Array  # the lowest unseen misfit of this phase
    lowest_level: Array  # of this phase
    patience: Array  # iterations left for either to fall further
    factors: Array  # on the penalty and the level
    gain: Array  # the mean eigenvalue of AᵀA, but for the few that stand out

    @classmethod
    def start(cls, gain: Array) -> "Search":
        factors, none = jnp.ones(2, gain.dtype), gain + jnp.inf
        return cls(jnp.int32(_OPENING), none, none, jnp.int32(ROUND), factors, gain)

    def level(self, readings: Readings) -> Array:
        """The denoiser's variance to head for."""
        error = readings.unseen / self.gain
        # A signal that has not yet emerged would stay hidden under a ceiling set by its contrast.
        ceiling = tuning.CEILING * readings.room * readings.contrast
        ceiling = jnp.where(self.phase == _OPENING, error, ceiling)
        return self.factors[1] * jnp.minimum(tuning.LEVEL * readings.room * error, ceiling)

    def penalty(self, readings: Readings, level: Array, is_learned: bool) -> Array:
        # Noise that is fitted leaves less misfit, so a learned variance could talk itself down to
        # nothing. Only a trial may show that most of the unseen misfit is not noise.
        least = is_learned * self.factors[0] * readings.unseen * tuning.FLOOR
        noise_var = jnp.maximum(readings.noise_var, least)
        return self.factors[0] * tuning.PENALTY * noise_var / (level * readings.room**tuning.POWER)

    def watch(self, readings: Readings, level: Array) -> "Search":
        """Count one more iteration of this phase."""
        is_moving = readings.unseen < (1 - tuning.GAIN / (ROUND - 1)) * self.best
        best = jnp.where(is_moving, readings.unseen, self.best)
        lowest = jnp.minimum(self.lowest_level, level)
        is_moving |= self.level(readings) < tuning.COOLING * lowest
        patience = jnp.maximum(self.patience - 1, jnp.where(is_moving, ROUND - 1, 0))
        return self._replace(best=best, lowest_level=lowest, patience=patience)

    def conclude(self, now: Readings, before: Readings, level: Array) -> tuple["Search", Array]:
        """The next phase, and whether to keep what this one did or go back to `before` it."""
        is_kept = (self.phase < 0) | (now.unseen < (1 - tuning.GAIN) * before.unseen)
        trials = jnp.array([*_TRIALS, (1, 1)], level.dtype)
        factors = jnp.where(is_kept, self.factors, self.factors / trials[self.phase])
        phase = jnp.where(self.phase < 0, 0, self.phase + ~is_kept)
        # The level that the opening held up, or down, needs its own time to settle.
        step = self._replace(phase=phase).level(now) / level
        must_settle = (self.phase == _OPENING) & (jnp.minimum(step, 1 / step) < tuning.COOLING**0.5)
        phase = jnp.where(must_settle, _SETTLING, phase)
        best = jnp.where(is_kept, now.unseen, before.unseen)
        factors, patience = factors * trials[phase], jnp.int32(ROUND + 1)
        return Search(phase, best, level, patience, factors, self.gain), is_kept
