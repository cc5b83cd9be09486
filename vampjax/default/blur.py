"""After a deblurring: repeat it if it misread the noise or the wild entries, or judge it."""

import jax.numpy as jnp
from jax import Array

from vampjax.default import clusters, shot
from vampjax.default.amplification import check_amplification
from vampjax.default.correlated import equivalent_variance
from vampjax.default.lessons import Lessons
from vampjax.default.points import rows_in_company, rows_of_points
from vampjax.default.response import frequency_response
from vampjax.driver import Call, Run
from vampjax.operators.flat import choose, ratio
from vampjax.problem.setup import Inputs, Setup
from vampjax.solution import Status, first_status

# On correlated noise, some of which passes for signal. Too high a variance costs little.
_MARGIN = 1.5
# A repeat pays once the bright rows are this much noisier than the average, and than was assumed.
_UNEVEN, _UNDERRATED = 1.4, 1.2


def review(
    inputs: Inputs,
    setup: Setup,
    call: Call,
    run: Run,
    is_wild: Array,
    is_too_sharp: Array,
    lessons: Lessons,
) -> tuple[Run, Lessons, Array, Array]:
    """The run with its verdict, the lessons for a repeat, and whether one is due.

    Last comes the white variance that would stand in for any shared noise. `is_wild` marks the
    rows that this run set aside, and `is_too_sharp` those that A cannot have made.
    """
    A, problem, x, noise_var = inputs.A, setup.problem, run.sound.x, run.sound.noise_var
    plain, weights = A.unweighted()
    response, is_blur = frequency_response(plain, call.key)
    fitted = A(x)
    missed = inputs.missed(setup, fitted)
    residual = jnp.where(problem.live_rows, missed, 0)

    as_measured = ratio(missed, weights)
    is_star = inputs.whole_entries(rows_of_points(plain, as_measured)) & inputs.live_rows
    is_star &= ~is_too_sharp
    has_lost_stars = is_blur & jnp.any(is_star & ~problem.live_rows)
    # Stars that overlap fail that test, so from then on only lone entries can be wild.
    is_star |= inputs.whole_entries(rows_in_company(plain, as_measured))

    average, bright = shot.variances(A, response, fitted, residual, problem.live_rows)
    is_uneven = bright > jnp.maximum(_UNEVEN * average, _UNDERRATED * noise_var)

    # The bright rows of photon noise can look wild, and lie together.
    is_new = is_wild & ~lessons.is_suspect
    is_near = clusters.in_slices(inputs, is_new) | clusters.in_patches(inputs, is_new)
    is_near &= ~is_uneven
    is_near |= clusters.absorbed(inputs, residual, problem.live_rows & ~lessons.is_suspect)
    is_suspect = clusters.to_leave_out(is_near, is_wild, problem)
    is_suspect &= is_blur & ~has_lost_stars & lessons.may_repeat
    has_clusters = jnp.any(is_suspect)

    # A noise model's next pass weighs the rows, which does better than one variance can.
    may_repeat = is_blur & ~has_lost_stars & ~has_clusters & ~(call.has_noise_model & is_uneven)
    is_uneven &= may_repeat
    shared = equivalent_variance(plain, inputs.channels, x, residual)
    # Amplified noise fills the holes of the rows set aside, and so passes for shared noise.
    is_shared = may_repeat & ~is_uneven & ~lessons.is_correlated & (shared > noise_var)
    is_correlated = lessons.is_correlated | is_shared
    is_repeated = (has_lost_stars | has_clusters | is_uneven | is_shared) & lessons.may_repeat
    learned = lessons.next(
        variance=jnp.select([is_uneven, is_shared], [bright, _MARGIN * shared], lessons.variance),
        is_signal=lessons.is_signal | (is_star & has_lost_stars),
        is_suspect=lessons.is_suspect | is_suspect,
        is_correlated=is_correlated,
    )

    status = first_status(
        (has_lost_stars, Status.UNEXPLAINED),
        (is_uneven | is_shared, Status.AMPLIFIED),
        # Nothing tells such noise from what a wrong kernel leaves of a texture, so the user must.
        (is_correlated, Status.CORRELATED),
        default=run.status,
    )
    judged = check_amplification(A, response, run._replace(status=status), residual)
    return choose(is_blur, judged, run), learned, is_repeated, is_blur * _MARGIN * shared
