"""The thresholds that decide which bright sources are stars. A blur is in square pixels."""

#: The share of ``bright_limit`` down to which stars are fitted, so that every exposure finds one
#: that is just at the limit
SHARE_OF_LIMIT = 0.5
#: A star is sure to be fitted in an exposure if it is this many times as bright as that.
SURELY_FITTED = 1.5
#: Pixels within which two fits are of one star. A saturated one, or a catalogue, is less exact.
SAME_STAR, SAME_AS_LISTED = 1.5, 5.0
#: The most blur and misfit that a star has, above what is usual in its exposure
MOST_BLUR, MOST_MISFIT = 0.04, 0.1
#: The blur below which a source is sharper than the optics allow, and so is a hit
LEAST_BLUR = -0.2
#: The most blur and misfit that can be usual. Roman's stars in flight have a blur of about 0.18.
MOST_USUAL_BLUR, MOST_USUAL_MISFIT = 0.25, 0.25
#: A blur is usual if `LEAST_ALIKE` compact sources have it, and `SHARE_ALIKE` of them all.
LEAST_ALIKE, SHARE_ALIKE = 3, 0.6
#: A usual blur below this could be noise, and stars are drawn without it.
LEAST_DRAWN_BLUR = 0.02
#: The most misfit of a saturated star. Only its wings are seen, and a model is less sure of those.
SATURATED_MISFIT = 0.35
#: Pixels that a star must lie inside an exposure for that exposure's own fit to be relied on
LEAST_INSET = 4
#: A star varies if one flux is off by the share `VARIES` and `VARIES_ERRORS` times its error, or
#: one place by `MOVES` pixels. An error of the PSF or the WCS does not reach that.
VARIES, VARIES_ERRORS, MOVES = 0.1, 5, 0.5
#: The radius of the flag on a source that varies, in FWHM of the target, which holds all its light
FLAGGED_WIDTHS = 2.0
