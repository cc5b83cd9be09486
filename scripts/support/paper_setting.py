"""The signal, operator and denoiser of the paper's experiment, at any size."""

import dataclasses
import functools
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from support.problems import load_image, sparse_signal, tile

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser

SNR_DB, KAPPA = 40, 1e3


@dataclasses.dataclass(frozen=True)
class Setting:
    data: Path = dataclasses.field(repr=False)
    side: int
    realizations: int
    denoiser_name: str  # "bundled", "paper", or "sparse" for a Bernoulli–Gaussian signal

    @property
    def rate(self) -> float:
        return 0.3 if self.denoiser_name == "sparse" else 0.05

    @functools.cached_property
    def signal(self) -> np.ndarray:
        if self.denoiser_name == "sparse":
            return sparse_signal(self.side**2, 0.05, 0)
        if self.side == 1024:
            return tile(self.data)
        step = 512 // self.side
        image = load_image(self.data / "set11" / "man.png")
        return image.reshape(self.side, step, self.side, step).mean((1, 3))

    @functools.cached_property
    def denoiser(self) -> Denoiser:
        if self.denoiser_name == "sparse":
            return vj.bernoulli_gaussian(0.05, 1.0)
        return vj.load_dncnn(self.data / "dncnn20") if self.denoiser_name == "paper" else vj.dncnn()

    def draw(self, seed: int, kappa: float = KAPPA) -> tuple:
        """A, x, y and the noise variance, in JAX's current precision."""
        x = jnp.asarray(self.signal, float)
        A = vj.fijl(seed, x.shape, self.rate, kappa)
        return A, x, *vj.measure(seed, A, x, SNR_DB)
