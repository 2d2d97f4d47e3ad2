"""The file in which self-calibration saves the PSF that it fitted to one exposure.

It is a FITS file. The primary array holds stamps of shape (rows, columns, ny, nx) at the nodes in
the extensions NODES_X and NODES_Y, and the header has the fields of a `PSFStamp` and the name of
the exposure. An extension IPC holds any capacitance kernel, and WINGS any wider stamp for the
exposure's centre. The file describes the whole response to a star, so none of the options for
reading a PSF applies to it.
"""

from __future__ import annotations

from functools import partial
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..._model import (
    Exposure,
    Floats,
    InputError,
    PSFGrid,
    PSFProvider,
    PSFStamp,
    amendments_of,
    naming,
    psf_slope,
    stamp_at,
    widest_of,
)
from ..disk import File, file_checksum, file_kind, file_state, file_stem, require_unchanged
from ..fits_file import open_fits
from .providers import WithWings, with_color
from .seal import seal

_FORMAT = "effortless_roman fitted PSF"
_VERSION = 1


def fitted_name(exposure_name: str) -> str:
    """Return the name of the file for an exposure's PSF."""
    return file_stem(exposure_name) + "_psf.fits"


def fitted_hdus(exposure: Exposure, x: Floats, y: Floats) -> fits.HDUList:
    """Return the file that holds an exposure's PSF at some nodes."""
    stamps = [[stamp_at(exposure, column, row) for column in x] for row in y]
    first = stamps[0][0]
    cards = {
        "PSFTYPE": _FORMAT,
        "PSFVERS": _VERSION,
        "EXPOSURE": quote(exposure.name, safe="[],"),  # FITS holds only ASCII
        "DETECTOR": exposure.meta.get("detector"),
        "FILTER": exposure.band,
        "SAMPLING": first.oversample,
        "CENTER_X": first.center[0],
        "CENTER_Y": first.center[1],
        "PIXRESP": first.pixel_response,
        "DIFFUSE": first.diffusion,
        "SLOPE": psf_slope(exposure),
        "LEARNED": any("pattern" in each.record for each in amendments_of(exposure)) or None,
    }
    header = fits.Header({key: value for key, value in cards.items() if value is not None})
    planes = np.array([[stamp.data for stamp in row] for row in stamps], np.float32)
    arrays = {"NODES_X": x, "NODES_Y": y, "IPC": first.ipc, "WINGS": _wings(exposure, first)}
    extensions = [fits.ImageHDU(np.array(a), name=n) for n, a in arrays.items() if a is not None]
    return fits.HDUList([fits.PrimaryHDU(planes, header), *extensions])


def _wings(exposure: Exposure, core: PSFStamp) -> NDArray[np.float32] | None:
    """Return the widest stamp, if it is wider than another and has the same samples there."""
    wide = widest_of(exposure.psf, *(np.array(exposure.shape[::-1]) - 1) / 2)
    margins = np.subtract(wide.data.shape, core.data.shape)[::-1] / 2
    same = np.allclose([*(core.center + margins), core.oversample], [*wide.center, wide.oversample])
    return wide.data.astype(np.float32) if same and (margins > 0).all() else None


def fitted_for(path: File) -> str | None:
    """Return the name of the exposure that a file's PSF was fitted to, or None for other files."""
    if file_kind(path) != "fits":
        return None
    with open_fits(path, "a PSF") as hdus:
        header = hdus[0].header
        return unquote(header["EXPOSURE"]) if header.get("PSFTYPE") == _FORMAT else None


def serves_detector(path: File) -> tuple[str | None, str | None] | None:
    """Return the detector and the filter of a saved PSF, if its wings were learned from stars."""
    with open_fits(path, "a fitted PSF") as hdus:
        header = hdus[0].header
        return (header.get("DETECTOR"), header.get("FILTER")) if header.get("LEARNED") else None


def read_fitted(path: File) -> PSFProvider:
    """Return the PSF in a file for which `fitted_for` gives a name."""
    with open_fits(path, "a fitted PSF") as hdus:
        header = hdus[0].header
        if header["PSFVERS"] > _VERSION:
            raise InputError(f"{path}: was saved by a newer effortless_roman; upgrade it")
        provenance = {
            "source": str(path),
            "sha256": file_checksum(path),
            "format": _FORMAT,
            "detector": header.get("DETECTOR"),
            "band": header.get("FILTER"),
            "options": {},
            "conventions": {"fitted_to": unquote(header["EXPOSURE"])},
        }
        with naming(path):
            grid = PSFGrid(
                hdus[0].data,
                hdus["NODES_X"].data,
                hdus["NODES_Y"].data,
                header["SAMPLING"],
                center=(header["CENTER_X"], header["CENTER_Y"]),
                pixel_response=header["PIXRESP"],
                diffusion=header["DIFFUSE"],
                ipc=hdus["IPC"].data if "IPC" in hdus else None,
                provenance=provenance,
            )
        has_wings = "WINGS" in hdus
    psf = WithWings(grid, partial(_read_wings, path, file_state(path))) if has_wings else grid
    return seal(with_color(psf, header.get("SLOPE")))


def _read_wings(path: File, state: Any) -> NDArray[np.float32]:
    require_unchanged(path, state)
    with open_fits(path, "a fitted PSF") as hdus:
        return np.array(hdus["WINGS"].data, np.float32)
