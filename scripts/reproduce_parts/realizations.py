"""Realizations of the paper's experiment, saved chunk by chunk."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from support.paper_setting import KAPPA, SNR_DB, Setting
from support.results import Results

import vampjax as vj
from vampjax.linear.base import Method

# A chunk of realizations holds at most this many values per signal-sized array.
_CHUNK_VALUES = 2**20


@jax.jit(static_argnames=("rate", "method", "iterations"))
def _realizations(seeds, x, denoiser, kappa, rate, method, iterations) -> dict:
    def realization(seed: jax.Array) -> dict:
        key = jax.random.key(seed)
        A = vj.fijl(key, x.shape, rate, kappa)
        y, noise_var = vj.measure(key, A, x, SNR_DB)
        sol = vj.solve(A, y, denoiser, noise_var, method, iterations, 0, key, x)
        history = sol.history
        return {"nmse": history.nmse, "steps": history.cg_steps, "sound": sol.num_iters}

    return jax.vmap(realization)(seeds)


@dataclasses.dataclass(frozen=True)
class Lab:
    """A setting, and the file that its results go to."""

    setting: Setting
    results: Results

    def get(self, name: str, measure: Callable, *arguments: object, double: bool = True):
        jax.config.update("jax_enable_x64", double)
        precision = "float64" if double else "float32"
        return self.results.get(f"{self.setting} {precision} {name}", measure, *arguments)

    def simulate(
        self, method: Method, iterations: int, kappa: float = KAPPA, double: bool = True
    ) -> dict[str, np.ndarray]:
        """NMSE and CG steps per realization and iteration, and how many iterations were sound."""
        setting, count = self.setting, self.setting.realizations
        most = max(_CHUNK_VALUES // setting.side**2, 1)
        # Chunks of one size share a compiled program.
        size = max(size for size in range(1, most + 1) if count % size == 0)

        def run(first: int) -> dict:
            seeds, x = first + np.arange(size), jnp.asarray(setting.signal, float)
            return _realizations(
                seeds, x, setting.denoiser, kappa, setting.rate, method, iterations
            )

        name = f"{method} κ={kappa:g} iterations={iterations}"
        chunks = [
            self.get(f"{name} from {first}", run, first, double=double)
            for first in range(0, count, size)
        ]
        return {field: np.concatenate([chunk[field] for chunk in chunks]) for field in chunks[0]}
