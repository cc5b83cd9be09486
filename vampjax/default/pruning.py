"""After ADMM, `sparse()` seeks the fewest entries that explain y.

It minimises |y − Ax − o|²/v_w + k·Σ log|x|² + k·Σ log|o|² by reweighted least squares, where o
holds the outliers. ADMM heads for a like point, but where columns resemble each other it hardly
moves a peak that it has split.

The minimum is a local one, so two descents run side by side: from ADMM's result, and from equal
weights. The better one is the answer, and their distance is an error that y leaves open.
"""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array, lax

from vampjax.default import tuning
from vampjax.denoisers.bounds import limits
from vampjax.denoisers.divergence import Denoiser
from vampjax.driver import Call, Loop, Report, Run
from vampjax.linear.cg_step import CGState, cold_start, step_along
from vampjax.operators.flat import Flat, ratio
from vampjax.prior import Prior
from vampjax.problem.base import Problem
from vampjax.problem.outliers import WILD, mean_over
from vampjax.problem.setup import Setup
from vampjax.solution import RUNNING, History, Status, first_status
from vampjax.stopping import rounding

# Against v_w. So small an entry would only take a few more rounds to reach 0.
_NEGLIGIBLE = 0.01
# The share of what a solve has gained that it may leave to the next, and its most steps.
_LIKELY_LEFT, _MOST_STEPS = 0.01, 256


def is_pruned(denoiser: Denoiser) -> bool:
    return getattr(denoiser, "is_pruned", False)


def squares_of(values: Array, parts: int) -> Array:
    """|values|², at both parts of a complex entry."""
    return jnp.tile(jnp.sum(values.reshape(parts, -1) ** 2, axis=0), parts)


def shares_of(squares: Array, noise_var: Array) -> Array:
    """What a round takes of each entry from y, if no other column resembles its own."""
    return squares / (squares + tuning.PRUNING * noise_var)


def bounds(setup: Setup, denoiser: Denoiser) -> tuple[Array, Array]:
    """Of each entry, in the units of `Problem`."""
    ones = jnp.ones(setup.problem.A.columns, setup.x_unit.dtype)
    is_inside = setup.confine(ones) > 0
    units = jnp.where(is_inside, setup.x_unit * cast(Flat, setup.problem.A).stretched(ones), 1)
    low, high = (jnp.where(is_inside, limit / units, 0) for limit in limits(denoiser))
    return low.astype(ones.dtype), high.astype(ones.dtype)


def _stretches(setup: Setup) -> Array | float:
    """The factor on |x|² by which rescaling hides the size of a fainter column's entry."""
    if setup.scales is None:
        return 1.0
    A = cast(Flat, setup.problem.A)
    scales = A.stretched(jnp.ones(A.columns, setup.scales.dtype))
    typical = jnp.exp(mean_over(jnp.log(scales), scales > 0))
    return jnp.maximum(scales / typical, 1) ** 2


def noise_variance(problem: Problem, misfit: Array, freedom: Array) -> Array:
    """From the sum of squares `misfit`, which also shows up a variance that was given too low."""
    rows = jnp.sum(problem.live_rows) - problem.learn_noise * freedom
    return jnp.maximum(misfit / jnp.maximum(rows, 1), problem.noise_var)


class Descent(NamedTuple):
    x: Array
    squares: Array  # that weigh the next round: those of x, but for the equal start
    outliers: Array  # the same for o
    noise_var: Array
    misfit: Array
    freedom: Array  # about the count of real numbers in x and o that are not 0


class _Solve(NamedTuple):
    cg: CGState
    residual: Array  # of y
    gain: Array  # a running mean of the last steps'
    total: Array
    steps: Array


class Pruning(struct.PyTreeNode):
    """Its state is a `Descent` whose first axis holds the two starts."""

    setup: Setup
    call: Call
    row_parts: int = struct.field(pytree_node=False)
    most_steps: int = struct.field(pytree_node=False)

    def _solve(
        self, shares: Array, weights: Array, slope: Array, residual: Array, noise_var: Array
    ) -> _Solve:
        """(SAᵀWAS + I − S²)u = `slope`/S, for S² = `shares`. Its diagonal is about 1."""
        A, scales = self.setup.problem.A, jnp.sqrt(shares)

        def is_gaining(loop: _Solve) -> Array:
            worthwhile = _LIKELY_LEFT * jnp.maximum(loop.total, noise_var)
            is_worthwhile = (loop.steps < 2) | (loop.gain * loop.steps > worthwhile)
            return is_worthwhile & (loop.steps < self.most_steps)

        def advance(loop: _Solve) -> _Solve:
            direction = loop.cg.direction
            image = A(scales * direction)
            product = scales * A.adjoint(weights * image) + (1 - shares) * direction
            cg, sizes = step_along(product, loop.cg)
            gain, total = (2 * loop.gain + sizes.energy) / 3, loop.total + sizes.energy
            return _Solve(cg, loop.residual - sizes.a * image, gain, total, loop.steps + 1)

        zero = jnp.zeros_like(noise_var)
        start = _Solve(cold_start(ratio(slope, scales)), residual, zero, zero, jnp.int32(0))
        return lax.while_loop(is_gaining, advance, start)

    def _round(self, last: Descent) -> tuple[Descent, Array]:
        problem, x, noise_var = self.setup.problem, last.x, last.noise_var
        parts, (low, high) = problem.planes[0], bounds(self.setup, self.call.denoiser)
        # At its best value, an outlier is the same as a row that counts less.
        weights = tuning.PRUNING * noise_var / (last.outliers + tuning.PRUNING * noise_var)
        residual = problem.y - problem.A(x)
        pull = problem.A.adjoint(weights * residual)
        # Its own weight would keep an entry at 0. The garrote lets in those that could stay.
        missed = Prior(self.call.denoiser, self.setup).steady(
            pull * (x == 0), tuning.PRUNING * noise_var
        )
        squares = jnp.where(last.squares > 0, last.squares, squares_of(missed, parts))
        shares = shares_of(squares, noise_var)
        slope = shares * pull - (1 - shares) * x
        is_free = jnp.where(slope > 0, x < high, x > low)

        end = self._solve(shares * is_free, weights, slope, residual, noise_var)
        x += jnp.sqrt(shares * is_free) * end.cg.mu
        x = jnp.clip(x * (squares_of(x, parts) > _NEGLIGIBLE * noise_var), low, high)
        squares = squares_of(x, parts)
        outliers = squares_of((1 - weights) * end.residual, self.row_parts)
        misfit = jnp.sum((weights * end.residual) ** 2)
        freedom = jnp.sum(shares_of(squares, noise_var) * (low < x) * (x < high))
        freedom += jnp.sum(shares_of(outliers, noise_var))
        noise_var = jnp.maximum(
            noise_variance(problem, misfit, freedom), tuning.PRUNING_COOLING * noise_var
        )
        left = squares_of(end.residual, self.row_parts)
        outliers = jnp.where(left > WILD**2 * (noise_var + rounding(problem.y)), left, outliers)
        return Descent(x, squares, outliers, noise_var, misfit, freedom), end.steps

    def _objectives(self, both: Descent) -> tuple[Array, Array]:
        """Of each descent, and the part of it that its entries cost."""
        noise_var, squares = both.noise_var[0], both.squares * _stretches(self.setup)
        sizes = jnp.sum(jnp.log1p(squares / noise_var), axis=1) / self.setup.problem.planes[0]
        sizes += jnp.sum(jnp.log1p(both.outliers / noise_var), axis=1) / self.row_parts
        return both.misfit / noise_var + tuning.PRUNING * sizes, tuning.PRUNING * sizes

    def best(self, both: Descent) -> Descent:
        index = jnp.argmin(self._objectives(both)[0])
        return jax.tree.map(lambda pair: pair[index], both)

    def open_error(self, both: Descent) -> Array:
        """The mean square of the descents' distance, unless one has plainly failed."""
        objectives, costs = self._objectives(both)
        is_rival = jnp.ptp(objectives) <= tuning.RIVAL * costs[jnp.argmin(objectives)]
        return is_rival * jnp.mean((both.x[0] - both.x[1]) ** 2)

    def _seen_error(self, descent: Descent) -> Array:
        """Each entry that is kept takes in the noise of one row."""
        return descent.noise_var * jnp.maximum(descent.freedom, 1) / self.setup.problem.A.columns

    def step(self, state: Descent, run: Run) -> tuple[Descent, Report]:
        (both, steps), tol = lax.map(self._round, state), self.call.tol
        # What a descent has wrongly pruned passes for noise, which would make it prune ever more.
        both = both._replace(noise_var=jnp.full_like(both.noise_var, jnp.min(both.noise_var)))
        change = jnp.mean((both.x - state.x) ** 2, axis=1)
        is_settled = jnp.all(change <= tol * self._seen_error(both) + rounding(both.x))
        is_settled &= jnp.all(both.noise_var > tuning.PRUNING_COOLING * state.noise_var)
        status = first_status(
            (~jnp.isfinite(change + both.noise_var).all(), Status.DIVERGED),
            ((tol > 0) & is_settled, Status.CONVERGED),
        )
        best, is_sound = self.best(both), status <= Status.CONVERGED.value
        mse = self._seen_error(best)
        record = History(tuning.PRUNING * best.noise_var, mse, jnp.sum(steps), mse, None)
        return both, Report(best.x, best.noise_var, record, status, is_sound, run.sound.errors)


def start(
    setup: Setup, call: Call, is_suspect: Array, row_parts: int, most_steps: int, run: Run
) -> tuple[Pruning, Loop]:
    """`is_suspect` marks the rows of `setup` that start as outliers."""
    problem, found = setup.problem, run.sound
    x, zero = jnp.clip(found.x, *bounds(setup, call.denoiser)), jnp.zeros_like(found.noise_var)
    squares = squares_of(x, problem.planes[0])
    outliers = squares_of(problem.y - problem.A(x), row_parts) * is_suspect
    noise_var, size = jnp.maximum(found.noise_var, tuning.PRUNING_NOISE), jnp.mean(squares)
    first = Descent(x, squares, outliers, noise_var, zero, zero)
    # Else a faint column would as soon stand in for a strong one, with an outsize entry.
    equal = jnp.full_like(squares, size) / _stretches(setup)
    second = first._replace(squares=equal, outliers=size * is_suspect)
    both = jax.tree.map(lambda *pair: jnp.stack(pair), first, second)
    stage = Pruning(setup, call, row_parts, min(most_steps, _MOST_STEPS))
    return stage, Loop.of(both, run._replace(status=jnp.int32(RUNNING)))
