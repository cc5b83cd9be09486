"""Steps that only some solves take."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from jax import Array, lax

from vampjax.arguments import is_traced

_State = TypeVar("_State")


def only_if(is_due: Array | np.bool_, advance: Callable[[_State], _State], state: _State) -> _State:
    """`is_due` may be a number. An eager call compiles nothing that is not due."""
    if not is_traced(is_due):
        return advance(state) if is_due else state
    # Unlike a cond, a loop of at most one trip costs nothing under vmap if none needs it.
    start = is_due.astype(bool), state
    return lax.while_loop(lambda loop: loop[0], lambda loop: (~loop[0], advance(loop[1])), start)[1]
