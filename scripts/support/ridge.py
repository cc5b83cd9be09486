"""The plain linear estimate that a solve must not fall behind."""

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr
from support.problems import psnr

import vampjax as vj


def best_ridge_psnr(
    A: vj.Operator, y: np.ndarray, x: np.ndarray, weakest: float = -1.5, steps: int = 50
) -> float:
    """About the best constant. The damping goes by half decades from 10**`weakest` of A's gain."""
    ones = np.ravel(A(np.ones_like(x)))
    level = np.vdot(ones, y) / np.vdot(ones, ones)
    products = (
        lambda v: np.ravel(A(v.reshape(x.shape).astype(x.dtype))),
        lambda u: np.ravel(A.adjoint(u.reshape(y.shape).astype(x.dtype))),
    )
    matrix = LinearOperator((y.size, x.size), *products, dtype=x.dtype)
    gain = np.std(matrix.H @ np.random.default_rng(0).standard_normal(y.size))
    centred, damps = y.ravel() - level * ones, gain * 10 ** np.arange(weakest, 1.1, 0.5)
    fits = (lsqr(matrix, centred, damp, iter_lim=steps)[0] for damp in damps)
    return max(psnr(level + fit.reshape(x.shape), x) for fit in fits)
