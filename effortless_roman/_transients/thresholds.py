"""The thresholds of subtraction. Light is in units of the noise of one pixel of sky."""

#: The regularization of one reference in a search. It adds a few per cent to the noise of an ideal
#: difference, and takes up to 2% from a star that is too faint to have been subtracted.
SEARCH_DAMPING = 3e-3
#: That for light curves, where a host's nucleus must be right to a thousandth
PHOTOMETRY_DAMPING = 3e-4

# The difference and its errors

#: The light below which the reference's own noise must be smoothed out of a pixel's variance
NOISY_LIGHT = 5.0
#: The factor by which a pixel's stated variance must exceed that of its light, to be kept
NOISY_PIXEL = 1.5
#: The side in pixels of the square against which a pixel's contrast is taken
CONTRAST_SIDE = 5
#: The least contrast of a source that shows the flux scale and the PSF's error, the fewest such
#: sources that do, and the most that are used
LEAST_CONTRAST, LEAST_SOURCES, MOST_SOURCES = 30.0, 5, 200
#: The error of the PSF as a share of a source's contrast: the least, and where nothing shows it
LEAST_PSF_ERROR, USUAL_PSF_ERROR = 0.003, 0.01
#: The error beyond which the references plainly do not show the same sky
HOPELESS_PSF_ERROR = 0.25
#: The share of the sources whose residuals that error is to cover
COVERED = 0.7
#: The factor by which it counts more in a fit of the PSF, since it is no independent noise
COHERENCE = 2.0
#: Standard deviations by which a measured scale must differ from 1 to be applied
SURE = 3.0
#: The error of the flux scale that is warned of, and the factor that is beyond mending
NOTABLE_SCALE, HOPELESS_SCALE = 0.02, 2.0
#: The rough number of rows in which the significance's scatter is measured
SCATTER_ROWS = 512
#: The share of the pixels that count as empty sky, from the faintest up
EMPTY_SHARE = 0.7
#: Pixels from the exposure's edge that are doubted, and from the references', beyond which lie
#: stars that only the exposure shows
EDGE_PIXELS, RIM_PIXELS = 3, 6
#: The doubted radius around a saturated star, in radii of its core and in further pixels
SATURATED_REACH = 1.5, 4.0
#: A star is not saturated where its spikes are lower than this.
CORE_SPIKE = 30.0

# Candidates

#: The side in pixels of the cells that are searched with one PSF, and their margin
CELL, MARGIN = 512, 16
#: The share of its significance that a source between four pixels keeps at their centres
OFF_CENTRE = 0.8
#: The half side in pixels of the square in which only the strongest peak is fitted in each round,
#: and the most rounds
CROWDED, MOST_ROUNDS = 5, 6
#: Each pixel of a hit counts as a chi-square of this, and a source must fit better by the margin.
PIXEL_COST, SOURCE_MARGIN = 6.0, 2.5
#: A pixel counts for less in a straight track of at most this many, since there are fewer of those.
TRACK_COST, LONGEST_TRACK = 4.0, 4
#: The shares of each pixel and of the peak to which a source's shape is trusted
PIXEL_ERROR, PEAK_ERROR = 0.1, 0.02
#: Standard deviations from which a pixel beside a hit is masked with it
BESIDE_HIT = 2.5
#: The share of a source's signal, as a square, that must lie in good pixels
LEAST_GOOD = 0.25
#: The radii in sigma of the PSF between which a point source has faded
RING = 5.0, 9.0
#: A source is extended if this share of that ring has a share of its significance, and a least one.
RING_SHARE, RING_LEVEL, RING_FLOOR = 0.08, 0.3, 3.0
#: The scatter of the significance in that ring, or along a row or a column for so many pixels each
#: way, beyond which it takes the place of the noise
UNREST, LINE_REACH = 1.8, 48
#: The least share of the light that a source has lost which the references must seem to hold
LEAST_HELD = 0.5
#: Pixels from a bright source beyond which a candidate could be one of its rings or spikes
NEAREST_SPIKE = 1.5

# Sources that moved

#: The other lobe of a dipole has at least this share of the peak's significance, and this much.
LOBE_SHARE, LEAST_LOBE = 0.25, 2.5
#: The chi-square by which a move must explain a difference better than one source does
MOVE_MARGIN = 16.0
#: The factor within which a source keeps its flux as it moves
SAME_FLUX = 1.6
#: The most pixels between a source that vanished and one that appeared, for them to be one
FARTHEST_MOVE = 50.0
#: Pixels within which sightings in two exposures are of one candidate
SAME_PLACE = 1.5

# Light curves

#: The side in pixels of the square around a target that is subtracted
TARGET_SIDE = 48
#: The side that is read around it: for the stages, which need stars, and without them
STAGED_SIDE, PLAIN_SIDE = 640, 128
#: The most pixels of one exposure that are held in memory for a group of targets
MOST_CUT_OUT = 1_000_000
#: Standard deviations by which a pixel must miss a target's model to be left out of its fit
REJECTED = 4.5
#: The most such pixels, and the share of its signal that they may hold without a flag
MOST_REJECTED, REJECTED_SHARE = 8, 0.1
#: The change in standard deviations at which fluxes and places have settled, and the most rounds
SETTLED, MOST_REPEATS = 0.1, 8
#: The most pixels by which a target's place is refined, and the significance that it needs
FARTHEST_REFINED, LEAST_REFINED = 2.0, 5.0
