"""The output WCS in the forms that products need: a gwcs, Roman's wcsinfo, and a FITS header."""

from __future__ import annotations

import copy
import math
from typing import Any, NamedTuple

import astropy.wcs
import gwcs
import numpy as np
from astropy.io import fits
from astropy.modeling import models, projections

from ..._model import (
    ARCSEC_PER_RADIAN,
    Floats,
    InputError,
    OutputGrid,
    SkyMap,
    TangentPlane,
    image_wcs,
    sky_of,
    to_angles,
    to_vectors,
)

#: Pixels by which a converted WCS may differ from the original
_TOLERANCE = 1e-4


def _test_pixels(shape: tuple[int, int]) -> tuple[Floats, Floats]:
    y, x = np.meshgrid(*(np.linspace(-0.5, size - 0.5, 7) for size in shape))
    return x.ravel(), y.ravel()


def _agrees(wcs: Any, grid: OutputGrid) -> bool:
    pixels = _test_pixels(grid.shape)
    offsets = SkyMap(wcs, grid.shape).vectors(*pixels) - sky_of(grid).vectors(*pixels)
    return not (abs(offsets) * ARCSEC_PER_RADIAN > _TOLERANCE * grid.pixel_scale).any()


def as_gwcs_grid(grid: OutputGrid) -> OutputGrid:
    """Return the same grid with a gwcs that knows its shape, as a MosaicModel needs."""
    wcs = grid.wcs
    if isinstance(wcs, gwcs.WCS):
        if wcs.array_shape == grid.shape and wcs.bounding_box is not None:
            return grid
        converted = copy.deepcopy(wcs)
        converted.bounding_box = tuple((-0.5, size - 0.5) for size in grid.shape[::-1])
        converted.array_shape = grid.shape
        return OutputGrid(converted, grid.shape)
    converted = _from_fits_wcs(wcs, grid.shape)
    if converted is None or not _agrees(converted, grid):
        raise InputError(
            f"the output WCS ({' '.join(wcs.wcs.ctype)}) cannot be stored as a gwcs; "
            "write a FITS file, or give a gwcs or a plain projection"
        )
    return OutputGrid(converted, grid.shape)


def _from_fits_wcs(wcs: astropy.wcs.WCS, shape: tuple[int, int]) -> gwcs.WCS | None:
    wcs.wcs.set()
    projection = getattr(projections, f"Pix2Sky_{wcs.wcs.ctype[0][5:8]}", None)
    if projection is None:
        return None
    transform = models.Shift(1 - wcs.wcs.crpix[0]) & models.Shift(1 - wcs.wcs.crpix[1])
    if wcs.sip is not None:
        polynomials = []
        for table, own in ((wcs.sip.a, "c1_0"), (wcs.sip.b, "c0_1")):
            terms = {f"c{i}_{j}": value for (i, j), value in np.ndenumerate(table) if value}
            terms[own] = terms.get(own, 0) + 1
            polynomials.append(models.Polynomial2D(max(1, len(table) - 1), **terms))
        transform |= models.Mapping((0, 1, 0, 1)) | polynomials[0] & polynomials[1]
    transform = _plus_tables(transform, wcs.cpdis1, wcs.cpdis2)
    if wcs.det2im1 or wcs.det2im2:
        transform = _plus_tables(models.Identity(2), wcs.det2im1, wcs.det2im2) | transform
    transform |= models.AffineTransformation2D(wcs.pixel_scale_matrix[[wcs.wcs.lng, wcs.wcs.lat]])
    pole_lon, pole_colatitude, native_pole = wcs.wcs.cel.euler[:3]
    transform |= projection() | models.RotateNative2Celestial(
        pole_lon, 90 - pole_colatitude, native_pole
    )
    return image_wcs(transform, shape, astropy.wcs.utils.wcs_to_celestial_frame(wcs))


def _plus_tables(transform: Any, along_x: Any, along_y: Any) -> Any:
    """Add the offsets in two of FITS's lookup tables, as HST's files have them, to a transform."""
    if not (along_x or along_y):
        return transform
    offsets = models.Mapping((0, 1, 0, 1)) | _lookup_table(along_x) & _lookup_table(along_y)
    return transform + offsets


def _lookup_table(table: Any) -> Any:
    """Return a table as a model of 0-based (x, y), which stays level beyond its nodes."""
    if table is None:
        return models.Const2D(0.0)
    nodes = [
        (np.arange(size) + 1 - crpix) * cdelt + crval - 1
        for size, crpix, cdelt, crval in zip(
            table.data.shape[::-1], table.crpix, table.cdelt, table.crval, strict=True
        )
    ]
    points = [np.concatenate([[axis[0] - 1e6], axis, [axis[-1] + 1e6]]) for axis in nodes]
    values = np.pad(table.data.T.astype(float), 1, "edge")
    return models.Tabular2D(points, values, bounds_error=False, fill_value=None)


class Gnomonic(NamedTuple):
    """The TAN projection nearest to a grid. `matrix` takes pixels to (east, north) degrees."""

    ra: float
    dec: float
    x: float
    y: float
    matrix: Floats

    @classmethod
    def fit(cls, grid: OutputGrid) -> Gnomonic:
        """Use the WCS's own tangent point if it has one, and else the image's centre."""
        ra, dec = _tangent_point(grid) or map(float, to_angles(sky_of(grid).center))
        x, y = _test_pixels(grid.shape)
        vectors = sky_of(grid).vectors(x, y)
        near = vectors @ to_vectors(ra, dec) > 0.5
        offsets = TangentPlane(ra, dec).project(vectors[near]) * (-1, 1) / 3600
        solution = np.linalg.lstsq(np.column_stack([x, y, np.ones_like(x)])[near], offsets)[0]
        matrix = solution[:2].T
        # The fit is good to far better than this, and round numbers should read as such.
        x0, y0 = np.linalg.solve(matrix, -solution[2]).round(6).tolist()
        return cls(ra, dec, x0, y0, matrix)


def _tangent_point(grid: OutputGrid) -> tuple[float, float] | None:
    if not isinstance(grid.wcs, gwcs.WCS):
        return None
    transform = grid.wcs.forward_transform
    for part in transform if transform.n_submodels > 1 else [transform]:
        if hasattr(part, "crval"):
            ra, dec = np.asarray(part.crval.value)
        elif isinstance(part, models.RotateNative2Celestial):
            ra, dec = part.lon.value, part.lat.value
        else:
            continue
        if to_vectors(ra, dec) @ sky_of(grid).center > 0.9:
            return round(float(ra), 12), round(float(dec), 12)
    return None


def wcsinfo(grid: OutputGrid, skycell: str | None) -> dict[str, Any]:
    """Return a MosaicModel's ``meta.wcsinfo``."""
    tan = Gnomonic.fit(grid)
    scale = math.sqrt(abs(np.linalg.det(tan.matrix)))
    ra, dec = map(float, to_angles(sky_of(grid).center))
    up = sky_of(grid).central_tangents[:, 1]
    corners = np.column_stack(to_angles(sky_of(grid).outline(1)))
    return {
        "ra_ref": tan.ra,
        "dec_ref": tan.dec,
        "x_ref": tan.x,
        "y_ref": tan.y,
        "pixel_scale_ref": scale,
        "orientation_ref": _position_angle(*tan.matrix[:, 1]),
        "rotation_matrix": (tan.matrix / scale).tolist(),
        "projection": "TAN",  # the schema allows no other
        "ra": ra,
        "dec": dec,
        "pixel_scale": grid.pixel_scale / 3600,
        "orientation": _position_angle(up @ to_vectors(ra + 90, 0), up @ to_vectors(ra, dec + 90)),
        "s_region": "POLYGON ICRS " + " ".join(f"{angle:.9f}" for angle in corners.ravel()),
        "image_shape": list(grid.shape),
        "skycell_name": skycell or "None",  # as romancal has it; its catalogue fails on a null
    }


def _position_angle(east: Any, north: Any) -> float:
    return round(math.degrees(math.atan2(east, north)), 6) % 360


def fits_header(grid: OutputGrid) -> fits.Header:
    """Return FITS keywords for the grid's WCS."""
    if isinstance(grid.wcs, astropy.wcs.WCS):
        header = grid.wcs.to_header(relax=True)
    else:
        tan = Gnomonic.fit(grid)
        wcs = astropy.wcs.WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.radesys, wcs.wcs.lonpole = ["RA---TAN", "DEC--TAN"], "ICRS", 180
        wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cd = (
            [tan.ra, tan.dec],
            [tan.x + 1, tan.y + 1],
            tan.matrix,
        )
        header = wcs.to_header()
        if not _agrees(wcs, grid):
            header = as_gwcs_grid(grid).wcs.to_fits_sip(
                degree=7, max_inv_pix_error=None, max_pix_error=1e9
            )
    if not _agrees(astropy.wcs.WCS(header, fix=False), grid):
        raise InputError("the output WCS cannot be put in a FITS header; write an ASDF file")
    return header
