"""Patches of photographs, some of them made to look like what a scanner sees."""

import numpy as np
from scipy.ndimage import gaussian_filter
from train_parts.instruments import POSITIONS, SHAPE, SIDE, Rng, log_uniform

from vampjax.training.batches import Pool


def _smooth_field(rng: Rng) -> np.ndarray:
    """A random quadratic of about unit size."""
    u, v = np.moveaxis(POSITIONS, -1, 0)
    return np.stack([u, v, u * v, u**2, v**2], -1) @ rng.uniform(-1, 1, 5)


def _of_materials(rng: Rng, patch: np.ndarray) -> np.ndarray:
    """A few flat regions with soft edges, whose outlines are the patch's contours."""
    field = gaussian_filter(patch, log_uniform(rng, 2, 7))
    steps = np.quantile(field, np.sort(rng.uniform(0.15, 0.9, rng.integers(1, 4))))
    # Outlines drawn on a finer grid have no stairs.
    fine = gaussian_filter(np.kron(field, np.ones((3, 3))), 2)
    drawn = rng.permutation([0, *rng.uniform(0.2, 1, len(steps))])[np.digitize(fine, steps)]
    drawn *= 1 + log_uniform(rng, 0.02, 0.5) * np.kron(patch - field, np.ones((3, 3)))
    return gaussian_filter(drawn, 3 * rng.uniform(0.35, 1.1))[1::3, 1::3]


def scene(rng: Rng, pool: Pool, is_complex: bool, is_solid: bool) -> tuple[np.ndarray, float]:
    """A patch, and the contrast of the picture around it. Solids are more often of materials."""
    image, spread = pool[rng.integers(len(pool))]
    top, left = (rng.integers(side - SIDE + 1) for side in image.shape)
    x = np.rot90(image[top : top + SIDE, left : left + SIDE], rng.integers(4)) - image.min()
    if rng.random() < (0.4 if is_solid else 0.08):
        x = _of_materials(rng, x)
        spread = x.std() * rng.uniform(0.8, 1.3) + 0.02
    elif rng.random() < 0.25:
        field = _smooth_field(rng)
        x = x * np.clip((field - np.quantile(field, rng.uniform(0.1, 0.6))) * 25, 0, 1)
        x = gaussian_filter(x, rng.uniform(0, 0.8))
        spread = max(spread, x.std())
    grain = (rng.random() < 0.35) * 5 / 255 * rng.random() * rng.standard_normal((2, *SHAPE))
    if not is_complex:
        return (x + grain[0]).astype("f4"), spread
    phase = rng.uniform(0, 2 * np.pi) + rng.uniform(0, 1.2) * _smooth_field(rng)
    return (x * np.exp(1j * phase) + grain[0] + 1j * grain[1]).astype("c8"), spread
