"""Which rows the second stage sets aside, and which it only trusts less.

Each is judged against the unseen rows, so that a row once set aside has a fair chance to return.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from vampjax.default.clusters import lopsided
from vampjax.default.readings import ROUND
from vampjax.operators.flat import ratio
from vampjax.problem.outliers import row_variances
from vampjax.problem.setup import Inputs

# In standard deviations. An image's edges give its misfits far longer tails than a Gaussian's.
_WILD = 12
# Enough to trust a row less, or to keep out one that was suspect to begin with.
_SUSPECT = 4


class Rows(NamedTuple):
    is_wild: Array
    trust: Array  # the weight in the fit, if not wild


class Judge(NamedTuple):
    inputs: Inputs
    reach: Array
    is_held: Array
    peaks: Array  # how far each suspect stands out from its neighbours
    is_signal: Array  # rows that are known not to be wild

    def rows(
        self,
        misfits: Array,
        unseen: Array,
        excuse: Array,
        t: Array,
        is_searching: Array,
        finishing: Array,
    ) -> Rows:
        """`misfits` stacks the estimate's and the linear fit's. No variance is below `unseen`.

        `excuse` is the denoiser's level as a row sees it. It may leave that much on the few rows
        that see a sparse signal.
        """
        both = jax.vmap(row_variances, (0, None, None))(misfits, self.reach, self.is_held)
        both, (of_estimate, of_fit) = jnp.maximum(both, unseen), misfits**2
        variances, least = both[0], both.min(0)
        is_wild = of_estimate > _WILD**2 * jnp.maximum(variances, excuse)
        # A tuned fit takes back what the denoiser left, so its rows get no excuse. Its own misfit
        # sets their scale, or each rise of the level would let wild rows back in.
        was_fitted = (t > 1) & (~self.is_held | (finishing > 1))
        left = jnp.minimum(of_estimate, of_fit)
        is_wild |= left > _WILD**2 * jnp.maximum(least, ~was_fitted * excuse)
        is_wild = self.inputs.whole_entries(is_wild) & ~self.is_signal
        # If only unseen rows look wild they are more likely edges. The fit will find them if not.
        is_wild &= jnp.any(is_wild & (~self.is_held | (finishing > 0)))
        # A peak that the other rows mostly predict is the object's own, such as a crack's.
        is_missed = of_estimate > jnp.maximum(_SUSPECT**2 * variances, (self.peaks / 2) ** 2)
        # A slice that is off as a whole stays out whole, or the rest of it would bend x.
        marks = jnp.clip(ratio(misfits[0], _SUSPECT * jnp.sqrt(variances)), -1, 1)
        is_missed |= lopsided(self.inputs, marks * (self.peaks != 0))
        is_wild |= (self.peaks != 0) & (is_searching | is_missed)

        # Wild rows that are still in the fit spoil their neighbours, and so can hide each other.
        # A solve cannot converge before all others weigh alike again, as the gradients assume.
        bound = _SUSPECT**2 * least
        is_doubted = was_fitted & (of_fit > bound) & (finishing < 2 * ROUND) & ~self.is_signal
        return Rows(is_wild, jnp.where(is_doubted, ratio(bound, of_fit), 1))
