"""The thresholds of the alignment."""

import numpy as np

#: The fewest shared sources for a shift, and for a rotation and a scale as well. A catalogue needs
#: as many for those, and with fewer it only shifts the exposures, all as one.
LEAST_FOR_SHIFT, LEAST_FOR_ROTATION = 3, 8
#: The least rms distance of the stars from their mean for a rotation, as a share of the exposure's
#: radius. Stars that are closer together give too short a lever.
LEAST_SPREAD = 0.2
#: The priors of the two shifts in arcseconds, of the rotation in radians, and of the scale. They
#: are weak, and only keep the mean offsets at zero.
PRIORS = np.array([1.0, 1.0, 2e-3, 2e-3])
#: The error of a place besides its noise, in arcseconds: the first guess, and those that are tried
FIRST_FLOOR, FLOORS = 0.01, np.geomspace(2e-5, 0.5, 45)
#: Standard deviations that a star may lie from where the other exposures put it, and still be used
CLIP = 4.5
#: The error of a shift in pixels that is warned of. It would add about 0.3% to the size T of stars.
MOST_ERROR = 0.05
