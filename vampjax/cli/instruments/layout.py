"""Notice a wrong `--shape` or `--order` before the solve.

Most of a picture lies in its lowest frequencies, but only if its pixels are laid out rightly. So
fit y with a few smooth patterns in each layout, and compare what is left unexplained.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse

# Patterns per side of the picture, at most.
_FREQUENCIES = 12
# With fewer rows than this, one fit beats another by chance.
_ROWS_PER_PATTERN, _MIN_ROWS = 4, 64
_MAX_ROWS = 4096
_MAX_CHANNELS = 4
# The given layout must leave this much more of y unexplained, and by so many standard deviations.
_CLEAR_RATIO, _CLEAR_DEVIATIONS = 1.25, 4
# Misfits below this share of y's energy are rounding.
_ROUNDING = 1e-9


class Layout(NamedTuple):
    shape: tuple[int, ...]
    order: Literal["C", "F"]

    def options_from(self, other: "Layout") -> str:
        options = [f"--shape {' '.join(map(str, self.shape))}"] * (self.shape != other.shape)
        return " ".join(options + [f"--order {self.order}"] * (self.order != other.order))


def _cosines(side: int, count: int) -> np.ndarray:
    angles = np.pi * np.outer(np.arange(side) + 0.5, np.arange(min(count, side))) / side
    return np.cos(angles, dtype=np.float32)


def _smooth_responses(matrix: Any, layout: Layout, frequencies: int) -> np.ndarray:
    """What `matrix` measures of each smooth pattern, with one column per pattern."""
    height, width, channels = (*layout.shape, 1)[:3]
    down, across = _cosines(height, frequencies), _cosines(width, frequencies)
    responses = []
    for column in down.T:
        patterns = np.einsum("h,wk,cd->hwckd", column, across, np.eye(channels, dtype=np.float32))
        responses.append(matrix @ patterns.reshape(matrix.shape[1], -1, order=layout.order))
    return np.hstack(responses)


def _misfit(matrix: Any, y: np.ndarray, layout: Layout, frequencies: int) -> float:
    responses = _smooth_responses(matrix, layout, frequencies)
    # The last column absorbs a baseline.
    responses = np.column_stack([responses / (np.abs(responses).max() or 1), np.ones(len(y))])
    y = y.astype(np.result_type(y, float))
    residual = y - responses @ np.linalg.lstsq(responses, y)[0]
    return float(np.linalg.norm(residual) / (np.linalg.norm(y) or 1)) ** 2 + _ROUNDING


def layout_hint(matrix: Any, y: np.ndarray, given: Layout) -> str | None:
    """Advice, if swapped sides or the other order would give a far more plausible picture."""
    channels = math.prod(given.shape[2:])
    if len(given.shape) not in (2, 3) or channels > _MAX_CHANNELS or y.size < _MIN_ROWS * channels:
        return None
    rows = np.sort(np.random.default_rng(0).permutation(y.size)[:_MAX_ROWS])
    if y.size > _MAX_ROWS:
        matrix = (matrix.tocsr() if scipy.sparse.issparse(matrix) else matrix)[rows]
    frequencies = min(_FREQUENCIES, math.isqrt(len(rows) // (_ROWS_PER_PATTERN * channels)))
    swapped = (given.shape[1], given.shape[0], *given.shape[2:])
    misfits = {
        layout: _misfit(matrix, y.ravel(layout.order)[rows], layout, frequencies)
        for shape in dict.fromkeys((given.shape, swapped))
        for layout in (Layout(shape, "C"), Layout(shape, "F"))
    }
    best = min(misfits.values())
    # Two fits of k patterns to m rows of noise differ by about 2√k/(m − k).
    patterns = frequencies**2 * channels
    chance = 2 * math.sqrt(patterns) / (len(rows) - patterns)
    if misfits[given] < best * max(_CLEAR_RATIO, 1 + _CLEAR_DEVIATIONS * chance):
        return None
    # A layout and its transpose fit alike.
    better = [layout.options_from(given) for layout, fit in misfits.items() if fit < 1.01 * best]
    return f"check the layout: y fits a far smoother picture with {' or with '.join(better)}"
