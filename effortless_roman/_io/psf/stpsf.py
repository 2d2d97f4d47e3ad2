"""The files and models of STPSF, which was called WebbPSF, and bare FITS images."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import WFI_BORDER, WFI_PIXEL_SCALE, InputError
from ..._model.options import PSFOptions
from ..disk import File
from ..fits_file import open_fits
from .raw import RawPSF

#: STPSF's own WFI pixel has been between 0.108" and 0.1108", depending on version and detector.
_SCALE_TOLERANCE = 0.03


def from_fits(path: File, options: PSFOptions) -> RawPSF:
    """Read an STPSF ``calc_psf`` or ``psf_grid`` file, or a bare image."""
    with open_fits(path, "a PSF") as hdus:
        images = {hdu.name: hdu for hdu in reversed(hdus) if hdu.is_image and hdu.shape}
        if not images:
            raise InputError(f"{path}: holds no image")
        first = next(hdu for hdu in hdus if hdu.is_image and hdu.shape)
        hdu = images.get("OVERDIST", images.get("OVERSAMP", first))
        header = {**hdus[0].header, **hdu.header}
        planes = np.array(np.squeeze(hdu.data), float, ndmin=3)
    if hdu.name in ("DET_SAMP", "DET_DIST"):
        raise InputError(
            f"{path}: holds only {hdu.name}, which is binned to pixels and so aliased; save the "
            "OVERDIST or OVERSAMP extension of calc_psf"
        )
    oversample = options.oversample or _sampling(header, planes.shape[-1], path)
    common: dict[str, Any] = {
        "oversample": oversample,
        # Every version of STPSF writes VERSION, so only a header that was cut down lacks it.
        "has_diffusion": _has_diffusion(header)
        or (hdu.name == "OVERDIST" and "VERSION" not in header),
        "has_ipc": _has_ipc(header),
        "detector": header.get("DETECTOR", header.get("DET_NAME")),
        "band": header.get("FILTER"),
    }
    if "DET_YX0" not in header:
        if planes.shape[:-2] != (1,):
            raise InputError(f"{path}: is a cube of shape {planes.shape} without DET_YX positions")
        if "DET_SAMP" in header:
            return RawPSF(format="STPSF calc_psf", planes=planes, **common)
        if "PRFXRSMP" in header:  # one of Spitzer's point response functions
            common |= {"pixel_response": "exact", "has_diffusion": True, "has_ipc": True}
            common["band"] = spitzer_channel(header) or common["band"]
        scale = _number(header, "PIXSCALE") or _number(header, "PIXELSCL")
        return RawPSF(format="FITS image", planes=planes, bare=True, sample_scale=scale, **common)

    order = options.plane_order
    positions = _labels(header, len(planes), str(path))
    by_y_then_x = positions[np.lexsort(positions.T)]
    if order is None and (positions != by_y_then_x).any():
        order = _plane_order(header.get("VERSION"), path)
    stips = _has_small_pixels(header)
    return RawPSF(
        format="STPSF psf_grid for STIPS" if stips else "STPSF psf_grid",
        planes=planes,
        positions=(by_y_then_x if order == "sorted" else positions) - _border(header, options),
        pixel_response="absent" if stips else "box",
        plane_order=order,
        **common,
    )


def spitzer_channel(header: Mapping[str, Any]) -> str | None:
    """Return the band of one of IRAC's point response functions."""
    return f"IRAC{header['CHAN']}" if "PRFXRSMP" in header and "CHAN" in header else None


def _is_wfi(header: Mapping[str, Any]) -> bool:
    return str(header.get("INSTRUME", "")).strip().upper() == "WFI"


def _has_small_pixels(header: Mapping[str, Any]) -> bool:
    """Tell whether a PSF was oversampled by shrinking the pixels, as the grids for STIPS were.

    It then lacks the response and the capacitance of the real pixels.
    """
    return bool(header.get("DET_SAMP", header.get("OVERSAMP")) == 1)


def _has_diffusion(header: Mapping[str, Any]) -> bool:
    return bool(header.get("CHDFSIGM"))


def _has_ipc(header: Mapping[str, Any]) -> bool:
    """STPSF writes IPCINST even where it has no kernel, and IPCFILE only with one."""
    applied = "IPCINST" in header and header.get("IPCFILE", "Not found") != "Not found"
    return applied and not _has_small_pixels(header)


def _border(header: Mapping[str, Any], options: PSFOptions) -> float:
    """STPSF counts the WFI's reference pixels, which Level-2 files leave out."""
    if options.node_border is not None:
        return options.node_border
    return WFI_BORDER if _is_wfi(header) else 0


def _sampling(header: Mapping[str, Any], width: int, path: File) -> float | None:
    """Return the samples per pixel, on which the header's keywords must agree."""
    scales = {"PIXELSCL": header.get("PIXELSCL"), "FOV": header.get("FOV", 0) / width}
    found = {}
    if header.get("DET_SAMP", 1) > 1:
        found["DET_SAMP"] = float(header["DET_SAMP"])
    if _is_wfi(header):
        found |= {key: WFI_PIXEL_SCALE / scale for key, scale in scales.items() if scale}
    if not found:
        # STPSF's OVERSAMP is a factor of its FFTs, but always comes with DET_SAMP.
        keys = ("PRFXRSMP", "PRFYRSMP", *["OVERSAMP"] * ("DET_SAMP" not in header))
        found = {key: value for key in keys if (value := _number(header, key) or 0) > 1}
    if not found:
        return None
    best = next(iter(found.values()))
    if any(abs(value / best - 1) > _SCALE_TOLERANCE for value in found.values()):
        listing = ", ".join(f"{value:.3g} from {key}" for key, value in found.items())
        raise InputError(
            f"{path}: its header disagrees on the sampling ({listing}); set oversample"
        )
    return whole_if_close(best)


def whole_if_close(sampling: float) -> float:
    """Return a ratio of two pixel scales, as the whole number that it may be meant to be."""
    nearest = float(round(sampling))
    return nearest if abs(nearest / sampling - 1) < _SCALE_TOLERANCE / 2 else sampling


def _number(header: Mapping[str, Any], keyword: str) -> float | None:
    value = header.get(keyword)
    return float(value) if isinstance(value, int | float) and value > 0 else None


def _labels(header: Mapping[str, Any], count: int, name: str) -> NDArray[np.float64]:
    """Return the (x, y) of each DET_YXn label."""
    positions = []
    for n in range(count):
        text = re.sub(r"np\.\w+", "", str(header.get(f"DET_YX{n}", "")))  # as NumPy 2 prints them
        numbers = re.findall(r"-?\d+\.?\d*", text)
        if len(numbers) != 2:
            raise InputError(f"{name}: has {count} planes but no position '(y, x)' in DET_YX{n}")
        positions.append([float(number) for number in reversed(numbers)])
    return np.array(positions)


def _plane_order(version: Any, path: File) -> str:
    release = re.match(r"\s*v?(\d+)\.(\d+)(?:\.(\d+))?(.*)", str(version))
    numbers = tuple(int(part or 0) for part in release.groups()[:3]) if release else ()
    # Development versions from between the two releases could be of either kind.
    if (
        not release
        or (1, 2, 1) < numbers < (1, 3, 0)
        or (numbers == (1, 3, 0) and "dev" in release[4])
    ):
        raise InputError(
            f"{path}: VERSION is {version!r}, so the order of its planes is unknown; set "
            "plane_order to 'labelled' (WebbPSF up to 1.2.1) or 'sorted' (from 1.3.0)"
        )
    return "sorted" if numbers >= (1, 3, 0) else "labelled"


def from_gridded_model(model: Any, options: PSFOptions) -> RawPSF:
    """Take a photutils GriddedPSFModel as it stands: plane n belongs to grid_xypos[n]."""
    header = {
        key.upper(): v[0] if isinstance(v, tuple) else v
        for key, v in model.meta.items()
        if key != "grid_xypos"
    }
    along_y, along_x = np.broadcast_to(model.oversampling, 2)
    if along_x != along_y:
        raise InputError(f"the GriddedPSFModel's oversampling {model.oversampling} differs by axis")
    from_stpsf, measured = "DET_SAMP" in header, "STDPSF" in header or None
    return RawPSF(
        format="photutils GriddedPSFModel",
        planes=np.array(model.data, float),
        positions=np.array(model.grid_xypos, float) - _border(header, options),
        oversample=float(along_x),
        pixel_response="box" if from_stpsf else "exact",
        has_diffusion=_has_diffusion(header) if from_stpsf else measured,
        has_ipc=_has_ipc(header) if from_stpsf else measured,
        detector=header.get("DETECTOR"),
        band=header.get("FILTER"),
    )
