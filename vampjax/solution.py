"""What a solve returns."""

import enum
from typing import Any

import jax.numpy as jnp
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
    OUT_OF_RANGE = 10
    UNEXPLAINED = 11
    BASELINE = 12
    COMPLEX_SIGNAL = 13
    AMPLIFIED = 14
    SATURATED = 15
    HIDDEN_OFFSET = 16
    CORRELATED = 17
    INCONSISTENT = 18
    MISALIGNED = 19
    TRUNCATED = 20
    AMBIGUOUS = 21
    OVERSTATED_NOISE = 22
    HIDDEN_LEVEL = 23
    OUT_OF_BOUNDS = 24
    UNKNOWN_NOISE = 25
    ZERO_FILLED = 26
    WRONG_LIMITS = 27
    MISMATCHED = 28
    LOST_EDGES = 29

    @property
    def message(self) -> str:
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "The estimate converged.",
    Status.MAX_ITERS: "All max_iters iterations ran. The estimate is sound; more may improve it.",
    Status.BREAKDOWN: (
        "The method broke down: its variance estimate is not a positive number. "
        "x is the last sound iterate. Use float64."
    ),
    Status.DIVERGED: (
        "The iteration diverged, and x is the last sound iterate. "
        "Check that the denoiser suits the signal and that noise_var is about right."
    ),
    Status.NONFINITE_DENOISER: (
        "The denoiser returned NaN or Inf, as its estimate or its derivative. "
        "x is the last sound iterate. Try the denoiser alone on a noisy signal."
    ),
    Status.NONFINITE_MEASUREMENTS: (
        "y holds NaN or Inf, or numbers too large for the precision in use. "
        "If those entries are missing, give them a noise_var of inf, "
        "or mask them with numpy.ma.masked_invalid."
    ),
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
    Status.OUT_OF_RANGE: (
        "The units of x are too large or too small for its variances to fit this precision. "
        "Rescale y or A so that x is nearer to 1, or use float64."
    ),
    Status.UNEXPLAINED: (
        "x leaves much of y unexplained, and the rest may not be noise. Check that the denoiser "
        "suits the signal and its units, and that A is the operator that measured y. "
        "If y is mostly noise, pass noise_var."
    ),
    Status.BASELINE: (
        "y has a constant baseline that A cannot explain. Subtract it, or pass fit_offset=True."
    ),
    Status.COMPLEX_SIGNAL: (
        "y fits no real signal, so the object probably has a phase. "
        "Build A with dtype=jnp.complex64."
    ),
    Status.AMPLIFIED: (
        "x is full of amplified errors, which neighbouring entries of y share. Check how A treats "
        'the borders (boundary="valid" suits a crop), whether its kernel is too wide, whether y '
        "saturates, and whether the noise is correlated. If it is, pass its variance as "
        "noise_var, or whiten y and A. For counts of photons, pass noise=vj.poisson(scale)."
    ),
    Status.SATURATED: (
        "y piles up at an end of its range, and what was cut off there outweighs the noise. "
        "Give the limit, as in noise=vampjax.clipped(high=y.max()), or measure at a lower gain."
    ),
    Status.HIDDEN_OFFSET: (
        "A maps a constant signal to a constant y, and the denoiser allows any level, so nothing "
        "tells the offset from the level of x. x is right only up to a constant. "
        "Subtract a measured baseline, or leave fit_offset out."
    ),
    Status.CORRELATED: (
        "Neighbouring entries of y share errors, and x was smoothed to suit them. If they are "
        "correlated noise, as in a resampled picture or a JPEG, x should be good, and a noise_var "
        "as high as the learned one accepts it. If x has halos or no detail, try a narrower kernel."
    ),
    Status.INCONSISTENT: (
        "Some entries of y contradict each other far beyond the noise, and x was smoothed to suit "
        "them. It may still show ghosts. Check A's calibration and whether the object moved: in "
        "MRI, the coil maps and each line's phase. Passing the learned noise_var accepts x."
    ),
    Status.MISALIGNED: (
        "y is shifted against A's model of it, so x has arcs or double edges. In CT the axis of "
        "rotation is misplaced: add sol.shift to the scan's `centre`, which is (bins − 1) / 2 "
        "unless given, and solve again. If that does not settle, the angles may be wrong, or the "
        "object may reach beyond x."
    ),
    Status.TRUNCATED: (
        "y holds more at its ends than x has room for, so x has a bright rim and wrong levels. "
        "Make x large enough for the whole object, even if the detector is not. In CT, check too "
        "that y is −log(counts / flat field), and that the axis of rotation is at `centre`."
    ),
    Status.AMBIGUOUS: (
        "y does not tell this sparse x from quite different ones, so it may be worse than x = 0. "
        "Take more or cleaner measurements, or give known limits with bounded. If the signal has "
        "broad features, use wavelet() or dncnn()."
    ),
    Status.OVERSTATED_NOISE: (
        "y is far less noisy than noise_var says, so x has lost detail that y holds. noise_var is "
        "the square of the noise's standard deviation, in the units of y. Correct it, or leave it "
        "out to have it learned."
    ),
    Status.HIDDEN_LEVEL: (
        "A is blind to a constant signal, and the denoiser allows any level, so x is right only up "
        "to a constant. A k-space mask must include frequency 0, which for vampjax.fourier is its "
        "centre. If you know the signal's mean, add it to x less its own, or stack a row for it."
    ),
    Status.OUT_OF_BOUNDS: (
        "y asks for a signal far beyond the limits given to bounded. Check that they are in the "
        "units of x, and that y has no baseline, or leave them out."
    ),
    Status.UNKNOWN_NOISE: (
        "A takes differences and has no rows to spare, so much of the signal was taken for noise, "
        "and x lacks detail and contrast. Pass noise_var."
    ),
    Status.LOST_EDGES: (
        "A takes differences and has few rows to spare, so a strong edge cannot be told from a "
        "fill value, and x lacks the steps that sol.outliers marks. Mask those entries of y if "
        "they are truly bad. If they are edges, measure all differences in a second direction too."
    ),
    Status.ZERO_FILLED: (
        "y is exactly 0 where its other entries expect more, and x was fitted to those zeros. If "
        "they stand for missing data, pass numpy.ma.masked_equal(y, 0), or leave them out of A. If "
        "y was cut off at 0, pass noise=vampjax.clipped(low=0)."
    ),
    Status.WRONG_LIMITS: (
        "Much of y lies beyond the limits given to clipped, so its values were discarded, and x "
        "does not match them. Check that low and high are where y piles up, in the units of y."
    ),
    Status.MISMATCHED: (
        "y holds a smooth pattern that no signal could give under A. In CT, check the angles (a "
        "half or a full turn, whether its end is included, their order), a fan beam's distances, "
        "the order of y's axes, and that the source did not drift. If the pattern is noise that "
        "neighbours share, pass its variance as noise_var."
    ),
}
_NAMED_REMEDY = " Or use fewer steps, or leave method out: the default is far more robust."
_CUT_SHORT_REMEDY = " But first raise max_iters: the solve used them all."


RUNNING = -1


def first_status(*cases: tuple[Array, Status], default: Array | int = RUNNING) -> Array:
    """The status of the first condition that holds."""
    conditions, codes = zip(*cases, strict=True)
    return jnp.select(conditions, [code.value for code in codes], default).astype(jnp.int32)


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
    are only rough guides where `calibrated` is false, as the Gaussian error model then failed
    or could not be confirmed. `outliers`, shaped like y, marks the entries that were set aside:
    wild ones, and a blur's borders if A has them wrong. `offset` is the baseline of y that
    `fit_offset` found, and else 0. `shift` is how many entries later a smooth y comes than A's
    model of it, if the residual shows that, and else 0.
    """

    x: Array
    status: Array
    num_iters: Array
    noise_var: Array
    mse: Array
    calibrated: Array
    history: History
    outliers: Array = None  # type: ignore[assignment]
    is_named: Array | bool = False  # a method was chosen by name, which changes the remedies
    offset: Array | float = 0.0
    error_shares: Array | float = 1.0  # `error_map` over `mse`
    shift: Array | float = 0.0

    @property
    def error_map(self) -> Array:
        """The predicted |x − truth|² per entry. Its mean is `mse`, and is only as good as that."""
        mse, shares = (
            jnp.expand_dims(values, range(jnp.ndim(values), self.x.ndim))
            for values in (self.mse, self.error_shares)
        )
        return jnp.broadcast_to(jnp.where(shares > 0, mse * shares, 0), self.x.shape)

    @property
    def ok(self) -> Array:
        """Whether the estimate can be trusted."""
        return self.status <= Status.MAX_ITERS.value

    @property
    def message(self) -> str:
        """The status in words, with one line per distinct status of a batch."""
        remedy = _NAMED_REMEDY if np.any(self.is_named) else ""
        remedies = dict.fromkeys((Status.BREAKDOWN, Status.DIVERGED), remedy)
        is_cut_short = np.asarray(self.num_iters) == self.history.mse.shape[-1]
        for status in (Status.UNEXPLAINED, Status.AMBIGUOUS):
            if np.any(is_cut_short & (np.asarray(self.status) == status)):
                remedies[status] = _CUT_SHORT_REMEDY
        if not np.ndim(self.shift):
            remedies[Status.MISALIGNED] = f" sol.shift is {self.shift:.2f}."
        statuses = map(Status, np.unique(np.asarray(self.status)))
        return "\n".join(status.message + remedies.get(status, "") for status in statuses)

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
            "noise_var": "per entry" if np.ndim(self.noise_var) else f"{self.noise_var:.3g}",
            "mse": f"{self.mse:.3g} ({'estimated' if self.calibrated else 'not calibrated'})",
        }
        if self.offset:
            rows["offset"] = f"{self.offset:.4g}"
        if self.shift:
            rows["shift"] = f"{self.shift:.2f} entries of y, against A's model"
        if np.any(self.outliers):
            rows["outliers"] = f"{np.sum(self.outliers)} entries of y were set aside"
        return "Solution\n" + "\n".join(f"  {name:<11}{text}" for name, text in rows.items())

    __repr__ = __str__
