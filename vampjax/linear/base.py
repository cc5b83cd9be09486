"""What a method of Block A is given and what it returns.

Symbols, here and in every method: A is M×N with tr Φ/N = 1, Φ = AAᵀ, δ = M/N, and v_w is the noise
variance. Block B sends x_BA = x + q, whose error has variance v_BA, so z = y − A·x_BA = w − Aq.
Block A solves Wμ = z with W = v_w·I + v_BA·Φ and returns x_AB = x + h, with error variance v_AB.
The correction γ (negative) is what makes h independent of q.
"""

import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.operators.flat import LinearMap


class Problem(struct.PyTreeNode):
    """y = Ax + w in real numbers, scaled so that the mean square of y is about 1."""

    A: LinearMap
    y: Array
    noise_var: Array
    live_rows: Array
    learn_noise: bool = struct.field(pytree_node=False, default=False)
    # x.reshape(planes[0], -1, planes[1]) separates real from imaginary parts, and the colours.
    planes: tuple[int, int] = struct.field(pytree_node=False, default=(1, 1))

    @property
    def rate(self) -> float:
        return self.A.rows / self.A.columns

    @property
    def rounding_var(self) -> float:
        """The noise variance that rounding alone amounts to."""
        return (8 * float(jnp.finfo(self.y.dtype).eps)) ** 2

    @property
    def least_variance(self) -> float:
        """Keeps v_BA positive when x_BA fits y exactly."""
        return 1e-6 * self.rounding_var

    def inner(self, left: Array, right: Array) -> Array:
        """leftᵀ·right/N along the last axis."""
        return jnp.sum(left * right, axis=-1) / self.A.columns

    def residual(self, x_ba: Array) -> tuple[Array, Array]:
        """z and the paper's estimate of v_BA, which is held above its own standard error."""
        z = self.y - self.A(x_ba)
        noise = self.rate * self.noise_var
        return z, jnp.maximum(self.inner(z, z) - noise, noise * math.sqrt(2 / self.A.rows))


class Feedback(NamedTuple):
    """Block B's output. Before the first iteration it is all zeros."""

    iteration: Array
    x_ba: Array
    estimate: Array
    divergence: Array
    v_ba: Array  # a forecast, for methods that need one before they can measure it


class Message(NamedTuple):
    """Block A's output."""

    x_ab: Array
    v_ab: Array
    v_ba: Array
    noise_var: Array
    steps: Array | int
    calibrated: Array | bool = True  # v_ab and v_ba estimate the true error variances
    tol_factor: Array | float = 1.0  # below 1 when a small step does not yet mean convergence
    is_checked: bool = False  # the method tests its own model, which spares the driver a product
    is_averaged: bool = False  # where v_ab no longer falls, answer with a mean of the estimates
    v_ba_error: Array | float = 0.0  # the relative standard error of v_ba, where it is known
    caution: float = 1.0  # above 1 when v_ab may pause or rise by chance, and still fall later


@runtime_checkable
class Method(Protocol):
    """Hashable settings. Everything that changes between iterations lives in the state."""

    def init(self, problem: Problem, key: Array, max_iters: int) -> Any: ...

    def step(self, problem: Problem, state: Any, feedback: Feedback) -> tuple[Any, Message]: ...


def check_method(method: Any) -> None:
    if isinstance(method, type) or not isinstance(method, Method):
        raise ValueError(
            "method must be None or a settings object such as Exact(), CG(20), AdaptiveCG() "
            f"or WarmCG(5); got {method!r}"
        )
