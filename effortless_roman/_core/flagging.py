"""Carrying over to a reconstruction the flags and the findings that its exposures bring."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._model import (
    Exposure,
    FlaggedRegions,
    InputError,
    OutputGrid,
    Reconstruction,
    amendments_of,
    contributes,
    on_image,
    sky_of,
    target_fwhm,
)

#: Output pixels by which a grid may overhang the one that was searched, for rounding
_OVERHANG = 8
#: A quarter of the output pixels that are flagged at a time
_BATCH = 100_000


def require_searched(exposures: Sequence[Exposure], grid: OutputGrid) -> None:
    """Refuse exposures that were cleaned only near another part of the sky."""
    grids = {id(a.searched): a.searched for e in exposures for a in amendments_of(e)}.values()
    for searched in (each for each in grids if each is not None and each is not grid):
        outline = sky_of(searched).guess(sky_of(grid).outline())
        if not on_image(outline, searched.shape, _OVERHANG).all():
            raise InputError(
                f"outliers were sought only near {searched!r}, which does not hold {grid!r}; "
                "clean the exposures for this grid, or without one"
            )


def carry_over(result: Reconstruction) -> None:
    """Set each exposure's flags where it contributes, and list its findings."""
    for number, exposure in enumerate(result.exposures):
        for amendment in amendments_of(exposure):
            for regions in amendment.flagged if result.exposure_weights[number] else ():
                _flag(result, number, regions)
            if amendment.findings is not None:
                own = {"exposure": exposure.name, **amendment.findings}
                result.findings.setdefault(amendment.stage, []).append(own)


def _flag(result: Reconstruction, number: int, regions: FlaggedRegions) -> None:
    if not len(regions.places):
        return
    sky, own = sky_of(result.grid), sky_of(result.exposures[number])
    radii = regions.radii * own.pixel_scale + regions.widths * target_fwhm(result)
    radii = np.broadcast_to(radii / sky.pixel_scale, len(regions.places))
    places = sky.locate(own.vectors(*regions.places.T), radii.max())
    for radius in np.unique(radii[known := np.isfinite(places[:, 0])]):
        half, own_places = math.ceil(radius) + 1, places[known & (radii == radius)]
        steps = np.argwhere(np.ones((2 * half + 1,) * 2)) - half
        for centers in np.array_split(own_places[:, None], len(own_places) * half**2 // _BATCH + 1):
            pixels = np.rint(centers).astype(np.intp) + steps
            near = (np.linalg.norm(pixels - centers, axis=-1) <= radius) & on_image(
                pixels, sky.shape
            )
            x, y = pixels[near].T
            used = contributes(result.context[:, y, x], number)
            result.dq[y[used], x[used]] |= np.uint32(regions.flag)
