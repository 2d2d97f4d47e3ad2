"""A small part of an exposure as an exposure of its own, for which no other pixels are read."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyvander2d

from ..._model import (
    ARCSEC_PER_RADIAN,
    Box,
    Exposure,
    Floats,
    PSFStamp,
    SkyMap,
    ToSky,
    box_shape,
    image_wcs,
    pixels_of,
    sampled_in,
    sky_of,
    to_angles,
)
from .subarrays import ShiftedPSF

#: The degree of the polynomial that stands in for a WCS, and the pixels by which it may miss
_DEGREE, _TOLERANCE = 6, 1e-4
#: Pixels around the box in which it holds too, since stars there shine into it
_BEYOND = 300


def cut_out(exposure: Exposure, box: Box) -> Exposure:
    """Return a box of an exposure in memory, with its WCS and its PSF."""
    (rows, columns), shape = box, box_shape(box)
    middle_row = slice(rows.start + shape[0] // 2, rows.start + shape[0] // 2 + 1), columns
    pixels, corner = (
        sampled_in(pixels_of(exposure), middle_row).read(box),
        (columns.start, rows.start),
    )
    conventions = dict(exposure.meta.get("conventions", {}))
    conventions["detector_origin"] = np.add(conventions.get("detector_origin", 0), corner).tolist()
    return Exposure(
        pixels.data,
        image_wcs(ToSky(_local_map(sky_of(exposure), np.array(corner), shape)), shape),
        exposure.psf if isinstance(exposure.psf, PSFStamp) else ShiftedPSF(exposure.psf, corner),
        mask=pixels.mask,
        variance=pixels.variances,
        flux_per_pixel=exposure.flux_per_pixel,
        unit=exposure.unit,
        band=exposure.band,
        exposure_time=exposure.exposure_time,
        name=exposure.name,
        meta=exposure.meta | {"conventions": conventions},
    )


def _local_map(sky: SkyMap, corner: Floats, shape: tuple[int, int]) -> Any:
    """Return the map from a box's pixels to RA and Dec, if it can be as a quick polynomial."""
    middle = np.array(shape[::-1]) / 2

    def terms(x: Floats, y: Floats) -> Floats:
        half = middle + _BEYOND
        return polyvander2d((x - middle[0]) / half[0], (y - middle[1]) / half[1], [_DEGREE] * 2)

    x, y = (
        each.ravel()
        for each in np.meshgrid(*(m + np.linspace(-1, 1, 15) * (m + _BEYOND) for m in middle))
    )
    vectors = sky.vectors(x + corner[0], y + corner[1])
    if np.isfinite(vectors).all():
        coefficients = np.linalg.lstsq(terms(x, y), vectors)[0]
        miss = abs(terms(x, y) @ coefficients - vectors).max() * ARCSEC_PER_RADIAN
        if miss < _TOLERANCE * sky.pixel_scale:
            return lambda x, y: to_angles(terms(x, y) @ coefficients)
    return lambda x, y: sky.angles(x + corner[0], y + corner[1])
