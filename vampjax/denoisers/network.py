"""The bundled denoiser's network: a small noise-conditioned, multi-scale DnCNN."""

import functools
from collections.abc import Callable
from typing import Any

import flax.linen as nn
import jax.numpy as jnp
from jax import Array, lax

from vampjax.denoisers.fitted import refitting

_CONTRAST_BLOCK = 8
_CRITIC_WIDTH = 32
# The noise-to-contrast ratios met in training. Outside them the conditioning is held.
_RATIO_RANGE = (0.015, 40.0)


def contrast(noisy: Array, variance: Array | float) -> Array:
    """Estimate the standard deviation of the clean image under `noisy`.

    Block means carry little noise, so they still see the image when σ is far above it.
    """
    variance = jnp.mean(variance)
    rows, columns = (min(_CONTRAST_BLOCK, side) for side in noisy.shape)
    height, width = noisy.shape[0] // rows, noisy.shape[1] // columns
    blocks = noisy[: height * rows, : width * columns].reshape(height, rows, width, columns)
    coarse = jnp.var(blocks.mean((1, 3))) - variance / (rows * columns)
    textured = 0.5 * (jnp.var(noisy) - 1.5 * variance)
    return jnp.sqrt(jnp.maximum(jnp.maximum(coarse, textured), 0) + variance / 1000)


def fold(features: Array) -> Array:
    """Move each 2×2 block into the channels, repeating the edge of an odd side."""
    odd = [(0, 0), (0, features.shape[1] % 2), (0, features.shape[2] % 2), (0, 0)]
    features = jnp.pad(features, odd, mode="edge")
    batch, height, width, channels = features.shape
    blocks = features.reshape(batch, height // 2, 2, width // 2, 2, channels)
    return blocks.swapaxes(2, 3).reshape(batch, height // 2, width // 2, 4 * channels)


def unfold(features: Array, like: Array) -> Array:
    """Undo `fold`, cropping to the height and width of `like`."""
    batch, height, width, channels = features.shape
    blocks = features.reshape(batch, height, width, 2, 2, channels // 4).swapaxes(2, 3)
    return blocks.reshape(batch, 2 * height, 2 * width, -1)[:, : like.shape[1], : like.shape[2]]


def by_cell(ratios: Array) -> Array:
    """Maps of noise levels, raised to the highest in each 2×2 cell, whose pixels share features."""
    highest = fold(ratios[..., None]).max(-1, keepdims=True)
    return unfold(jnp.tile(highest, 4), ratios)[..., 0]


def typical_slope(ratio: Array) -> Array:
    """A good denoiser's divergence on a typical photograph."""
    return 1 / (1 + 8 * ratio + 5 * ratio**2)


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


def _convolution(form: Callable[..., Array]) -> Callable[..., nn.Conv]:
    return functools.partial(nn.Conv, kernel_size=(3, 3), conv_general_dilated=form)


def _gated(hidden: Array) -> Array:
    value, gate = jnp.split(hidden, 2, axis=-1)
    return value * _saturate(gate)


class GatedBlock(nn.Module):
    """A residual block in which half the channels gate the other half."""

    form: Callable[..., Array] = correlate

    @nn.compact
    def __call__(self, features: Array, level: Array) -> Array:
        channels, zeros, conv = features.shape[-1], nn.initializers.zeros, _convolution(self.form)
        gain = 1 + nn.Dense(channels, kernel_init=zeros, name="gain")(level)
        bias = nn.Dense(channels, kernel_init=zeros, name="bias")(level)
        hidden = conv(channels, use_bias=False, name="first")(features) * gain + bias
        second = conv(channels, use_bias=False, kernel_init=zeros, name="second")
        return features + second(_gated(hidden))


def conditions(ratio: Array, scales: int, embed: Callable[[Array], Array]) -> list[Array]:
    """Per scale, the features that tell the blocks the noise level: one set, or a map of them."""

    def level(log: Array) -> Array:
        return nn.silu(embed(jnp.concatenate([log / 2, _saturate(jnp.exp(log))], -1)))

    logs = [jnp.log(jnp.clip(ratio, *_RATIO_RANGE))]
    if ratio.shape[1:3] == (1, 1):
        return [level(logs[0])] * max(scales, 2)
    for _ in range(max(scales, 2)):
        logs.append(fold(logs[-1]).mean(-1, keepdims=True))
    return [level(log) for log in logs[1:]]


def with_channel(images: Array, ratio: Array) -> tuple[Array, Array]:
    """Both on four axes, as all the functions here take them."""
    return images[..., None], jnp.expand_dims(ratio, range(ratio.ndim, 4))


def first_features(images: Array, ratio: Array) -> Array:
    # The detail channel shows faint noise at unit size, which the net would have to amplify.
    detail = 4 * _saturate(_detail(images) / (4 * ratio))
    return fold(jnp.concatenate([images * lax.rsqrt(1 + ratio**2), detail], -1))


def estimate_from(tail: Array, images: Array, ratio: Array) -> Array:
    """The net learns what a scalar Wiener filter misses."""
    shrink = lax.rsqrt(1 + ratio**2)
    return (images * shrink**2 + unfold(tail, images) * ratio * shrink)[..., 0]


def error_and_slope(logs: Array, images: Array, ratio: Array) -> tuple[Array, Array]:
    factors = unfold(jnp.exp(logs.clip(-10, 10)), images)
    # By Tweedie's formula, the least error is σ² times the slope.
    error, slope = jnp.moveaxis(typical_slope(ratio) * factors, -1, 0)
    return error * ratio[..., 0] ** 2, slope


class Critic(nn.Module):
    """Reads the net's last features, and gives two logarithms for each of their 2×2 pixels."""

    form: Callable[..., Array]

    @nn.compact
    def __call__(self, features: Array, coarse: Array, level: Array) -> Array:
        energies = jnp.abs(nn.Dense(_CRITIC_WIDTH // 2, name="read")(features))
        hidden = jnp.concatenate([fold(energies), coarse], -1)
        hidden = nn.Dense(_CRITIC_WIDTH, name="mix")(hidden) + nn.Dense(_CRITIC_WIDTH)(level)
        hidden = nn.silu(GatedBlock(self.form, name="block")(hidden, level))
        return unfold(nn.Dense(32, kernel_init=nn.initializers.zeros, name="out")(hidden), features)


class MultiScaleDnCNN(nn.Module):
    """Denoise a batch of centred images of unit contrast, given their noise levels `ratio`.

    That is one number per image, or a map from `by_cell`. Level ℓ works at resolution 2^-(ℓ+1) with
    `widths[ℓ]` channels, and has `depths[ℓ]` blocks on the way down and as many on the way up.
    """

    widths: tuple[int, ...]
    depths: tuple[int, ...]
    form: Callable[..., Array] = correlate

    def __call__(self, images: Array, ratio: Array) -> Array:
        return self.outputs(images, ratio, False)[0]

    @nn.compact
    def outputs(self, images: Array, ratio: Array, with_critic: bool) -> tuple[Array, ...]:
        """The estimate and, `with_critic`, its expected squared error and its slope per pixel."""
        (images, ratio), zeros = with_channel(images, ratio), nn.initializers.zeros
        levels = conditions(ratio, len(self.widths), nn.Dense(16, name="level"))

        def blocks(features: Array, name: str, scale: int) -> Array:
            for index in range(self.depths[scale]):
                block = GatedBlock(self.form, name=f"{name}{scale}_{index}")
                features = block(features, levels[scale])
            return features

        head = _convolution(self.form)(self.widths[0], name="head")
        features = head(first_features(images, ratio))
        features, skips = blocks(features, "down", 0), []
        for scale in range(1, len(self.widths)):
            skips.append(features)
            features = nn.Dense(self.widths[scale], name=f"shrink{scale}")(fold(features))
            features = blocks(features, "down", scale)
        coarse = fold(features)
        for scale, skip in reversed(list(enumerate(skips))):
            coarse, grown = features, nn.Dense(4 * skip.shape[-1], name=f"grow{scale}")(features)
            features = blocks(skip + unfold(grown, skip), "up", scale)
        tail = _convolution(correlate)(4, kernel_init=zeros, name="tail")(features)
        estimate = estimate_from(tail, images, ratio)
        if not with_critic:
            return (estimate,)
        # The critic only watches, so it costs the estimate nothing in training.
        seen = lax.stop_gradient((features, coarse, levels[1]))
        return estimate, *error_and_slope(Critic(self.form, name="critic")(*seen), images, ratio)
