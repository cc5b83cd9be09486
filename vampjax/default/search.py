"""The second stage's noise level and penalty, from its readings.

As in AMP, the denoiser's level follows the misfit of unseen rows. It stays higher while x still
drifts where they cannot see. A denoiser with little room is about to take noise for signal, so the
level then falls and the penalty rises, as it does when the fit takes most of x from y. Once the
unseen misfit has settled, a lower penalty is tried and then a lower level, each for as long as it
predicts the unseen rows better.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax.default import tuning
from vampjax.default.readings import ROUND, Readings

# Each trial's factors on the penalty and on the level: large enough to show within a round.
_TRIALS = ((0.3, 1.0), (1.0, 0.5))
# The phases. A trial's is its index.
_OPENING, SETTLING, DONE = -2, -1, len(_TRIALS)


class Search(NamedTuple):
    phase: Array
    lowest_misfit: Array  # of this phase
    lowest_level: Array
    patience: Array  # iterations left for either to fall further
    factors: Array  # on the penalty and the level
    gain: Array  # the mean eigenvalue of AᵀA, but for the few that stand out

    @classmethod
    def start(cls, gain: Array, has_emerged: Array | bool, rounds: Array | int = 2) -> "Search":
        """A guess in which the signal `has_emerged` skips the opening, and settles for `rounds`."""
        factors, none = jnp.ones(2, gain.dtype), gain + jnp.inf
        phase = jnp.where(has_emerged, SETTLING, _OPENING).astype(jnp.int32)
        patience = jnp.where(has_emerged, rounds * ROUND + 1, ROUND).astype(jnp.int32)
        return cls(phase, none, none, patience, factors, gain)

    def level(self, readings: Readings, drift: Array | float = 0.0) -> Array:
        """The denoiser's variance to head for."""
        error, ceiling = (
            readings.unseen / self.gain,
            tuning.CEILING * readings.room * readings.contrast,
        )
        # A signal that has not yet emerged would stay hidden under a ceiling set by its contrast.
        highest = jnp.where(self.phase == _OPENING, error, ceiling)
        level = self.factors[1] * jnp.minimum(tuning.LEVEL * readings.room * error, highest)
        return jnp.maximum(level, jnp.minimum(tuning.DRIFT * drift, ceiling) * (self.phase < 0))

    def penalty(self, readings: Readings, level: Array, doubt: Array, least: float) -> Array:
        """At least `least` times a Gaussian prior's, but for what trials have shown.

        `doubt` is the relative standard error of a learned noise variance, and else 0.
        """
        # Noise that is fitted leaves less misfit, so a learned variance could talk itself down to
        # nothing. Only trials and spare rows may put it under a third of the unseen misfit.
        floor = jnp.minimum(self.factors[0] * readings.unseen / 3, readings.most_noise)
        noise_var = jnp.maximum(readings.noise_var, (doubt > 0) * floor)
        # A penalty that is slightly high costs little, where a low one lets noise through.
        noise_var *= 1 + 2 * doubt
        # Noise that gets through leaves room too, so the fit's own freedom must also be watched.
        restraint = jnp.clip((readings.share / tuning.SHARE) ** 4, least, 3)
        weight = jnp.maximum(tuning.PENALTY / jnp.sqrt(readings.room), restraint)
        return self.factors[0] * weight * noise_var / level

    def watch(self, readings: Readings, drift: Array, level: Array) -> "Search":
        """Count one more iteration of this phase."""
        has_gained = readings.unseen < (1 - tuning.GAIN / (ROUND - 1)) * self.lowest_misfit
        lowest_level, wanted = jnp.minimum(self.lowest_level, level), self.level(readings)
        is_moving = has_gained | (wanted < tuning.COOLING * lowest_level)
        is_moving |= self.level(readings, drift) > wanted
        return self._replace(
            lowest_misfit=jnp.where(has_gained, readings.unseen, self.lowest_misfit),
            lowest_level=lowest_level,
            patience=jnp.maximum(self.patience - 1, jnp.where(is_moving, ROUND - 1, 0)),
        )

    def is_losing(self, loss: Array, before: Readings) -> Array:
        """A trial that has cost as much as it was to gain is not worth its round."""
        return (self.phase >= 0) & (loss > (1 + tuning.GAIN) * before.unseen)

    def conclude(
        self, now: Readings, loss: Array, before: Readings, level: Array
    ) -> tuple["Search", Array]:
        """The next phase, and whether to keep what this one did or go back to `before` it."""
        is_kept = (self.phase < 0) | (loss < (1 - tuning.GAIN) * before.unseen)
        trials = jnp.array([*_TRIALS, (1, 1)], level.dtype)

        def factors_of(phase: Array) -> Array:
            return trials[jnp.where(phase < 0, DONE, phase)]

        phase = jnp.where(self.phase < 0, 0, self.phase + ~is_kept)
        # A level that the opening held up, or down, needs its own time to settle.
        step = self._replace(phase=phase).level(now) / level
        must_settle = (self.phase == _OPENING) & (jnp.minimum(step, 1 / step) ** 2 < tuning.COOLING)
        phase = jnp.where(must_settle, SETTLING, phase)
        factors = self.factors / jnp.where(is_kept, 1, factors_of(self.phase)) * factors_of(phase)
        misfit = jnp.where(is_kept, now.unseen, before.unseen)
        return Search(phase, misfit, level, jnp.int32(ROUND + 1), factors, self.gain), is_kept
