"""Random instruments of each kind, whose shapes are fixed so that one program serves them all.

Rows that an instrument lacks are zero.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

import vampjax as vj

SIDE = 64
SHAPE = SIDE, SIDE
_VIEWS, _COILS, _BLOCK = 16, 3, 16
_FREQUENCIES = np.stack(np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2), -1)
POSITIONS = np.stack(np.meshgrid(*[np.linspace(-1, 1, SIDE)] * 2), -1)

Rng = np.random.Generator


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _turned(rng: Rng, points: np.ndarray) -> np.ndarray:
    angle = rng.uniform(0, np.pi)
    return points @ np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def _lowest(priority: np.ndarray, rate: float) -> np.ndarray:
    return priority <= np.quantile(priority, rate)


def _sampling(rng: Rng, rate: float) -> np.ndarray:
    """Points whose density falls off, points around a full centre, lines or spokes."""
    radius, kind = np.linalg.norm(_FREQUENCIES, axis=-1), rng.random()
    if kind < 0.35:
        return _lowest(rng.random(SHAPE) * (radius + 0.01) ** rng.uniform(0.7, 2), rate)
    if kind < 0.55:
        return _lowest(rng.random(SHAPE) * (radius > rng.uniform(0.03, 0.09)), rate)
    if kind < 0.9:
        lines = rng.random(SIDE) * radius[0] ** rng.uniform(0, 1) * (radius[0] > 0.035)
        return np.tile(_lowest(lines, max(rate, 0.17)), (SIDE, 1)).transpose(rng.permutation(2))
    angles = np.pi * (np.arange(round(SIDE * rate)) + rng.random()) / round(SIDE * rate)
    return np.abs(_FREQUENCIES @ [np.cos(angles), np.sin(angles)]).min(-1) < 0.5 / SIDE


def _in_k_space(mask: Array, coils: Array, x: Array) -> Array:
    return mask * jnp.fft.fft2(coils * x, norm="ortho")


def _scanner(count: int, dtype: type, rates: tuple[float, float], rng: Rng) -> vj.Operator:
    centres = rng.uniform(1.5, 2.2) * np.exp(2j * np.pi * (np.arange(count) / count + rng.random()))
    coils = (POSITIONS @ [1, 1j] - centres[:, None, None]) ** -rng.uniform(0.7, 2) * (count > 1)
    coils = coils / np.linalg.norm(coils, axis=0) if count > 1 else coils + 1
    arrays = jnp.asarray(_sampling(rng, log_uniform(rng, *rates))), jnp.asarray(coils, "c8")
    return vj.as_operator(Partial(_in_k_space, *arrays), SHAPE, dtype=dtype)


def _response(rng: Rng) -> np.ndarray:
    """Of a Gaussian blur, a box, a disc, a streak or a diffuser."""
    kind, offsets = rng.random(), SIDE * _turned(rng, _FREQUENCIES)
    if kind < 0.55:
        widths = log_uniform(rng, 0.6, 2.6) * np.array([1, log_uniform(rng, 0.7, 1.3)])
        kernel = np.exp(-np.sum((offsets / widths) ** 2, -1) / 2)
    elif kind < 0.65:
        kernel = np.abs(SIDE * _FREQUENCIES).max(-1) <= rng.integers(1, 5)
    elif kind < 0.75:
        kernel = np.clip(rng.uniform(2, 4.5) - np.linalg.norm(offsets, axis=-1), 0, 1)
    elif kind < 0.92:
        along, across = np.moveaxis(offsets, -1, 0)
        across = across - rng.uniform(-0.1, 0.1) * along**2
        kernel = np.exp(-2 * across**2) * (np.abs(along) < rng.uniform(2, 8))
    else:
        specks = (rng.random(SHAPE) < 0.05) * (np.linalg.norm(offsets, axis=-1) < 16)
        softness = np.exp(-np.sum(_FREQUENCIES**2, -1) * rng.uniform(5, 30))
        kernel = np.fft.ifft2(np.fft.fft2(specks) * softness).real
    return np.fft.rfft2(kernel / kernel.sum())


def _filtered(response: Array, mask: Array, x: Array) -> Array:
    return mask * jnp.fft.irfft2(response * jnp.fft.rfft2(x))


def _camera(response: np.ndarray, mask: np.ndarray) -> vj.Operator:
    arrays = jnp.asarray(response, "c8"), jnp.asarray(mask, "f4")
    return vj.as_operator(Partial(_filtered, *arrays), SHAPE)


def _blur(rng: Rng) -> vj.Operator:
    stride = rng.choice([1, 2, 3], p=[0.85, 0.1, 0.05])
    return _camera(_response(rng), (np.indices(SHAPE) % stride == 0).all(0))


def _mask(rng: Rng) -> vj.Operator:
    return _camera(np.ones((SIDE, SIDE // 2 + 1)), rng.random(SHAPE) < log_uniform(rng, 0.15, 0.8))


def _some_views(A: vj.Operator, is_taken: Array, x: Array) -> Array:
    return is_taken[:, None] * A(x)


def _some_views_adjoint(A: vj.Operator, is_taken: Array, y: Array) -> Array:
    return A.adjoint(is_taken[:, None] * y)


def _ct(rng: Rng) -> vj.Operator:
    is_limited = rng.random() < 0.2
    count = _VIEWS if is_limited else rng.integers(6, _VIEWS + 1)
    span = np.pi * (rng.uniform(0.33, 0.75) if is_limited else 1)
    angles = (span * np.arange(_VIEWS) / count + rng.integers(2) * rng.uniform(0, np.pi)) % np.pi
    parts = vj.radon(SHAPE, angles), jnp.asarray(np.arange(_VIEWS) < count, "f4")
    return vj.as_operator(Partial(_some_views, *parts), SHAPE, Partial(_some_views_adjoint, *parts))


def _blocks(rng: Rng) -> vj.Operator:
    matrix = np.linalg.qr(rng.standard_normal((_BLOCK**2, _BLOCK**2 // 3)))[0].T
    matrix[round(_BLOCK**2 * log_uniform(rng, 0.08, 0.33)) :] = 0
    return vj.blocks(matrix, SHAPE, _BLOCK)


KINDS: dict[str, Callable[[Rng], vj.Operator]] = {
    "fourier": Partial(_scanner, 1, np.float32, (0.1, 0.4)),
    "one coil": Partial(_scanner, 1, np.complex64, (0.17, 0.45)),
    "coils, real": Partial(_scanner, _COILS, np.float32, (0.1, 0.3)),
    "coils": Partial(_scanner, _COILS, np.complex64, (0.17, 0.45)),
    "blur": _blur,
    "mask": _mask,
    "ct": _ct,
    "blocks": _blocks,
}
