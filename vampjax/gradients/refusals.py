"""Errors of our own, where JAX would give a puzzling one or a wrong number."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

# A tangent that is not known. Only reverse mode shows whether anything depends on it.
_unknown = Primitive("unknown_derivative")


def _not_a_number(tangent: Array, name: str) -> Array:
    return jnp.full_like(tangent, jnp.nan)


def _transpose(cotangent: Any, _: Any, name: str) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [cotangent]
    raise ValueError(
        f"solve gives the derivative of x only, and this result depends on {name}: "
        "compute it from x, or wrap that field in jax.lax.stop_gradient"
    )


_unknown.def_impl(_not_a_number)
_unknown.def_abstract_eval(lambda tangent, name: tangent)
mlir.register_lowering(_unknown, mlir.lower_fun(_not_a_number, multiple_results=False))
batching.defvectorized(_unknown)
ad.deflinear2(_unknown, _transpose)


def unknown_tangent(name: str, like: Array, moving: Array) -> Array:
    """A tangent for the field `name` that is NaN in forward mode, and raises in reverse mode."""
    linked = jnp.broadcast_to(jnp.sum(moving).real.astype(like.dtype), like.shape)
    return _unknown.bind(linked, name=name)


def first_order_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, for use inside a derivative."""

    def refuse(*_: Any) -> NoReturn:
        raise ValueError("solve has no second derivatives: take finite differences of its gradient")

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


def check_differentiable(name: str, function: Callable[..., Array], *arguments: Any) -> None:
    """Require a reverse derivative by the last of `arguments`."""

    def pull_back(*arguments: Any) -> Any:
        result, transpose = jax.vjp(lambda last: function(*arguments[:-1], last), arguments[-1])
        return transpose(result)

    try:
        jax.eval_shape(pull_back, *arguments)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise ValueError(
            f"solve cannot be differentiated, because JAX cannot differentiate its {name} in "
            "reverse mode. Write it in JAX, without NumPy callbacks or jax.lax.while_loop"
        ) from error
