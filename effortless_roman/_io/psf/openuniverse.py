"""The lensing survey's cubes of PSFs, which come from its simulations or from Piff's fits."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import WFI_SIZE, InputError
from ..disk import File
from ..fits_file import open_fits
from .raw import RawPSF

PIFF_CUBE = "Legendre cube of a Piff model"


def legendre_detectors(path: File) -> list[int]:
    """Return the detectors of a file with a PSF for each; none for any other file."""
    # The simulation of 2022 has one stamp for a detector, and only its name tells such a file.
    axes = (2, 3) if path.name.startswith("dc2_psf_") else (3,)
    with open_fits(path, "a PSF") as hdus:
        if (hdus[0].shape and 2 not in axes) or len(hdus) < 2:
            return []
        cubes = [hdu for hdu in hdus[1:] if hdu.is_image and len(hdu.shape) in axes]
        if len(cubes) < len(hdus) - 1 or any("DET_YX0" in hdu.header for hdu in cubes):
            return []
        return [int(hdu.header.get("SCA", index)) for index, hdu in enumerate(cubes, 1)]


def from_legendre(path: File, detector: int) -> RawPSF:
    """Read one detector's cube of a ``psf_polyfit`` file."""
    index = legendre_detectors(path).index(detector) + 1
    with open_fits(path, "a PSF") as hdus:
        header, data = {**hdus[0].header, **hdus[index].header}, hdus[index].data
        # A cube from Piff has 21 million samples, so it keeps the precision that it has.
        planes = np.array(data, np.result_type(data.dtype, np.float32), ndmin=3)
    if math.isqrt(len(planes)) ** 2 != len(planes):
        raise InputError(f"{path}: {len(planes)} planes are not a square of Legendre coefficients")
    # The 2024 release is per native pixel, so its sum gives the sampling away.
    total = planes[0].sum(dtype=float)
    sampling = header.get("OVSAMP", math.ceil(math.sqrt(total / 1.02)) if total > 2 else None)
    from_piff = str(header.get("SRC", "")).lower().endswith(".piff")
    if from_piff and sampling and np.count_nonzero(planes) <= sampling**2:
        raise InputError(
            f"{path}: holds only a placeholder for detector {detector}, whose chip was not "
            "converted; leave its exposure out"
        )
    return RawPSF(
        format=PIFF_CUBE if from_piff else "OpenUniverse2024 Legendre cube",
        planes=planes,
        legendre=True,
        oversample=sampling,
        pixel_response="exact" if from_piff else "absent",
        has_diffusion=True,
        has_ipc=from_piff,
        detector=detector,
        band=header.get("FILTER"),
    )


def legendre_sum(planes: NDArray[Any], x: float, y: float) -> NDArray[Any]:
    """Return the stamp of a cube at a pixel. Along its planes, the order in x runs fastest."""
    u, v = ((position - (WFI_SIZE - 1) / 2) / (WFI_SIZE / 2) for position in (x, y))
    order = math.isqrt(len(planes)) - 1
    terms = np.polynomial.legendre.legvander2d(v, u, [order, order]).ravel()
    return np.tensordot(terms.astype(planes.dtype), planes, 1)
