"""The thresholds of the check."""

import numpy as np

#: The error of T, as a share, or of the ellipticity beyond which the PSF is called wrong
LIMIT = 0.01
#: The chance that a right PSF is called wrong by noise alone
FALSE_ALARM = 1e-3
#: The least variance of the target in square output pixels. Coarser pixels alias its moments.
LEAST_VARIANCE = 0.5
#: The least height of a star's peak, in units of the noise. A fainter one says little.
SIGNIFICANCE = 40
#: The most peaks that are looked at, and fitted. More would add time, and no accuracy.
MOST_PEAKS, MOST_FITTED = 5000, 500
#: The range of T, over the target's, in which stars are sought: roughly at first, then by a fit
ROUGH_SIZES, SIZES = (0.55, 3.0), (0.7, 2.5)
#: A locus of a larger T than this could be galaxies, unless it has so many members.
SURE_SIZE, LEAST_IF_WIDE = 1.6, 20
#: The most of the bright sources that can be variable, or have a hit on them in one exposure
MOST_VARIABLE, MOST_MASKED = 0.15, 0.5
#: The most misfit of a Gaussian to a star: a share, and a multiple of the noise over the peak
MOST_MISFIT, MISFIT_NOISE = 0.2, 4
#: How much stars may differ in T and ellipticity, mostly by the aliasing that is left in each
SCATTER = np.array([0.03, 0.02, 0.02])
#: The leakage above which they may differ by more
ALIASED = 3e-5
#: Standard deviations of the locus within which a source joins it, and at which a star is then left
#: out of the mean, as one with a bad pixel on its peak should be
JOIN, CLIP = 4.0, 3.5
#: The least error of one star's T or ellipticity: for that clipping, and for its weight
LEAST_ERROR, LEAST_WEIGHTED_ERROR = 0.002, 0.005
#: A star's error of T or ellipticity, over the noise as a share of its peak, and over its misfit
NOISE_GAIN, BLEND_GAIN = 1.2, 0.5
#: The half side of a cutout, in sigma of the target
REACH = 4.5

#: The stack reaches so many arcseconds, or so many FWHM of the target if that is more.
STACK_ARCSEC, STACK_WIDTHS = 2.0, 6.0
#: The multiple of that radius out to which a star's sky is taken
STACK_SKY = 1.3
#: The stars that share the highest weight in the stack, and the most that it has
LEAST_STACKED, MOST_STACKED = 8, 40
#: FWHM of the target at which the wings start
WINGS_FROM = 2.0
#: The share of a star's peak above which anything in its wings is a neighbour
BRIGHT_NEIGHBOUR = 0.02
#: Standard deviations by which a star has a neighbour, and by which a part of the stack is no noise
NEIGHBOUR, SURE_RIPPLE = 4.0, 5.0
#: The factor by which faint stars may raise the sky's variance before the wings get no verdict
CROWDED = 4.0
#: The share of a star's light by which the wings may be too bright or too faint, and that may lie
#: in ripples and spikes
WINGS_LIMIT, RIPPLES_LIMIT = 0.01, 0.005
