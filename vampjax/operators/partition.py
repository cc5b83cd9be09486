"""Declare that an operator measures parts of the signal apart, so each gets its own variances."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.arguments import is_traced
from vampjax.operators.base import Layout, Operator, Partition, Spectrum, check_operator

# Of a row's energy. Rounding leaks far less than this from one block into another.
_MOST_LEAK = 1e-4
_PROBES = 4


class Declared(Operator):
    inner: Operator
    declared: Partition | None

    def _forward(self, x: Array) -> Array:
        return self.inner(x)

    def _backward(self, y: Array) -> Array:
        return self.inner.adjoint(y)

    def spectrum(self) -> Spectrum | None:
        return self.inner.spectrum()

    def support(self) -> Array | None:
        return self.inner.support()

    def _partition(self) -> Partition | None:
        return self.declared


def _layout(labels: np.ndarray, count: int) -> Layout:
    """Entries labelled `count` belong to no block."""
    sizes, order = np.bincount(labels, minlength=count + 1), np.argsort(labels, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(labels.size) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    width = max(int(sizes[:count].max()), 1)
    return Layout(jnp.asarray(labels * width + ranks, jnp.int32), count, width)


def _row_labels(A: Operator, labels: np.ndarray, count: int) -> np.ndarray:
    """Found bit by bit: a row must see only the entries with that bit set, or only the others."""
    rng, found = np.random.default_rng(0), np.zeros(math.prod(A.output_shape), int)

    def energies(is_lit: np.ndarray) -> np.ndarray:
        probes = (rng.standard_normal(labels.shape, np.float32) * is_lit for _ in range(_PROBES))
        images = [A(probe) for probe in probes]
        if is_traced(images):
            raise ValueError("blockwise cannot probe a traced operator: give it y_labels too")
        return np.sum(np.abs(np.asarray(images, complex)) ** 2, axis=0).ravel()

    for bit in range(max(count - 1, 1).bit_length()):
        on, off = energies(labels >> bit & 1), energies(~labels >> bit & 1)
        is_mixed = np.minimum(on, off) > _MOST_LEAK * np.maximum(on + off, np.mean(on + off))
        if is_mixed.any():
            raise ValueError(
                f"{is_mixed.sum()} entries of y depend on more than one block of x: "
                "correct labels, or solve with A as it is"
            )
        found |= (on > off) << bit
    return np.where(on + off > 0, np.minimum(found, count), count)


def _checked_labels(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    labels = None if is_traced(given) else np.asarray(given)
    if labels is None or labels.dtype.kind not in "biu":
        raise ValueError(f"{name} must be integers, one per entry, and cannot be traced")
    is_per_pixel = labels.ndim and labels.shape == shape[:-1]
    try:
        return np.broadcast_to(labels[..., None] if is_per_pixel else labels, shape)
    except ValueError:
        raise ValueError(f"{name} has shape {labels.shape}; it must be {shape}") from None


def blockwise(A: Operator, labels: Any, y_labels: Any = None) -> Declared:
    """`A`, declared to measure each block of the signal apart from the others.

    `labels` gives each entry of x the integer that names its block. Blocks may have any shapes,
    but all cost as much as the largest. Which block each entry of y sees is found and checked with
    a few products. Where the arrays of A are traced, say it in `y_labels`, which is not checked.

    >>> import vampjax as vj
    >>> by_rows = vj.as_operator(lambda x: x @ jnp.ones((8, 2)), (4, 8))
    >>> blockwise(by_rows, np.arange(4)[:, None])
    Declared(real (4, 8) → real (4, 2))
    """
    check_operator(A)
    names, labels = np.unique(_checked_labels("labels", labels, A.input_shape), return_inverse=True)
    if y_labels is None:
        with jax.ensure_compile_time_eval():
            rows = _row_labels(A, labels.reshape(A.input_shape), len(names))
    else:
        given = _checked_labels("y_labels", y_labels, A.output_shape).ravel()
        if not np.isin(given, names).all():
            raise ValueError("y_labels names a block that labels does not")
        rows = np.searchsorted(names, given)
    x, y = (_layout(side.ravel(), len(names)) for side in (labels, rows))
    header = A.input_shape, A.output_shape, A.complex_input, A.complex_output
    return Declared(*header, A, Partition(x, y) if len(names) > 1 else None)
