"""The paper's denoiser: a bank of 20-layer DnCNNs, one per noise range, from MatConvNet files."""

import re
from pathlib import Path
from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
from flax import struct
from jax import Array

from vampjax.archive import decoding
from vampjax.arguments import as_inexact
from vampjax.denoisers.fitted import refitting
from vampjax.denoisers.network import correlate
from vampjax.denoisers.planes import by_plane, by_strip


class DnCNN(nn.Module):
    """The plain residual DnCNN of Zhang et al., with batch normalisation folded in."""

    widths: tuple[int, ...]

    @nn.compact
    def __call__(self, image: Array) -> Array:
        form = correlate if refitting.value else None
        features = image[None, :, :, None]
        for index, width in enumerate(self.widths):
            features = nn.Conv(width, (3, 3), conv_general_dilated=form, name=f"conv{index}")(
                features
            )
            if index < len(self.widths) - 1:
                features = nn.relu(features)
        return image - features[0, :, :, 0]


class DnCNNBank(struct.PyTreeNode):
    """Nets stacked along the first axis of `params`; net i serves σ up to `limits[i]`."""

    net: DnCNN = struct.field(pytree_node=False)
    params: Any
    limits: Array
    is_trained = is_mirror_symmetric = is_unconstrained = True

    def _grey(self, noisy: Array, variance: Array) -> tuple[Array]:
        index = jnp.sum(jnp.sqrt(variance) > self.limits[:-1])
        params = {"params": jax.tree.map(lambda stack: stack[index], self.params)}

        def network(strip: Array, _: Array) -> tuple[Array]:
            return (jnp.asarray(self.net.apply(params, strip)),)

        return (by_strip(network, noisy.astype("f4"), index)[0].astype(noisy.dtype),)

    def __call__(self, noisy: Array, variance: Array) -> Array:
        if jnp.size(variance) > 1:
            raise ValueError("variance must be one number for these nets; dncnn() takes a map")
        return by_plane(self._grey, as_inexact("noisy", noisy), jnp.squeeze(variance))[0]

    def __repr__(self) -> str:
        return f"DnCNNBank({self.limits.shape[-1]} nets of {len(self.net.widths)} layers)"


def _read_net(path: Path) -> dict[str, dict[str, np.ndarray]]:
    import scipy.io

    convolutions: list[dict[str, np.ndarray]] = []
    with decoding(path, "a MatConvNet DnCNN"):
        for layer in scipy.io.loadmat(path, simplify_cells=True)["net"]["layers"]:
            if layer["type"] == "conv":
                kernel, bias = layer["weights"]
                bias = np.atleast_1d(bias)
                convolutions.append({"kernel": kernel.reshape(3, 3, -1, bias.size), "bias": bias})
            elif layer["type"] == "bnorm":
                gain, offset, moments = layer["weights"]
                mean, deviation = moments.T
                last = convolutions[-1]
                last["kernel"] = last["kernel"] * (gain / deviation)
                last["bias"] = (last["bias"] - mean) * (gain / deviation) + offset
    return {f"conv{index}": layer for index, layer in enumerate(convolutions)}


def load_dncnn(path: str | Path) -> DnCNNBank:
    """Load the D-AMP Toolbox's `BestNets_20` folder, or one file of it. Images must be in [0, 1].

    Each call picks the net by noise level, from the range in the file names ("sigma40to60").
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist: give the folder of DnCNN .mat files")
    files = {
        int(match[1]): file
        for file in (path.glob("*.mat") if path.is_dir() else [path])
        if (match := re.search(r"sigma\d+to(\d+)", file.name))
    }
    if not files:
        raise ValueError(
            f"path {path} has no file named like DnCNN_20Layer_sigma40to60-best.mat; "
            "for weights from `vampjax train`, use dncnn(path)"
        )
    limits = sorted(files)
    nets = [_read_net(files[limit]) for limit in limits]
    if any(jax.tree.map(np.shape, net) != jax.tree.map(np.shape, nets[0]) for net in nets):
        raise ValueError(f"the nets in {path} differ in depth or width: keep one bank per folder")
    params = jax.tree.map(lambda *layers: jnp.asarray(np.stack(layers), jnp.float32), *nets)
    widths = tuple(layer["bias"].size for layer in nets[0].values())
    return DnCNNBank(DnCNN(widths), params, jnp.asarray(limits, jnp.float32) / 255)
