"""What a noise model is: a rule that turns y into Gaussian measurements, given a fit of Ax."""

from typing import NamedTuple

import jax.numpy as jnp
from flax import struct
from jax import Array


class Gaussian(NamedTuple):
    """`values` that measure Ax with these `variances`, of which `inf` marks a missing entry."""

    values: Array
    variances: Array

    @property
    def is_present(self) -> Array:
        return self.variances < jnp.inf

    def mean(self, values: Array) -> Array:
        """Over the entries that are present."""
        return jnp.sum(values, where=self.is_present) / jnp.maximum(jnp.sum(self.is_present), 1)


class Fit(NamedTuple):
    """Per entry of y, what a solve made of Ax from the stand-in `used`."""

    mean: Array
    doubt: Array  # the variance with which the other entries predict it
    used: Gaussian

    @property
    def prediction(self) -> Array:
        """The mean with each entry's own pull taken out."""
        return self.mean - self.doubt * self.pull(self.used)

    def pull(self, stand_in: Gaussian) -> Array:
        """The slope of the stand-in's log likelihood at the fit."""
        is_finite = stand_in.is_present & (stand_in.variances > 0)
        variances = jnp.where(is_finite, stand_in.variances, 1)
        return jnp.where(is_finite, (stand_in.values - self.mean) / variances, 0)


class Noise(struct.PyTreeNode):
    """A subclass says how y arises from Ax, through `first` and `next`.

    `data` holds y, and the variance of the Gaussian noise that the model adds to Ax.
    """

    def can_learn(self, data: Gaussian) -> bool:
        """Whether that variance is learned where it is not given. If not, it is 0."""
        return True

    def check(self, y: Array, has_noise_var: bool) -> None:
        """Raise `ValueError` if y, whose missing entries are 0, cannot be of this kind."""

    def first(self, data: Gaussian) -> Gaussian:
        """The stand-in for y before anything is known of x."""
        raise NotImplementedError

    def next(self, data: Gaussian, fit: Fit) -> Gaussian:
        raise NotImplementedError

    def is_exact(self, data: Gaussian) -> Array:
        """Where y is a value and no mere bound."""
        return data.is_present

    def is_contradicted(self, data: Gaussian, fitted: Array) -> Array:
        """Whether what the model discards of y shows that its limits are wrong."""
        return jnp.asarray(False)
