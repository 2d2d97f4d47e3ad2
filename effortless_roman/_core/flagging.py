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
    around,
    contributes,
    intersect,
    on_image,
    sky_of,
    target_fwhm,
    whole,
)

#: Output pixels by which a grid may overhang the one that was searched, for rounding
_OVERHANG = 8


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
    for (x, y), radius in zip(places.tolist(), radii.tolist(), strict=True):
        if math.isfinite(x + y):
            rows, columns = np.ogrid[box := intersect(around(x, y, radius + 1), whole(sky.shape))]
            near = np.hypot(columns - x, rows - y) <= radius
            near &= contributes(result.context[:, *box], number)
            result.dq[box][near] |= np.uint32(regions.flag)
