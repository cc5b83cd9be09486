"""Figures of solutions, for notebooks and the command line."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from vampjax import Solution, StateEvolution


def _decibels(values: Any) -> np.ndarray:
    return 10 * np.log10(np.maximum(np.asarray(values, np.float64), 1e-30))


def _visible(signal: Any) -> np.ndarray:
    """Magnitudes of a complex signal, and the middle slice of a volume."""
    signal = np.abs(signal) if np.iscomplexobj(signal) else np.asarray(signal)
    while signal.ndim > 2 and signal.shape[2:] != (3,):
        signal = signal[..., signal.shape[-1] // 2]
    return signal


def plot_history(
    runs: Solution | StateEvolution | Mapping[str, Solution | StateEvolution],
    ax: Axes | None = None,
) -> Axes:
    """Draw the error per iteration of solutions and, dashed, of predictions.

    A solve without `truth` shows its own estimate. A batch shows its mean and its range.
    """
    ax = plt.subplots(figsize=(6, 4), layout="constrained")[1] if ax is None else ax
    for label, run in runs.items() if isinstance(runs, Mapping) else [("", runs)]:
        if isinstance(run, StateEvolution):
            errors = np.asarray(run.nmse)
        elif run.history.nmse is None:
            energy = np.abs(np.asarray(run.x)).reshape(*np.shape(run.status), -1) ** 2
            errors = np.asarray(run.history.mse) / np.maximum(energy.mean(-1, keepdims=True), 1e-37)
            label = f"{label} (estimated)".strip()
        else:
            errors = np.asarray(run.history.nmse)
        errors = errors.reshape(-1, errors.shape[-1])
        is_prediction = isinstance(run, StateEvolution)
        errors = errors[:, : np.max(run.num_iters)] if isinstance(run, Solution) else errors
        iterations = np.arange(1, errors.shape[1] + 1)
        style = "--" if is_prediction else ".-"
        (line,) = ax.plot(iterations, _decibels(errors.mean(0)), style, label=label)
        if len(errors) > 1:
            low, high = _decibels(errors.min(0)), _decibels(errors.max(0))
            ax.fill_between(iterations, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="iteration", ylabel="NMSE (dB)")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.grid(alpha=0.3)
    if ax.get_legend_handles_labels()[1]:
        ax.legend()
    return ax


def plot_error_map(solution: Solution, ax: Axes | None = None) -> Axes:
    """Draw the root of `solution.error_map`, in the units of the signal."""
    ax = plt.subplots(figsize=(5, 4), layout="constrained")[1] if ax is None else ax
    errors = _visible(solution.error_map)
    errors = np.sqrt(errors.mean(-1) if errors.ndim == 3 else errors)
    if errors.ndim == 1:
        ax.plot(errors, linewidth=0.8)
        ax.set_ylim(bottom=0)
    else:
        ax.figure.colorbar(ax.imshow(errors, cmap="magma", vmin=0), ax=ax, shrink=0.7)
        ax.set_axis_off()
    ax.set_title("predicted error")
    return ax


def plot_signals(
    signals: Mapping[str, Any], history: Solution | None = None, *, errors: Solution | None = None
) -> Figure:
    """Show titled signals side by side on the first one's scale.

    Then come the error map of the solution `errors`, and the convergence of the solution `history`.
    """
    count = len(signals) + (errors is not None) + (history is not None)
    figure, (axes,) = plt.subplots(
        1, count, figsize=(3.7 * count, 4), layout="constrained", squeeze=False
    )
    first = _visible(next(iter(signals.values())))
    low, span = first.min(), np.ptp(first) or 1
    for ax, (title, signal) in zip(axes, signals.items(), strict=False):
        values = _visible(signal)
        ax.set_title(title)
        if values.ndim == 1:
            ax.plot(values, linewidth=0.8)
            ax.set_ylim(low - 0.1 * span, low + 1.1 * span)
        else:
            ax.imshow(np.clip((values - low) / span, 0, 1), cmap="gray", vmin=0, vmax=1)
            ax.set_axis_off()
    if errors is not None:
        plot_error_map(errors, axes[len(signals)])
    if history is not None:
        plot_history(history, axes[-1]).set_title("convergence")
    return figure
