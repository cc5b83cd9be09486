"""The training loop."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from vampjax.denoisers.network import MultiScaleDnCNN, typical_slope
from vampjax.training import convolution
from vampjax.training.batches import Batch, draw, rescaled
from vampjax.training.checkpoints import Checkpoint
from vampjax.training.recipes import Recipe

Params = Any


def optimizer_for(recipe: Recipe) -> optax.GradientTransformation:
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
    progress = Checkpoint.open(checkpoint, recipe, images)
    recipe, has_critic = progress.recipe, progress.version > 1
    net = MultiScaleDnCNN(recipe.widths, recipe.depths, convolution.correlate)
    optimizer, pool = optimizer_for(recipe), rescaled(images, recipe.patch)

    sample = draw(pool, recipe, 0)
    init = functools.partial(net.init, with_critic=has_critic, method="outputs")
    fresh = jax.jit(init)(jax.random.key(0), *sample[1:3])
    given = {} if start is None else start["params"]
    start = {"params": {name: given.get(name, new) for name, new in fresh["params"].items()}}
    state = progress.restored((start, optimizer.init(start)))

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

    for step in range(progress.step + 1, recipe.steps + 1):
        state, loss = update(state, draw(pool, recipe, step))
        if not np.isfinite(loss):
            raise ValueError(f"training diverged at step {step}: lower the learning rate")
        if report is not None:
            report(step, float(loss))
        progress.keep(step, state)
    return state[0]
