"""The thresholds of measuring and matching sources. A width is the sigma of the common Gaussian."""

# Measuring

#: The common Gaussian's variance is that of the PSF plus `SMOOTHING` square pixels, which leaves
#: little aliasing. It is at least `LEAST_WIDENING` times the PSF's, so that no noise is amplified.
SMOOTHING, LEAST_WIDENING = 1.5, 2.5
#: An exposure takes this width in arcseconds if its own is within a factor of `SAME_WIDTH`. So all
#: of Roman's detectors have exactly the same.
ROMAN_WIDTH, SAME_WIDTH = 0.155, 1.25
#: The half side of a cutout, in widths
REACH = 6.8
#: The PSF's transform, as a share of the light, below which it is not divided out
FAINTEST_TRANSFER = 3e-3
#: The most sources of an exposure that are measured. More would add time, and no accuracy.
MOST_SOURCES = 800
#: Standard deviations to which the curvature of a source's peak must be measured, and at which a
#: source is sure to be found
LEAST_SIGNIFICANCE, SURE_SIGNIFICANCE = 6.0, 25.0
#: The error of a lone bad pixel's fill as a share of the light around it, and their largest share
FILL_ERROR, MOST_BAD = 0.03, 0.2
#: The power, as a share of that at zero frequency, that the fill expects at every frequency
FILL_DAMPING = 1e-3
#: The most ellipticity of a peak. A ridge has no place along its length.
MOST_ELLIPTICITY = 0.75
#: A source is a hit if it is narrower than the PSF by this share of the PSF's variance.
SHARPEST = 0.6
#: Sigma above which a peak beside a bad pixel may be a star that is too bright to measure
HIDDEN_PEAK = 50.0
#: The squares along each side in which an exposure's usable share is noted
COVER_SQUARES = 12

# Matching

#: Arcseconds by which two WCSs may differ. Each may be off by ten.
FARTHEST_OFFSET = 20.0
#: Widths within which two places are of one source. Two peaks cannot lie that close.
SAME_SOURCE = 1.2
#: The brightest sources of one list that vote for an offset, and the fewest that can show one
MOST_VOTERS, LEAST_SHARED = 250, 3
#: The chance that a wrong offset is believed
FALSE_MATCH = 1e-5
#: The same for a catalogue, which may have only a star or two. An offset below `SMALL_OFFSET`
#: arcseconds is what a WCS is expected to have, and needs less proof.
FALSE_CATALOG, FALSE_SMALL_OFFSET, SMALL_OFFSET = 2e-4, 0.01, 0.5
#: A smaller offset wins with this share of the votes. So a lattice of sources, or defects that move
#: with the detector, cannot pull apart exposures that agree.
NEARLY_AS_MANY = 0.8
#: The most exposures that one is compared with, unless more are needed to tie it to the rest
MOST_PARTNERS = 12

# Comparing

#: Standard deviations at which a source is left out of a mean
CLIP = 4.0
#: The error besides noise of a source's flux, as a share, and of its size, in squared widths
LEAST_ERROR = 0.01
