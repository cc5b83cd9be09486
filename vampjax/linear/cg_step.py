"""The conjugate gradient step that every iterative method shares (Algorithm 2)."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from vampjax.operators.flat import Products, ratio


class System(NamedTuple):
    """W = v_w·I + v_ba·AAᵀ."""

    A: Products
    v_w: Array
    v_ba: Array | float

    def __call__(self, vector: Array) -> Array:
        return self.v_w * vector + self.v_ba * self.A(self.A.adjoint(vector))


class CGState(NamedTuple):
    mu: Array
    residual: Array
    direction: Array


class StepSizes(NamedTuple):
    a: Array
    b: Array
    energy: Array  # a·|r|², by which the step lowers the squared W-norm of the error


def cold_start(z: Array) -> CGState:
    return CGState(jnp.zeros_like(z), z, z)


def warm_start(W: System, z: Array, last: CGState) -> CGState:
    """Keep μ and the momentum b·p of the last solve, under a new W and z."""
    residual = z - W(last.mu)
    return CGState(last.mu, residual, residual + last.direction - last.residual)


def cg_step(W: System, state: CGState) -> tuple[CGState, StepSizes]:
    return step_along(W(state.direction), state)


def step_along(image: Array, state: CGState) -> tuple[CGState, StepSizes]:
    """The same, given the `image` of the direction under W."""
    before = jnp.sum(state.residual**2)
    a = ratio(before, jnp.maximum(jnp.sum(state.direction * image), 0))
    residual = state.residual - a * image
    b = ratio(jnp.sum(residual**2), before)
    new = CGState(state.mu + a * state.direction, residual, residual + b * state.direction)
    return new, StepSizes(a, b, a * before)
