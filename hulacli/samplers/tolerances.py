"""How much error the samplers aim at, and how much fails a check.

Unless a reason says otherwise, the unit is the posterior deviation, rms over the parameters.
"""

# The integration rule's error at its anchor. It moves every mean as far, and 0.12 costs a 90% interval 0.2% of cover.
ANCHOR_ERROR = 0.12
# How the rule's error varies over the posterior. That largely averages out, so more of it is allowed.
DRIFT_AIM, DRIFT = 0.15, 0.3
# A drift of c along one direction changes its variance by the share c. That counts as an rms of this much times c, as
# noise that is spread over all directions would.
ONE_DIRECTION = 0.65
# The error in the Hessian that hula-cv builds on. It adds about its square to every variance.
CURVATURE = 0.12
# The last change in a basin's log mass as its rule is made finer. The error that is left is a fraction of it.
LEVEL_ERROR = 0.15
# The share of the mass in modes that no chain reached. Less than this hardly moves the end of a 95% interval.
MISSED_MODES = 0.02
# The share of hmc's transitions that diverge, or of hula-cv's gradients that are cut back. Either leaves out a tail.
DIVERGENCES = WILD_GRADIENTS = 0.01
# The shares by which hula-cv's subsample may raise the variance, on average and in the worst direction: aims, which
# leave room under WIDTH.
SUBSAMPLE_NOISE = (0.02, 0.15)
# The same where friction takes the noise's heat out. A direction with more than 1 is only slowed.
DAMPED_NOISE = (0.3, 3.0)
# Subsampled gradients against full passes. The width is measured with the former, so it cannot see this.
GRADIENT_BIAS = 0.2
# The factor by which deviations may be off. At 1.05 a 90% interval covers 88 to 92%. The paper's methods are wider by
# design, so they are distrusted only once they mislead.
WIDTH, ROUGH_WIDTH = 1.05, 1.25
# A learnt spread feels the widths of all its parameters: a factor 1 + c in D dimensions can move it by c sqrt(2 D).
SPREAD_SHIFT = 0.35
# How far the worst mean of ula and of vb may be off. These are comparators, held to being useful and not exact.
ULA_BIAS, VB_BIAS = 0.25, 0.5
# Below this acceptance rate a Metropolis chain has stalled, whatever its R-hat.
ACCEPTANCE = 0.05
