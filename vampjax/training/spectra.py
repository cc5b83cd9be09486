"""Noise that is not what the net is told, so that it learns not to draw such noise as texture."""

import numpy as np

# The shares of patches whose noise partly repeats and, of the rest, runs in long lines.
_REPEATED, _LINED = 0.2, 0.2
# Of the rest again, the shares whose noise is stronger than told, and has a coloured part.
_STRONGER, _COLOURED = 0.04, 0.04
# Below this σ those two fall, or the net would take a photograph's own grain for such noise.
_CLEAR = 30 / 255


def _frequencies(side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.fft.fftfreq(side)] * 2), -1)


def _repeated(rng: np.random.Generator, side: int) -> np.ndarray:
    """As from errors that all blocks of a camera share."""
    repeats, share = rng.integers(3, 5), rng.uniform(0.3, 0.8)
    comb = np.all(np.round(side * _frequencies(side)) % repeats == 0, -1)
    return 1 - share + share * comb / comb.mean()


def _lined(rng: np.random.Generator, side: int) -> np.ndarray:
    """Faint lines of all widths, nearly along an axis."""
    angle = np.pi / 2 * rng.integers(2) + 0.05 * rng.standard_normal()
    along = _frequencies(side) @ [np.cos(angle), np.sin(angle)]
    ridge = np.exp(-((along / rng.uniform(0.005, 0.025)) ** 2) / 2)
    return 0.93 + rng.uniform(0.02, 0.15) * ridge / ridge.mean()


def _coloured(rng: np.random.Generator, side: int) -> np.ndarray:
    """Blotches or streaks. A bump away from frequency 0 would teach it to erase real stripes."""
    angle = rng.uniform(0, np.pi)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    widths = np.exp(rng.uniform(np.log(0.04), np.log(0.2), 2))
    bump = np.exp(-np.sum((_frequencies(side) @ turn / widths) ** 2, -1) / 2)
    return rng.uniform(0.7, 1) + rng.uniform(0.1, 0.6) * bump / bump.mean()


def spectrum(rng: np.random.Generator, side: int, level: float) -> np.ndarray | float:
    """The noise's power at each frequency, against what the net is told."""
    if rng.random() < _REPEATED:
        return _repeated(rng, side)
    if rng.random() < _LINED:
        return _lined(rng, side)
    draw = rng.random() * max(_CLEAR / level, 1) ** 2
    if draw < _STRONGER:
        return float(np.exp(rng.random()))
    return _coloured(rng, side) if draw < _STRONGER + _COLOURED else 1.0
