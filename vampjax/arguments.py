"""Eager checks and conversions of the arguments that every room takes."""

import math
import numbers
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial


def is_traced(*trees: Any) -> bool:
    """A traced array passes for an `Array`, but has no value to wait for."""
    leaves = jax.tree.leaves(trees)
    return any(isinstance(v, Array) and not hasattr(v, "block_until_ready") for v in leaves)


def as_shape(shape: int | Sequence[int], name: str = "shape") -> tuple[int, ...]:
    try:
        sides = tuple(operator.index(side) for side in np.atleast_1d(shape))
    except TypeError:
        sides = ()
    if not sides or min(sides) < 1:
        raise ValueError(f"{name} must be positive integers, such as (256, 256); got {shape!r}")
    return sides


def refuse_mask(name: str, values: Any) -> None:
    if np.ma.is_masked(values):
        raise ValueError(
            f"{name} is a masked array, and its mask would be lost: "
            f"say what the masked entries are with {name}.filled(value)"
        )


def as_inexact(name: str, values: Any) -> Array:
    """Convert to a real or complex array of at least single precision."""
    refuse_mask(name, values)
    try:
        if not isinstance(values, Array) and not is_traced(values):
            values = np.asarray(values)
            # Wide integers would wrap on their way through int32.
            values = values.astype(np.float32) if values.dtype.kind in "biu" else values
            if values.dtype.type in (np.longdouble, np.clongdouble):  # which JAX does not have
                values = values.astype(complex if values.dtype.kind == "c" else float)
            values = values.astype(values.dtype.newbyteorder("="), copy=False)
        array = jnp.asarray(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers ({error})") from error
    return array.astype(jnp.promote_types(array.dtype, jnp.float32))


def as_key(key: Any) -> Array:
    """Accept a JAX key of either style, or an integer seed."""
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    if isinstance(key, Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key  # type: ignore[return-value]
        if key.shape == (2,) and key.dtype == np.uint32:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError(
        "key must be one jax.random.key(seed) or an integer seed; use jax.vmap for a batch of keys"
    )


def as_pytree(function: Callable[..., Any]) -> Callable[..., Any]:
    """Make a function passable to `jax.jit`, keeping its arrays as leaves where it has any."""
    if all(
        isinstance(leaf, Array | np.ndarray | numbers.Number) for leaf in jax.tree.leaves(function)
    ):
        return function
    if isinstance(function, Partial) or type(function).__hash__ is None:
        return Partial(lambda *arguments: function(*arguments))
    return Partial(function)


def check_choice(name: str, value: Any, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer, {least} or more; got {value!r}")


def check_number(
    name: str,
    value: Any,
    wanted: str,
    holds: Callable[[float], bool] = math.isfinite,
) -> None:
    """Require a real scalar that `holds`. The value of a traced one is left to run time."""
    array = value if isinstance(value, Array) else np.asarray(value)
    is_scalar = array.shape == () and array.dtype.kind in "iuf"
    if not is_scalar or not (is_traced(value) or holds(float(value))):
        got = f"an array of shape {array.shape}" if array.shape else repr(value)
        raise ValueError(f"{name} must be {wanted}; got {got}")


def check_variance(name: str, value: Any) -> None:
    check_number(name, value, "one finite number, 0 or more", lambda v: 0 <= v < math.inf)
