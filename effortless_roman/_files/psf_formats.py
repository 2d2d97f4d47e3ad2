"""What each kind of PSF file holds, and under which conventions."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._values.bands import WFI_BORDER, WFI_PIXEL_SCALE, WFI_SIZE
from .._values.errors import InputError
from .._values.options import PSFOptions
from .._values.target import TargetPSF
from .disk import PathLike, existing_file
from .other_images import open_fits
from .roman_file import lookup, open_roman

#: STPSF's own WFI pixel has been between 0.108" and 0.1108", depending on version and detector.
_SCALE_TOLERANCE = 0.03


@dataclass(frozen=True, kw_only=True)
class RawPSF:
    """Stamps as a file has them: one, one at each of some positions, or Legendre coefficients."""

    format: str
    planes: NDArray[np.float64]
    positions: NDArray[np.float64] | None = None
    legendre: bool = False
    oversample: float | None = None
    pixel_response: str = "absent"
    has_diffusion: bool = False
    has_ipc: bool = False
    plane_order: str | None = None
    detector: Any = None
    band: str | None = None

    @property
    def typical_sum(self) -> float:
        """The sum of a stamp, before any scaling."""
        sums = self.planes.sum(axis=(1, 2))
        return float(sums[0] if self.legendre else np.median(sums))


def from_array(array: Any) -> RawPSF:
    """Take one stamp, of which nothing else is known."""
    planes = np.array(array, dtype=float)[None]
    if planes.ndim != 3:
        raise InputError(
            f"a PSF array must have two axes, not shape {planes.shape[1:]}; see PSFGrid"
        )
    return RawPSF(format="array", planes=planes)


def legendre_detectors(path: Path) -> list[int]:
    """Return the detectors of a file of OpenUniverse2024 PSF cubes; none for any other file."""
    with open_fits(path, "a PSF") as hdus:
        if hdus[0].shape or len(hdus) < 2:
            return []
        cubes = [hdu for hdu in hdus[1:] if hdu.is_image and len(hdu.shape) == 3]
        if len(cubes) < len(hdus) - 1 or any("DET_YX0" in hdu.header for hdu in cubes):
            return []
        return [int(hdu.header.get("SCA", index)) for index, hdu in enumerate(cubes, 1)]


def from_legendre(path: Path, detector: int) -> RawPSF:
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


def from_fits(path: Path, options: PSFOptions) -> RawPSF:
    """Read an STPSF ``calc_psf`` or ``psf_grid`` file, or a bare image."""
    with open_fits(path, "a PSF") as hdus:
        images = {hdu.name: hdu for hdu in reversed(hdus) if hdu.is_image and hdu.shape}
        if not images:
            raise InputError(f"{path}: holds no image")
        first = next(hdu for hdu in hdus if hdu.is_image and hdu.shape)
        hdu = images.get("OVERDIST", images.get("OVERSAMP", first))
        header = {**hdus[0].header, **hdu.header}
        planes = np.array(hdu.data, float, ndmin=3)
    if hdu.name in ("DET_SAMP", "DET_DIST"):
        raise InputError(
            f"{path}: holds only {hdu.name}, which is binned to pixels and so aliased; save the "
            "OVERDIST or OVERSAMP extension of calc_psf"
        )
    oversample = options.oversample or _sampling(header, planes.shape[-1], path)
    common: dict[str, Any] = {
        "oversample": oversample,
        "has_diffusion": hdu.name == "OVERDIST" or "CHDFSIGM" in header,
        "detector": header.get("DETECTOR", header.get("DET_NAME")),
        "band": header.get("FILTER"),
    }
    if "DET_YX0" not in header:
        if planes.shape[:-2] != (1,):
            raise InputError(f"{path}: is a cube of shape {planes.shape} without DET_YX positions")
        name = "STPSF calc_psf" if "DET_SAMP" in header else "FITS image"
        return RawPSF(format=name, planes=planes, **common)

    order = options.plane_order
    positions = _labels(header, len(planes), str(path))
    by_y_then_x = positions[np.lexsort(positions.T)]
    if order is None and (positions != by_y_then_x).any():
        order = _plane_order(header.get("VERSION"), path)
    # Grids for STIPS were computed as if the pixels were small, so none is convolved in.
    stips = header.get("DET_SAMP", header.get("OVERSAMP")) == 1
    return RawPSF(
        format="STPSF psf_grid for STIPS" if stips else "STPSF psf_grid",
        planes=planes,
        positions=(by_y_then_x if order == "sorted" else positions) - _border(header),
        pixel_response="absent" if stips else "box",
        plane_order=order,
        **common,
    )


def _is_wfi(header: Mapping[str, Any]) -> bool:
    return str(header.get("INSTRUME", "")).strip().upper() == "WFI"


def _border(header: Mapping[str, Any]) -> int:
    """STPSF counts the WFI's reference pixels, which Level-2 files leave out."""
    return WFI_BORDER if _is_wfi(header) else 0


def _sampling(header: Mapping[str, Any], width: int, path: Path) -> float | None:
    """Return the samples per pixel, on which the header's keywords must agree."""
    scales = {"PIXELSCL": header.get("PIXELSCL"), "FOV": header.get("FOV", 0) / width}
    found = {}
    if header.get("DET_SAMP", 1) > 1:
        found["DET_SAMP"] = float(header["DET_SAMP"])
    if _is_wfi(header):
        found |= {key: WFI_PIXEL_SCALE / scale for key, scale in scales.items() if scale}
    if not found:
        return None
    best = next(iter(found.values()))
    if any(abs(value / best - 1) > _SCALE_TOLERANCE for value in found.values()):
        listing = ", ".join(f"{value:.3g} from {key}" for key, value in found.items())
        raise InputError(
            f"{path}: its header disagrees on the sampling ({listing}); set oversample"
        )
    return float(round(best)) if abs(round(best) / best - 1) < _SCALE_TOLERANCE / 2 else best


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


def _plane_order(version: Any, path: Path) -> str:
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


def from_gridded_model(model: Any) -> RawPSF:
    """Take a photutils GriddedPSFModel as it stands: plane n belongs to grid_xypos[n]."""
    header = {
        key.upper(): v[0] if isinstance(v, tuple) else v
        for key, v in model.meta.items()
        if key != "grid_xypos"
    }
    along_y, along_x = np.broadcast_to(model.oversampling, 2)
    if along_x != along_y:
        raise InputError(f"the GriddedPSFModel's oversampling {model.oversampling} differs by axis")
    return RawPSF(
        format="photutils GriddedPSFModel",
        planes=np.array(model.data, float),
        positions=np.array(model.grid_xypos, float) - _border(header),
        oversample=float(along_x),
        pixel_response="box" if "DET_SAMP" in header else "exact",
        detector=header.get("DETECTOR"),
        band=header.get("FILTER"),
    )


def from_epsf_file(path: Path) -> RawPSF:
    """Read a CRDS ``epsf`` reference."""
    with open_roman(path, "EpsfRef") as node:
        return from_epsf(node)


def from_epsf(model: Any) -> RawPSF:
    """Take the PSFs of a G2V star in focus from an EpsfRefModel."""
    meta = model["meta"]
    foci, spectra = model["psf"].shape[:2]
    defocus = list(lookup(meta, "defocus") or [])
    types = [str(name).upper() for name in lookup(meta, "spectral_type") or []]
    focus = defocus.index(0) if len(defocus) == foci and 0 in defocus else 0
    spectrum = (
        types.index("G2V") if len(types) == spectra and "G2V" in types else min(1, spectra - 1)
    )
    planes = np.array(model["psf"][focus, spectrum], float)
    # No flag says whether the pixel is included. The newer files, which have it, are normalised
    # per native pixel. Empirical ones have one spectrum, and the true pixel rather than a box.
    newer = bool(np.median(planes.sum(axis=(1, 2))) > 2)
    return RawPSF(
        format=f"CRDS epsf, {'newer' if newer else 'older'}",
        planes=planes,
        positions=np.array([list(meta["pixel_x"]), list(meta["pixel_y"])], float).T,
        oversample=lookup(meta, "oversample"),
        pixel_response=("exact" if spectra == 1 else "box") if newer else "absent",
        has_diffusion=newer,
        has_ipc=True,
        detector=lookup(meta, "instrument.detector"),
        band=lookup(meta, "instrument.optical_element"),
    )


def legendre_terms(order: int, x: float, y: float) -> NDArray[Any]:
    """Return the factor of each plane of a Legendre cube at a pixel; x runs fastest."""
    u, v = ((position - (WFI_SIZE - 1) / 2) / (WFI_SIZE / 2) for position in (x, y))
    return np.polynomial.legendre.legvander2d(v, u, [order, order]).ravel()


def read_target(source: PathLike) -> TargetPSF:
    """Return the target PSF in a FITS image, whose PIXELSCL is its arcseconds per sample."""
    path = existing_file(source)
    with open_fits(path, "a target PSF") as hdus:
        image = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) == 2), None)
        if image is None or "PIXELSCL" not in image.header:
            raise InputError(f"{path}: a target PSF is a 2-D image with PIXELSCL in arcseconds")
        try:
            return TargetPSF(image.data, image.header["PIXELSCL"])
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
