"""What the stages of the default solve hand on to each other."""

from typing import NamedTuple

from jax import Array

from vampjax import driver
from vampjax.default.ending import AdmmEnd, VampEnd
from vampjax.default.lessons import Lessons
from vampjax.driver import Call, Run
from vampjax.prior import Prior
from vampjax.problem.setup import Inputs, Setup

SCREEN, VAMP, ADMM, PRUNE, BLUR, RETRY, COMPARE, GEOMETRY, LATE_VAMP, NONE = range(10)


class Progress(NamedTuple):
    stage: Array  # the one that is due
    after_pruning: Array  # the one that is due then
    run: Run
    is_gross: Array  # wild at first sight, and left out of the problem that `run` solved
    is_wild: Array  # found while it ran
    peaks: Array  # from `spikes` and `blots`
    attempts: Array
    is_x0_dropped: Array  # by the stage that is due
    calibrated: Array
    x_ba: Array  # VAMP's last
    is_admm: Array  # `run` ended in that stage
    lessons: Lessons
    pending: Lessons  # for a repeat, if one is due
    shift: Array  # from `alignment`
    is_truncated: Array
    is_mismatched: Array
    is_ambiguous: Array
    is_slow: Array  # `run` may lack the slow variations of x, which `integration` then adds
    lacks_noise_var: Array  # what that found
    lacks_edges: Array  # some of the gross rows may be those, as `edges` explains
    has_cut_lights: Array  # under a blur
    most_noise: Array  # the highest variance that what `run` had not fitted allows
    vamp: VampEnd
    admm: AdmmEnd

    def setup(self, inputs: Inputs) -> Setup:
        """The problem without the rows that have been set aside."""
        return inputs.setup(~self.is_gross).without(self.is_wild)


def fresh_run(setup: Setup, call: Call, capacity: int) -> Run:
    return driver.start(setup, call, capacity, Prior(call.denoiser, setup).knows_errors)
