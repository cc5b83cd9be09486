"""The second stage as two smooth maps.

The search comes to rest with rows left out, and that fixed point says how the level and the penalty
move. They then set the fixed point on all rows. Which trials were kept stays as it was.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.default import heating
from vampjax.default.ending import AdmmEnd
from vampjax.default.offsets import Offsets
from vampjax.default.readings import ROUND, Holdout, Readings, removed_and_kept
from vampjax.default.search import DONE, Search
from vampjax.denoisers.fitted import valued
from vampjax.driver import Call
from vampjax.gradients.implicit import Point, fixed_point, inverse
from vampjax.operators.flat import ratio
from vampjax.prior import Prior
from vampjax.problem.outliers import mean_over
from vampjax.problem.setup import Inputs
from vampjax.problem.spectrum import bulk_gain


class _Settings(NamedTuple):
    flat: Array
    gain: Array
    spread: Array


def _denoised(prior: Prior, noisy: Array, level: Array) -> Array:
    """The mean over the views that take turns."""
    kinds = "is_mirror_symmetric", "is_phase_symmetric"
    if not any(getattr(prior.denoiser, kind, False) for kind in kinds):
        return prior(noisy, level)
    return lax.map(lambda turn: prior(noisy, level, turn), jnp.arange(ROUND)).mean(0)


def _alternate(prior: Prior, is_unseen: Array, noisy: Array, logs: Array) -> tuple[Array, Array]:
    """The denoiser's next input and its present estimate, for the level and penalty in `logs`."""
    problem, (level, penalty) = prior.setup.without(is_unseen).problem, jnp.exp(logs)
    estimate = _denoised(prior, noisy, level)
    u = inverse(problem, penalty, problem.y - problem.A(2 * estimate - noisy))
    return estimate + problem.A.adjoint(u), estimate


def answer(
    inputs: Inputs, prior: Prior, call: Call, is_wild: Array, end: AdmmEnd
) -> tuple[Array, Array]:
    """x as a differentiable function of `prior` and its problem, and how unsettled it is."""
    setup, problem = prior.setup, prior.setup.problem
    flat = setup.confine(Offsets.of(problem).start(problem))
    is_inside = setup.confine(jnp.ones_like(flat)) > 0
    # The same draws and settings as in `admm.start`.
    key = jax.random.fold_in(call.subkey("method"), 1)
    first_residual = problem.y - problem.A(flat)
    holdout = Holdout.of(inputs, first_residual, problem.live_rows, key)
    doubt = problem.learn_noise * jnp.sqrt(ratio(2, jnp.sum(holdout.is_held, dtype=flat.dtype)))
    holdout = jax.tree.map(lambda rows: rows & ~is_wild, holdout)
    # The bulk's gain is taken to move as the whole's, which needs no eigenvalues.
    whole = jnp.log(jnp.sum(problem.A.adjoint(problem.A.probe(key)) ** 2))
    gain = jnp.exp(valued(jnp.log(bulk_gain(lax.stop_gradient(problem.A), key)), whole))
    settings = _Settings(flat, gain, mean_over(first_residual**2, problem.live_rows))

    def search_step(prior: Prior, settings: _Settings, point: Point) -> Point:
        problem, logs, (room, share) = prior.setup.problem, point.scalars[:2], point.scalars[2:]
        noisy, estimate = _alternate(prior, is_wild | holdout.is_held, point.noisy, logs)
        residual, level = problem.y - problem.A(estimate), jnp.exp(logs[0])
        dual, varying = point.noisy - estimate, estimate - settings.flat
        found = (
            residual,
            residual,
            *removed_and_kept(dual, level, varying, is_inside, inputs.colours),
        )
        readings = Readings.start(residual, room, share).next(
            problem, holdout, *found, settings.spread, inputs.colours
        )
        search = Search.start(settings.gain, jnp.asarray(False))
        search = search._replace(phase=jnp.int32(DONE), factors=end.factors)
        level = search.level(readings)
        tuned = jnp.log(
            jnp.stack([level, search.penalty(readings, level, doubt, prior.least_penalty)])
        )
        return Point(noisy, jnp.append(tuned, jnp.stack([readings.room, readings.share])))

    def finishing_step(prior: Prior, logs: Array, point: Point) -> Point:
        return point._replace(noisy=_alternate(prior, is_wild, point.noisy, logs)[0])

    scalars = jnp.stack([jnp.log(end.level), jnp.log(end.penalty), end.room, end.share])
    searched = Point(end.searched, scalars)
    searched, _ = fixed_point(search_step, prior, settings, searched, end.level)
    heat = heating.last(prior, end.factors)
    logs = searched.scalars[:2] + jnp.log(jnp.stack([heat, heating.on_penalty(heat)]))
    last, unrest = fixed_point(
        finishing_step, prior, logs, Point(end.noisy, scalars[:0]), end.level * heat
    )
    return setup.signal(_denoised(prior, last.noisy, jnp.exp(logs[0]))), unrest
