"""From a user's A and y to a normalised `Problem`, and from its estimates back to their units."""

import math
from typing import NamedTuple, cast

import jax.numpy as jnp
from flax import struct
from jax import Array

from vampjax.operators.base import Operator, is_large
from vampjax.operators.flat import Flat, flatten, ratio, root_mean_square, unflatten
from vampjax.problem.base import Problem
from vampjax.problem.checks import TOLERANCE, inspect
from vampjax.solution import RUNNING, Status, first_status


class Setup(struct.PyTreeNode):
    """`problem`, the units of its x and y, and the verdict on the input."""

    problem: Problem
    x_unit: Array
    y_unit: Array
    status: Array
    support: Array | None  # False where x is known to be 0
    shape: tuple[int, ...] = struct.field(pytree_node=False)
    scales: Array | None = None  # of `shape`: each entry's own unit, as a multiple of `x_unit`

    def without(self, rows: Array) -> "Setup":
        """The same problem in the same units, with `rows` dead."""
        problem = self.problem
        live_rows = problem.live_rows & ~rows
        A, y = cast(Flat, problem.A).replace(kept=live_rows), problem.y * live_rows
        return self.replace(problem=problem.replace(A=A, y=y, live_rows=live_rows))

    def confine(self, flat: Array) -> Array:
        flat = self.problem.A.confine(flat)
        return flat if self.support is None else flat * self.support

    def signal(self, flat: Array) -> Array:
        signal = unflatten(self.confine(flat) * self.x_unit, self.shape)
        return signal if self.scales is None else signal * self.scales

    def flat(self, signal: Array) -> Array:
        """The inverse of `signal`."""
        signal = signal if self.scales is None else signal * ratio(1, self.scales)
        return self.confine(flatten(signal) / self.x_unit)

    def variance(self, normalised: Array) -> Array:
        """The mean square in `signal` of white noise with this variance."""
        if self.scales is not None:
            normalised = normalised * jnp.mean(self.scales**2)
        return normalised * self.problem.planes[0] * self.x_unit * self.x_unit


class Readout(NamedTuple):
    """y as the detector gave it, where the stages see only a whitened stand-in."""

    values: Array
    is_exact: Array  # and no mere bound
    weights: Array


class Inputs(struct.PyTreeNode):
    """A at unit mean gain, with y and its noise variance per real number in their own units."""

    A: Flat
    y: Array
    noise_var: Array | None
    live_rows: Array  # neither zero in A nor masked in y
    operator_status: Array
    channels: int = struct.field(pytree_node=False)
    readout: Readout | None = None

    @classmethod
    def of(
        cls,
        A: Operator,
        y: Array,
        is_masked: Array | None,
        noise_var: Array | None,
        channels: int,
        key: Array,
    ) -> "Inputs":
        flat = Flat.of(A, y)
        if is_masked is not None:
            flat = flat.replace(kept=jnp.tile(~is_masked.ravel(), flat.parts[1]))
        found = inspect(flat, key)
        status = first_status(
            (~found.is_finite | ~found.live_rows.any(), Status.INVALID_OPERATOR),
            (found.nonlinearity > TOLERANCE, Status.NONLINEAR_OPERATOR),
            (found.adjoint_mismatch > TOLERANCE, Status.WRONG_ADJOINT),
        )
        flat = flat.replace(gain=jnp.where(status == RUNNING, found.gain, 1), kept=None)
        return cls(flat, flatten(y), noise_var, found.live_rows, status, channels)

    def is_large(self) -> bool:
        return is_large(self.A.operator)

    @property
    def colours(self) -> int:
        """The length of y's last axis if that holds the channels of x, and else 1."""
        shape, layout = self.A.operator.input_shape, self.A.operator.output_shape
        is_flattened = layout == (math.prod(shape),)
        return self.channels if is_flattened or layout[-1:] == (self.channels,) else 1

    @property
    def as_read(self) -> Array:
        """y before any whitening."""
        return self.y if self.readout is None else flatten(self.readout.values)

    def whole_entries(self, is_chosen: Array) -> Array:
        """Extend a choice of rows to both parts of each complex entry of y."""
        parts = self.A.parts[1]
        return jnp.tile(is_chosen.reshape(parts, -1).any(0), parts)

    def missed(self, setup: Setup, fitted: Array) -> Array:
        """What `fitted` leaves of y in the units of `setup`, also on the rows that it set aside."""
        return jnp.where(self.live_rows, self.y / setup.y_unit - fitted, 0)

    def detected(self, setup: Setup) -> Readout:
        """`readout` row by row and in the units of `setup`, or else the y that it holds."""
        y, is_live = setup.problem.y, setup.problem.live_rows
        if self.readout is None:
            return Readout(y, is_live, jnp.ones_like(y))
        is_exact, weights = (jnp.tile(part.ravel(), self.A.parts[1]) for part in self.readout[1:])
        y = jnp.where(is_live, self.as_read / setup.y_unit, 0)
        return Readout(y, is_live & is_exact, weights)

    def setup(self, kept: Array | None = None, rounding: float = Problem.rounding) -> Setup:
        """The problem as the paper has it or, given `kept` rows, on those and on A's support."""
        A, y, live_rows, support = self.A, self.y, self.live_rows, None
        if kept is not None:
            live_rows = live_rows & kept
            A, y = A.replace(kept=live_rows), jnp.where(live_rows, y, 0)
            support = A.operator.support()
        given = jnp.zeros((), y.dtype) if self.noise_var is None else self.noise_var.astype(y.dtype)
        size, limits = root_mean_square(y), jnp.finfo(y.dtype)
        extremes = jnp.stack([size, size / A.gain])
        status = first_status(
            (jnp.all((y == 0) | ~live_rows), Status.CONVERGED),
            (
                jnp.any((extremes < limits.tiny / limits.eps) | jnp.isinf(extremes)),
                Status.OUT_OF_RANGE,
            ),
        )
        status = first_status(
            (~jnp.isfinite(y).all(), Status.NONFINITE_MEASUREMENTS),
            (~(jnp.isfinite(given) & (given >= 0)), Status.INVALID_NOISE_VAR),
            default=jnp.where(self.operator_status == RUNNING, status, self.operator_status),
        )
        y_unit, x_unit = jnp.where(status == RUNNING, extremes, 1)
        problem = Problem(
            A,
            y / y_unit,
            # XLA would turn two divisions into one by y_unit², which can underflow.
            (jnp.sqrt(given) / y_unit) ** 2 / A.parts[1],
            live_rows,
            learn_noise=self.noise_var is None,
            planes=(A.parts[0], self.channels),
            rounding=rounding,
        )
        problem = problem.replace(noise_var=jnp.maximum(problem.noise_var, problem.rounding_var))
        support = None if support is None else jnp.tile(support.ravel(), A.parts[0])
        shape = A.operator.input_shape
        scales = None if A.scales is None else A.scales.reshape(shape)
        return Setup(problem, x_unit, y_unit, status, support, shape, scales)
