"""The sources of one difference on the sky, as plain values that can be stored and linked."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from .._io.product import pack
from .._model import (
    DifferenceFlag,
    Exposure,
    bright_sources,
    flux_in_pixel,
    flux_unit,
    mjd_of,
    sky_of,
)
from .._stages.outliers import traces
from .._stages.sources import east_and_north
from .difference import DifferenceImage


def flux_scale_of(exposure: Exposure) -> tuple[float, str]:
    """Return the factor from an exposure's unit of flux to that of tables, and the latter."""
    unit = flux_unit(exposure)
    if unit is not None and unit.is_equivalent(u.Jy):
        return float(unit.to(u.Jy)), "Jy"
    return 1.0, "" if unit is None else str(unit)


def sightings_of(rows: NDArray[Any], difference: DifferenceImage) -> dict[str, Any]:
    """Return what `link` needs to know of a whole exposure and of the sources in its difference."""
    exposure, sky = difference.exposure, sky_of(difference.exposure)
    x, y, (factor, unit) = rows["x"], rows["y"], flux_scale_of(exposure)
    to_flux = factor * difference.sigma * flux_in_pixel(exposure, x, y)
    ra, dec = sky.angles(x, y)
    moves = east_and_north(sky.vectors(x, y)) @ sky.tangents(x, y)
    east, north = (moves @ np.c_[rows["dx"], rows["dy"]][..., None])[..., 0].T
    columns = {
        "ra": ra,
        "dec": dec,
        "place_err": rows["place_error"] * sky.pixel_scale,
        "flux": rows["flux"] * to_flux,
        "flux_err": rows["flux_error"] * to_flux,
        "significance": rows["significance"],
        "flag": rows["flag"],
        "reference_flux": rows["reference_flux"] * to_flux,
        "moved_east": east,
        "moved_north": north,
        "x": x,
        "y": y,
    }
    spots = rows[(rows["flux"] > 0) & (rows["flag"] & DifferenceFlag.HIT == 0)]
    height = rows["flux"] * difference.central.table.max()
    glare = difference.glare
    saturated = np.c_[glare.x, glare.y, glare.core, np.full(len(glare.x), np.inf)][glare.core > 0]
    return {
        "name": exposure.name,
        "band": exposure.band,
        "mjd": mjd_of(exposure),
        "unit": unit,
        "pixel_scale": sky.pixel_scale,
        "corners": pack(sky.outline(1)),
        "columns": {name: pack(np.asarray(values)) for name, values in columns.items()},
        "traces": afterimage_traces(
            exposure,
            np.c_[spots["x"], spots["y"], np.tile((0, 1), (len(spots), 1))],
            np.r_[saturated, np.c_[x, y, 0 * x, height]],
        ),
    }


def afterimage_traces(exposure: Exposure, *marks: Any) -> dict[str, Any] | None:
    """Return an exposure's `traces`, with any spots and further causes, if it was cleaned."""
    return traces(exposure, *marks or np.empty((2, 0, 4))) if bright_sources(exposure) else None
