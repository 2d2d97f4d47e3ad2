"""The thresholds of sky matching, of destriping and of the check of the noise."""

# Planes

#: The rounds of reweighting in a robust plane, and the standard deviations that halve a weight
PLANE_ROUNDS, PLANE_SOFTNESS = 6, 2.5

# Sky levels

#: The squares along the side of a thumbnail, and the fewest pixels along that of a square
THUMBNAIL, LEAST_SQUARE = 128, 4
#: Steps in x and y, from the plastic number, whose multiples fill a square evenly
EVEN_PHASES = 0.7548776662, 0.5698402910
#: The samples along the side of a group whose differences are averaged, and the fewest groups
JOINED, LEAST_SHARED = 4, 18
#: The most overlaps that one exposure measures
MOST_OVERLAPS = 16
#: The variance of a robust fit to those groups, over that of a plain fit to independent ones
ROBUST_LOSS = 1.5
#: No level is known to better than this share of a pixel's noise, or of the brightest square.
LEAST_ERROR, ROUNDING = 0.002, 1e-6
#: Standard deviations by which some overlap must differ for its group to be changed at all
SIGNIFICANT_STEP = 4.0
#: The mean chi-square at which many overlaps show a tilt, and that at which one alone does. Noise
#: gives 2, and the latter once in a thousand.
SIGNIFICANT_TILT = 5.0, 14.0
#: The most steps of conjugate gradients
MOST_STEPS = 200
#: The step between skies, over a pixel's noise, that is warned of if it cannot be matched
PLAIN_STEP = 0.3

# Sources

#: The side in pixels of the blocks whose medians are the background of compact sources
BACKGROUND = 32
#: The sigmas in pixels with which those are sought, and the standard deviations that make one
SOURCE_WIDTHS, SOURCE = (2.0, 5.0), 3.5
#: The side in pixels of the blocks in which large sources are sought
LARGE_BLOCK = 16
#: The least radius of one in blocks, and the standard deviations down to which it is followed
LEAST_LARGE, LARGE_EDGE = 1.2, 1.5
#: How far a large source is masked beyond the part that is seen, in the radii of that part
LARGE_GROWTH = 1.25
#: If the mask would hold more of an exposure than this, the large sources stay in.
MOST_LIT = 0.8

# Stripes

#: The fewest rows in which stripes are sought
LEAST_ROWS = 32
#: The least share of good pixels that tells anything
LEAST_COVER = 0.02
#: The sigma in rows of what counts as smooth
SMOOTH_ROWS = 20
#: The octaves of frequency, from the highest down, in which the stripes' power is measured
OCTAVES = 4
#: Standard deviations by which stripes, or the sky, must exceed the power that is expected
SIGNIFICANT_STRIPES, SIGNIFICANT_SKY = 3.7, 2.5
#: The share by which that expectation may itself be too low
UNSURE_POWER = 0.25
#: Standard deviations that then suffice for a channel's own stripes, and in a difference
BORNE_OUT = 1.0
#: The factor by which a nebula's power is taken to grow with each octave of scale
SKY_GROWTH = 4.0
#: The shortest period in rows of a channel's own offsets. Faster ones would take galaxies' light.
CHANNEL_PERIOD = 16
#: The same in the fit to the empty sky, if there is another roll
CROSSED_PERIOD = 64
#: Standard deviations by which a line must still stand out after the fit to be removed whole
LONE_LINE = 5.0
#: The share of an exposure that another must cover to say whether it has stripes
LEAST_OVERLAP = 0.3
#: The most exposures that one is compared with, to tell its stripes from the sky and to fit them
MOST_WITNESSES, MOST_NEIGHBOURS = 3, 10
#: The most exposures that are kept in memory for that
MOST_KEPT = 8
#: Degrees between the rows of two exposures at which they count as of different rolls
LEAST_TURN = 3.0
#: The weight of an exposure of the same roll, whose stripes could pass for ours
SAME_ROLL = 0.1

# The check of the noise

#: The sides in arcseconds of the squares in which the noise is measured, and the fewest of them
SIDES, LEAST_SQUARES = (1.0, 2.0, 5.0, 10.0), 12
#: The most exposures that are read, and the side in pixels of the part of each
MOST_SAMPLED, SAMPLE_SIDE = 4, 640
#: Pixels whose scatter is less than this share of their errors are taken to have no noise.
LEAST_NOISE = 0.1
#: The least share of a pixel's variance that interpolation leaves, if two exposures share none
LEAST_UNSHARED = 0.2
#: Standard deviations beyond which a square is taken to hold a source or a defect
NOISE_CLIP = 4.0
#: The share by which the errors may be off, and the standard deviations that make that sure
MOST_OFF, SIGNIFICANT_NOISE = 0.2, 2.5
