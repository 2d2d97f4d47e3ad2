"""The flags of an output's ``dq`` plane."""

from __future__ import annotations

import enum


class OutputFlag(enum.IntFlag):
    """Reasons not to trust an output pixel. A pixel's ``dq`` is the sum of those that apply.

    Attributes
    ----------
    NO_DATA
        No exposure is usable here, and the image is NaN.
    SATURATED
        This is the core of a saturated star, and holds the star's fitted model.
    FILLED
        More than a quarter of the pixel rests on input pixels that were bad.
    UNCONVERGED
        The joint solution had not settled here when it ran out of iterations.
    SPIKE
        A bright star's diffraction spike is left here, in whole or in part.
    VARIABLE
        A source here changed or moved between the exposures, and the image holds its average.

    Examples
    --------
    >>> from effortless_roman import OutputFlag, read_exposures, reconstruct
    >>> result = reconstruct(read_exposures(demo_files, demo_psf))
    >>> bool((result.dq & OutputFlag.NO_DATA).any())
    True
    """

    NO_DATA = 1
    SATURATED = 2
    FILLED = 4
    UNCONVERGED = 8
    SPIKE = 16
    VARIABLE = 32
