"""The problems of the stress test, each with the reference it is held to."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from PIL import Image
from support.problems import (
    IMAGING_KINDS,
    black_box,
    imaging_operator,
    load_image,
    smooth_phase,
    sparse_signal,
)

import vampjax as vj
from vampjax.denoisers.divergence import Denoiser
from vampjax.operators.fijl import FIJL

IMAGES = ("cameraman", "peppers", "boat", "house", "monarch", "parrot")
IMAGES += ("airplane", "barbara", "couple", "man", "starfish")
SCALES = {
    "A×1e-6": (1e-6, 1, 0),
    "A×1e6": (1e6, 1, 0),
    "x×1e-6": (1, 1e-6, 0),
    "x×1e6": (1, 1e6, 0),
    "A×1e6, x×1e6": (1e6, 1e6, 0),
    "A×1e-6, x×1e-6": (1e-6, 1e-6, 0),
}
RANGES = {"0–255": (1, 255, 0), "0–65535": (1, 65535, 0), "−1–1": (1, 2, -1)}


@dataclasses.dataclass(frozen=True)
class Case:
    group: str
    kind: str
    signal: str
    size: int
    rate: float
    kappa: float
    snr_db: float
    seed: int

    def __str__(self) -> str:
        setting = f"N={self.size} δ={self.rate} κ={self.kappa:g} SNR={self.snr_db:g}"
        return f"{self.kind} {self.signal} {setting} seed={self.seed}"


class Measured(NamedTuple):
    A: vj.Operator
    y: Array
    noise_var: Array
    denoiser: Denoiser
    x: np.ndarray


def imaging_cases(seeds: Iterable[int]) -> Iterator[Case]:
    for kind, seed in itertools.product(IMAGING_KINDS, seeds):
        snr = (40, 30, 50, 15, 25, 35)[seed % 6] + 10 * (kind == "ct")
        yield Case("imaging", kind, "image", 2**14, 0, 0, snr, seed)


def cases(seeds: int) -> Iterator[Case]:
    snrs = (10, 40, math.inf)
    shapes = [(2**12, 0.02), (2**12, 0.3), (2**12, 1), (2**16, 0.02)]
    shapes += [(2**14, 0.3), (2**14, 1), (2**14, 1.5)]
    for (size, rate), kappa, snr, seed in itertools.product(
        shapes, (1, 1e2, 1e4), snrs, range(seeds)
    ):
        kind = "tall" if rate > 1 else "fijl"
        yield Case("sparse", kind, "sparse", size, rate, kappa, snr, seed)
    for kind, snr, seed in itertools.product(
        ("outlier", "five outliers", "0/1 masks", "repeated rows", "zero rows"), snrs, range(seeds)
    ):
        snr += 30 * (kind == "0/1 masks")
        yield Case("spectrum", kind, "sparse", 2**14, 0.3, 10, snr, seed)
    # FIJL's AAᵀ is diagonal, which makes a trace from random signs exact. These are not so lucky.
    for size, snr, seed in itertools.product((2**12, 2**14), snrs, range(seeds)):
        yield Case("spectrum", "mixed rows", "sparse", size, 0.3, 1e3, snr, seed)
    # A denoiser that is not the posterior mean, under noise that hides much of the signal from it.
    for kappa, snr, seed in itertools.product((1, 1e2), (5, 0, -5, -10, -15), range(seeds)):
        yield Case("faint", "soft threshold", "sparse", 2**16, 0.4, kappa, snr, seed)
    for kind, seed in itertools.product(SCALES, range(seeds)):
        yield Case("scale", kind, "sparse", 2**14, 0.3, 1e2, 40, seed)
    for (rate, kappa), snr, seed in itertools.product(
        ((0.05, 1), (0.05, 1e4), (0.3, 1e2)), snrs, range(seeds)
    ):
        yield Case("image", "fijl", "image", 2**14, rate, kappa, snr, seed)
    for kind, seed in itertools.product(RANGES, range(seeds)):
        yield Case("scale", kind, "image", 2**14, 0.3, 1e2, 40, seed)
    for kind, seed in itertools.product(("outlier", "0/1 masks"), range(seeds)):
        yield Case("spectrum", kind, "image", 2**14, 0.3, 10, 40 + 30 * (kind != "outlier"), seed)
    yield from imaging_cases(range(2 * seeds))


def small_image(data: Path, seed: int, side: int) -> np.ndarray:
    image = Image.fromarray(load_image(data / "set11" / f"{IMAGES[seed % len(IMAGES)]}.png"))
    return np.asarray(image.resize((side, side), Image.Resampling.LANCZOS))


def _signal(case: Case, data: Path) -> tuple[np.ndarray, Denoiser]:
    if case.signal == "sparse":
        sparsity = min(case.rate, 1) / 6
        prior = vj.soft_threshold() if case.group == "faint" else vj.bernoulli_gaussian(sparsity)
        return sparse_signal(case.size, sparsity, case.seed), prior
    return small_image(data, case.seed, math.isqrt(case.size)), vj.dncnn()


def _mixed(mixer: FIJL, A: FIJL, x: Array) -> Array:
    return mixer(jnp.pad(A(x), (0, mixer.input_shape[0] - A.output_shape[0])))


def _repeated(A: FIJL, x: Array) -> Array:
    return jnp.tile(A(x), 2)


def _with_values(A: FIJL, values: Array) -> FIJL:
    return FIJL.from_arrays(A.input_shape, A.signs, A.rows, values)


def build(case: Case, data: Path, draw: int = 0) -> tuple[Measured, Measured]:
    """The problem as a black box, and an equivalent one whose spectrum exact VAMP can use.

    Each `draw` measures the same signal with another operator and other noise.
    """
    x, denoiser = _signal(case, data)
    seed, kind = case.seed + 1000 * draw, case.kind
    if kind == "single coil":
        x = x * smooth_phase(len(x), seed)

    def measured(A: vj.Operator) -> Measured:
        return Measured(A, *vj.measure(seed, A, x, case.snr_db), denoiser, x)

    if kind in IMAGING_KINDS:
        problem = measured(imaging_operator(kind, len(x), seed))
        return problem, problem
    if kind == "0/1 masks":
        # The reference gets ±1 masks, as if the signal's sum were known exactly.
        A, y, noise_var, *_ = problem = measured(vj.hadamard(seed, x.shape, case.rate, binary=True))
        signed = A.replace(binary=False)
        return problem, problem._replace(A=signed, y=2 * y - x.sum(), noise_var=4 * noise_var)

    A = vj.fijl(seed, x.shape, min(case.rate, 1), case.kappa)
    values, rows = A.singular_values, A.output_shape[0]
    if kind in ("tall", "mixed rows"):
        mixer = vj.fijl(seed + 100, round(case.rate * case.size), 1, 1)
        problem = measured(vj.as_operator(Partial(_mixed, mixer, A), x.shape))
        return problem, problem._replace(A=A, y=mixer.adjoint(problem.y)[:rows])
    if kind == "repeated rows":
        _, y, noise_var, *_ = problem = measured(vj.as_operator(Partial(_repeated, A), x.shape))
        return problem, problem._replace(A=A, y=y.reshape(2, -1).mean(0), noise_var=noise_var / 2)
    if kind == "outlier":
        A = _with_values(A, values.at[0].multiply(300**0.5))
    elif kind == "five outliers":
        A = _with_values(A, values.at[:5].multiply(jnp.array([300, 100, 50, 20, 10])))
    elif kind == "zero rows":
        A = _with_values(A, values.at[::5].set(0))

    reference = measured(A)
    gain, scale, offset = (SCALES | RANGES).get(kind, (1, 1, 0))
    y = gain * (scale * reference.y + offset * A(jnp.ones(x.shape)))
    if case.signal == "sparse" and scale != 1:
        denoiser = denoiser.replace(variance=float(scale) ** 2)
    A = black_box(_with_values(A, gain * A.singular_values))
    noise_var = reference.noise_var * (gain * scale) ** 2.0
    return Measured(A, y, noise_var, denoiser, scale * x + np.float32(offset)), reference
