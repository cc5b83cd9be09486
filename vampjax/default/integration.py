"""The slow variations of x, where A is far weaker for them than for detail, as differences are.

A denoiser passes them on, and ADMM's step takes in only λ/(λ + ρ) of them, so it ends without them.
A Wiener estimate has them. It replaces x in each band of frequencies where the two are further
apart than its own error explains.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.fft import dctn, idctn

from vampjax.default.progress import Progress
from vampjax.driver import Call
from vampjax.operators.flat import choose, ratio
from vampjax.problem.setup import Inputs, Setup
from vampjax.programs import program
from vampjax.solution import Status

# CG crosses long plateaus before it reaches the slowest variations, so its progress is no guide.
_MOST_STEPS = 2048
# A bound on a solve's whole error, against one coefficient's deviation.
_SOLVED = 0.1
# So far below a learned noise variance, a solve leaves only the directions in which A is weakest.
_WEAKEST = 1e-3
# Beyond the scatter of the few dozen such directions.
_FAR = 4
# With a smaller share of such rows, unseen ones are predicted too poorly to show the noise.
_SPARE = 0.05


class _Spectrum(NamedTuple):
    """Cosine transforms of each part and colour, which unlike a DFT do not join the borders."""

    setup: Setup

    @property
    def sides(self) -> tuple[int, ...]:
        return self.setup.shape[:-1] if self.setup.problem.planes[1] > 1 else self.setup.shape

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.sides) + 1))

    def of(self, x: Array) -> Array:
        fields = self.setup.confine(x).reshape(self.setup.problem.planes[0], *self.sides, -1)
        return dctn(fields, axes=self.axes, norm="ortho")

    def signal(self, coefficients: Array) -> Array:
        return self.setup.confine(idctn(coefficients, axes=self.axes, norm="ortho").ravel())

    def radii(self, like: Array) -> Array:
        """In half cycles along the longest side."""
        scaled = (
            lax.broadcasted_iota(like.dtype, like.shape, axis) * (max(self.sides) / side)
            for axis, side in zip(self.axes, self.sides, strict=True)
        )
        return jnp.sqrt(sum(frequency**2 for frequency in scaled))

    def shares(self, gap: Array, errors: Array) -> Array:
        """How much of its `gap` to the Wiener estimate, with these squared `errors`, x lacks."""
        # Half octaves. The level is a band of its own.
        bands = jnp.floor(2 * jnp.log2(jnp.maximum(2 * self.radii(gap), 1))).astype(int)
        count = math.ceil(math.log2(4 * len(self.sides) * max(self.sides) ** 2)) + 1
        both = jnp.stack([errors.ravel(), gap.ravel() ** 2], 1)
        error, distance = jax.ops.segment_sum(both, bands.ravel(), count).T
        # Were x at least as good, the gap would be about that error or less.
        shares = jnp.where(distance > error, 1 - ratio(error, distance) ** 2, 0)
        # What ADMM lacks at one frequency, it lacks at all lower ones.
        return lax.cummax(shares, reverse=True)[bands]


class _Descent(NamedTuple):
    white: Array  # the coefficients over their deviations
    misfit: Array
    direction: Array
    slope: Array  # the squared norm of the gradient
    steps: int


def _wiener(spectrum: _Spectrum, deviations: Array, noise_var: Array, y: Array) -> Array:
    """The coefficients of x, under a prior with these standard `deviations`.

    By CGLS. Plain CG would pile up its rounding errors where A is blind, and then fit them.
    """
    A, seen = spectrum.setup.problem.A, spectrum.of(spectrum.setup.problem.A.adjoint(y))

    def is_open(now: _Descent) -> Array:
        rounding = jnp.finfo(y.dtype).eps ** 2 * jnp.mean(now.misfit**2) * jnp.sum(deviations**2)
        goal = jnp.maximum((_SOLVED * noise_var) ** 2, rounding)
        return (now.slope > goal) & (now.steps < _MOST_STEPS)

    def advance(now: _Descent) -> _Descent:
        image = A(spectrum.signal(deviations * now.direction))
        length = ratio(now.slope, jnp.sum(image**2) + noise_var * jnp.sum(now.direction**2))
        white, misfit = now.white + length * now.direction, now.misfit - length * image
        downhill = deviations * spectrum.of(A.adjoint(misfit)) - noise_var * white
        slope = jnp.sum(downhill**2)
        direction = downhill + ratio(slope, now.slope) * now.direction
        return _Descent(white, misfit, direction, slope, now.steps + 1)

    start = _Descent(0 * seen, y, deviations * seen, jnp.sum((deviations * seen) ** 2), 0)
    return deviations * lax.while_loop(is_open, advance, start).white


class _Trial(NamedTuple):
    noise_var: Array
    growth: Array  # of the prior's deviations
    spare: Array  # the share of the rows that the first attempt left unfitted
    estimates: Array  # from y, and from a draw of the model


@program(is_optimised=Inputs.is_large)
def completed(inputs: Inputs, call: Call, state: Progress) -> Progress:
    """Also notes if x lacked them under a learned noise variance that y could not show."""
    # Without spare rows an edge looks wild, and each row left out would hide a whole step of x.
    is_square = jnp.abs(jnp.sum(inputs.live_rows) / inputs.A.columns - 1) < _SPARE
    state = state._replace(is_wild=jnp.where(is_square, state.is_gross, state.is_wild))
    setup, found = state.setup(inputs), state.run.sound
    problem, spectrum = setup.problem, _Spectrum(setup)
    own, key = spectrum.of(found.x), jax.random.fold_in(call.subkey("method"), 3)
    draws = jax.random.rademacher(key, (own.size + problem.A.rows,), own.dtype)
    signs, noise = draws[: own.size].reshape(own.shape), draws[own.size :] * problem.live_rows

    def images(coefficients: Array) -> Array:
        return lax.map(lambda each: problem.A(spectrum.signal(each)), coefficients)

    # A photograph's power falls as 1/f². Its size is the one that gives y's energy.
    radii = spectrum.radii(own)
    is_level, deviations = radii == 0, 1 / jnp.maximum(radii, 1)
    level = own * is_level
    constant, flat, drawn = images(jnp.stack([is_level, level, deviations * signs]))
    size = jnp.sqrt(ratio(jnp.sum((problem.y - flat) ** 2), jnp.sum(drawn**2)))
    # Rounding errors would move a level that A does not see.
    is_blind = jnp.sum(constant**2) < jnp.finfo(own.dtype).eps
    deviations *= size * ~(is_level & is_blind)

    def attempt(index: Array, trial: _Trial) -> _Trial:
        """What the first leaves of y may lower a learned variance, or raise a given one."""
        noise_var, is_bound = trial.noise_var, (index == 0) & problem.learn_noise
        simulated = ~is_bound * trial.growth * size * drawn + jnp.sqrt(noise_var) * noise
        ys, shift = jnp.stack([problem.y - flat, simulated]), noise_var * _WEAKEST**is_bound
        estimates = lax.map(lambda y: _wiener(spectrum, trial.growth * deviations, shift, y), ys)
        left, expected = jnp.sum((ys - images(estimates)) ** 2, 1)
        # Less than one row's worth of misfit is chance.
        is_off = jnp.where(is_bound, _FAR * left < expected, left > _FAR * (expected + noise_var))
        shown = jnp.minimum(ratio(left, expected) * noise_var, found.noise_var)
        spare = expected / noise_var / jnp.sum(problem.live_rows)
        # y's energy is that of the detail, and a steeper spectrum has more in its slow variations.
        excess = ratio(*jnp.sum((estimates * ~is_level).reshape(2, -1) ** 2, 1))
        growth = jnp.where(is_off | is_bound, 1, jnp.sqrt(jnp.maximum(excess, 1)))
        corrected = _Trial(jnp.where(is_off, shown, noise_var), growth, spare, estimates)
        return choose(index == 0, corrected, trial._replace(estimates=estimates))

    # ADMM raises a given variance to its own misfit, which here holds what it lacks.
    first = found.noise_var if problem.learn_noise else problem.noise_var
    start = _Trial(first, jnp.ones_like(first), jnp.zeros_like(first), jnp.stack([own, own]))
    end = lax.fori_loop(0, 2, attempt, start)
    gap = level + end.estimates[0] - own
    errors = (end.estimates[1] - end.growth * deviations * signs) ** 2
    shares = spectrum.shares(gap, errors)
    change = jnp.mean((shares * gap) ** 2)
    is_replaced = (change > found.mse) | (errors.mean() < found.mse)
    better = choose(is_replaced, found._replace(mse=errors.mean(), noise_var=end.noise_var), found)
    better = better._replace(x=found.x + spectrum.signal(shares * gap))
    # Nothing tells a fill value from a lone edge, so x may lack such steps all the same.
    status = jnp.where(is_square & state.is_gross.any(), Status.UNEXPLAINED.value, state.run.status)
    return state._replace(
        run=state.run._replace(status=status, sound=choose(jnp.isfinite(change), better, found)),
        lacks_noise_var=is_replaced & (end.spare < _SPARE) & problem.learn_noise,
    )
