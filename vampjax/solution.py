"""What a solve returns."""

import enum
from typing import Any

import numpy as np
from flax import struct
from jax import Array

from vampjax.arguments import is_traced


class SolveWarning(RuntimeWarning):
    """An eager solve ended with an estimate that cannot be trusted."""


class Status(enum.IntEnum):
    """Why a solve stopped. `Solution.status` holds the number, so that it can be traced."""

    CONVERGED = 0
    MAX_ITERS = 1
    BREAKDOWN = 2
    DIVERGED = 3
    NONFINITE_DENOISER = 4
    NONFINITE_MEASUREMENTS = 5
    INVALID_NOISE_VAR = 6
    INVALID_OPERATOR = 7
    NONLINEAR_OPERATOR = 8
    WRONG_ADJOINT = 9

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The estimate converged.",
    Status.MAX_ITERS: "All max_iters iterations ran. The estimate is sound; more may improve it.",
    Status.BREAKDOWN: (
        "The method broke down: its variance estimate is not a positive number. "
        "x is the last sound iterate. Leave method out, or use fewer steps or float64."
    ),
    Status.DIVERGED: (
        "The iteration diverged, and x is the last sound iterate. Leave method out, "
        "and check that the denoiser suits the signal and that noise_var is not far too low."
    ),
    Status.NONFINITE_DENOISER: (
        "The denoiser returned NaN or Inf, as its estimate or its derivative. "
        "x is the last sound iterate. Try the denoiser alone on a noisy signal."
    ),
    Status.NONFINITE_MEASUREMENTS: "y holds NaN or Inf. Drop those entries, and their rows of A.",
    Status.INVALID_NOISE_VAR: "noise_var is negative or not finite. Pass None to have it learned.",
    Status.INVALID_OPERATOR: (
        "The operator or its adjoint returns NaN, Inf or only zeros. "
        "Check the arrays it is built from."
    ),
    Status.NONLINEAR_OPERATOR: (
        "The operator is not linear. Remove any offset, clipping or absolute value from it."
    ),
    Status.WRONG_ADJOINT: (
        "The adjoint does not match the operator. Check its scale and conjugation, "
        "or leave adjoint out and it is derived."
    ),
}


class History(struct.PyTreeNode):
    """One entry per iteration, `max_iters` long. Past the end the last repeats, at 0 steps."""

    v_ab: Array
    v_ba: Array
    cg_steps: Array
    mse: Array
    nmse: Array | None


class Solution(struct.PyTreeNode):
    """The estimate `x`, after `num_iters` iterations, and how far to trust it.

    `mse` estimates the mean of |x − truth|² without the truth. It and the variances in `history`
    are only rough guides where `calibrated` is false, as the Gaussian error model then failed.
    """

    x: Array
    status: Array
    num_iters: Array
    noise_var: Array
    mse: Array
    calibrated: Array
    history: History

    @property
    def ok(self) -> Array:
        """Whether the estimate can be trusted."""
        return self.status <= Status.MAX_ITERS.value

    @property
    def message(self) -> str:
        """The status in words, with one line per distinct status of a batch."""
        return "\n".join(Status(code).message for code in np.unique(np.asarray(self.status)))

    def __str__(self) -> str:
        if is_traced(self) or not isinstance(self.status, Array | np.ndarray | np.generic):
            return f"Solution(x={self.x!r}, status={self.status!r}, ...)"
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        names = [Status(code).name for code in codes]
        if np.ndim(self.status):
            tally = ", ".join(f"{count} {name}" for count, name in zip(counts, names, strict=True))
            return f"Solution(batch with x of shape {self.x.shape}: {tally})"
        rows: dict[str, Any] = {
            "x": f"{self.x.dtype} {self.x.shape}",
            "status": f"{names[0]}. {self.message}",
            "iterations": f"{self.num_iters}, with {np.sum(self.history.cg_steps)} CG steps",
            "noise_var": f"{self.noise_var:.3g}",
            "mse": f"{self.mse:.3g} ({'estimated' if self.calibrated else 'not calibrated'})",
        }
        return "Solution\n" + "\n".join(f"  {name:<11}{text}" for name, text in rows.items())

    __repr__ = __str__
