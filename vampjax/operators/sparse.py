"""Sparse matrices, in a layout that XLA multiplies about ten times faster than CSR or COO."""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from vampjax.arguments import as_inexact, is_traced
from vampjax.operators.base import Operator

_WIDTH = 16


class Chunks(NamedTuple):
    """Rows cut into zero-padded chunks of equal width, so that most of the sum is a dense one."""

    rows: Array
    columns: Array
    values: Array

    def multiply(self, vector: Array, size: int) -> Array:
        sums = jnp.sum(self.values * vector.at[self.columns].get(mode="promise_in_bounds"), axis=1)
        return jnp.zeros(size, sums.dtype).at[self.rows].add(sums, mode="promise_in_bounds")


class Sparse(Operator):
    matrix: Chunks
    transposed: Chunks

    def _forward(self, x: Array) -> Array:
        return self.matrix.multiply(x.ravel(), self.output_shape[0])

    def _backward(self, y: Array) -> Array:
        return self.transposed.multiply(y.conj(), int(np.prod(self.input_shape))).conj()


def is_sparse(source: Any) -> bool:
    # A module that is not loaded cannot have made `source`, and both are slow to import.
    scipy_sparse, jax_sparse = map(sys.modules.get, ("scipy.sparse", "jax.experimental.sparse"))
    return bool(
        (scipy_sparse and scipy_sparse.issparse(source))
        or (jax_sparse and isinstance(source, jax_sparse.JAXSparse))
    )


def _chunks(csr: Any) -> Chunks:
    lengths = np.diff(csr.indptr)
    width = int(np.clip(csr.nnz // max(np.count_nonzero(lengths), 1), 1, _WIDTH))
    counts = -(-lengths // width)
    shifts = (np.cumsum(counts) - counts) * width - csr.indptr[:-1]
    slots = np.arange(csr.nnz) + np.repeat(shifts, lengths)
    # Rounding the count up lets most draws of one random design share a compiled program.
    step = 1 << max(int(counts.sum()).bit_length() - 5, 0)
    total = (int(counts.sum()) // step + 1) * step
    columns, values = np.zeros((total, width), np.int32), np.zeros((total, width), csr.dtype)
    columns.ravel()[slots], values.ravel()[slots] = csr.indices, csr.data
    rows = np.repeat(np.arange(len(lengths), dtype=np.int32), counts)
    rows = np.pad(rows, (0, total - len(rows)))
    return Chunks(jnp.asarray(rows), jnp.asarray(columns), as_inexact("source", values))


def _entries(matrix: Any) -> tuple[Array, Array, Array]:
    """The rows, columns and values of a JAX sparse matrix, with its padding set to zero."""
    from jax.experimental import sparse

    matrix = matrix.to_bcoo() if isinstance(matrix, sparse.BCSR) else matrix
    if not isinstance(matrix, sparse.BCOO):
        raise ValueError(
            f"source is a {type(matrix).__name__}: convert it to a BCOO or BCSR matrix"
        )
    matrix = matrix.update_layout(n_batch=0, n_dense=0, on_inefficient=None)  # type: ignore[arg-type]
    is_real = jnp.all(matrix.indices < jnp.array(matrix.shape), axis=1)
    rows, columns = jnp.where(is_real, matrix.indices.T, 0)
    return rows, columns, jnp.where(is_real, as_inexact("source", matrix.data), 0)


def chunk_pair(matrix: Any) -> tuple[Chunks, Chunks]:
    """A SciPy or JAX sparse matrix, and its transpose."""
    import scipy.sparse

    if not scipy.sparse.issparse(matrix):
        rows, columns, values = entries = _entries(matrix)
        if is_traced(entries):
            values = values[:, None]
            return Chunks(rows, columns[:, None], values), Chunks(columns, rows[:, None], values)
        rows, columns, values = jax.device_get(entries)
        matrix = scipy.sparse.coo_array((values, (rows, columns)), matrix.shape)
    return _chunks(matrix.tocsr()), _chunks(matrix.T.tocsr())
