"""The thresholds of the search for outliers, beside ``outlier_threshold`` and ``psf_tolerance``."""

#: Shares of the threshold: for a pixel to be predicted properly, and to be masked beside an outlier
SUSPECT, BESIDE = 0.7, 0.5
#: The share of an exposure's pixels above which they cannot all be hits, and a warning is given
MOST_OUTLIERS = 0.02
#: The radius of the flag on a source that changed, in FWHM of the target, which holds all its light
FLAGGED_WIDTHS = 2.0

#: How far a pixel may be off at a transient, and on spikes that the PSF lacks, in units of their
#: fitted light. Other exposures show neither, or show it in another place.
TRANSIENT_ERROR, SPIKE_ERROR = 2.0, 1.5
#: Pixels from a source that is no star beyond which such spikes may lie
NEAREST_SPIKE = 2.0

#: A hit may be of any height, but each pixel that it takes counts as a chi-square of this.
PIXEL_COST = 6.0
#: The chi-square by which a source must explain a window better than a hit does. With less, round
#: hits would be kept.
SOURCE_MARGIN = 11.0
#: The shares of each pixel and of the peak to which the PSF is trusted in that comparison
PIXEL_ERROR, PEAK_ERROR = 0.1, 0.02
#: Standard deviations by which the threshold is lowered for a peak and for a pit that no source
#: could make. Such a pixel has passed the whole threshold against the sky already.
PEAK_ALLOWANCE, PIT_ALLOWANCE = 1.5, 1.0
#: The share of a hit's charge that the detector's capacitance puts into each next pixel
CAPACITANCE = 0.02
