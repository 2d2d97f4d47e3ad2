"""What the outlier stage leaves with an exposure: flags and counts for the product, and a file."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..._io import replacing
from ..._model import (
    Exposure,
    InputError,
    OutputFlag,
    OutputGrid,
    Reconstruction,
    amendments_of,
    sky_of,
)
from .outliers import Outliers
from .restoration import flag_disc

OUTLIERS = "outliers"


@dataclass(frozen=True, eq=False)
class OutlierReport:
    """Adds one exposure's findings to a reconstruction."""

    found: Outliers
    #: The grid near which the outliers were sought, or None if that was everywhere
    grid: OutputGrid | None

    def __call__(self, result: Reconstruction) -> None:
        if self.grid is not None and self.grid is not result.grid:
            _require_within(result.grid, self.grid)
        exposure = next(each for each in result.exposures if outliers_of(each) is self.found)
        rows, columns = self.found.changed.T
        radius = 2 * (result.target.fwhm if result.target else result.settings.fwhm or 0.0)
        vectors = sky_of(exposure).vectors(columns, rows)
        for x, y in sky_of(result.grid).locate(vectors, radius / result.grid.pixel_scale):
            if np.isfinite(x):
                flag_disc(result, x, y, radius, OutputFlag.VARIABLE)
        result.findings.setdefault(OUTLIERS, []).append(
            {
                "exposure": exposure.name,
                "checked": self.found.checked,
                "checked_alone": self.found.alone,
                "masked": len(self.found.masked),
                "changed_sources": len(self.found.changed),
            }
        )


def _require_within(grid: OutputGrid, searched: OutputGrid) -> None:
    size = np.array(searched.shape[::-1])
    outline = sky_of(searched).guess(sky_of(grid).outline())
    if not (abs(outline - (size - 1) / 2) < size / 2 + 8).all():
        raise InputError(
            f"outliers were sought only near {searched!r}, which does not hold {grid!r}; clean "
            "the exposures for this grid, or without one"
        )


def outliers_of(exposure: Exposure) -> Outliers | None:
    """Return what the outlier stage found in an exposure, or None if it did not run."""
    reports = (each.finish for each in amendments_of(exposure))
    return next((each.found for each in reports if isinstance(each, OutlierReport)), None)


def save_masks(exposures: list[Exposure], path: Path, overwrite: bool) -> None:
    """Write a FITS file with one compressed image for each exposure, which is 1 at its outliers."""
    with replacing(path, overwrite) as temporary:
        fits.PrimaryHDU().writeto(temporary)
        for number, exposure in enumerate(exposures, 1):
            mask = np.zeros(exposure.shape, np.uint8)
            mask[*(outliers_of(exposure) or Outliers()).masked.T] = 1
            image = fits.CompImageHDU(mask, name="OUTLIERS")
            image.ver = number
            image.header["EXPOSURE"] = exposure.name.encode("ascii", "backslashreplace").decode()
            with fits.open(temporary, mode="append") as file:
                file.append(image)
