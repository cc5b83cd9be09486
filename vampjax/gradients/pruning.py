"""Pruning as a smooth map. Which entries it kept stays as it was."""

import jax.numpy as jnp
from jax import Array

from vampjax.default.pruning import bounds, noise_variance, shares_of, squares_of
from vampjax.denoisers.bounds import limits
from vampjax.driver import Iterate
from vampjax.gradients.implicit import Point, fixed_point
from vampjax.prior import Prior


def _step(prior: Prior, is_free: Array, point: Point) -> Point:
    """A step down the slope of pruning's objective, with the same fixed points as its rounds."""
    setup, problem, x = prior.setup, prior.setup.problem, point.noisy
    shares = shares_of(squares_of(x, problem.planes[0]), jnp.exp(point.scalars[0]))
    residual = problem.y - problem.A(x)
    signal = setup.signal(shares * (x + problem.A.adjoint(residual)))
    if not jnp.iscomplexobj(signal):
        low, high = limits(prior.denoiser)
        signal = jnp.where(signal <= low, low, jnp.where(signal >= high, high, signal))
    noise_var = noise_variance(problem, jnp.sum(residual**2), jnp.sum(shares * is_free))
    return Point(setup.flat(signal), jnp.log(noise_var)[None])


def answer(prior: Prior, found: Iterate) -> tuple[Array, Array]:
    """x as a differentiable function of `prior` and its problem, and how unsettled it is."""
    start = Point(found.x, jnp.log(found.noise_var)[None])
    low, high = bounds(prior.setup, prior.denoiser)
    is_free = (low < found.x) & (found.x < high)
    last, unrest = fixed_point(_step, prior, is_free, start, found.noise_var)
    return prior.setup.signal(last.noisy), unrest
