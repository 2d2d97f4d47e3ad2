"""Choosing the output grid, and reading one from a file."""

from __future__ import annotations

import copy
import logging
import math
import warnings
from collections.abc import Mapping
from typing import Any

import gwcs
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from .._model import (
    Coverage,
    InputError,
    OutputGrid,
    TangentPlane,
    covering_grid,
    naming,
    sky_of,
    to_angles,
)
from .._model.options import GridOptions
from .association import Association
from .disk import File, FileSource, existing_file, file_kind, reading
from .fits_file import open_fits
from .roman_file import lookup, open_asdf
from .skycells import SKYCELL_NAME, grid_of_wcs_info, read_skycell

log = logging.getLogger(__name__)

#: The options that draw a grid when neither a skycell nor a WCS is taken
DRAWN = ("center", "shape", "pixel_scale", "pixel_scale_ratio", "rotation", "reference_pixel")


def choose_grid(
    inputs: Coverage, options: GridOptions, association: Association
) -> tuple[OutputGrid, str | None]:
    """Return the grid that the options and the association ask for, and its skycell's name."""
    given = [n for n in ("skycell", "output_wcs", *DRAWN) if getattr(options, n) is not None]
    if len(given) > 1 and given[0] not in DRAWN and given != ["output_wcs", "shape"]:
        raise InputError(f"{given[0]} fixes the grid, so it cannot be given with {given[1]}")
    if options.output_wcs:
        return read_grid(options.output_wcs, options.shape), None
    skycell = options.skycell or (options.resample_on_skycell and skycell_of(association))
    if skycell and given and not options.skycell:
        log.warning("The association's skycell is not used, since %s is given", given[0])
        skycell = None
    if isinstance(skycell, Mapping):
        source = association.table_name or "the association"
        with naming(source):
            return grid_of_wcs_info(skycell), skycell.get("name")
    if skycell:
        return read_skycell(skycell, options.skymap), skycell.lower()
    return _drawn_grid(inputs, options), None


def skycell_of(association: Association) -> Any:
    """Return the definition or the name of an association's skycell, or None if it has none."""
    skycell = association.skycell
    return None if isinstance(skycell, str) and not SKYCELL_NAME.fullmatch(skycell) else skycell


def _drawn_grid(inputs: Coverage, options: GridOptions) -> OutputGrid:
    """Return the grid of the options, with what they leave open chosen to cover the inputs."""
    if options.pixel_scale and options.pixel_scale_ratio:
        raise InputError("give either pixel_scale or pixel_scale_ratio, not both")
    scale = options.pixel_scale or inputs.output_scale(options.pixel_scale_ratio)
    center, shape, pixel = options.center, options.shape, options.reference_pixel
    rotation = options.rotation or 0.0
    if not (center and shape):
        covering = covering_grid(inputs, center, shape, scale, rotation)
        if pixel is None:
            return covering
        ra, dec = map(float, to_angles(sky_of(covering).center))
        center = center or (ra, dec)
        shape = shape or _to_far_corner(inputs, TangentPlane(*center, rotation), pixel, scale)
    return OutputGrid.centered(
        *center, shape=shape, pixel_scale=scale, rotation=rotation, reference_pixel=pixel
    )


def _to_far_corner(
    inputs: Coverage, plane: TangentPlane, pixel: tuple[float, float], scale: float
) -> tuple[int, int]:
    """Return the shape that reaches from pixel (0, 0) to the inputs' far sides, as in romancal."""
    x, y = plane.project(inputs.outline).max(axis=0) / scale + pixel
    if min(x, y) < 1:
        raise InputError(f"with the reference pixel (crpix) at {pixel}, no input is on the grid")
    return math.ceil(y + 0.5), math.ceil(x + 0.5)


def read_grid(source: FileSource, shape: tuple[int, int] | None = None) -> OutputGrid:
    """Return the grid of a mosaic, an ASDF file with a ``wcs``, a FITS image or a text header."""
    path = existing_file(source)
    wcs: Any
    if file_kind(path) == "asdf":
        with open_asdf(path, "an ASDF file") as file:
            wcs = copy.deepcopy(lookup(file.tree, "wcs") or lookup(file.tree, "roman.meta.wcs"))
    elif file_kind(path) == "fits" and not _is_text(path):
        with open_fits(path, "a FITS image") as hdus:
            wcs = next(
                (_celestial(hdu.header, hdus) for hdu in hdus if "CTYPE1" in hdu.header), None
            )
    else:
        wcs = _from_text_header(path)
    if not isinstance(wcs, WCS | gwcs.WCS):
        raise InputError(f"{path}: holds no WCS")
    with naming(path):
        return OutputGrid(wcs, shape)


def _celestial(header: fits.Header, hdus: fits.HDUList | None = None) -> WCS:
    wcs = WCS(header, hdus)
    return wcs.celestial if wcs.naxis > 2 else wcs


def _is_text(path: File) -> bool:
    """Tell a header with a card on each line, as SWarp and Montage write it, from a FITS file."""
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(82)
    return start.isascii() and b"\n" in start


def _from_text_header(path: File) -> WCS:
    with reading(path, "a file"), path.open("rb") as stream:
        text = stream.read(1 << 20).decode("ascii", "replace")
    if "CTYPE1" not in text:
        raise InputError(f"{path}: is not a FITS file, an ASDF file or a FITS header with a WCS")
    with reading(path, "a FITS header"), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # mended cards and dates
        return _celestial(fits.Header.fromstring("\n".join(text.splitlines()), sep="\n"))
