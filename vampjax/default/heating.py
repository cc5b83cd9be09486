"""The second stage's level once all rows are in, as a factor on the one that its search found.

It first rises, so that the rows that come in can undo earlier guesses. Under a trained net it ends
below 1: a net fills large gaps only from a high level, but draws finer detail at a lower one. That
detail lies mostly where A is weak, so the unseen rows hardly show it.
"""

import jax.numpy as jnp
from jax import Array

from vampjax.default import tuning
from vampjax.prior import Prior


def early(left: Array, contrast: Array) -> Array:
    """With `left` hot iterations to go. `contrast` is the signal's variance over the level."""
    heat = tuning.QUENCHING ** -left.astype(contrast.dtype)
    return jnp.minimum(heat, jnp.maximum(tuning.CEILING * contrast, 1))


def last(prior: Prior, factors: Array) -> Array:
    """`factors` are those of the trials that were kept, and count towards the fall."""
    return jnp.minimum(tuning.CHILL / factors[1], 1) ** prior.is_trained


def on_penalty(heat: Array) -> Array:
    """The factor that goes with `heat`. A colder net smooths more for its level."""
    return jnp.minimum(heat, 1) ** tuning.EASING / heat
