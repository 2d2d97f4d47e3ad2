"""Anderson's STDPSF libraries of effective PSFs, which are measured on HST and JWST."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from ..._model import InputError
from ..disk import File
from ..fits_file import open_fits
from .raw import RawPSF

#: The nodes (y, x) of libraries for ACS/WFC and WFC3/UVIS, in which chip 1 lies above chip 2
_TWO_CHIPS = ((10, 9), (8, 7))
_CHIP_HEIGHT = 2048
#: The nodes of libraries that hold all of WFPC2 or of NIRCam's short-wavelength channel
_MANY_CHIPS = ((6, 6), (10, 20))


def has_two_chips(header: Any) -> bool:
    """Tell whether a library is for a camera with two chips."""
    return (header.get("NYPSFS"), header.get("NXPSFS")) in _TWO_CHIPS


def from_stdpsf(path: File, chip: int | None) -> RawPSF:
    """Read a library. Its planes run fastest in x, and its positions count from 1."""
    with open_fits(path, "an STDPSF library") as hdus:
        header, planes = hdus[0].header, np.array(hdus[0].data, float, ndmin=3)
        counts = header["NYPSFS"], header["NXPSFS"]
        if counts in _MANY_CHIPS:
            raise InputError(
                f"{path}: holds several detectors; give a library for one, or read yours with "
                "photutils' GriddedPSFModel.read(file, detector_id=...) and give that"
            )
        y = np.array([header[f"JPSFY{n + 1:02d}"] - 1 for n in range(counts[0])], float)
        x = np.array([header[f"IPSFX{n + 1:02d}"] - 1 for n in range(counts[1])], float)
    if counts in _TWO_CHIPS:
        if chip not in (1, 2):
            raise InputError(f"{path}: holds two chips; set psf_chip to the exposure's CCDCHIP")
        half = 2 - chip
        planes, y = np.split(planes, 2)[half], np.split(y, 2)[half] - half * _CHIP_HEIGHT
    # Only the file's name gives the filter.
    band = re.search(r"_(F\d{3,4}[A-Z]+\d?)[_.]", path.name.upper())
    return RawPSF(
        format="STDPSF",
        planes=planes,
        positions=np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2),
        oversample=4,
        pixel_response="exact",
        has_diffusion=True,
        has_ipc=True,
        band=band[1] if band else None,
    )
