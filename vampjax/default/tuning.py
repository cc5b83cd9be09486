"""The tuned constants of the second stage. docs/default.md says what each one is worth."""

# The denoiser's variance, against the unseen rows' mean square misfit.
LEVEL = 5.0
# Its highest value, against the estimate's variance. Above it a denoiser only blurs.
CEILING = 1.0
# Its first value in a start from x0, against the same variance.
WARM_LEVEL = 0.03
# Its lowest value, against the mean square by which a round moves x where no row sees it.
DRIFT = 30.0
# The share of the drift that counts in a start from x0, whose rest is trusted more.
WARM_DRIFT = 0.25
# It falls by at most the first factor per iteration, and by the second once all rows have come in.
COOLING, QUENCHING = 0.7, 0.6
# Its last value under a trained net, against the search's before any trial.
CHILL = 0.4
# The power of that fall by which the penalty lags behind it.
EASING = 0.15
# ADMM's penalty, against the v_w/level of a Gaussian prior.
PENALTY = 0.33
# The share of x's directions taken from y at which it has risen to that prior's.
SHARE = 0.4
# The share of the unseen misfit that a trial of other settings must remove.
GAIN = 0.03
# The length of ADMM's step.
RELAXATION = 1.3
# The weight k of pruning's logarithm. A lone entry stays if it is 2√k standard deviations high.
PRUNING = 4.0
# Its least first noise variance, against y's mean square, and that one's fastest fall per round.
# Under less noise, CG could not solve for as many entries as there are at first.
PRUNING_NOISE, PRUNING_COOLING = 1e-4, 0.5
# How far a descent may end behind the other, against what that one's entries cost, and still count.
RIVAL = 0.3
# The error bar, against a pruned x's mean square, from which that x is not ok. With a half of it
# wrong it is no better than 0, and the bar errs low there.
AMBIGUITY = 1 / 3
# VAMP gets a turn if a pruned x fills this share of the rows, or its bar that of its mean square.
CROWDED, UNSURE = 0.25, 0.01
# The most that VAMP may then leave of y, against the pruned x. It does not fit y where A is strong.
LOOSEST = 10.0
