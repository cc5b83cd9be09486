"""Rows that a stage found wild, though a few entries of a sparse x would make them.

A row that alone sees an entry cannot be predicted from the others, so once out it stays out.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

from vampjax.arguments import is_traced
from vampjax.default.detours import only_if
from vampjax.default.progress import COMPARE, RETRY, Progress
from vampjax.default.screen import have_own_columns
from vampjax.driver import Call
from vampjax.operators.flat import choose
from vampjax.problem.setup import Inputs
from vampjax.problem.survey import Survey
from vampjax.programs import program


@program(is_optimised=Inputs.is_large)
def _hear(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    is_tried, lessons, setup = state.is_wild & ~state.is_gross, state.lessons, state.setup(inputs)
    missed = setup.y_unit * inputs.missed(setup, inputs.A(state.run.sound.x))
    is_signal = have_own_columns(inputs.replace(y=missed), call, is_tried)
    # A blur tells stars from hot pixels by their shape.
    is_blur = found.is_local & (inputs.A.columns < 2 * inputs.A.rows)
    is_due = is_signal & ~is_blur & jnp.any(is_tried & ~lessons.is_signal)
    is_due &= lessons.may_repeat & (state.stage != COMPARE)
    pending = lessons.next(is_signal=lessons.is_signal | is_tried)
    return choose(is_due, state._replace(stage=jnp.int32(RETRY), pending=pending), state)


def reviewed(inputs: Inputs, found: Survey, call: Call, state: Progress) -> Progress:
    """Asks for a second stage that may not set them aside, if the last run did."""
    # An eager operation would be compiled.
    arrays = jnp if is_traced(state) else np
    has_wild = arrays.any(arrays.asarray(state.is_wild) & ~arrays.asarray(state.is_gross))
    return only_if(has_wild, partial(_hear, inputs, found, call), state)
