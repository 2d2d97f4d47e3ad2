"""The flags of an output's ``dq`` plane, and those of a difference."""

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


class DifferenceFlag(enum.IntFlag):
    """Reasons to doubt a pixel of a difference, a candidate, or a point of a light curve.

    A ``dq`` or a ``flag`` is the sum of those that apply, and is 0 for what is believed.

    Attributes
    ----------
    NO_REFERENCE
        No reference covers this place, and the difference is NaN.
    BAD_PIXEL
        A pixel is flagged in the exposure, or is darker than any source could make it. For a
        source, most of its signal would have been in such pixels.
    HIT
        It is sharper than the PSF, like a cosmic ray or a hot pixel.
    PERSISTENCE
        It lies where the detector saw a bright star shortly before, or it stays on the same pixels
        while the telescope moves.
    BRIGHT_STAR
        It lies on a saturated star, or could be a part of a brighter source's rings and spikes.
    EDGE
        It lies at the edge of the exposure or of the references.
    EXTENDED
        It is a part of something larger, like a satellite's trail, a snowball's halo or a faulty
        column.
    ONE_REFERENCE
        It is negative where there is only one reference, in which it could be a hit.

    Examples
    --------
    >>> from effortless_roman import DifferenceFlag
    >>> DifferenceFlag(20).name
    'HIT|BRIGHT_STAR'
    """

    NO_REFERENCE = 1
    BAD_PIXEL = 2
    HIT = 4
    PERSISTENCE = 8
    BRIGHT_STAR = 16
    EDGE = 32
    EXTENDED = 64
    ONE_REFERENCE = 128
