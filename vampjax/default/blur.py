"""After a deblurring: repeat it at a higher noise variance if y calls for that, or judge it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from vampjax.default import shot
from vampjax.default.amplification import check_amplification
from vampjax.default.correlated import equivalent_variance
from vampjax.default.response import frequency_response
from vampjax.driver import Call, Run
from vampjax.operators.flat import choose
from vampjax.problem.base import Problem
from vampjax.problem.setup import Inputs
from vampjax.solution import Status, first_status

# On correlated noise, some of which passes for signal. Too high a variance costs little.
_MARGIN = 1.5
# A repeat pays once the bright rows are this much noisier than the average, and than was assumed.
_UNEVEN, _UNDERRATED = 1.4, 1.2
# A fit hides the noise that it has taken, so one repeat may not show all of it.
_MOST_REPEATS = 4


class Floor(NamedTuple):
    """Under the second stage's noise variance."""

    variance: Array
    repeats: Array
    is_correlated: Array

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Floor":
        return cls(jnp.zeros((), dtype), jnp.int32(0), jnp.asarray(False))


def review(
    inputs: Inputs, problem: Problem, call: Call, run: Run, floor: Floor
) -> tuple[Run, Floor, Array]:
    """The run with its verdict, the floor from now on, and whether the stage must run again."""
    A, x, noise_var = inputs.A, run.sound.x, run.sound.noise_var
    response, is_blur = frequency_response(A, call.key)
    fitted = problem.A(x)
    residual = problem.y - fitted

    average, bright = shot.variances(A, response, fitted, residual, problem.live_rows)
    is_uneven = bright > jnp.maximum(_UNEVEN * average, _UNDERRATED * noise_var)
    # A noise model's next pass weighs the rows, which does better than one variance can.
    may_repeat = is_blur & ~(call.has_noise_model & is_uneven)
    is_uneven &= may_repeat
    shared = equivalent_variance(A, inputs.channels, x, residual)
    # Amplified noise fills the holes of the rows set aside, and so passes for shared noise.
    is_shared = may_repeat & ~is_uneven & ~floor.is_correlated & (shared > noise_var)
    is_correlated = floor.is_correlated | is_shared
    is_repeated = (is_uneven | is_shared) & (floor.repeats < _MOST_REPEATS)
    variance = jnp.where(is_uneven, bright, _MARGIN * shared)
    floor = choose(is_repeated, Floor(variance, floor.repeats + 1, is_correlated), floor)

    status = first_status(
        (is_uneven | is_shared, Status.AMPLIFIED),
        # Nothing tells such noise from what a wrong kernel leaves of a texture, so the user must.
        (is_correlated, Status.CORRELATED),
        default=run.status,
    )
    judged = check_amplification(A, response, run._replace(status=status), residual)
    return choose(is_blur, judged, run), floor, is_repeated
