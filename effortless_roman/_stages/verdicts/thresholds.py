"""The thresholds of the verdicts.

A blur is a further variance along the worst axis, in squares of the width through which sources
are measured. For Roman, 0.01 of that is 0.02 square pixels, or 2% of the target's size T.
"""

#: Standard deviations by which an exposure must differ from the others
SIGNIFICANCE = 5.0
#: The share by which its fluxes must differ to be rescaled, and the factor beyond which they cannot
LEAST_RESCALED, MOST_RESCALED = 0.015, 3.0
#: The least blur that is added to a PSF that has no stars to be fitted to, the least that is warned
#: of if it is not, and that at which the exposure is left out
LEAST_MENDED_BLUR, DOUBTFUL_BLUR, HOPELESS_BLUR = 0.005, 0.03, 0.14
#: The share of a difference in the width's logarithm that can pass for one of flux or of blur
WIDTH_LEAK = 0.5
#: Pixels by which an exposure must lie off the others to be warned of, and to be left out
DOUBTFUL_OFFSET, HOPELESS_OFFSET = 0.3, 2.0
#: An exposure is doubtful or hopeless if it shows less than these shares of the others' sources.
DOUBTFUL_AGREEMENT, HOPELESS_AGREEMENT = 0.5, 0.25
#: The fewest sources on which that is judged: if two others show each, and if only one can
LEAST_EXPECTED, LEAST_UNCONFIRMED = 5, 15
#: An exposure is rescaled only if the others show this share of its own sources. If the telescope
#: jumped, each source is fainter because it is there twice.
LEAST_CONFIRMED = 0.65
#: The pixels along each side by which a copy is known, and the share of their scatter that is left
#: if one is fitted to another. No two real exposures agree that well.
SAMPLE_SIDE, SAME_PIXELS = 16, 2e-3
