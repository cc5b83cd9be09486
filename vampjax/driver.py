"""The outer loop of every stage, which keeps the count, the history and the last sound x."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from vampjax import progress
from vampjax.denoisers.divergence import Denoiser
from vampjax.operators.flat import choose, ratio, root_mean_square
from vampjax.prior import Prior
from vampjax.problem.setup import Setup
from vampjax.solution import RUNNING, History, Status

_State = TypeVar("_State")
# For a solve that carries on from another, or that another carries on from. It costs about 0.1 dB.
LOOSE_TOL = 0.03


class Call(NamedTuple):
    """The arguments of `solve` that every stage needs."""

    denoiser: Denoiser
    tol: Array
    key: Array
    truth: Array | None
    listener: Array | None
    x0: Array | None = None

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
    def max_iters(self) -> int:
        return len(self.history.mse) - 1


def _nmse(setup: Setup, call: Call, flat: Array) -> Array | None:
    if call.truth is None:
        return None
    errors, size = (
        root_mean_square(jnp.abs(v)) for v in (setup.signal(flat) - call.truth, call.truth)
    )
    return (ratio(errors, size) ** 2).astype(flat.dtype)


def start(setup: Setup, call: Call, max_iters: int, with_errors: bool = False) -> Run:
    zero, none = jnp.zeros_like(setup.x_unit), jnp.zeros((), jnp.int32)
    origin = jnp.zeros(setup.problem.A.columns, zero.dtype)
    blank = History(zero, zero, none, zero, _nmse(setup, call, origin))
    history = jax.tree.map(lambda value: jnp.full(max_iters + 1, value), blank)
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
    is_warm = misfits[0] < misfits[1]
    return jnp.where(is_warm, guess, plain), is_warm


def drive(
    step: Callable[[_State, Run], tuple[_State, Report]],
    state: _State,
    run: Run,
    setup: Setup,
    call: Call,
) -> tuple[_State, Run]:
    """Call `step` until it reports a status, or the iterations are used up."""

    def iterate(loop: tuple[_State, Run]) -> tuple[_State, Run]:
        state, report = step(*loop)
        run, number = loop[1], loop[1].iteration + 1
        if call.listener is not None:
            progress.notify(call.listener, number, setup.variance(report.record.mse))
        record = report.record.replace(nmse=_nmse(setup, call, report.x))
        history = jax.tree.map(lambda rows, row: rows.at[number].set(row), run.history, record)
        latest = Iterate(report.x, number, record.mse, report.noise_var, report.errors)
        return state, Run(
            number, report.status, choose(report.is_sound, latest, run.sound), history
        )

    def iterate_if_running(loop: tuple[_State, Run], t: Array) -> tuple[tuple[_State, Run], None]:
        def is_due(loop: tuple[_State, Run]) -> Array:
            return (loop[1].status == RUNNING) & (loop[1].iteration == t)

        # Unlike a cond, a loop of at most one trip costs nothing under vmap once all are done.
        return lax.while_loop(is_due, iterate, loop), None

    times = jnp.arange(run.max_iters, dtype=jnp.int32)
    return lax.scan(iterate_if_running, (state, run), times)[0]
