"""A JAX function with a twin in C++, which takes its place only where plain values are computed.

Derivatives, transposes, other devices and `jax.export` get the JAX function, so a twin needs no
rules of its own.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from vampjax.native.library import obstacle

_SINGLE = jnp.float32, jnp.complex64, jnp.int32, jnp.int8


@dataclasses.dataclass(frozen=True)
class _Twins:
    functions: tuple[Callable[..., Any], Callable[..., Any]] = dataclasses.field(repr=False)
    settings: tuple[Hashable, ...] = dataclasses.field(repr=False)

    def plain(self, *arrays: Array) -> list[Array]:
        return jax.tree.leaves(self.functions[0](*arrays, *self.settings))

    def native(self, *arrays: Array) -> list[Array]:
        return jax.tree.leaves(self.functions[1](*arrays, *self.settings))


def _of_some(function: Callable[..., Any], arrays: Sequence[Any]) -> Callable[..., Any]:
    """`function` of those of its arguments that a dict gives by their places."""
    return lambda some: function(*(some.get(place, v) for place, v in enumerate(arrays)))


@dataclasses.dataclass(frozen=True)
class _Mapped:
    twins: "_Twins | _Mapped"
    axes: tuple[int | None, ...]

    def plain(self, *arrays: Array) -> list[Array]:
        return jax.vmap(self.twins.plain, self.axes)(*arrays)

    def native(self, *arrays: Array) -> list[Array]:
        axes = {place: axis for place, axis in enumerate(self.axes) if axis is not None}
        rows = {place: jnp.moveaxis(arrays[place], axis, 0) for place, axis in axes.items()}
        return lax.map(_of_some(self.twins.native, arrays), rows)


_either = Primitive("plain_or_native")
_either.multiple_results = True


def _plain(*arrays: Array, twins: _Twins) -> list[Array]:
    return twins.plain(*arrays)


@jax.jit(static_argnames="twins")
def _native(*arrays: Array, twins: _Twins) -> list[Array]:
    return twins.native(*arrays)


@jax.jit(static_argnames="twins")
def _compiled(*arrays: Array, twins: _Twins) -> list[Array]:
    return _either.bind(*arrays, twins=twins)


def _at_once(*arrays: Array, twins: _Twins) -> list[Array]:
    run = _plain if jax.config.values["jax_disable_jit"] else _compiled
    return run(*arrays, twins=twins)


def _results(*kinds: Any, twins: _Twins) -> Any:
    return jax.make_jaxpr(functools.partial(_native, twins=twins))(*kinds).out_avals


def _on_cpu(context: Any, *arrays: Any, twins: _Twins) -> Any:
    # An exported program must run where the kernels are not installed.
    parameters = getattr(context.module_context, "lowering_parameters", None)
    function = _plain if getattr(parameters, "for_export", False) else _native
    return mlir.lower_fun(function, multiple_results=True)(context, *arrays, twins=twins)


def _jvp(primals: Sequence[Array], tangents: Sequence[Any], twins: _Twins) -> Any:
    moving = {place: t for place, t in enumerate(tangents) if not isinstance(t, ad.Zero)}
    point = {place: primals[place] for place in moving}
    return jax.jvp(_of_some(twins.plain, primals), (point,), (moving,))


def _transpose(cotangents: Sequence[Any], *arrays: Any, twins: _Twins) -> list[Array | None]:
    linear = {place: v.aval for place, v in enumerate(arrays) if ad.is_undefined_primal(v)}
    transposed = jax.linear_transpose(_of_some(twins.plain, arrays), linear)
    (found,) = transposed([ad.instantiate_zeros(cotangent) for cotangent in cotangents])
    return [found.get(place) for place in range(len(arrays))]


def _batch(arrays: Sequence[Array], axes: Sequence[int | None], twins: _Twins) -> Any:
    results = _either.bind(*arrays, twins=_Mapped(twins, tuple(axes)))
    return results, [0] * len(results)


_either.def_impl(_at_once)
_either.def_abstract_eval(_results)
mlir.register_lowering(_either, mlir.lower_fun(_plain, multiple_results=True))
mlir.register_lowering(_either, _on_cpu, platform="cpu")
ad.primitive_jvps[_either] = _jvp
ad.primitive_transposes[_either] = _transpose
batching.primitive_batchers[_either] = _batch


def either(
    plain: Callable[..., Any],
    native: Callable[..., Any] | None,
    arrays: Sequence[Array],
    *settings: Hashable,
) -> list[Array]:
    """The arrays that `plain(*arrays, *settings)` returns. An unsuited `native` is None."""
    is_single = all(array.dtype in _SINGLE for array in arrays)
    is_fixed = all(isinstance(side, int) for array in arrays for side in array.shape)
    if native is None or not (is_single and is_fixed) or obstacle() is not None:
        return jax.tree.leaves(plain(*arrays, *settings))
    return _either.bind(*arrays, twins=_Twins((plain, native), settings))
