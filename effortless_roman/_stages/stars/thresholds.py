"""The thresholds of the search for stars. Sigma is the noise of one pixel of sky."""

# The noise

#: The measured variance takes the place of the stated one if it is this many times as large.
#: Faint sources alone do not raise it that far.
UNDERSTATED = 1.5
#: The least variance of a pixel in sigma squared, lest one wrong value outweigh all the rest
LEAST_VARIANCE = 0.1

# Which peaks are fitted

#: The share of a star's light in its brightest pixel, even if it lies on the pixel's corner
LEAST_PEAK = 0.05
#: A star's two neighbouring pixels along each axis hold this share of its peak. A hit's do not.
LEAST_WIDTH = 0.15
#: Sigma above which a pixel that fails that test is a hit, and not noise
LEAST_HIT = 6.0
#: The share of a star's light within 7 x 7 pixels that lies within 3 x 3, and the same if one of
#: those nine is bad. A galaxy has less.
LEAST_CONCENTRATION, LEAST_BESIDE_BAD = 0.5, 0.3
#: A PSF that is wide lowers these limits, to this share of its own peak and concentration.
SHARE_OF_PSF = 0.6
#: Bad pixels among 7 x 7 that could be a saturated core, which hides how compact its source is
LEAST_HOLE = 4
#: The radius in pixels of the largest saturated core, which is that of a star of AB 8 or so
LARGEST_CORE = 64
#: A peak belonged to a brighter star if subtracting that took this share of its height.
SUBTRACTED_SHARE = 0.5

# The fit

#: Pixels beyond the saturated core that a fit uses, or as many sigma of a wide PSF if that is more
BEYOND_CORE, BEYOND_CORE_IN_SIGMA = 7, 4
#: A core's corners reach this many times its radius.
CORE_CORNERS = 1.3
#: A ring of pixels belongs to the core if this share of it is bad. Detectors have far fewer.
BAD_RING = 0.3
#: How far the model may be off without pulling on the fit: as a share of the peak, and in the
#: wings of a saturated star as a share of each pixel
CORE_ERROR, WING_ERROR = 0.01, 0.03
#: The share that the fit starts from, since the first guess may be half a pixel off
FIRST_MODEL_ERROR = 0.3
#: Fainter light than this share of the peak is no surer, as no model has the rings quite right.
FAINT_LIGHT = 0.01
#: Standard deviations of a residual at which its weight is halved, so that hits count little
ROBUST = 3.0
#: The fewest good pixels for a fit, and near the core for a misfit
LEAST_PIXELS, LEAST_NEAR_CORE = 12, 6
#: A misfit counts what exceeds `MISFIT_NOISE` standard deviations, out to `MISFIT_RADIUS` pixels
#: beyond the core. That is where a star has nearly all its light.
MISFIT_NOISE, MISFIT_RADIUS = 2.0, 3.5
#: The share of the PSF's variance up to which one fit finds a blur to a few per cent
SMALL_BLUR = 0.1
#: Pixels beyond the core that a fit may move before it counts as having run away
MOST_MOVE = 5.0
#: A fit is what was left of a subtracted star if it is within `SAME_PEAK` pixels of its core,
#: or fainter than `WING_LEVEL` times that one's flux over the squared distance in pixels.
SAME_PEAK, WING_LEVEL = 2.5, 0.3
#: Pixels beyond a star's window in which a fainter neighbour still puts light into it
NEIGHBOUR_REACH = 10

# Stars beyond the detector's edge

#: Pixels out to which a star is drawn, and off the detector at which a listed one is fitted
FARTHEST_STAR = 512
#: Pixels off the detector within which a star is sought without a catalogue
SOUGHT_OUTSIDE = 128
#: The pixels along each edge that are searched, and the length in pixels over which light must
#: vary to be a spike
EDGE_DEPTH, SPIKE_WIDTH = 24, 9
#: Values are cut at this many sigma, so that no hit or galaxy counts for much.
EDGE_CLIP = 3.0
#: Standard deviations by which spikes must match to be worth a fit, and the most fits at an edge
LEAST_MATCH, MOST_PER_EDGE = 12.0, 2
#: Standard deviations to which the wings must give the flux of a star that no exposure shows
LEAST_SIGNIFICANCE = 10.0
#: Standard deviations by which a catalogue's star must show its rings or spikes, in pixels that
#: have this share of their neighbours
LEAST_DETAIL, LEAST_COVER = 6.0, 0.8
#: On each side of such a star, `LEAST_RIDGE` pixels of its spikes must stand `RIDGE_HEIGHT`
#: standard deviations high, and the data and the fit must each have `LEAST_EXPLAINED` of the other.
LEAST_RIDGE, RIDGE_HEIGHT, LEAST_EXPLAINED = 20, 0.5, 0.6
#: A fit was a piece of such a star's spike if its misfit is above `POOR_MISFIT`, and it has less
#: than `PIECE_OF_SPIKE` of the star's flux.
POOR_MISFIT, PIECE_OF_SPIKE = 0.3, 0.03
#: Sigma at which spikes and halos end. A halo is broad, so it shows at a far lower level.
FAINT_SPIKE, FAINT_HALO = 0.3, 0.01

# Stars for calibration

#: The least height of a star's peak, in units of the local noise. A fainter one says little.
LEAST_HEIGHT = 20
#: The most stars that are fitted. More would add time, and no accuracy.
MOST_FITTED = 500
#: The least and the most further blur that stars can have, as shares of the PSF's variance. The
#: most is at least `FLIGHT_BLUR` square pixels, which is over twice that of Roman in flight.
LEAST_BLUR, MOST_BLUR, FLIGHT_BLUR = -0.4, 0.7, 0.42
#: The most ellipticity that stars can have beyond the PSF's
MOST_ELLIPTICITY = 0.35
#: A pixel with `NEIGHBOUR_SHARE` of a star's peak and `NEIGHBOUR_NOISE` times the noise is a
#: neighbour's if it is `NEIGHBOUR_DISTANCE` sigma of the PSF and `NEAREST_NEIGHBOUR` pixels away.
NEIGHBOUR_SHARE, NEIGHBOUR_NOISE, NEIGHBOUR_DISTANCE, NEAREST_NEIGHBOUR = 0.04, 5, 5, 4.5
#: Radii in pixels, each with the most bad pixels within it. A saturated star has more.
MOST_BAD_WITHIN = ((0.8, 0), (2.0, 2))
#: The largest share of a star's whole cutout that may be bad
MOST_BAD = 0.25
#: Stars were cut off at one level if `LEAST_CLIPPED` of them peak within `CLIPPED` of the highest.
CLIPPED, LEAST_CLIPPED = 2e-3, 3
#: Every fifth star tests a fit before it joins it, if there are `LEAST_TO_HOLD_OUT` stars.
HELD_OUT_EVERY, LEAST_TO_HOLD_OUT = 5, 10

# The stellar locus

#: How much stars differ in T and in ellipticity over an exposure, as standard deviations
SCATTER = (0.035, 0.02, 0.02)
#: A source whose errors exceed this many times that scatter is too faint to show a locus.
MOST_NOISE = 1.25
#: The fewest sources that can show a locus, and a number that never falls together by chance
LEAST_ON_LOCUS, SURE_LOCUS = 5, 12
#: The radii of a locus, of its outermost members and of its surroundings, in units of the scatter
LOCUS_RADIUS, MEMBER_RADIUS, SURROUNDINGS = 3.0, 3.5, 6.0
#: A locus stands out if it has 3 members and 2 more for each other compact source, or else 8 and
#: 2 more for each source that is near it or smaller.
OVER_ALL, OVER_RIVALS = (3, 2), (8, 2)
#: The scatter in size, over the expected one, that round galaxies seldom get below: if they are
#: few, and if they are `SURE_LOCUS` or more
TIGHT_LOCUS = 0.9, 1.2
#: These multiples of the scatter are tried in turn, each with the fewest members that it needs. A
#: narrow locus keeps compact galaxies out. The last is tried only where there is aliasing.
WIDENINGS = (0.25, 12), (0.5, 12), (1.0, LEAST_ON_LOCUS), (2.0, 15)
#: A locus is sought among the 8 brightest sources, then among twice as many, and so on up to 512.
FIRST_TRIED, MOST_TRIED = 8, 512
