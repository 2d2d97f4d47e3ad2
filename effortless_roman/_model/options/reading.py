"""The options that say how to read an exposure."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import ANY_NUMBER, Choices, option


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Choices):
    """How to read an exposure."""

    good_bits: str | None = option(
        None,
        str,
        "data-quality flags that leave a pixel usable, as in romancal; by default ~DO_NOT_USE "
        "for Roman, ~DO_NOT_USE+NON_SCIENCE for JWST, and 0 otherwise",
    )
    include_var_flat: bool = option(False, bool, "count the flat field's variance in the errors")
    flux_per_pixel: bool | None = option(
        None, bool, "the data are flux per pixel, not surface brightness"
    )
    zeropoint: float | None = option(
        None,
        float,
        "FITS and NDData: AB magnitude of a source whose pixels add up to 1",
        ANY_NUMBER,
    )
    extension: int | None = option(
        None,
        int,
        "FITS: which chip to read, by its EXTVER, or counted from 1 where those are all alike",
        0,
    )
    zeropoint_time: float | None = option(
        None,
        float,
        "FITS and NDData: the exposure time in seconds for which the zeropoint holds; "
        "1 if it is for counts per second",
        unit="s",
    )
    input_unit: str | None = option(
        None, str, "FITS and NDData: the unit of the data, in place of the one that they give"
    )
    subtract_sky: bool = option(
        True, bool, "subtract the sky level that the observatory's sky matching has recorded"
    )
    wcs_source: str = option(
        "auto",
        ("auto", "header", "gwcs"),
        "FITS: whether to take the WCS from the header or from JWST's ASDF extension",
    )
    detector_origin: tuple[int, int] | None = option(
        None,
        int,
        "the 0-based place of a cut-out's first pixel on the detector, for looking up its PSF; "
        "by default what the file says",
        ANY_NUMBER,
        parts=("x", "y"),
    )
