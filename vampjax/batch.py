"""Spread a batch of problems over devices and processes."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def distribute(
    function: Callable[..., Any], devices: Sequence[jax.Device] | None = None
) -> Callable[..., Any]:
    """Like `jax.vmap(function)`, with the batch split over `devices`, by default all of them.

    Every argument carries the batch along its first axis, which may have any length. After
    `jax.distributed.initialize`, each process passes the same arguments and gets the whole result.
    """
    mesh = Mesh(list(jax.devices() if devices is None else devices), ("batch",))
    split = PartitionSpec("batch")
    # Each device runs its own loops, so none waits for another's slowest problem at every step.
    sharded = jax.shard_map(
        jax.vmap(function), mesh=mesh, in_specs=split, out_specs=split, check_vma=False
    )
    everywhere = NamedSharding(mesh, PartitionSpec())

    @jax.jit(out_shardings=everywhere)
    def distributed(*arguments: Any) -> Any:
        lengths = {jnp.shape(leaf)[:1] for leaf in jax.tree.leaves(arguments)}
        if len(lengths) != 1 or lengths & {(), (0,)}:
            raise ValueError(
                "every argument must have the batch along its first axis, all of one length; "
                "close over what the problems share"
            )
        ((length,),) = lengths
        repeated = jnp.arange(length + -length % mesh.size) % length
        results = sharded(*jax.tree.map(lambda leaf: leaf[repeated], arguments))
        return jax.tree.map(lambda leaf: leaf[:length], results)

    return distributed
