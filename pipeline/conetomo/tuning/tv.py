"""The tuned constants of method `tv`, with their reasons."""

# The weight of the total variation, in units of the weight that would just flatten the noise. It is
# lower for Radon data, whose noise estimate also holds edges that the fit leaves in its residuals.
WEIGHT = 1.25
RADON_WEIGHT = 0.7
# The data term is plain least squares for detail finer than CORNER_LENGTHS smoothing lengths, or
# CORNER_VOXELS voxels if that is more. All coarser frequencies weigh alike, which lets FISTA
# converge in about 100 iterations.
CORNER_LENGTHS = 2.5
CORNER_VOXELS = 1.5
# Finer detail weighs ever less. Plane waves are left out once their weight is below this.
LEAST_WAVE_WEIGHT = 3e-4
# Steps of the denoising within each iteration. Few are needed, as they go on from the last ones.
DUAL_STEPS = 6
# Convergence is judged over WINDOW iterations, since with inexact denoising a single one never
# settles. The run stops once they change the image by less than TOLERANCE. While that change still
# falls FAST_FALL times from one window to the next, going on is cheap, and it does: down to
# ACCURACY, the error of the transforms themselves.
WINDOW = 15
TOLERANCE = 3e-3
FAST_FALL = 3.0
ACCURACY = 1e-4
# With inexact denoising, a momentum above about a third can keep ripples swinging for ever, in the
# detail that the data hardly hold. It is lowered to STABLE_MOMENTUM once a window's change is over
# SLOW_FALL of the last one's, and under SWING of what its steps would give in a straight line.
STABLE_MOMENTUM = 0.25
SLOW_FALL = 0.6
SWING = 0.3
