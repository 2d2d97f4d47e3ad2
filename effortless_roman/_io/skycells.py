"""Roman's skycells, from the skymap or from an association."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from .._model import Floats, InputError, OutputGrid, naming, tan_wcs, to_vectors
from .._model.options import PathLike
from .disk import existing_file
from .roman_file import open_roman

SKYCELL_NAME = re.compile(r"(?i)\d{3}[pm]\d{2}x\d{2}y\d{2}")


def grid_of_wcs_info(info: Mapping[str, Any]) -> OutputGrid:
    """Return the grid of an association's ``skycell_wcs_info``, as romancal builds it."""
    try:
        center = info["ra_projection_center"], info["dec_projection_center"]
        shape, pixel = (info["ny"], info["nx"]), (info["x0_projection"], info["y0_projection"])
        degrees = info["pixel_scale"]
    except KeyError as error:
        raise InputError(f"its skycell_wcs_info lacks {error}") from None
    if not all(isinstance(number, Real) for number in (*center, *shape, *pixel, degrees)):
        raise InputError("its skycell_wcs_info must give the cell's place and size as numbers")
    if info.get("rotation_matrix") is None:
        return OutputGrid.centered(
            *center,
            shape=shape,
            pixel_scale=degrees * 3600,
            rotation=info.get("orientat_projection_center", info.get("orientat", 0.0)),
            reference_pixel=pixel,
            mirrored=_is_mirrored(info),
        )
    matrix = _matrix(info["rotation_matrix"])
    return OutputGrid(tan_wcs(center, pixel, matrix, degrees, shape), shape)


def _is_mirrored(meta: Mapping[str, Any]) -> bool:
    """Tell whether east is on the right, as it is in files from before there was a vparity."""
    parity = meta.get("vparity", 1)
    if parity not in (-1, 1):
        raise InputError(f"its vparity must be -1 or 1, not {parity!r}")
    return bool(parity == 1)


def _matrix(value: Any) -> Floats:
    try:
        matrix = np.array(value, float).reshape(2, 2)
    except (TypeError, ValueError):
        matrix = np.zeros((2, 2))
    if not (np.isfinite(matrix).all() and np.linalg.det(matrix)):
        raise InputError(f"its rotation_matrix {value} is not an invertible 2 x 2 matrix")
    return matrix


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
            with naming(self.path):
                self._mirrored = _is_mirrored(node["meta"])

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
            mirrored=self._mirrored,
        )


def read_skycell(name: str, skymap: PathLike | None = None) -> OutputGrid:
    """Return the grid of a Roman skycell.

    Parameters
    ----------
    name : str
        Such as ``"270p65x48y69"``.
    skymap : path, optional
        The CRDS ``skycells`` reference file; by default ``$SKYMAP_PATH``.

    Returns
    -------
    OutputGrid
        The skycell's pixels.

    Raises
    ------
    InputError
        If there is no skymap, or it has no such skycell.
    """
    table = Skymap(skymap)
    return table.grid(table.index(name))
