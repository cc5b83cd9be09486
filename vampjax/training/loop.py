"""The training loop, and the checkpoints from which it resumes."""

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
from jax import Array, lax

from vampjax.archive import read_archive, write_archive
from vampjax.denoisers.network import MultiScaleDnCNN, typical_slope
from vampjax.training import convolution
from vampjax.training.batches import Batch, draw, rescaled
from vampjax.training.recipes import Recipe

Params = Any
_CHECKPOINT_EVERY = 250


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


def _critic_loss(batch: Batch, estimate: Array, error: Array, slope: Array) -> Array:
    """Least where each prediction is the mean of its target, however noisy that is.

    By Stein's lemma, the error times the noise's score has the mean of the Jacobian's diagonal.
    """
    errors = lax.stop_gradient(estimate - batch.clean)
    variance = jnp.expand_dims(batch.ratio, range(batch.ratio.ndim, 3)) ** 2
    total, least = jnp.zeros(()), typical_slope(jnp.sqrt(variance)) / 20
    for guess, target in (error / variance, errors**2 / variance), (slope, errors * batch.score):
        # Flat patches count as much as busy ones, but no guess near 0 magnifies its target's noise.
        scale = lax.stop_gradient(guess + jnp.mean(guess, (1, 2), keepdims=True) + least)
        total += jnp.mean((guess - target * jnp.log(guess)) / scale)
    return total


def _resumed(checkpoint: Path, recipe: Recipe, checksum: int) -> tuple[Recipe, dict, list]:
    """The recipe to carry on with, the checkpoint's header, and its arrays."""
    header, arrays = read_archive(checkpoint, "checkpoint", version=2)
    settings, stored_checksum = json.loads(header["run"])
    settings |= {name: tuple(settings[name]) for name in ("widths", "depths", "sigmas")}
    stored = Recipe(**settings)
    if header["version"] == 1:
        # The recipes of that format drew other patches.
        recipe = dataclasses.replace(
            recipe, sigmas=stored.sigmas, patch=stored.patch, batch=stored.batch
        )
    if (stored, stored_checksum) != (recipe, checksum):
        raise ValueError(
            f"{checkpoint} belongs to a run with other images or settings: "
            "repeat that run, or choose another output file"
        )
    return recipe, header, [arrays[str(index)] for index in range(len(arrays))]


def train(
    images: Sequence[np.ndarray],
    recipe: Recipe,
    checkpoint: Path,
    start: Params | None = None,
    report: Callable[[int, float], None] | None = None,
) -> Params:
    """Train one net on grey images in [0, 1], from `start` or from scratch, and return it.

    A run that finds its own `checkpoint` carries on from there. One of format 1 holds a net with
    no critic, and is finished as such. `report(step, loss)` follows the run.
    """
    checksum = zlib.crc32(b"".join(image.tobytes() for image in images))
    header, leaves = {"version": 2, "step": 0}, list[np.ndarray]()
    if checkpoint.exists():
        recipe, header, leaves = _resumed(checkpoint, recipe, checksum)
    net = MultiScaleDnCNN(recipe.widths, recipe.depths, convolution.correlate)
    has_critic = header["version"] > 1
    optimizer, pool = _optimizer(recipe), rescaled(images, recipe.patch)

    sample = draw(pool, recipe, 0)
    init = functools.partial(net.init, with_critic=has_critic, method="outputs")
    fresh = jax.jit(init)(jax.random.key(0), *sample[1:3])
    given = {} if start is None else start["params"]
    start = {"params": {name: given.get(name, new) for name, new in fresh["params"].items()}}
    state = start, optimizer.init(start)
    if leaves:
        state = jax.tree.unflatten(jax.tree.structure(state), leaves)

    @jax.jit
    def update(state: Any, batch: Batch) -> Any:
        def losses(params: Params, batch: Batch) -> tuple[Array, Array]:
            outputs: Any = net.apply(params, *batch[1:3], has_critic, method="outputs")
            loss = jnp.mean(batch.weight * (outputs[0] - batch.clean) ** 2)
            # Small, so that the critic has no say in the clipping of the gradient.
            return loss + (0.05 * _critic_loss(batch, *outputs) if has_critic else 0), loss

        params, moments = state
        # On a CPU, the features of one patch at a time stay in the cache.
        count = recipe.batch if jax.default_backend() == "cpu" else 1
        parts = jax.tree.map(lambda rows: rows.reshape(count, -1, *rows.shape[1:]), batch)

        def add(total: Any, part: Batch) -> tuple[Any, None]:
            found = jax.grad(losses, has_aux=True)(params, part)
            return jax.tree.map(lambda old, new: old + new / count, total, found), None

        gradient, loss = lax.scan(add, jax.tree.map(jnp.zeros_like, (params, 0.0)), parts)[0]
        updates, moments = optimizer.update(gradient, moments, params)
        return (optax.apply_updates(params, updates), moments), loss

    run = json.dumps([dataclasses.asdict(recipe), checksum])
    for step in range(header["step"] + 1, recipe.steps + 1):
        state, loss = update(state, draw(pool, recipe, step))
        if not np.isfinite(loss):
            raise ValueError(f"training diverged at step {step}: lower the learning rate")
        if report is not None:
            report(step, float(loss))
        if step % _CHECKPOINT_EVERY == 0 or step == recipe.steps:
            arrays = {str(index): leaf for index, leaf in enumerate(jax.tree.leaves(state))}
            progress = {"run": run, "step": step}
            write_archive(checkpoint, "checkpoint", header["version"], progress, arrays)
    return state[0]
