"""The bundled denoiser's network: a small noise-conditioned, multi-scale DnCNN."""

import functools
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from vampjax.denoisers.fitted import refitting

_CONTRAST_BLOCK = 8
# The noise-to-contrast ratios met in training. Outside them the conditioning is held.
_RATIO_RANGE = (0.015, 40.0)


def contrast(noisy: Array, variance: Array | float) -> Array:
    """Estimate the standard deviation of the clean image under `noisy`.

    Block means carry little noise, so they still see the image when σ is far above it.
    """
    rows, columns = (min(_CONTRAST_BLOCK, side) for side in noisy.shape)
    height, width = noisy.shape[0] // rows, noisy.shape[1] // columns
    blocks = noisy[: height * rows, : width * columns].reshape(height, rows, width, columns)
    coarse = jnp.var(blocks.mean((1, 3))) - variance / (rows * columns)
    textured = 0.5 * (jnp.var(noisy) - 1.5 * variance)
    return jnp.sqrt(jnp.maximum(jnp.maximum(coarse, textured), 0) + variance / 1000)


def _fold(features: Array) -> Array:
    """Move each 2×2 block into the channels, repeating the edge of an odd side."""
    odd = [(0, 0), (0, features.shape[1] % 2), (0, features.shape[2] % 2), (0, 0)]
    features = jnp.pad(features, odd, mode="edge")
    batch, height, width, channels = features.shape
    blocks = features.reshape(batch, height // 2, 2, width // 2, 2, channels)
    return blocks.swapaxes(2, 3).reshape(batch, height // 2, width // 2, 4 * channels)


def _unfold(features: Array, like: Array) -> Array:
    """Undo `_fold`, cropping to the height and width of `like`."""
    batch, height, width, channels = features.shape
    blocks = features.reshape(batch, height, width, 2, 2, channels // 4).swapaxes(2, 3)
    return blocks.reshape(batch, 2 * height, 2 * width, -1)[:, : like.shape[1], : like.shape[2]]


def _saturate(values: Array) -> Array:
    return values * lax.rsqrt(1 + values**2)


def _detail(images: Array) -> Array:
    """Each pixel less the mean of its four neighbours."""
    p = jnp.pad(images, [(0, 0), (1, 1), (1, 1), (0, 0)], mode="edge")
    return images - (p[:, 2:, 1:-1] + p[:, :-2, 1:-1] + p[:, 1:-1, 2:] + p[:, 1:-1, :-2]) / 4


def correlate(features: Array, kernel: Array, *_: Any, **__: Any) -> Array:
    """A 3×3 convolution that keeps the size, in the forms that XLA runs fastest on a CPU."""
    height, width, channels = *features.shape[1:3], kernel.shape[-1]
    # Inside a loop, XLA runs the transpose of a convolution as plain loops, ten times slower.
    if channels > 4 and not refitting.value:
        # A small convolution gets one core only, unless its output is larger than its input.
        padding, layout = ((2, 2), (1, 1)), ("NHWC", "HWIO", "NHWC")
        taller = lax.conv_general_dilated(features, kernel, (1, 1), padding, None, None, layout)
        return taller[:, 1:-1]
    # For so few outputs, shifting the products moves less memory than shifting the inputs.
    taps = features @ jnp.moveaxis(kernel, 2, 0).reshape(-1, 9 * channels)
    taps = jnp.pad(taps, [(0, 0), (1, 1), (1, 1), (0, 0)])
    taps = taps.reshape(*taps.shape[:3], 3, 3, channels)
    shifted = (taps[:, i : i + height, j : j + width, i, j] for i in range(3) for j in range(3))
    return functools.reduce(jnp.add, shifted)


_Conv = functools.partial(nn.Conv, kernel_size=(3, 3), conv_general_dilated=correlate)


class GatedBlock(nn.Module):
    """A residual block in which half the channels gate the other half."""

    @nn.compact
    def __call__(self, features: Array, level: Array) -> Array:
        channels, zeros = features.shape[-1], nn.initializers.zeros
        gain = 1 + nn.Dense(channels, kernel_init=zeros, name="gain")(level)
        bias = nn.Dense(channels, kernel_init=zeros, name="bias")(level)
        hidden = _Conv(channels, use_bias=False, name="first")(features) * gain + bias
        value, gate = jnp.split(hidden, 2, axis=-1)
        second = _Conv(channels, use_bias=False, kernel_init=zeros, name="second")
        return features + second(value * _saturate(gate))


class MultiScaleDnCNN(nn.Module):
    """Denoise a batch of centred images of unit contrast, given their noise levels `ratio`.

    Level ℓ works at resolution 2^-(ℓ+1) with `widths[ℓ]` channels, and has `depths[ℓ]` blocks
    on the way down and as many on the way up. The net learns what a scalar Wiener filter misses.
    """

    widths: tuple[int, ...]
    depths: tuple[int, ...]

    @nn.compact
    def __call__(self, images: Array, ratio: Array) -> Array:
        images, ratio = images[..., None], ratio[:, None, None, None]
        held = jnp.clip(ratio, *_RATIO_RANGE)
        level = jnp.concatenate([jnp.log(held) / 2, _saturate(held)], axis=-1)
        level = nn.silu(nn.Dense(16, name="level")(level))

        def blocks(features: Array, name: str, scale: int) -> Array:
            for index in range(self.depths[scale]):
                features = GatedBlock(name=f"{name}{scale}_{index}")(features, level)
            return features

        shrink = lax.rsqrt(1 + ratio**2)
        # The detail channel shows faint noise at unit size, which the net would have to amplify.
        inputs = jnp.concatenate(
            [images * shrink, 4 * _saturate(_detail(images) / (4 * ratio))], -1
        )
        features = blocks(_Conv(self.widths[0], name="head")(_fold(inputs)), "down", 0)
        skips = []
        for scale in range(1, len(self.widths)):
            skips.append(features)
            features = nn.Dense(self.widths[scale], name=f"shrink{scale}")(_fold(features))
            features = blocks(features, "down", scale)
        for scale, skip in reversed(list(enumerate(skips))):
            grown = nn.Dense(4 * self.widths[scale], name=f"grow{scale}")(features)
            features = blocks(skip + _unfold(grown, skip), "up", scale)
        tail = _Conv(4, kernel_init=nn.initializers.zeros, name="tail")(features)
        return (images * shrink**2 + _unfold(tail, images) * ratio * shrink)[..., 0]
