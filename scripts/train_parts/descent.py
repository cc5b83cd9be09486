"""Train a net for the error at which the second stage comes to rest with it.

Each step advances one chain of each kind by a round, and differentiates through that round. Near
its end a chain's rounds are all alike, so the derivative by the last round's start stands in for
what later rounds would pass back. That reaches the slow directions, which no row sees.
"""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from train_parts import chains
from train_parts.instruments import KINDS

from vampjax.default.readings import ROUND
from vampjax.denoisers.network import MultiScaleDnCNN
from vampjax.training import Recipe, convolution
from vampjax.training.batches import Batch, Pool, draw, rescaled
from vampjax.training.checkpoints import Checkpoint
from vampjax.training.loop import Params, optimizer_for

_SCALES = (1.0, 1.0, 0.8, 0.6, 0.45, 1.3)
# Chains of each kind that take turns, so that the net does not learn one scan by heart.
_SLOTS = 16
# The share of the derivative that a round hands on. Below 1, it stays bounded.
_CARRIED = 0.7
# The weight of plain denoising, which keeps the net of use outside a solve.
_PLAIN = 0.2


class Chain(NamedTuple):
    scan: chains.Scan
    state: chains.State
    pull: tuple[Array, Array]  # the derivative by the estimate and the dual, a round ago
    rounds: Array  # that are left


def _fresh(kind: str, pool: Pool, rng: np.random.Generator) -> Chain:
    scan, state = chains.start(kind, pool, rng)
    # A few go on for long, so that an artefact which grows slowly has time to show.
    finishing = rng.integers(3, 8) if rng.random() < 0.9 else 14
    rounds = jnp.int32(scan.searching // ROUND + finishing)
    return Chain(scan, state, (0 * state.point.dual,) * 2, rounds)


def _loss(
    net: chains.Net, starts: list[tuple[Array, Array]], row: list[Chain], batch: Batch
) -> tuple[Array, tuple[list[chains.State], Array]]:
    states = [
        chain.state._replace(point=chain.state.point._replace(estimate=estimate, dual=dual))
        for chain, (estimate, dual) in zip(row, starts, strict=True)
    ]
    states, errors = chains.advance(net, [chain.scan for chain in row], states)
    # An estimate that is still far from rest would teach the net to overshoot.
    ages, searching = jnp.array([(c.state.age, c.scan.searching) for c in row]).T
    weights = jnp.select([ages < 2 * ROUND, ages < searching], [0.15, 0.4], 1.0)
    now = jnp.mean(weights * jnp.average(errors, 0, jnp.arange(1, ROUND + 1)))
    later = sum(
        state.point.estimate @ chain.pull[0] + state.point.dual @ chain.pull[1]
        for state, chain in zip(states, row, strict=True)
    )
    plain = jnp.mean(batch.weight * (net(batch.noisy, batch.ratio) - batch.clean) ** 2)
    return (1 - _CARRIED / 2) * now + _CARRIED * later + _PLAIN * plain, (states, errors[-1])


def train(
    images: Sequence[np.ndarray],
    recipe: Recipe,
    checkpoint: Path,
    start: Params,
    report: Callable[[int, float], None],
    kinds: Sequence[str] = tuple(KINDS),
) -> Params:
    """As `vampjax.training.train`. A run that resumes begins new chains."""
    progress, optimizer = Checkpoint.open(checkpoint, recipe, images), optimizer_for(recipe)
    module = MultiScaleDnCNN(recipe.widths, recipe.depths, convolution.correlate)
    pool, rng = rescaled(images, recipe.patch, _SCALES), np.random.default_rng(progress.step)
    state = progress.restored((start, optimizer.init(start)))

    def loss(params: Params, *arguments: Any) -> Any:
        def net(images: Array, ratios: Array) -> Array:
            # On a CPU, the features of one patch at a time stay in the cache.
            apart = images[:, None], ratios[:, None]
            return lax.map(lambda patch: module.apply(params, *patch)[0], apart)

        return _loss(net, *arguments)

    @jax.jit
    def update(state: Any, row: list[Chain], batch: Batch) -> tuple[Any, list[Chain], Array]:
        params, moments = state
        starts = [(c.state.point.estimate, c.state.point.dual) for c in row]
        found = jax.grad(loss, (0, 1), has_aux=True)(params, starts, row, batch)
        (gradient, pulls), (states, errors) = found
        updates, moments = optimizer.update(gradient, moments, params)
        row = [
            Chain(c.scan, s, p, c.rounds - 1) for c, s, p in zip(row, states, pulls, strict=True)
        ]
        return (optax.apply_updates(params, updates), moments), row, errors

    slots: dict[int, list[Chain | None]] = {}
    for step in range(progress.step + 1, recipe.steps + 1):
        kept = slots.get(step % _SLOTS, [None] * len(kinds))
        row = [chain or _fresh(kind, pool, rng) for chain, kind in zip(kept, kinds, strict=True)]
        state, row, errors = update(state, row, draw(pool, recipe, step, with_maps=False))
        if not np.isfinite(errors).all():
            raise ValueError(f"training diverged at step {step}: lower the learning rate")
        # A chain that is lost has nothing more to teach.
        is_kept = (np.asarray(errors) < 1) & [chain.rounds > 0 for chain in row]
        slots[step % _SLOTS] = [c if keep else None for c, keep in zip(row, is_kept, strict=True)]
        report(step, float(np.mean(errors)))
        progress.keep(step, state)
    return state[0]
