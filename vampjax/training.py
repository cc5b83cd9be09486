"""Train or fine-tune the nets behind `dncnn()` on grey images."""

import dataclasses
import functools
import json
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from PIL import Image

from vampjax.archive import read_archive, write_archive
from vampjax.denoisers.network import MultiScaleDnCNN, contrast

Params = Any
_CHECKPOINT_EVERY = 250
_SCALES = (1.0, 1.0, 1.0, 0.8, 0.6, 1.3)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """One net and how to train it. σ is drawn log-uniformly between adjacent `sigmas` (0–255)."""

    widths: tuple[int, ...]
    depths: tuple[int, ...]
    sigmas: tuple[float, ...]
    patch: int
    batch: int
    steps: int
    learning_rate: float = 0.015


RECIPES = {
    "light": Recipe(
        (32, 48, 64, 64), (1, 1, 2, 2), (25, 45, 60, 80, 105, 140, 200, 400, 1600), 88, 6, 26_000
    ),
    "fine": Recipe((48, 64, 96), (2, 2, 2), (0.8, 4, 8, 12, 16, 21, 28, 40, 75), 60, 8, 26_000),
}


def _rescaled(images: Sequence[np.ndarray], patch: int) -> list[tuple[np.ndarray, float]]:
    """Each image at several sizes, centred, with its contrast."""
    pool = []
    for image in images:
        for scale in _SCALES:
            size = (round(image.shape[1] * scale), round(image.shape[0] * scale))
            if min(size) >= patch:
                source = Image.fromarray(image.astype(np.float32))
                resized = np.asarray(source.resize(size, Image.Resampling.LANCZOS))
                pool.append((resized - resized.mean(), float(jax.jit(contrast)(resized, 0.0))))
    if not pool:
        raise ValueError(f"no image is large enough: training needs {patch}×{patch} pixels or more")
    return pool


def _batch(
    pool: Sequence[tuple[np.ndarray, float]], recipe: Recipe, step: int
) -> tuple[np.ndarray, ...]:
    """Clean patches, noisy patches, noise ratios and loss weights. The step is the seed."""
    rng = np.random.default_rng(step)
    quantiles = (np.arange(recipe.batch) + rng.random(recipe.batch)) / recipe.batch
    knots = np.linspace(0, 1, len(recipe.sigmas))
    rows = []
    for sigma in np.exp(np.interp(quantiles, knots, np.log(recipe.sigmas))) / 255:
        image, spread = pool[int(rng.integers(len(pool)))]
        top, left = (rng.integers(side - recipe.patch + 1) for side in image.shape)
        patch = np.rot90(
            image[top : top + recipe.patch, left : left + recipe.patch], int(rng.integers(4))
        )
        patch = patch.T if rng.random() < 0.5 else patch
        # In use the contrast is only an estimate, so the net must not lean on it.
        unit = np.sqrt(spread**2 + sigma**2 / 1000) * np.exp(0.2 * rng.standard_normal())
        noisy = patch + sigma * rng.standard_normal(patch.shape)
        # About one over a good denoiser's MSE, so that every noise level counts alike.
        weight = unit**2 * (1 / sigma**2 + 90 / sigma + 25)
        rows.append((patch / unit, noisy / unit, sigma / unit, weight))
    return tuple(np.asarray(column, np.float32) for column in zip(*rows, strict=True))


def _optimizer(recipe: Recipe) -> optax.GradientTransformation:
    def matrix_axes(kernel: Array) -> optax.contrib.MuonDimensionNumbers | None:
        is_thin = kernel.shape[-1] <= 4 or kernel.size // kernel.shape[-1] <= 16
        last = kernel.ndim - 1
        return None if is_thin else optax.contrib.MuonDimensionNumbers(tuple(range(last)), last)

    def schedule(step: Array) -> Array:
        return jnp.minimum((step + 1) / min(100, recipe.steps), 1 - step / recipe.steps)

    muon = optax.contrib.muon(
        recipe.learning_rate,
        weight_decay=0.02,
        adam_learning_rate=recipe.learning_rate / 10,
        muon_weight_dimension_numbers=functools.partial(jax.tree.map, matrix_axes),
    )
    return optax.chain(optax.clip_by_global_norm(2.0), muon, optax.scale_by_schedule(schedule))


def train(
    images: Sequence[np.ndarray],
    recipe: Recipe,
    checkpoint: Path,
    start: Params | None = None,
    report: Callable[[int, float], None] | None = None,
) -> Params:
    """Train one net on grey images in [0, 1], from `start` or from scratch, and return it.

    A run that finds its own `checkpoint` carries on from there. `report(step, loss)` follows it.
    """
    net, optimizer = MultiScaleDnCNN(recipe.widths, recipe.depths), _optimizer(recipe)
    pool = _rescaled(images, recipe.patch)
    if start is None:
        start = jax.jit(net.init)(jax.random.key(0), *_batch(pool, recipe, 0)[1:3])
    state, done = (start, optimizer.init(start)), 0

    checksum = zlib.crc32(b"".join(image.tobytes() for image in images))
    run = json.dumps([dataclasses.asdict(recipe), checksum])
    if checkpoint.exists():
        header, arrays = read_archive(checkpoint, "checkpoint", version=1)
        if header["run"] != run:
            raise ValueError(
                f"{checkpoint} belongs to a run with other images or settings: "
                "repeat that run, or choose another output file"
            )
        leaves = [arrays[str(index)] for index in range(len(arrays))]
        state, done = jax.tree.unflatten(jax.tree.structure(state), leaves), header["step"]

    @jax.jit
    def update(state: Any, clean: Array, noisy: Array, ratio: Array, weight: Array) -> Any:
        def loss(params: Params) -> Array:
            errors = jnp.asarray(net.apply(params, noisy, ratio)) - clean
            return jnp.mean(weight * jnp.mean(errors**2, axis=(1, 2)))

        params, moments = state
        value, gradient = jax.value_and_grad(loss)(params)
        updates, moments = optimizer.update(gradient, moments, params)
        return (optax.apply_updates(params, updates), moments), value

    for step in range(done + 1, recipe.steps + 1):
        state, loss = update(state, *_batch(pool, recipe, step))
        if not np.isfinite(loss):
            raise ValueError(f"training diverged at step {step}: lower the learning rate")
        if report is not None:
            report(step, float(loss))
        if step % _CHECKPOINT_EVERY == 0 or step == recipe.steps:
            arrays = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(state))}
            write_archive(checkpoint, "checkpoint", 1, {"run": run, "step": step}, arrays)
    return state[0]
