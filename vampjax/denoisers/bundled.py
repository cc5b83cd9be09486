"""`dncnn()`: a light net for heavy noise beside a finer one for faint noise, and their weights."""

import functools
from importlib import resources
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import struct, traverse_util
from jax import Array, lax

from vampjax.archive import read_archive, write_archive
from vampjax.denoisers.divergence import jvp_divergence, noisy_and_variance
from vampjax.denoisers.fitted import held
from vampjax.denoisers.inference import apply_net
from vampjax.denoisers.network import MultiScaleDnCNN, by_cell, contrast, typical_slope
from vampjax.denoisers.planes import by_plane, by_strip

_FORMAT_VERSION = 2
_FADE = 0.15
_SURROUNDINGS = 64  # pixels
# The fine net is the better one up to this multiple of `switch`, which gives some of that up for
# speed. Under a map it nearly always runs anyway.
_MAP_LEEWAY = 1.5
NET_NAMES = ("fine", "light")


class TrainedNet(struct.PyTreeNode):
    net: MultiScaleDnCNN = struct.field(pytree_node=False)
    params: Any

    def outputs(self, image: Array, ratio: Array, with_critic: bool) -> tuple[Array, ...]:
        def network(strip: Array, ratio: Array) -> tuple[Array, ...]:
            return tuple(apply_net(self.net, self.params, strip, ratio, with_critic))

        return by_strip(network, image, ratio)

    def __call__(self, image: Array, ratio: Array) -> Array:
        return self.outputs(image, ratio, False)[0]


def _surrounding(ratio: Array) -> Array:
    """The typical level around each pixel. The light net's reach only helps where all is noisy."""
    if not ratio.ndim:
        return ratio
    coarse = tuple(-(-side // _SURROUNDINGS) for side in ratio.shape)
    logs = jax.image.resize(jnp.log(ratio), coarse, "linear")
    return jnp.exp(jax.image.resize(logs, ratio.shape, "linear"))


def _requited(
    image: Array, quietness: Array, ratio: Array, estimate: Array, *maps: Array
) -> tuple[Array, ...]:
    """Move each estimate towards its pixel, where that is quieter than the nets were told."""
    # Levels jump beside flat regions, whose error is well below the typical one.
    error = typical_slope(ratio) / 8
    gain = error * (1 - quietness**2) / (error + quietness**2)
    estimate += gain * (image - estimate)
    if not maps:
        return (estimate,)
    errors = (1 - gain) ** 2 * maps[0] + (gain * quietness * ratio) ** 2
    return estimate, errors, gain + (1 - gain) * maps[1]


class BundledDnCNN(struct.PyTreeNode):
    """Uses `light` where σ exceeds `switch` times the image's contrast, fading to `fine` below."""

    fine: TrainedNet
    light: TrainedNet
    switch: Array | float = 1.3
    calmer: "BundledDnCNN | None" = None
    is_trained = is_mirror_symmetric = is_phase_symmetric = is_scale_free = is_unconstrained = True
    takes_map = takes_grey = True

    @property
    def steady(self) -> "BundledDnCNN":
        """For errors that are not white, into which the sharper nets draw stripes."""
        return self if self.calmer is None else self.calmer

    @property
    def knows_errors(self) -> bool:
        return all("critic" in net.params["params"] for net in (self.fine, self.light))

    def _grey(self, with_critic: bool, noisy: Array, variance: Array) -> tuple[Array, ...]:
        # Dividing by the image's own contrast is what frees the result from units and offset.
        mean = jnp.mean(noisy)
        unit = held(contrast(noisy - mean, variance))
        unit = jnp.where(unit > 0, unit, 1)
        image = ((noisy - mean) / unit).astype(jnp.float32)
        own = jnp.maximum(jnp.sqrt(variance) / unit, 1e-9).astype(jnp.float32)
        ratio = by_cell(own[None])[0] if own.ndim else own
        switch = self.switch * (_MAP_LEEWAY if own.ndim else 1)
        # A solve whose noise level settles on a jump between the nets would never converge.
        share = jnp.clip((1 - _surrounding(ratio) / switch) / _FADE, 0, 1).astype(jnp.float32)

        def outputs(net: TrainedNet, share: Array) -> tuple[Array, ...]:
            idle = (image,) * (3 if with_critic else 1)
            used = functools.partial(net.outputs, image, ratio, with_critic)
            return tuple(share * v for v in lax.cond(jnp.any(share > 0), used, lambda: idle))

        estimate, *maps = map(jnp.add, outputs(self.fine, share), outputs(self.light, 1 - share))
        if own.ndim:
            estimate, *maps = _requited(image, own / ratio, ratio, estimate, *maps)
        estimate = noisy + unit * (estimate - image)
        return (estimate, maps[0] * unit * unit, maps[1] * variance) if maps else (estimate,)

    @jax.jit(static_argnums=3)
    def _denoise(self, noisy: Array, variance: Array, with_critic: bool) -> tuple[Array, ...]:
        return by_plane(functools.partial(self._grey, with_critic), noisy, variance)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        return self._denoise(*noisy_and_variance(noisy, variance), False)[0]

    def with_errors(self, noisy: Array, variance: Array) -> tuple[Array, Array, Array]:
        """The estimate and, per entry, its predicted squared error and slope, from one pass."""
        if not self.knows_errors:
            raise ValueError("these weights predict no errors: make them anew with `vampjax train`")
        noisy, variance = noisy_and_variance(noisy, variance)
        # A batched cond would run both nets on every image.
        estimate, errors, passed = jax.custom_batching.sequential_vmap(
            lambda denoiser, *arguments: denoiser._denoise(*arguments, True)
        )(self, noisy, variance)
        return estimate, errors, jnp.where(variance > 0, passed / variance, 1)

    def with_divergence(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        return jax.custom_batching.sequential_vmap(jvp_divergence)(self, noisy, variance, probe)

    def __repr__(self) -> str:
        return f"BundledDnCNN({sum(map(np.size, jax.tree.leaves(self))):,} parameters)"

    def save(self, path: str | Path) -> None:
        """Write a weights file for `dncnn(path)`, in half precision."""
        nets = {name: getattr(self, name) for name in NET_NAMES}
        shapes = {name: [net.net.widths, net.net.depths] for name, net in nets.items()}
        flat = traverse_util.flatten_dict({name: net.params for name, net in nets.items()}, sep="/")
        arrays = {name: np.asarray(array, np.float16) for name, array in flat.items()}
        header = {"nets": shapes, "switch": float(self.switch)}
        write_archive(path, "weights", _FORMAT_VERSION, header, arrays)


def _read(path: str | Path) -> BundledDnCNN:
    header, arrays = read_archive(path, "weights", _FORMAT_VERSION)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError(f"{path} holds weights that are NaN or Inf: train them again")
    # The result is cached, so it must not belong to a caller's trace.
    with jax.ensure_compile_time_eval():
        flat = jax.device_put({name: array.astype(np.float32) for name, array in arrays.items()})
    params = traverse_util.unflatten_dict(flat, sep="/")
    try:
        shapes = (header["nets"][name] for name in NET_NAMES)
        nets = (MultiScaleDnCNN(tuple(widths), tuple(depths)) for widths, depths in shapes)
        fine, light = map(TrainedNet, nets, [params[name] for name in NET_NAMES])
        return BundledDnCNN(fine, light, header["switch"])
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is an incomplete weights file ({error!r})") from error


def _read_packaged(name: str) -> BundledDnCNN:
    with resources.as_file(resources.files("vampjax") / "data" / name) as path:
        return _read(path)


@functools.cache
def _packaged() -> BundledDnCNN:
    return _read_packaged("dncnn.npz").replace(calmer=_read_packaged("dncnn-steady.npz"))


def dncnn(path: str | Path | None = None) -> BundledDnCNN:
    """The image denoiser: grey, colour or complex, of any size, in any units.

    Its `variance` may be a map. `path` loads weights from `vampjax train` in place of the bundled
    ones.
    """
    return _packaged() if path is None else _read(path)
