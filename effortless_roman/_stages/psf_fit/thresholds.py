"""The thresholds of the PSF fit. Errors of the model are shares of a star's peak."""

import numpy as np

#: The fewest stars for a correction that varies as a quadratic, for one that varies linearly, for
#: a uniform one, and for a blur alone
LEAST_FOR_QUADRATIC, LEAST_FOR_LINEAR, LEAST_FOR_UNIFORM, LEAST_FOR_BLUR = 60, 20, 8, 3
#: Pixels across an exposure up to which a uniform correction is no loss, and gets no warning
SMALL_EXPOSURE = 1024
#: The widest priors of the coefficients of degree 0, 1 and 2 in the position. Those of the blur are
#: shares of the PSF's variance. A PSF varies far less over a detector than its model can be off.
BLUR_PRIORS, PROFILE_PRIORS = np.array([2, 0.1, 0.05]), np.array([1, 0.1, 0])
#: The most that a correction may raise the sum of a PSF's absolute values. It keeps the plain sum,
#: so any rise comes from negative light.
MOST_RIPPLES = 1.5
#: The most that it may raise the squared residuals of the stars that are held out. A PSF that was
#: right gains nothing from a fit, and noise alone then makes a few per cent.
MOST_WORSENING = 1.2

#: The error of the model that the fit starts from, and those that it tries
FIRST_MODEL_ERROR, MODEL_ERRORS = 0.01, np.geomspace(1e-3, 0.1, 21)
#: An error explains the residuals once their scatter over the expected one is below this.
EXPLAINED = 1.05
#: The share of its peak above which a pixel counts as lit by a star
LIT = 0.01
#: Standard deviations by which a star's size or shape may be off before it is taken for no star
CLIP = 4.0
#: A star has a hit or a neighbour if a pixel is `WORST_PIXEL` standard deviations off, and
#: `WORST_OVER_USUAL` times as far as in most stars. So it has if its mean chi-square is
#: `MEAN_OVER_USUAL` times theirs. What all stars show is a fault of the model, and rejects none.
WORST_PIXEL, WORST_OVER_USUAL, MEAN_OVER_USUAL = 5.5, 1.8, 1.5
#: The least error of the model that is allowed for in that judgement
LEAST_ALLOWED_ERROR = 4e-3

#: Standard deviations to which the stars must show the brighter-fatter effect
LEAST_FATTENING = 3.0
#: The exposures of a detector that are taken to show the same stars
USUAL_DITHERS = 6
#: Electrons below which a pixel loses under a hundredth of one, and the most by which its area is
#: taken to shrink. Only a hit or a hot pixel holds so much.
LEAST_CHARGE, MOST_SHRINKING = 100, 0.3
