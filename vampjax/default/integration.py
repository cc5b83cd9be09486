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

    def images(self, coefficients: Array) -> Array:
        return lax.map(lambda each: self.setup.problem.A(self.signal(each)), coefficients)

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


class _Model(NamedTuple):
    """A photograph's power falls as 1/f². One draw from that, as coefficients and as y sees it."""

    spectrum: _Spectrum
    deviations: Array
    level: Array  # the coefficients of x's own, about which the model lies
    centred: Array  # y less that level
    drawn: Array
    image: Array
    noise: Array  # of unit variance

    @classmethod
    def of(cls, spectrum: _Spectrum, own: Array, key: Array) -> "_Model":
        """At the size that gives y's energy."""
        problem, radii = spectrum.setup.problem, spectrum.radii(own)
        draws = jax.random.rademacher(key, (own.size + problem.A.rows,), own.dtype)
        signs, noise = draws[: own.size].reshape(own.shape), draws[own.size :] * problem.live_rows
        is_level, deviations = radii == 0, 1 / jnp.maximum(radii, 1)
        level = own * is_level
        constant, flat, image = spectrum.images(jnp.stack([is_level, level, deviations * signs]))
        centred = problem.y - flat
        size = jnp.sqrt(ratio(jnp.sum(centred**2), jnp.sum(image**2)))
        # Rounding errors would move a level that A does not see.
        is_blind = jnp.sum(constant**2) < jnp.finfo(own.dtype).eps
        deviations *= size * ~(is_level & is_blind)
        return cls(spectrum, deviations, level, centred, deviations * signs, size * image, noise)


class _Trial(NamedTuple):
    noise_var: Array
    growth: Array  # of the prior's deviations
    spare: Array  # the share of the rows that the first attempt left unfitted
    estimates: Array  # from y, and from the model's draw


def _estimated(model: _Model, learned: Array) -> _Trial:
    """What a first attempt leaves may lower a `learned` variance, or raise a given one."""
    spectrum, problem = model.spectrum, model.spectrum.setup.problem

    def attempt(index: Array, trial: _Trial) -> _Trial:
        noise_var, is_bound = trial.noise_var, (index == 0) & problem.learn_noise
        simulated = ~is_bound * trial.growth * model.image + jnp.sqrt(noise_var) * model.noise
        ys, shift = jnp.stack([model.centred, simulated]), noise_var * _WEAKEST**is_bound
        deviations = trial.growth * model.deviations
        estimates = lax.map(lambda y: _wiener(spectrum, deviations, shift, y), ys)
        left, expected = jnp.sum((ys - spectrum.images(estimates)) ** 2, 1)
        # Less than one row's worth of misfit is chance.
        is_off = jnp.where(is_bound, _FAR * left < expected, left > _FAR * (expected + noise_var))
        shown = jnp.minimum(ratio(left, expected) * noise_var, learned)
        spare = expected / noise_var / jnp.sum(problem.live_rows)
        # y's energy is that of the detail, and a steeper spectrum has more in its slow variations.
        varying = estimates * (spectrum.radii(model.level) > 0)
        excess = ratio(*jnp.sum(varying.reshape(2, -1) ** 2, 1))
        growth = jnp.where(is_off | is_bound, 1, jnp.sqrt(jnp.maximum(excess, 1)))
        corrected = _Trial(jnp.where(is_off, shown, noise_var), growth, spare, estimates)
        return choose(index == 0, corrected, trial._replace(estimates=estimates))

    # ADMM raises a given variance to its own misfit, which here holds what it lacks.
    first = learned if problem.learn_noise else problem.noise_var
    start = _Trial(first, jnp.ones_like(first), jnp.zeros_like(first), jnp.stack([model.level] * 2))

    def is_due(loop: tuple[Array, _Trial]) -> Array:
        is_corrected = (loop[1].noise_var != first) | (loop[1].growth != 1) | problem.learn_noise
        return loop[0] < 1 + is_corrected

    return lax.while_loop(is_due, lambda at: (at[0] + 1, attempt(*at)), (jnp.int32(0), start))[1]


@program(is_optimised=Inputs.is_large)
def completed(inputs: Inputs, call: Call, state: Progress) -> Progress:
    """Also notes if x lacked them under a learned noise variance that y could not show."""
    spectrum, found = _Spectrum(state.setup(inputs)), state.run.sound
    own = spectrum.of(found.x)
    model = _Model.of(spectrum, own, jax.random.fold_in(call.subkey("method"), 3))
    end = _estimated(model, found.noise_var)

    gap = model.level + end.estimates[0] - own
    errors = (end.estimates[1] - end.growth * model.drawn) ** 2
    step = spectrum.shares(gap, errors) * gap
    change = jnp.mean(step**2)
    is_replaced = (change > found.mse) | (errors.mean() < found.mse)
    better = choose(is_replaced, found._replace(mse=errors.mean(), noise_var=end.noise_var), found)
    better = better._replace(x=found.x + spectrum.signal(step))
    return state._replace(
        run=state.run._replace(sound=choose(jnp.isfinite(change), better, found)),
        lacks_noise_var=is_replaced & (end.spare < _SPARE) & (inputs.noise_var is None),
    )
