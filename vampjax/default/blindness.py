"""The error of a picture that no row sees, as beyond a blur's cut-off or in a wedge of angles.

No misfit can show it, so it is measured where the truth is known. A random picture whose power
falls as 1/f² is put through A and the noise, and recovered by its Wiener estimate.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax.default.detours import only_if
from vampjax.default.progress import Progress
from vampjax.default.response import squared_radii
from vampjax.denoisers.planes import opponent_basis
from vampjax.denoisers.rescaled import is_separable
from vampjax.driver import Call, Iterate
from vampjax.linear.cg_step import CGState, cold_start, step_along
from vampjax.operators.flat import ratio
from vampjax.problem.setup import Inputs, Setup
from vampjax.problem.survey import is_smooth
from vampjax.programs import program
from vampjax.solution import Solution

# Of the Wiener estimate's error. A denoiser leaves all of it where A is blindest, and else less.
_LEFT = 0.7
# The solve's own CG steps for each one here, and the least number of these.
_THRIFT, _FEWEST_STEPS = 12, 8
# The reach of the boxes that smooth a probe's response, and the draw's error.
_BAND, _PATCH = 1, 3
# Of the error map, follows the draw's error. The rest allows for the scatter of one draw.
_PLACED = 0.8


class _Waves(NamedTuple):
    """An orthonormal basis: the Hartley transform of each part's luminance and chrominances."""

    setup: Setup

    @property
    def layout(self) -> tuple[int, ...]:
        parts, channels = self.setup.problem.planes
        return parts, *(self.setup.shape[:-1] if channels > 1 else self.setup.shape), channels

    @property
    def axes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.layout) - 1))

    def _hartley(self, fields: Array) -> Array:
        transformed = jnp.fft.fftn(fields, axes=self.axes, norm="ortho")
        return transformed.real - transformed.imag

    def planes(self, x: Array) -> Array:
        basis = opponent_basis(self.layout[-1]).astype(x.dtype)
        return jnp.sum(self.setup.confine(x).reshape(*self.layout, 1) * basis, -2)

    def of(self, x: Array) -> Array:
        return self._hartley(self.planes(x))

    def signal(self, coefficients: Array) -> Array:
        basis = opponent_basis(self.layout[-1]).astype(coefficients.dtype)
        fields = jnp.sum(self._hartley(coefficients)[..., None, :] * basis, -1)
        return self.setup.confine(fields.ravel())

    def deviations(self, x: Array) -> Array:
        """Of a picture's coefficients, at the variances of x. Its level is judged elsewhere."""
        radii = squared_radii(self.layout[1:-1]).astype(x.dtype)[..., None]
        powers = ratio(1, radii ** (max(len(self.axes), 2) / 2))
        variances = jnp.var(self.planes(x), self.axes, keepdims=True)
        return jnp.sqrt(variances * ratio(powers, jnp.mean(powers)))

    def variation(self, x: Array) -> Array:
        fields = x.reshape(self.layout)
        steps = (jnp.sum(jnp.diff(fields, axis=axis) ** 2, (0, -1)) for axis in self.axes)
        return jnp.asarray(sum(jnp.sum(jnp.sqrt(squares)) for squares in steps))

    def smoothed(self, fields: Array, reach: int, beyond: str) -> Array:
        fields = jnp.pad(fields, [(0, 0), *[(reach, reach)] * len(self.axes), (0, 0)], beyond)
        for axis in self.axes:
            side = self.layout[axis]
            shifted = [lax.slice_in_dim(fields, k, k + side, 1, axis) for k in range(2 * reach + 1)]
            fields = jnp.mean(jnp.stack(shifted), 0)
        return fields


class _Loop(NamedTuple):
    cg: CGState
    estimate: Array
    mse: Array
    steps: Array


def _unseen(waves: _Waves, found: Iterate, most_steps: Array, key: Array) -> tuple[Array, Array]:
    """The mean squared error, and what was missed of the draw. It ends once below `found.mse`."""
    problem, deviations, noise_var = waves.setup.problem, waves.deviations(found.x), found.noise_var
    A = problem.A
    draws = jax.random.rademacher(key, (A.columns + A.rows,), found.x.dtype)
    signs, noise = draws[: A.columns].reshape(waves.layout), draws[A.columns :]

    def respond(size: tuple[Array, Array]) -> tuple[Array, Array]:
        x = waves.signal(size[0] * signs)
        return x, waves.of(A.adjoint(A(x) + size[1] * noise))

    # The probe has no level either, whose gain can be thousands of times its neighbours'.
    sizes = jnp.stack([jnp.sign(deviations), deviations]), jnp.arange(2) * jnp.sqrt(noise_var)
    (_, drawn), (gains, seen) = lax.map(respond, sizes)
    # The preconditioner, which is exact for a convolution. It must not stress what A half sees.
    passed = deviations**2 * jnp.sqrt(waves.smoothed(gains**2, _BAND, "wrap"))
    scales = lax.rsqrt(passed + noise_var + found.mse / problem.rate)
    start, own = cold_start(scales * deviations * seen), waves.variation(found.x)
    rounding = (100 * jnp.finfo(own.dtype).eps) ** 2 * jnp.sum(start.residual**2)

    def is_open(loop: _Loop) -> Array:
        is_unsolved = jnp.sum(loop.cg.residual**2) > rounding
        return (loop.steps < most_steps) & (loop.mse > found.mse) & is_unsolved

    def advance(loop: _Loop) -> _Loop:
        direction = scales * loop.cg.direction
        move = waves.signal(deviations * direction)
        product = deviations * waves.of(A.adjoint(A(move))) + noise_var * direction
        cg, lengths = step_along(scales * product, loop.cg)
        estimate = loop.estimate + lengths.a * move
        # The draw is taken to be as busy as the truth once their estimates vary as much.
        growth = ratio(own, waves.variation(estimate)) ** 2
        mse = _LEFT * growth * jnp.mean((estimate - drawn) ** 2)
        return _Loop(cg, estimate, mse, loop.steps + 1)

    end = lax.while_loop(is_open, advance, _Loop(start, 0 * drawn, own + jnp.inf, jnp.int32(0)))
    return jnp.where(jnp.isfinite(end.mse), end.mse, 0), end.estimate - drawn


@program(is_optimised=Inputs.is_large)
def _widen(inputs: Inputs, call: Call, state: Progress, solution: Solution) -> Solution:
    setup, run = state.setup(inputs), state.run
    waves, key = _Waves(setup), jax.random.fold_in(call.subkey("method"), 4)
    is_done = jnp.arange(run.capacity + 1) <= run.iteration
    most_steps = jnp.maximum(jnp.sum(run.history.cg_steps * is_done) // _THRIFT, _FEWEST_STEPS)
    is_picture = is_smooth(inputs.A, run.sound.x)
    unseen, missed = _unseen(waves, run.sound, most_steps * is_picture, key)
    mse = jnp.fmax(solution.mse, setup.variance(unseen))
    if run.sound.errors is None:
        return solution.replace(mse=mse)
    places = waves.smoothed(missed.reshape(waves.layout) ** 2, _PATCH, "edge")
    places = setup.confine(places.ravel()).reshape(-1, *setup.shape).sum(0)
    factors = jnp.where(unseen > 0, 1 + _PLACED * (ratio(places, jnp.mean(places)) - 1), 1)
    shares = solution.error_shares * factors
    return solution.replace(mse=mse, error_shares=shares / jnp.mean(shares))


def widened(
    inputs: Inputs, call: Call, state: Progress, solution: Solution, is_due: Array
) -> Solution:
    """`solution`, with an error bar and a map that include it."""
    if is_separable(call.denoiser):
        return solution
    return only_if(is_due, lambda found: _widen(inputs, call, state, found), solution)
