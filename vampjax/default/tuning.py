"""The tuned constants of the second stage. docs/default.md says what each one is worth."""

# The denoiser's variance, against the unseen rows' mean square misfit.
LEVEL = 3.5
# Its highest value, against the estimate's variance. Above it a denoiser only blurs.
CEILING = 1.3
# ADMM's penalty, against the v_w/level of a Gaussian prior.
PENALTY = 0.37
# The length of ADMM's step.
RELAXATION = 1.4
# The level falls by at most this factor per iteration.
COOLING = 0.7
# The share of the unseen misfit that a trial of other settings must remove.
GAIN = 0.03
FLOOR = 0.5
POWER = 0.5
FIT = 0.0
SHRINK = 0.5
RECENCY = 2.5
