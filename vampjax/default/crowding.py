"""An x with too many entries to be pruned, as the weights of a regression often have.

Pruning then takes the small ones for noise, and can end far behind a linear estimate. VAMP fails on
a few spikes where columns resemble each other. But the more entries there are, the nearer its
learned prior is to a Gaussian one, under which it holds for any A. So it gets a turn of its own.
"""

import jax.numpy as jnp
from jax import Array, lax

from vampjax import verdict
from vampjax.default import tuning
from vampjax.default.first_stage import MOST_ATTEMPTS
from vampjax.default.progress import LATE_VAMP, NONE, Progress
from vampjax.default.sparse_finish import is_ambiguous
from vampjax.driver import Call
from vampjax.operators.flat import choose
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program
from vampjax.solution import Status


@program(is_optimised=False)
def doubted(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    """Calls for VAMP if x is crowded or unsure. It runs once, from nothing, on the same rows."""
    x, mse = state.run.sound.x, state.run.sound.mse
    room = jnp.minimum(jnp.sum(inputs.live_rows), x.size)
    is_due = (jnp.sum(x != 0) > tuning.CROWDED * room) | (mse > tuning.UNSURE * jnp.mean(x**2))
    is_due &= state.is_admm & ~found.is_even & ~found.is_pointwise
    # Under a blur, false spikes look like amplified errors. VAMP's x is reviewed for those too.
    is_due &= verdict.is_ok(state.run) | (state.run.status == Status.AMPLIFIED.value)
    # VAMP would undo what was learned about uneven noise.
    is_due &= (state.lessons.variance == 0) & ~call.has_noise_model
    return state._replace(
        stage=jnp.where(is_due, LATE_VAMP, state.stage),
        attempts=jnp.int32(MOST_ATTEMPTS),
        is_x0_dropped=jnp.asarray(True),
    )


def _has_won(inputs: Inputs, pruned: Progress, rival: Progress) -> Array:
    estimates = jnp.stack([pruned.run.sound.x, rival.run.sound.x])
    before, after = lax.map(pruned.setup(inputs).problem.misfit, estimates)
    is_denser = jnp.mean(rival.vamp.divergence) > jnp.mean(estimates[0] != 0)
    return verdict.is_ok(rival.run) & is_denser & (after < tuning.LOOSEST * before)


@program(is_optimised=False)
def decided(inputs: Inputs, pruned: Progress, rival: Progress) -> Progress:
    no = jnp.asarray(False)
    rival = rival._replace(is_admm=no, calibrated=no, is_ambiguous=is_ambiguous(rival.run.sound))
    return choose(_has_won(inputs, pruned, rival), rival, pruned)._replace(stage=jnp.int32(NONE))
