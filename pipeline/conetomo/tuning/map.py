"""The tuned constants of method `map`, of its priors and of L-BFGS, with their reasons.

The "bright level" is the value of the voxel that a typical event comes from.
"""

# The prior `tv` is the total variation of the image's square root. With that of the image itself, a
# body would cost less the more it spread in depth, which a camera hardly sees. This multiple of
# half the squared gradient is added, or else a single bright voxel would cost the least.
QUADRATIC_TERM = 0.8
# Below this gradient the total variation turns quadratic, as L-BFGS needs a smooth function.
ROUNDING = 0.1
# Added under the root, as a fraction of the bright level, so that its slope at zero is finite.
ROOT_OFFSET = 1e-5
# The difference between neighbours, over the bright level, at which the priors `quadratic` and `tv`
# pull equally hard. It lets one range of weights serve both.
EQUAL_PULL = 0.2
# The same purpose for the prior `rdp`: a factor on its weight.
RDP_FACTOR = 0.5
# A voxel's weight in the prior grows with this power of its sensitivity, so that a body costs
# about the same at any distance from the camera.
SENSITIVITY_POWER = 0.6

# The fraction of the events that is held out to score each trial weight.
HELD_OUT = 0.2
# Passes over the events: of MLEM, to find the image's scale; for the rough image from which all
# later fits start; and for each trial, which must be enough to rank the weights.
MLEM_PASSES = 2
ROUGH_PASSES = 8
TRIAL_PASSES = 5
# The priors `quadratic` and `rdp` take longer to show what a weight does, and the sky, whose passes
# are cheap, has no depth for a small weight to spoil. There the rough fit and the trials make so
# many times the passes, the start is not sharpened, and there is no HEAD_START.
LONGER = 3
# MLEM's image is far too blurred, so the rough fit with `tv` starts from this power of it, which
# saves about five passes. No voxel loses more than a factor LEAST_SHARPENED to the brightest, so
# that a faint source soon comes back.
SHARPENING = 5.0
LEAST_SHARPENED = 0.03
# The first weight to try, the factor between trials, and the most trials. Weights are in units of
# the counting noise, in which 1 to 10 suit most data.
FIRST_WEIGHT = 4.0
WEIGHT_RATIO = 2.5
MOST_TRIALS = 5
# No smaller weight is tried beside a background's template. An image that is hardly penalised can
# take the template's place, and even scores a little better for it. Above this limit the best
# score decides, with no margin.
LEAST_WITH_TEMPLATE = 1.5
# Too small a weight harms the image far more than too large a one, and shows less in the score. So
# the largest weight is taken whose score is within SCORE_MARGIN + SCORE_SPREAD × √(events held out)
# of the best.
SCORE_MARGIN = 2.0
SCORE_SPREAD = 0.06
# A short trial gets further with a small weight, and ends before that does harm. So its score is
# lowered by this much for each step that its weight lies below the first.
HEAD_START = 4.0
# The standard deviation of the chosen weight's logarithm, over repeats of one experiment. The
# errors of `measure` allow for it.
WEIGHT_SCATTER = 0.3
# The last fit has converged once STOP_WINDOW iterations lower the objective by less than STOP_GAIN,
# which is below any statistical meaning, plus STOP_FRACTION of the penalty.
STOP_WINDOW = 5
STOP_GAIN = 0.05
STOP_FRACTION = 1e-3

# The past steps that L-BFGS remembers. Each costs 8 bytes a voxel.
MEMORY = 8
# The likelihood curves far less for a rough change of the image than for a smooth one, so the
# preconditioner counts the prior's curvature this many times over.
PRIOR_CURVATURE = 2.5
