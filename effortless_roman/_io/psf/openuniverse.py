"""The PSF cubes of the OpenUniverse2024 simulation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import WFI_SIZE, InputError
from ..disk import File
from ..fits_file import open_fits
from .raw import RawPSF


def legendre_detectors(path: File) -> list[int]:
    """Return the detectors of a file of OpenUniverse2024 PSF cubes; none for any other file."""
    with open_fits(path, "a PSF") as hdus:
        if hdus[0].shape or len(hdus) < 2:
            return []
        cubes = [hdu for hdu in hdus[1:] if hdu.is_image and len(hdu.shape) == 3]
        if len(cubes) < len(hdus) - 1 or any("DET_YX0" in hdu.header for hdu in cubes):
            return []
        return [int(hdu.header.get("SCA", index)) for index, hdu in enumerate(cubes, 1)]


def from_legendre(path: File, detector: int) -> RawPSF:
    """Read one detector's cube of OpenUniverse2024's ``psf_polyfit`` files."""
    index = legendre_detectors(path).index(detector) + 1
    with open_fits(path, "a PSF") as hdus:
        header = {**hdus[0].header, **hdus[index].header}
        planes = np.array(hdus[index].data, float)
    if math.isqrt(len(planes)) ** 2 != len(planes):
        raise InputError(f"{path}: {len(planes)} planes are not a square of Legendre coefficients")
    # The 2024 release is per native pixel, so its sum gives the sampling away.
    total = planes[0].sum()
    return RawPSF(
        format="OpenUniverse2024 Legendre cube",
        planes=planes,
        legendre=True,
        oversample=header.get("OVSAMP", math.ceil(math.sqrt(total / 1.02)) if total > 2 else None),
        has_diffusion=True,
        detector=detector,
        band=header.get("FILTER"),
    )


def legendre_sum(planes: NDArray[np.float64], x: float, y: float) -> NDArray[Any]:
    """Return the stamp of a cube at a pixel. Along its planes, the order in x runs fastest."""
    u, v = ((position - (WFI_SIZE - 1) / 2) / (WFI_SIZE / 2) for position in (x, y))
    order = math.isqrt(len(planes)) - 1
    return np.tensordot(np.polynomial.legendre.legvander2d(v, u, [order, order]).ravel(), planes, 1)
