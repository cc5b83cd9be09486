"""A loop around a solve, whose earlier trips only make choices for the last."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from vampjax.gradients.closures import opened

_State = TypeVar("_State")
_Result = TypeVar("_Result")


def last_result(
    advance: Callable[[_State], tuple[_State, _Result]],
    is_due: Callable[[_State], Array],
    state: _State,
    refusal: str | None,
) -> _Result:
    """`advance` while it `is_due`. The derivative is the last trip's, or else raises `refusal`."""

    def run(advance: Partial, state: _State) -> tuple[_State, _State, _Result]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(advance, state)[1])

        def trip(loop: tuple[_State, _State, _Result]) -> tuple[_State, _State, _Result]:
            following, found = advance(loop[1])
            return loop[1], following, found

        return lax.while_loop(lambda loop: is_due(loop[1]), trip, (state, state, blank))

    @jax.custom_jvp
    def result(advance: Partial, state: _State) -> _Result:
        return run(advance, state)[2]

    @result.defjvp
    def rule(primals: tuple[Partial, _State], tangents: tuple[Partial, Any]) -> Any:
        if refusal is not None:
            raise ValueError(refusal)
        last = run(*primals)[0]
        return jax.jvp(lambda advance: advance(last)[1], primals[:1], tangents[:1])

    return result(opened(advance, state), state)
