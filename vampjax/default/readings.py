"""What the second stage measures as it runs, in the units of `Problem`.

An unseen row's misfit has the variance of the noise plus that of the estimate's error. A seen row's
is smaller by the share 1 − h that the fit leaves, and the noise variance is their geometric mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.denoisers.planes import opponent_basis
from vampjax.operators.flat import choose, ratio
from vampjax.problem.base import Problem
from vampjax.problem.outliers import mean_over, most_variance, robust_mean
from vampjax.problem.setup import Inputs

# A denoiser's four mirror images take turns, so a change shows only after all have had theirs.
ROUND = 4
# A tenth of the rows costs little of the picture, and 2000 of them know their mean square to 3%.
_SHARE, _ENOUGH = 0.1, 2000
# Beyond 2σ. Where a few rows hold most of the energy, no other row could stand in for them.
_STRONG = 4
# Keeps the level positive and the penalty finite where a denoiser removes all it was told of.
_LEAST_ROOM = 0.15
# The least share of signal in y that the scatter of the noise lets one measure.
_FAINTEST = 0.1
# Well beyond the jitter of a round's movement.
_UNREST = 2


class Holdout(NamedTuple):
    is_held: Array
    is_peer: Array  # stays in the fit, but could as well have been held out

    @classmethod
    def of(cls, inputs: Inputs, residual: Array, live_rows: Array, key: Array) -> "Holdout":
        """By whole pixels, since a seen colour would predict the noise that the others share."""
        shape = inputs.A.parts[1], -1, inputs.colours
        energy = jnp.sum(residual.reshape(shape) ** 2, axis=(0, 2))
        is_live = live_rows.reshape(shape).any((0, 2))
        is_ordinary = is_live & (energy <= _STRONG * mean_over(energy, is_live))
        draws = jnp.where(is_ordinary, jax.random.uniform(key, energy.shape), 2)
        share = jnp.minimum(_SHARE, _ENOUGH / jnp.sum(is_live))
        is_held = draws <= jnp.maximum(share, jnp.min(draws))
        groups = is_held, is_ordinary & ~is_held
        return cls(*((rows[:, None] & live_rows.reshape(shape)).ravel() for rows in groups))


def _mean_squares(misfits: Array, is_counted: Array, colours: int) -> Array:
    """For each group, that of its noisiest plane: a photograph's noise lies mostly in luminance."""
    if colours == 1:
        return robust_mean(misfits**2, is_counted)
    basis = opponent_basis(colours).astype(misfits.dtype)

    def by_plane(rows: Array, weights: np.ndarray) -> Array:
        return jnp.sum(rows.reshape(len(rows), -1, colours) * weights.T[:, None, None], -1)

    # A pixel may lack some of its colours.
    norms = jnp.sqrt(by_plane(is_counted, basis**2))
    planes = ratio(by_plane(jnp.where(is_counted, misfits, 0), basis), norms)
    return robust_mean(planes**2, norms > 0).max(0)


def removed_and_kept(
    dual: Array, level: Array, varying: Array, is_inside: Array, colours: int
) -> tuple[Array, Array]:
    """The share of its `level` that the denoiser took away, and the variance that it left."""
    removed = mean_over(dual**2, is_inside)
    if colours > 1:
        # Luminance sets the level if most of what was removed lies there.
        weights = opponent_basis(colours)[:, 0].astype(dual.dtype)
        luminance = jnp.sum(dual.reshape(-1, colours) * weights, 1)
        removed = jnp.maximum(
            removed, mean_over(luminance**2, is_inside.reshape(-1, colours).any(1))
        )
    return removed / level, mean_over(varying**2, is_inside)


def _spare_bound(problem: Problem, misfit: Array, is_seen: Array) -> Array:
    """The highest noise variance that any fit's `misfit` allows.

    It cannot fit more rows than x has entries, so the noise of the others stays in it.
    """
    spare = jnp.maximum(jnp.sum(is_seen, dtype=misfit.dtype) - problem.A.live_columns, 0)
    return most_variance(ratio(jnp.sum(misfit**2, where=is_seen), spare), spare)


def _noise_limits(
    problem: Problem, holdout: Holdout, unseen: Array, unfitted: Array, spread: Array, colours: int
) -> tuple[Array | float, Array]:
    """The highest noise variances that the spare rows allow, and that any rows do."""
    # Few held rows say little, and all of y is then the closer bound.
    most = jnp.minimum(
        most_variance(unseen, jnp.sum(holdout.is_held) / colours),
        most_variance(colours * spread, jnp.sum(problem.live_rows) / colours),
    )
    if problem.rate <= 1:
        return jnp.inf, most
    # A held row may be the only one to see its part of x, which then passes for noise.
    by_spare = colours * _spare_bound(problem, unfitted, problem.live_rows & ~holdout.is_held)
    return by_spare, jnp.minimum(most, by_spare)


class Readings(NamedTuple):
    """`residual`, `room` and `share` are running means, since single iterations swing."""

    residual: Array
    room: Array  # the share of its level that the denoiser does not find and remove
    unseen: Array  # the mean square misfit of the rows held out
    noise_var: Array
    contrast: Array  # the signal's variance, judged by the estimate's
    share: Array  # h·M/N, the share of the signal's directions that the fit takes from y
    fitted: Array  # the estimate's mean square error on the seen rows, by Mallows's Cp
    most_noise: Array  # the highest noise variance that the unseen and the spare rows allow

    @classmethod
    def start(cls, residual: Array, room: Array, share: Array) -> "Readings":
        """From the running means. `next` measures the rest afresh."""
        zero = jnp.zeros_like(room)
        return cls(residual, room, zero, zero, zero, share, zero, zero)

    def loss(self, before: "Readings") -> Array:
        """The unseen misfit and any more noise that is fitted, which orthogonal rows never see."""
        return self.unseen + jnp.maximum(self.fitted - before.fitted, 0)

    def next(
        self,
        problem: Problem,
        holdout: Holdout,
        residual: Array,
        unfitted: Array,
        removed: Array,
        contrast: Array,
        spread: Array,
        colours: int = 1,
    ) -> "Readings":
        """`residual` is what the estimate leaves of y, and `unfitted` what the linear fit does.

        `spread` is the mean square that the best constant x leaves, and `colours` are `Inputs`'.
        """
        residual = (self.residual + residual) / 2
        groups = jnp.stack([holdout.is_peer, holdout.is_held, holdout.is_held])
        seen, unseen, bound = _mean_squares(
            jnp.stack([residual, residual, unfitted]), groups, colours
        )
        # Where a few directions are far stronger than the rest, the denoiser's least change along
        # them swamps its misfit, and would pass for noise. The fit is free of that.
        seen, unseen = jnp.minimum(seen, bound), jnp.minimum(jnp.maximum(seen, unseen), bound)
        # A fit leaves less than the noise, so `seen` shows up a noise variance given too low.
        # But where y gives the fit all of x, `seen` is only the denoiser's jitter.
        noise_var = jnp.sqrt(seen * unseen) if problem.learn_noise else seen * (1 - self.share**2)
        by_spare, most_noise = _noise_limits(problem, holdout, unseen, unfitted, spread, colours)
        noise_var = jnp.maximum(jnp.minimum(noise_var, by_spare), problem.noise_var)
        leverage = 1 - jnp.sqrt(ratio(seen, unseen))
        share = leverage * jnp.sum(problem.live_rows) / problem.A.columns
        # The less of y is signal, the less of the signal's variance is in the estimate.
        contrast *= jnp.maximum(1 - ratio(noise_var, spread), _FAINTEST) ** -0.5
        return Readings(
            residual,
            self.room + (jnp.maximum(1 - removed, _LEAST_ROOM) - self.room) / ROUND,
            jnp.maximum(unseen, problem.noise_var),
            noise_var,
            contrast + problem.rounding_var,
            self.share + (jnp.minimum(share, 1) - self.share) / ROUND,
            seen + (2 * leverage - 1) * noise_var,
            most_noise,
        )


class RowGains(NamedTuple):
    """A row's mean square for a signal of unit variance."""

    white: Array
    strong: Array  # for one along the directions that hold a white one's energy in y

    @classmethod
    def of(cls, problem: Problem, bulk_gain: Array, moment: Array) -> "RowGains":
        """`moment` is the `Survey`'s."""
        return cls(*jnp.stack([bulk_gain, moment]) * problem.A.columns / jnp.sum(problem.live_rows))


class Drift(NamedTuple):
    """How far the last whole round moved x in directions that the unseen rows miss too."""

    estimate: Array  # as the round began
    residual: Array
    size: Array  # a mean square

    def next(
        self, estimate: Array, residual: Array, holdout: Holdout, gains: RowGains, t: Array
    ) -> "Drift":
        groups = jnp.stack([holdout.is_peer, holdout.is_held])
        seen, unseen = mean_over((residual - self.residual) ** 2, groups)
        move = jnp.mean((estimate - self.estimate) ** 2)
        # What moves the seen rows too lies along strong directions. A falling level does that, so
        # where those hold nearly all of the move, the rest is its doing too.
        strong = ratio(seen, gains.strong * move)
        size = jnp.maximum(move * (1 - strong**2) - jnp.maximum(unseen - seen, 0) / gains.white, 0)
        return choose(t % ROUND == 0, Drift(estimate, residual, size), self)


class Calm(NamedTuple):
    """The answer after the round that moved it least.

    A net can feed an artefact where no row sees it. Rounds then move x more and more, where those
    of a sound iteration move it less and less.
    """

    answer: Array
    movement: Array  # that round's mean square
    latest: Array  # the answer as the present round began
    is_over: Array

    @classmethod
    def start(cls, origin: Array) -> "Calm":
        return cls(origin, jnp.full((), jnp.inf, origin.dtype), origin, jnp.asarray(False))

    def next(self, answer: Array, count: Array) -> "Calm":
        """`answer` is a mean of `count` estimates, and is watched from a whole round of them on."""
        movement = jnp.where(count > ROUND, jnp.mean((answer - self.latest) ** 2), jnp.inf)
        calmest = choose(movement < self.movement, (answer, movement), self[:2])
        following = Calm(*calmest, answer, movement > _UNREST * self.movement)
        return choose((count > 0) & (count % ROUND == 0) & ~self.is_over, following, self)
