"""The constant images, which the default method treats apart from all other directions.

They hold most of an image's energy, so fitting them first saves an iteration. And any operator
with a non-zero mean measures them far better than VAMP's one gain for all directions allows for.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from vampjax import lapack
from vampjax.operators.flat import ratio
from vampjax.problem.base import Problem

# In units of what a random direction passes: keeps the fit bounded when A ignores a constant.
_RIDGE = 1e-3


def _spread(problem: Problem, levels: Array) -> Array:
    parts, channels = problem.planes
    shape = (parts, problem.A.columns // (parts * channels), channels)
    return problem.A.confine(jnp.broadcast_to(levels.reshape(parts, 1, channels), shape).ravel())


class Offsets(NamedTuple):
    """For the unit constant c of each plane: |Ac|², |AᵀAc|², and the level that best explains y."""

    first_moments: Array
    second_moments: Array
    levels: Array

    @classmethod
    def of(cls, problem: Problem) -> "Offsets":
        count = problem.planes[0] * problem.planes[1]
        height = (count / problem.A.live_columns) ** 0.5

        def probe(levels: Array) -> tuple[Array, Array]:
            image = problem.A(_spread(problem, levels))
            return image, jnp.sum(problem.A.adjoint(image) ** 2)

        identity = jnp.eye(count, dtype=problem.y.dtype)
        images, second_moments = lax.map(probe, height * identity)
        gram = jnp.sum(images[:, None] * images, axis=-1)
        first_moments = jnp.diag(gram)
        # The second term is for planes that A cannot tell apart, such as colours it sums.
        ridge = identity * (_RIDGE + 1e-6 * first_moments * (count - 1))
        overlaps = jnp.sum(images * problem.y, axis=-1)
        # JAX imports SciPy for its first factorization, which takes as long as a small solve.
        levels = (
            overlaps / (gram + ridge)[0] if count == 1 else lapack.solve(gram + ridge, overlaps)
        )
        return cls(first_moments, second_moments, height * levels)

    def start(self, problem: Problem) -> Array:
        return _spread(problem, self.levels)

    def unbias(self, problem: Problem, update: Array, gain: Array, shift: Array) -> Array:
        """Divide `update` by `gain`, but each plane's mean by its own gain where that is larger."""
        first, second = self.first_moments, self.second_moments
        # A lower bound of cᵀf(AᵀA)c, reached when c is an eigenvector.
        own = jnp.maximum(ratio(first**2, second + shift * first), gain)
        means = update.reshape(problem.planes[0], -1, problem.planes[1]).mean(1).ravel()
        means *= problem.A.columns / problem.A.live_columns
        return update / gain + _spread(problem, means * (1 / own - 1 / gain))
