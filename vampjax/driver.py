"""The outer loop of every stage, which keeps the count, the history and the last sound x."""

import time
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from vampjax import progress
from vampjax.denoisers.divergence import Denoiser
from vampjax.operators.flat import choose, ratio, root_mean_square
from vampjax.prior import Prior
from vampjax.problem.setup import Setup
from vampjax.programs import Program, is_eager, program
from vampjax.solution import RUNNING, History, Status

_Result = TypeVar("_Result")
# An eager solve comes back to Python this often, which is when Ctrl-C can stop it.
_SECONDS_PER_LEG, _LONGEST_LEG = 0.2, 64
_EAGER_CAPACITY = 1024


class Call(NamedTuple):
    """The arguments of `solve` that every stage needs."""

    denoiser: Denoiser
    tol: Array
    key: Array
    truth: Array | None
    max_iters: Array | np.int32
    x0: Array | None = None
    has_noise_model: Array | np.bool_ = np.False_  # and this is one of its passes
    is_resumed: Array | np.bool_ = np.False_  # x0 is the result of the pass before
    cold_tol: Array | None = None  # where `tol` is the looser one of a start from x0

    def started(self, is_warm: Array) -> "Call":
        """With the tolerance for a run that gains by x0, or does not."""
        if self.cold_tol is None:
            return self
        return self._replace(tol=jnp.where(is_warm, self.tol, self.cold_tol))

    def noise_limit(self, measured: Array) -> Array:
        """A noise model's stand-in may rightly hold far less noise than its variances say."""
        return jnp.where(self.has_noise_model, jnp.inf, measured)

    def subkey(self, purpose: str) -> Array:
        keys = jax.random.split(jax.random.fold_in(self.key, 0x50), 3)
        return keys[("inspection", "method", "divergence").index(purpose)]


class Report(NamedTuple):
    """What a stage says of one iteration, in the units of `Problem`."""

    x: Array
    noise_var: Array
    record: History
    status: Array
    is_sound: Array
    errors: Array | None = None  # of x, up to a factor, if the denoiser predicts them


class Iterate(NamedTuple):
    x: Array
    number: Array
    mse: Array
    noise_var: Array
    errors: Array | None


class Run(NamedTuple):
    """A solve so far. A stage that ends leaves a status, and the next may carry on from it."""

    iteration: Array
    status: Array
    sound: Iterate
    history: History  # row t is the state after t iterations

    @property
    def capacity(self) -> int:
        return len(self.history.mse) - 1


class Stage(Protocol):
    """A pytree of all that stays the same from one iteration to the next.

    It may say that it `is_long`, as `Program` means that.
    """

    @property
    def setup(self) -> Setup: ...

    @property
    def call(self) -> Call: ...

    def step(self, state: Any, run: Run) -> tuple[Any, Report]: ...


class Loop(NamedTuple):
    state: Any
    run: Run

    @classmethod
    def of(cls, state: Any, run: Run) -> "Loop":
        """With arrays of its own, which the steps overwrite, in the types that a step returns."""
        return jax.tree.map(lambda leaf: jnp.array(leaf, jnp.result_type(leaf)), cls(state, run))


def capacity(max_iters: int) -> int:
    """Rows of history. Eager solves have spare ones, so that `max_iters` is not compiled in."""
    return max(_EAGER_CAPACITY, 1 << (int(max_iters) - 1).bit_length()) if is_eager() else max_iters


def _nmse(setup: Setup, call: Call, flat: Array) -> Array | None:
    if call.truth is None:
        return None
    errors, size = (
        root_mean_square(jnp.abs(v)) for v in (setup.signal(flat) - call.truth, call.truth)
    )
    return (ratio(errors, size) ** 2).astype(flat.dtype)


def start(setup: Setup, call: Call, capacity: int, with_errors: bool = False) -> Run:
    zero, none = jnp.zeros_like(setup.x_unit), jnp.zeros((), jnp.int32)
    origin = jnp.zeros(setup.problem.A.columns, zero.dtype)
    blank = History(zero, zero, none, zero, _nmse(setup, call, origin))
    history = jax.tree.map(lambda value: jnp.full(capacity + 1, value), blank)
    is_out_of_range = (setup.status == RUNNING) & ~Prior(call.denoiser, setup).is_in_range
    status = jnp.where(is_out_of_range, Status.OUT_OF_RANGE.value, setup.status)
    errors = origin if with_errors else None
    return Run(none, status, Iterate(origin, none, zero, zero, errors), history)


def first_guess(setup: Setup, call: Call, plain: Array) -> tuple[Array, Array]:
    """Where to start, and whether that is x0, which must explain y better than `plain` does."""
    if call.x0 is None:
        return plain, jnp.asarray(False)
    guess = setup.flat(call.x0)
    misfits = lax.map(setup.problem.misfit, jnp.stack([guess, plain]))
    # 0 stands for no start, and could win by rounding where A is blind to a constant.
    is_warm = (misfits[0] < misfits[1]) & jnp.any(guess != 0)
    return jnp.where(is_warm, guess, plain), is_warm


def _iterate(stage: Stage, loop: Loop) -> Loop:
    state, report = stage.step(*loop)
    run, number = loop.run, loop.run.iteration + 1
    record = report.record.replace(nmse=_nmse(stage.setup, stage.call, report.x))
    history = jax.tree.map(lambda rows, row: rows.at[number].set(row), run.history, record)
    latest = Iterate(report.x, number, record.mse, report.noise_var, report.errors)
    sound = choose(report.is_sound, latest, run.sound)
    return Loop(state, Run(number, report.status, sound, history))


@program(static=(3,), donated=(1,), is_long=lambda stage: getattr(stage, "is_long", False))
def _advance(stage: Stage, loop: Loop, count: Any, trips: int) -> tuple[Loop, tuple[Array, ...]]:
    """Up to `trips` times `count` iterations. Also their span, whether more are due, and the MSE.

    What XLA hoists out of an iteration runs on every trip, even an idle one, so a leg has only one.
    """
    first = loop.run.iteration

    def is_running(run: Run) -> Array:
        return (run.status == RUNNING) & (run.iteration < stage.call.max_iters)

    def iterate_if_running(loop: Loop, t: Array) -> tuple[Loop, None]:
        def is_due(loop: Loop) -> Array:
            return is_running(loop.run) & (loop.run.iteration < first + (t + 1) * count)

        # Unlike a cond, a loop costs nothing under vmap once all are done.
        return lax.while_loop(is_due, lambda loop: _iterate(stage, loop), loop), None

    loop, _ = lax.scan(iterate_if_running, loop, jnp.arange(trips, dtype=jnp.int32))
    run = loop.run
    mse = stage.setup.variance(run.history.mse[run.iteration])
    return loop, (first, run.iteration, is_running(run), mse)


def _drive(stage: Stage, loop: Loop) -> Loop:
    """Step until the stage reports a status, or the iterations are used up."""
    if not is_eager():
        return _advance(stage, loop, 1, loop.run.capacity)[0]
    watcher, count, is_running = progress.current(), 0, True
    # The first leg has no iterations, so that compilation is not timed as one.
    while is_running:
        started = time.perf_counter()
        loop, news = _advance(stage, loop, np.int32(count), 1)
        first, last, is_running, mse = jax.device_get(news)
        fitting = int(count * _SECONDS_PER_LEG / (time.perf_counter() - started))
        watcher.solving()
        if last > first:
            watcher.reached(int(last), float(mse))
        # A solve's iterations differ in length, so the legs grow by stages.
        most = 1 if watcher.wants_every_iteration else min(4 * count, _LONGEST_LEG)
        count = max(min(fitting, most), 1)
    return loop


def run_stage(
    begin: Program[..., tuple[Any, Loop]],
    end: Program[..., _Result],
    arguments: tuple[Any, ...],
    settings: tuple[Any, ...],
    later: Program | None = None,
) -> _Result:
    """`begin(*arguments, *settings)` gives a stage and its loop, for `end(*arguments, both)`.

    A `later` program of the same `arguments` is compiled beside the loop, which leaves a core free.
    """
    if (shapes := begin.prepare(*arguments, *settings)) is not None:
        _advance.prepare(*shapes, np.int32(0), 1)
        end.prepare(*arguments, *shapes)
        if later is not None:
            later.prepare(*arguments)
    stage, loop = begin(*arguments, *settings)
    return end(*arguments, stage, _drive(stage, loop))
