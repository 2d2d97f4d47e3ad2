"""Carrying over to a reconstruction the flags and the findings that its exposures bring."""

from __future__ import annotations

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
    box_shape,
    contributes,
    enclosing,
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
    if not len(regions.ends):
        return
    sky, own = sky_of(result.grid), sky_of(result.exposures[number])
    ratio = own.pixel_scale / sky.pixel_scale
    radii = regions.radii * ratio + regions.widths * target_fwhm(result) / sky.pixel_scale
    longest = np.linalg.norm(regions.ends[:, 1] - regions.ends[:, 0], axis=1).max() * ratio
    lines = sky.locate(own.vectors(*np.moveaxis(regions.ends, -1, 0)), longest + radii.max())
    for n in np.flatnonzero(np.isfinite(lines).all(axis=(1, 2))):
        box = enclosing(around(x, y, radii[n] + 1) for x, y in lines[n])
        if not all(box_shape(box := intersect(box, whole(sky.shape)))):
            continue
        (rows, columns), (start, stop) = np.ogrid[box], lines[n] @ (1, 1j)
        offsets, step = columns + 1j * rows - start, stop - start
        along = np.clip((offsets / step).real, 0, 1) if step else 0
        near = abs(offsets - along * step) <= radii[n]
        near &= contributes(result.context[:, *box], number)
        result.dq[box][near] |= np.uint32(regions.flag)
