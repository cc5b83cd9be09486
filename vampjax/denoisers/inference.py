"""Run a trained `MultiScaleDnCNN`, through the C++ kernels where they can be used."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.denoisers import network
from vampjax.denoisers.fitted import refitting
from vampjax.denoisers.network import MultiScaleDnCNN
from vampjax.native import layers
from vampjax.native.twin import either


def _weights(layer: Any) -> tuple[Array, Array]:
    return layer["kernel"], layer["bias"]


@jax.jit  # so that blocks of one shape are traced once
def _block(params: Any, features: Array, level: Array) -> Array:
    gain, bias = (layers.dense(level, *_weights(params[name])) for name in ("gain", "bias"))
    kernels = params["first"]["kernel"], params["second"]["kernel"]
    return layers.gated_block(features, *kernels, gain, bias)


def _critic(params: Any, features: Array, coarse: Array, level: Array) -> Array:
    energies = jnp.abs(layers.dense(features, *_weights(params["read"])))
    (kernel, bias), split = _weights(params["mix"]), 4 * energies.shape[-1]
    hidden = layers.shrink(energies, kernel[:split], bias)
    hidden += layers.dense(coarse, kernel[split:], jnp.zeros_like(bias))
    hidden += layers.dense(level, *_weights(params["Dense_0"]))
    hidden = jax.nn.silu(_block(params["block"], hidden, level))
    logs = layers.dense(hidden, *_weights(params["out"]))
    return network.unfold(logs[None], features[None])


def _native(image: Array, ratio: Array, *rest: Any) -> list[Array]:
    """`MultiScaleDnCNN.outputs`, layer for layer."""
    *leaves, structure, net, with_critic = rest
    params, depths = structure.unflatten(leaves)["params"], net.depths
    images, ratio = network.with_channel(image[None], ratio[None])
    kernel, bias = _weights(params["level"])
    levels = network.conditions(ratio, len(depths), lambda logs: logs @ kernel + bias)

    def blocks(features: Array, name: str, scale: int) -> Array:
        for index in range(depths[scale]):
            features = _block(params[f"{name}{scale}_{index}"], features, levels[scale][0])
        return features

    features = layers.correlate(network.first_features(images, ratio)[0], *_weights(params["head"]))
    features, skips = blocks(features, "down", 0), []
    for scale in range(1, len(depths)):
        skips.append(features)
        features = layers.shrink(features, *_weights(params[f"shrink{scale}"]))
        features = blocks(features, "down", scale)
    for scale, skip in reversed(list(enumerate(skips))):
        coarse, features = features, layers.grow(features, *_weights(params[f"grow{scale}"]), skip)
        features = blocks(features, "up", scale)
    tail = layers.correlate(features, *_weights(params["tail"]))
    outputs = [network.estimate_from(tail[None], images, ratio)]
    if with_critic:
        logs = _critic(params["critic"], features, coarse, levels[1][0])
        outputs += network.error_and_slope(logs, images, ratio)
    return [output[0] for output in outputs]


def _plain(image: Array, ratio: Array, *rest: Any) -> list[Array]:
    *leaves, structure, net, with_critic = rest
    batch = image[None], ratio[None], with_critic
    outputs = net.apply(structure.unflatten(leaves), *batch, method="outputs")
    return [output[0] for output in outputs]


def apply_net(
    net: MultiScaleDnCNN, params: Any, image: Array, ratio: Array, with_critic: bool
) -> list[Array]:
    """`net.outputs` for one image, with these `params`."""
    leaves, structure = jax.tree.flatten(params)
    is_suited = len(net.widths) > 1 and not any(width % layers.PANEL for width in net.widths)
    # Else a derivative is coming, for which the convolutions were given a form of their own.
    is_suited &= net.form is network.correlate and not refitting.value
    native = _native if is_suited else None
    return either(_plain, native, (image, ratio, *leaves), structure, net, with_critic)
