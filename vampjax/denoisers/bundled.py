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
from vampjax.arguments import as_inexact
from vampjax.denoisers.divergence import jvp_divergence
from vampjax.denoisers.fitted import held
from vampjax.denoisers.network import MultiScaleDnCNN, contrast
from vampjax.denoisers.planes import by_plane, by_strip

_FORMAT_VERSION = 1
_FADE = 0.15
NET_NAMES = ("fine", "light")


class TrainedNet(struct.PyTreeNode):
    net: MultiScaleDnCNN = struct.field(pytree_node=False)
    params: Any

    def __call__(self, image: Array, ratio: Array) -> Array:
        return by_strip(
            lambda strip: jnp.asarray(self.net.apply(self.params, strip[None], ratio[None]))[0],
            image,
        )


class BundledDnCNN(struct.PyTreeNode):
    """Uses `light` where σ exceeds `switch` times the image's contrast, fading to `fine` below."""

    fine: TrainedNet
    light: TrainedNet
    switch: Array | float = 1.05
    is_trained = is_mirror_symmetric = is_phase_symmetric = is_scale_free = True

    def _grey(self, noisy: Array, variance: Array) -> Array:
        # Dividing by the image's own contrast is what frees the result from units and offset.
        mean = jnp.mean(noisy)
        unit = held(contrast(noisy - mean, variance))
        unit = jnp.where(unit > 0, unit, 1)
        image = (noisy - mean) / unit
        ratio = jnp.maximum(jnp.sqrt(variance) / unit, 1e-9).astype(jnp.float32)
        single = image.astype(jnp.float32)
        # A solve whose noise level settles on a jump between the nets would never converge.
        share = jnp.clip((1 - ratio / self.switch) / _FADE, 0, 1).astype(jnp.float32)
        fine = lax.cond(share > 0, lambda: self.fine(single, ratio), lambda: single)
        light = lax.cond(share < 1, lambda: self.light(single, ratio), lambda: single)
        estimate = share * fine + (1 - share) * light
        return noisy + unit * (estimate - single)

    @jax.jit
    def _denoise(self, noisy: Array, variance: Array) -> Array:
        return by_plane(self._grey, noisy, variance)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        noisy = as_inexact("noisy", noisy)
        return self._denoise(noisy, jnp.asarray(variance, noisy.real.dtype))

    def with_divergence(self, noisy: Array, variance: Array, probe: Array) -> tuple[Array, Array]:
        # A batched cond would run both nets on every image.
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
        flat = {name: jax.device_put(array.astype(np.float32)) for name, array in arrays.items()}
    params = traverse_util.unflatten_dict(flat, sep="/")
    try:
        fine, light = (
            TrainedNet(MultiScaleDnCNN(*map(tuple, header["nets"][name])), params[name])
            for name in NET_NAMES
        )
        return BundledDnCNN(fine, light, header["switch"])
    except (KeyError, TypeError) as error:
        raise ValueError(f"{path} is an incomplete weights file ({error!r})") from error


@functools.cache
def _packaged() -> BundledDnCNN:
    with resources.as_file(resources.files("vampjax") / "data" / "dncnn.npz") as path:
        return _read(path)


def dncnn(path: str | Path | None = None) -> BundledDnCNN:
    """The image denoiser: grey, colour or complex, of any size, in any units.

    `path` loads weights from `vampjax train` in place of the bundled ones.
    """
    return _packaged() if path is None else _read(path)
