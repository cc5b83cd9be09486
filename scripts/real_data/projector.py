"""CT system matrices by Joseph's method, in ASTRA's orientation and in units of one pixel."""

import numpy as np
import scipy.sparse


def _along_rays(side: int, points: np.ndarray, directions: np.ndarray) -> scipy.sparse.csr_array:
    """One row per ray, which passes through a point in a direction, both given as x + iy."""
    # Rows run downwards. Each ray steps along its longer axis and interpolates along the other.
    points, directions = points.ravel().conj()[:, None], directions.ravel().conj()[:, None]
    is_steep = np.abs(directions.imag) > np.abs(directions.real)
    points, directions = (np.where(is_steep, 1j * v.conj(), v) for v in (points, directions))
    centre, steps, slope = (side - 1) / 2, np.arange(side), directions.imag / directions.real
    position = points.imag + slope * (steps - centre - points.real) + centre
    across = np.floor(position).astype(int) + np.arange(2)[:, None, None]
    weights = (1 - np.abs(position - across)) * np.hypot(1, slope)
    pixels = np.where(is_steep, steps * side + across, across * side + steps)
    rays = np.broadcast_to(np.arange(len(points))[:, None], pixels.shape)
    inside = (across >= 0) & (across < side)
    entries = weights[inside].astype(np.float32), (rays[inside], pixels[inside])
    return scipy.sparse.csr_array(entries, (len(points), side**2))


def parallel_beam(side: int, angles: np.ndarray, bins: int) -> scipy.sparse.csr_array:
    turns, offsets = np.exp(1j * angles)[:, None], np.arange(bins) - (bins - 1) / 2
    return _along_rays(side, turns * offsets, 1j * turns * np.ones(bins))


def fan_beam(
    side: int, angles: np.ndarray, bins: int, pitch: float, to_centre: float, to_detector: float
) -> scipy.sparse.csr_array:
    """A flat detector. Both distances are from the source."""
    turns, offsets = np.exp(1j * angles)[:, None], pitch * (np.arange(bins) - (bins - 1) / 2)
    sources = -1j * to_centre * turns * np.ones(bins)
    return _along_rays(side, sources, turns * (offsets + 1j * to_detector))
