"""Output grids from files: Roman's skycells, and the WCS of an ASDF or FITS file."""

from __future__ import annotations

import copy
import os
import re
from collections.abc import Mapping
from typing import Any

import gwcs
import numpy as np
from astropy.wcs import WCS

from .._values.errors import InputError
from .._values.grid import Coverage, OutputGrid
from .._values.options import GridOptions
from .._values.sky import Floats, to_vectors
from .association import Association
from .disk import PathLike, existing_file, file_kind
from .other_images import open_fits
from .roman_file import lookup, open_asdf, open_roman

_SKYCELL_NAME = re.compile(r"(?i)\d{3}[pm]\d{2}x\d{2}y\d{2}")


def choose_grid(
    inputs: Coverage, options: GridOptions, association: Association
) -> tuple[OutputGrid, str | None]:
    """Return the grid that the options and the association ask for, and its skycell's name."""
    drawn = ["center", "shape", "pixel_scale", "pixel_scale_ratio", "rotation", "reference_pixel"]
    given = [
        name for name in ("skycell", "output_wcs", *drawn) if getattr(options, name) is not None
    ]
    if (
        given[:1] in (["skycell"], ["output_wcs"])
        and given[1:]
        and given != ["output_wcs", "shape"]
    ):
        raise InputError(f"{given[0]} fixes the grid, so it cannot be given with {given[1]}")
    if options.output_wcs:
        return read_grid(options.output_wcs, options.shape), None
    skycell = options.skycell or (
        association.skycell if options.resample_on_skycell and not given else None
    )
    if isinstance(skycell, Mapping):
        return _from_wcs_info(skycell, association.table_name or "the association"), skycell.get(
            "name"
        )
    if skycell and (options.skycell or _SKYCELL_NAME.fullmatch(skycell)):
        return read_skycell(skycell, options.skymap), skycell.lower()

    if options.pixel_scale and options.pixel_scale_ratio:
        raise InputError("give either pixel_scale or pixel_scale_ratio, not both")
    scale = options.pixel_scale or inputs.output_scale(options.pixel_scale_ratio)
    rotation = options.rotation or 0.0
    if options.center and options.shape:
        return OutputGrid.centered(
            *options.center,
            shape=options.shape,
            pixel_scale=scale,
            rotation=rotation,
            reference_pixel=options.reference_pixel,
        ), None
    if options.reference_pixel:
        raise InputError("a reference pixel (crpix) needs a centre (crval) and a shape too")
    return OutputGrid._covering(inputs, options.center, options.shape, scale, rotation), None


def read_grid(source: PathLike, shape: tuple[int, int] | None = None) -> OutputGrid:
    """Return the grid of a mosaic, of an ASDF file with a ``wcs``, or of a FITS image."""
    path = existing_file(source)
    if file_kind(path) == "fits":
        with open_fits(path, "a FITS image") as hdus:
            wcs = next((WCS(hdu.header, hdus) for hdu in hdus if "CTYPE1" in hdu.header), None)
    else:
        with open_asdf(path, "an ASDF file") as file:
            wcs = copy.deepcopy(lookup(file.tree, "wcs") or lookup(file.tree, "roman.meta.wcs"))
    if not isinstance(wcs, WCS | gwcs.WCS):
        raise InputError(f"{path}: holds no WCS")
    try:
        return OutputGrid(wcs, shape)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _from_wcs_info(info: Mapping[str, Any], source: str) -> OutputGrid:
    try:
        return OutputGrid.centered(
            info["ra_projection_center"],
            info["dec_projection_center"],
            shape=(info["ny"], info["nx"]),
            pixel_scale=info["pixel_scale"] * 3600,
            rotation=info["orientat_projection_center"],
            reference_pixel=(info["x0_projection"], info["y0_projection"]),
            mirrored=True,
        )
    except KeyError as error:
        raise InputError(f"{source}: its skycell_wcs_info lacks {error}") from None


class Skymap:
    """The table of Roman's skycells."""

    def __init__(self, source: PathLike | None) -> None:
        source = source or os.environ.get("SKYMAP_PATH")
        if not source:
            raise InputError("skycells need a skymap file; give skymap, or set SKYMAP_PATH")
        self.path = existing_file(source)
        with open_roman(self.path, "SkycellsRef") as node:
            cells = node["skycells"][:]
            # The whole sky has 8 million cells, so the corners stay on disk.
            keys = ("ra_center", "dec_center", "x_tangent", "y_tangent")
            self.cells = {key: np.array(cells[key]) for key in keys}
            self.names = cells["name"].astype("S16")
            self._regions = np.array(node["projection_regions"])
            self.side, self.pixel_scale = node["meta"]["nxy_skycell"], node["meta"]["pixel_scale"]

    def centers(self) -> Floats:
        """Return the unit vector of each skycell's centre."""
        return to_vectors(self.cells["ra_center"], self.cells["dec_center"])

    def corners(self, rows: Any) -> Floats:
        """Return the unit vectors (rows, 4, 3) of some skycells' corners."""
        with open_roman(self.path, "SkycellsRef") as node:
            cells = node["skycells"][rows]
        corners = [to_vectors(cells[f"ra_corn{n}"], cells[f"dec_corn{n}"]) for n in "1234"]
        return np.stack(corners, axis=1)

    def index(self, name: str) -> int:
        """Return the row of a skycell."""
        found = np.flatnonzero(self.names == name.strip().lower().encode())
        if not found.size:
            raise InputError(f"{self.path}: has no skycell named {name!r}")
        return int(found[0])

    def grid(self, index: int) -> OutputGrid:
        """Return the grid of the skycell in a row."""
        region = self._regions[np.searchsorted(self._regions["skycell_start"], index, "right") - 1]
        if not region["skycell_start"] <= index < region["skycell_end"]:
            raise InputError(
                f"{self.path}: has no projection region for {self.names[index].decode()}"
            )
        return OutputGrid.centered(
            region["ra_tangent"],
            region["dec_tangent"],
            shape=(self.side, self.side),
            pixel_scale=self.pixel_scale,
            rotation=region["orientat"],
            reference_pixel=(self.cells["x_tangent"][index], self.cells["y_tangent"][index]),
            mirrored=True,
        )


def read_skycell(name: str, skymap: PathLike | None = None) -> OutputGrid:
    """Return the grid of a Roman skycell.

    Parameters
    ----------
    name : str
        Such as ``"270p65x48y69"``.
    skymap : path, optional
        The CRDS ``skycells`` reference file; by default ``$SKYMAP_PATH``.
    """
    table = Skymap(skymap)
    return table.grid(table.index(name))
