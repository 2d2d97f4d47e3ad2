"""The thresholds of the search for outliers, beside ``outlier_threshold`` and ``psf_tolerance``."""

#: Shares of the threshold: for a pixel to be predicted properly, and to be masked beside an outlier
SUSPECT, BESIDE = 0.7, 0.5
#: The shares of an exposure's pixels that hits can take, and halos and trails. More are warned of.
MOST_OUTLIERS = 0.04, 0.15
#: Pixels from a star within which an outlier is on it
ON_STAR = 2.5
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

# Defects that no single pixel gives away

#: The share of a cell that must have a prediction for these to be sought, and its least side
LEAST_KNOWN, LEAST_SIDE = 0.05, 32
#: The contrast in sigma that noise alone gives a rough prediction. Any more is a source's, and the
#: prediction may be off by as much.
NOISE_CONTRAST = 2.0
#: Standard deviations at which residuals are cut, so that no hit counts for much
FAINT_CLIP = 3.0
#: The least sigma in pixels by which residuals are smoothed
SMOOTHING = 1.5
#: Standard deviations of the smoothed residual at which a region ends, and the share of the
#: threshold that a spot must reach to be noted
REGION_EDGE, FAINTEST_SPOT = 2.0, 0.7
#: The largest radius of a point source's region, in sigma of the smoothing
LARGEST_POINT = 4.5
#: The radius in pixels of the gaps that sources leave in a halo, and that are masked with it
WIDEST_GAP = 12
#: Multiples of the threshold that a trail must reach: as a whole, and without its brightest quarter
TRAIL_LEVEL = 1.2, 0.9
#: The factor by which a source must be brighter than a halo or a trail, to stay out of its mask
OUTSHINES = 30.0
#: The most trails in one cell
MOST_TRAILS = 3

# Afterimages

#: The least peak in sigma that leaves one, and the share of a star's flux that is in its peak
LEAST_TO_PERSIST, PEAK_SHARE = 250.0, 0.25
#: The peak in sigma that always leaves one, on a detector that shows any. It is near saturation.
SURE_TO_PERSIST = 5000.0
#: The chance that detectors without afterimages are thought to have them
FALSE_PERSISTENCE = 1e-4
#: The share of an exposure's brightest peaks that must show in a later one, for all to be masked
LEAST_SHOWN = 0.4
#: Pixels beyond its saturated core within which an afterimage lies of its star's place
SAME_PIXEL = 1.5
#: Pixels that the sky must have moved, or a spot could be the star itself
LEAST_MOVED = 3.0
#: The hours for which an afterimage lasts, and the most exposures that are asked for its cause
LONGEST_PERSISTENCE, MOST_ASKED = 3.0, 16
#: The least radius in pixels of its mask
LEAST_AFTERIMAGE = 2.5
