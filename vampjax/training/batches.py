"""Patches to train on, whose noise is at times uneven, or not what the net is told."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from PIL import Image

from vampjax.denoisers.network import by_cell, contrast
from vampjax.training.recipes import Recipe
from vampjax.training.spectra import spectrum

_SCALES = (1.0, 1.0, 1.0, 0.8, 0.6, 1.3)
# Every so many steps, the noise level is a map.
_MAP_EVERY = 5
# The share of clean patches that get a sensor's grain, which JPEG has smoothed out of most images.
_GRAINY, _MOST_GRAIN = 0.3, 4 / 255

Pool = Sequence[tuple[np.ndarray, float]]


class Batch(NamedTuple):
    """In units of each image's contrast."""

    clean: np.ndarray
    noisy: np.ndarray
    ratio: np.ndarray  # the noise's standard deviation as told: per patch, or per pixel
    weight: np.ndarray  # of the squared error, per pixel
    score: np.ndarray  # the noise times the inverse of its covariance


def rescaled(images: Sequence[np.ndarray], patch: int, scales: Sequence[float] = _SCALES) -> Pool:
    """Each image at several sizes, centred, with its contrast."""
    pool = []
    for image in images:
        for scale in scales:
            size = (round(image.shape[1] * scale), round(image.shape[0] * scale))
            if min(size) >= patch:
                source = Image.fromarray(image.astype(np.float32))
                resized = np.asarray(source.resize(size, Image.Resampling.LANCZOS))
                pool.append((resized - resized.mean(), float(jax.jit(contrast)(resized, 0.0))))
    if not pool:
        raise ValueError(f"no image is large enough: training needs {patch}×{patch} pixels or more")
    return pool


def _unevenness(rng: np.random.Generator, patch: np.ndarray) -> np.ndarray:
    """Factors on σ. As in a solve by blocks, they may be larger where the patch is busy."""
    side = len(patch)
    if rng.random() < 0.15:
        knots = Image.fromarray(rng.standard_normal((3, 3)).astype(np.float32))
        return np.exp(0.6 * np.asarray(knots.resize((side, side), Image.Resampling.BICUBIC)))
    block = rng.integers(min(12, side // 2), min(48, side))
    rows, columns = ((np.arange(side) + rng.integers(block)) // block for _ in range(2))
    labels = (rows[:, None] * (columns[-1] + 1) + columns).ravel()
    slopes = np.hypot(*np.gradient(patch)).ravel() ** 2
    activity = np.log(np.bincount(labels, slopes) / np.bincount(labels) + 1e-5) / 2
    logs = rng.uniform(0, 1.4) * (activity - activity.mean())
    logs += rng.random() * rng.standard_normal(len(logs))
    return np.exp(np.clip(logs, -2.5, 2.5))[labels].reshape(side, side)


def _filtered(white: np.ndarray, gains: np.ndarray | float) -> np.ndarray:
    return np.fft.ifft2(np.fft.fft2(white) * gains).real if np.ndim(gains) else white * gains


def draw(pool: Pool, recipe: Recipe, step: int, with_maps: bool = True) -> Batch:
    """The step is the seed."""
    rng, side = np.random.default_rng(step), recipe.patch
    is_map = with_maps and step % _MAP_EVERY == 0
    quantiles = (np.arange(recipe.batch) + rng.random(recipe.batch)) / recipe.batch
    knots = np.linspace(0, 1, len(recipe.sigmas))
    rows = []
    for level in np.exp(np.interp(quantiles, knots, np.log(recipe.sigmas))) / 255:
        image, spread = pool[int(rng.integers(len(pool)))]
        top, left = (rng.integers(length - side + 1) for length in image.shape)
        patch = np.rot90(image[top : top + side, left : left + side], int(rng.integers(4)))
        patch = patch.T if rng.random() < 0.5 else patch
        if rng.random() < _GRAINY:
            patch = patch + _MOST_GRAIN * rng.random() * rng.standard_normal(patch.shape)
        # In use the contrast is only an estimate, so the net must not lean on it.
        unit = np.sqrt(spread**2 + level**2 / 1000) * np.exp(0.2 * rng.standard_normal())
        sigma = level * _unevenness(rng, patch) if is_map else level
        white, power = rng.standard_normal(patch.shape), spectrum(rng, side, level)
        noisy = patch + sigma * _filtered(white, power**0.5)
        told = np.asarray(jax.jit(by_cell)(sigma[None]))[0] if is_map else sigma
        served = np.maximum(told, recipe.sigmas[0] / 255)
        # About one over a good denoiser's MSE, so that every noise level counts alike.
        weight = unit**2 * (1 / served**2 + 90 / served + 25) / np.mean(power) ** 2
        score = _filtered(white, power**-0.5) * unit / sigma
        rows.append((patch / unit, noisy / unit, told / unit, weight + 0 * patch, score))
    return Batch(*(np.asarray(column, np.float32) for column in zip(*rows, strict=True)))
