"""A difference image in an ASDF or a FITS file."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import asdf
import astropy.wcs
import numpy as np
from astropy.io import fits

from ..._model import Exposure, OutputGrid, ToSky, naming
from ..disk import replacing
from .provenance import FORMAT_VERSION, plain, validated
from .wcs_forms import as_gwcs_grid, fits_header
from .writing import product_format, provenance_hdu, write_tree

#: The planes that are in the exposure's unit, and the others on its pixels
_WITH_UNIT, _WITHOUT_UNIT = ("data", "err", "reference"), ("significance", "dq", "depth")


def save_difference(
    arrays: Mapping[str, Any], exposure: Exposure, record: Any, path: Path, overwrite: bool
) -> None:
    """Save a difference's planes and its "psf", with the WCS of the exposure that it lies on."""
    record, grid = (
        validated(plain(record), "the new product"),
        OutputGrid(exposure.wcs, exposure.shape),
    )
    with replacing(path, overwrite) as temporary, naming(exposure.name):
        if product_format(path) == "fits":
            _as_fits(arrays, fits_header(grid), record).writeto(temporary)
            return
        meta = {"wcs": _storable(grid), "unit": record["unit"], "effortless": record}
        file = asdf.AsdfFile({"roman": {**arrays, "meta": meta}})
        for name in ("dq", "depth"):
            file.set_array_compression(arrays[name], "lz4")
        write_tree(file, temporary)


def _storable(grid: OutputGrid) -> Any:
    """Return a grid's WCS as a gwcs that needs none of our code. An aligned FITS WCS is fitted."""
    transform = getattr(grid.wcs, "forward_transform", None)
    if transform and any(isinstance(each, ToSky) for each in transform.traverse_postorder()):
        grid = OutputGrid(astropy.wcs.WCS(fits_header(grid), fix=False), grid.shape)
    return as_gwcs_grid(grid).wcs


def _as_fits(arrays: Mapping[str, Any], wcs: fits.Header, record: Any) -> fits.HDUList:
    hdus = fits.HDUList([fits.PrimaryHDU()])
    hdus[0].header["EFFFMT"] = FORMAT_VERSION, "effortless_roman product format"
    if band := record["inputs"][0]["band"]:
        hdus[0].header["FILTER"] = band
    for name, array in arrays.items():
        header = wcs if name in (*_WITH_UNIT, *_WITHOUT_UNIT) else None
        hdus.append(fits.ImageHDU(np.asarray(array), header, "SCI" if name == "data" else name))
        if name in _WITH_UNIT and record["unit"]:
            hdus[-1].header["BUNIT"] = record["unit"]
    hdus.append(provenance_hdu(record))
    return hdus
