"""The thresholds of the fit of the wings. Sigma is the noise of one pixel of sky."""

import numpy as np

# Which stars are used

#: The least flux of a star in sigma, and the most peaks of an exposure that are fitted
LEAST_FLUX, MOST_FITTED = 500, 300
#: The fewest different stars. What only two of them show could be their own companions.
LEAST_STARS = 3
#: Arcseconds within which two exposures show the same star, and degrees within which they have the
#: same roll. Such views have the same sky behind the same part of the wings.
SAME_STAR, SAME_ROLL = 3.0, 3.0
#: The half sides in pixels of the stars' cutouts. A star gets the first that is larger than the
#: root of `REACH` times its flux, where even strong spikes have fallen to a tenth of sigma.
HALF_SIDES, REACH = (32, 48, 64, 96, 128, 192, 256), 0.06
#: The most pixels of one exposure's small cutouts and of its larger ones, and the half side up to
#: which one is small. The faintest stars are left out first.
MOST_PIXELS, SMALL_HALF_SIDE = (300_000, 3_000_000), 48
#: The share of a cutout's half side beyond which its pixels give the sky
SKY_FROM = 0.6
#: The least share of those pixels that must be usable
LEAST_SKY = 0.1

# The weights

#: The share of a star's own light, and of its neighbours', by which a pixel may be off. So no star
#: outweighs the rest, whose colours and places on the detector differ.
OWN_ERROR, NEIGHBOUR_ERROR = 0.015, 0.3
#: Sigma by which the mean of a ring may be off, through sources that are too faint to mask
SKY_ERROR = 0.02
#: The blocks along a cutout's side in which the sky's roughness is measured, and the factor by
#: which their variance may exceed that of noise by chance
SKY_BLOCKS, CHANCE_ROUGHNESS = 8, 1.7
#: The pixels that are taken to share one error of a rough sky. Times `RING_ROUGHNESS`, the
#: roughness is also the error of a ring, which all the rings of a star have in common.
SHARING_SKY, RING_ROUGHNESS = 100, 2.0
#: How far a star's logarithm of the flux, place and blur may move from its own first fit
MOST_CHANGES = np.array([0.4, 0.5, 0.5, 0.3, 0.3, 0.3])
#: The share by which the correction may change the PSF's sum. More is no fault of a usable model.
MOST_GAIN = 0.25
#: Standard deviations of a residual at which its weight in a star's own fit is halved
ROBUST = 5.0
#: The flux in sigma above which a star's place and size are as sure as any
WELL_MEASURED = 5000
#: Pixels that a star may move before it is drawn again
REDRAWN = 0.02
#: The most rounds, and the change of every bright star's flux that ends them
MOST_ROUNDS, SETTLED = 7, 1e-3

# The sky behind a star

#: The sigma in pixels by which a view is smoothed before it is compared with the others
SMOOTHING = 1.3
#: A source stands out by so many standard deviations, and by this share of the light under it.
STANDS_OUT, SHARE_OF_LIGHT = 3.0, 0.15
#: Standard deviations by which a pixel is a hit, beyond the light and the common residual there
HIT = 4.5
#: Pixels by which its mask grows
GROWTH = 2
#: The share by which the two sides of a star may differ
ASYMMETRY = 0.3
#: The share of a view's weight that the others must have, or nothing vouches for it
LEAST_SECOND = 0.1

# What is believed

#: The sigma in pixels of the stack's smoothing
STACK_SMOOTHING = 0.25
#: The power over that of noise which a detail needs, and the sigma in pixels of the neighbourhood
#: in which that is measured. Noise alone reaches it in about one place in 100,000.
DETAIL_POWER, DETAIL_WIDTH = 3.0, 1.2
#: Standard deviations beyond which one sample adds no more to that evidence
MOST_PULL = 4.0
#: The same for a ray, which is first averaged along its length
RAY_POWER, RAY_WIDTH = 5.0, 1.0
#: Pixels from the star at which rays start, and the share of its distance by which each point is
#: averaged inwards and outwards
RAYS_FROM, RAY_LENGTH = 16, 0.25
#: Standard deviations of the PSF's core at which the halo starts, and the ratio of its knots' radii
HALO_FROM, KNOT_RATIO = 7.0, 1.5
#: A ring counts if the star's flux is this many times its radius cubed. Roman's halo is then a
#: twentieth of sigma.
FLUX_FOR_HALO = 0.5
#: The steps that the halo's height times r³ may take between knots. Roman's height is about 0.1.
HALO_STEPS = 0.0, 0.003, 0.01, 0.03, 0.1
#: The natural logarithm of the factor by which a halo must make the data more probable
HALO_EVIDENCE = 6.0
#: One witness rules where the squares of all their shares of the weight sum to 1 less this or more.
LONELY = 0.3

# The change over the detector

#: Pixels from the star between which it is fitted. Further in, the model has its own.
VARIES_FROM, VARIES_TO = 14, 64
#: The stars of equal weight that it takes, and the pixels by which their places must scatter
LEAST_FOR_VARIATION, LEAST_SPREAD = 4, 300
#: The factor by which a crowd of stars may raise the pixels' scatter in an exposure that is used
MOST_CROWDING = 5.0
