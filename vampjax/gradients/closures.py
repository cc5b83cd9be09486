"""Make arguments of the traced arrays that a user's functions capture.

A custom derivative sees only its arguments, and may be traced after what was captured is gone.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from flax import struct
from jax import Array
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import Partial

from vampjax.arguments import is_traced
from vampjax.denoisers.divergence import Denoiser, estimate_only
from vampjax.denoisers.fitted import refitting
from vampjax.operators.base import Operator, Partition
from vampjax.operators.flat import Flat, unflatten


def opened(function: Callable[..., Any], *examples: Any) -> Partial:
    """`function` for arguments like `examples`, as a pytree of the arrays that it captures."""
    program, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = program.jaxpr, jax.tree.structure(result)

    def evaluate(captured: list[Array], *arguments: Any) -> Any:
        leaves = jaxpr_as_fun(ClosedJaxpr(jaxpr, captured))(*jax.tree.leaves(arguments))
        return jax.tree.unflatten(structure, leaves)

    return Partial(evaluate, list(program.consts))


def _may_capture(tree: Any) -> bool:
    """Our own classes hold their arrays as leaves, and need not be traced to find out."""

    def is_foreign(node: Any) -> bool:
        return callable(node) and not type(node).__module__.startswith("vampjax.")

    return any(map(is_foreign, jax.tree.leaves(tree, is_foreign)))


class _OpenOperator(Operator):
    forward: Partial
    backward: Partial
    inside: Array | None
    declared: Partition | None

    def _forward(self, x: Array) -> Array:
        return self.forward(x)

    def _backward(self, y: Array) -> Array:
        return self.backward(y)

    def support(self) -> Array | None:
        return self.inside

    def _partition(self) -> Partition | None:
        return self.declared


class _OpenDenoiser(struct.PyTreeNode):
    function: Partial
    traits: frozenset[str] = struct.field(pytree_node=False)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self.function(noisy, variance)

    def __getattr__(self, name: str) -> bool:
        if name.startswith("is_"):
            return name in self.traits
        raise AttributeError(name)


def open_operator(A: Operator, y: Array) -> Operator:
    """`A`, or its equal in the precision of `y` if it captures traced arrays."""
    if not _may_capture(A):
        return A

    def example(shape: tuple[int, ...], is_complex: bool) -> jax.ShapeDtypeStruct:
        real = jnp.finfo(y.dtype).dtype
        return jax.ShapeDtypeStruct(
            shape, jnp.promote_types(real, jnp.complex64) if is_complex else real
        )

    forward = opened(lambda A, x: A(x), A, example(A.input_shape, A.complex_input))
    backward = opened(lambda A, y: A.adjoint(y), A, example(A.output_shape, A.complex_output))
    if not is_traced(forward, backward):
        return A
    header = A.input_shape, A.output_shape, A.complex_input, A.complex_output
    leaves = jax.tree.leaves(A)
    return _OpenOperator(
        *header,
        Partial(operator.call, forward, leaves),
        Partial(operator.call, backward, leaves),
        A.support(),
        A._partition(),
    )


def open_denoiser(denoiser: Denoiser, A: Operator, y: Array) -> Denoiser:
    """`denoiser`, or its equal on the signals of `A` if it captures traced arrays."""
    if not _may_capture(denoiser):
        return denoiser
    real = jnp.finfo(y.dtype).dtype
    flat = jax.ShapeDtypeStruct((Flat.of(A, y).columns,), real)
    noisy = jax.eval_shape(lambda flat: unflatten(flat, A.input_shape), flat)
    with refitting(True):
        function = opened(estimate_only, denoiser, noisy, jax.ShapeDtypeStruct((), real))
    if not is_traced(function):
        return denoiser
    traits = (name for name in dir(denoiser) if name.startswith("is_") and getattr(denoiser, name))
    return _OpenDenoiser(
        Partial(operator.call, function, jax.tree.leaves(denoiser)), frozenset(traits)
    )
