"""The thresholds of the prediction."""

#: The most exposures that a pixel is predicted from. More would add time, and no certainty.
MOST_REFERENCES = 8
#: The fewest for a majority, which is also how many must agree for a pixel to pass at once
LEAST_REFERENCES = 2
#: The side in pixels of the squares in which two skies are matched, the stride in pixels of their
#: samples, and the fewest samples that give a level
LEVEL_SIDE, LEVEL_STRIDE, LEAST_FOR_LEVEL = 64, 6, 10
#: The share of an interpolation's weight that must lie on good pixels
LEAST_GOOD_WEIGHT = 0.3
#: The noise that the weights allow for, as a share of the variance of a sky of stars
DAMPING = 0.02
#: Standard deviations of its aliasing by which a prediction may be off
ALIASING = 3.0
#: The share of one prediction's variance that is left in the median of several
SHARED_NOISE = 0.5
#: The most exposures in a rough prediction. It is odd, so that the middle one is their median.
MOST_INTERPOLATED = 5
#: Pixels of dither below which a defect of the detector gets into its own prediction
UNDITHERED = 3.0
#: The factor by which a reference's noise may exceed ours
MOST_NOISE = 2.5
