"""PSFs that Piff has fitted to the stars of an exposure."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import WFI_SIZE, InputError, warn
from ..disk import File, on_disk, reading
from .raw import RawPSF
from .sets import Request

_OVERSAMPLE = 4
_SAMPLES = 40 * _OVERSAMPLE
#: Nodes along each axis. They follow Piff's usual polynomials to about 2% of their range.
_NODES = 9
#: A model with more of its light than this in our stamp has no wings, as a grid of pixels has none.
_WHOLE = 0.99


def read_piff(path: File) -> Any:
    """Return the ``piff.PSF`` in a file."""
    try:
        import piff
    except ImportError:
        raise InputError(
            f"{path}: is a Piff file, which needs Piff; pip install 'effortless_roman[piff]'"
        ) from None
    with reading(path, "a Piff file"), on_disk(path) as local:
        return piff.read(str(local))


def chip_for(psf: Any, name: str, request: Request) -> int | None:
    """Return an exposure's chip. Piff counts them from 0, unless it was given their numbers."""
    chips, detectors = sorted(map(int, psf.wcs)), _detectors(psf)
    if request.sca is None:
        return None if 0 in chips else request.meta.get("chip")
    if detectors:
        for chip in (chip for chip, sca in detectors.items() if sca == request.sca):
            return chip
        raise InputError(
            f"{name}: has no stars of {request.detector}, but only of the detectors "
            f"{sorted(detectors.values())}; leave the exposure out"
        )
    chip = request.sca - (0 in chips)
    if chip in chips and len(chips) != 18:
        warn(
            f"{name}: does not say which detectors its chips {chips} are, so {request.detector} "
            f"is taken to be chip {chip}; fit it with the property sca, or set psf_chip"
        )
    return chip


def _detectors(psf: Any) -> dict[int, int]:
    """Return each chip's WFI detector, if its stars have the property ``sca``."""
    rows = (star.data.properties for star in psf.stars or [])
    first = min(psf.wcs)
    return {int(row.get("chipnum", first)): int(row["sca"]) for row in rows if "sca" in row}


def from_piff(psf: Any, chip: int | None, name: str) -> RawPSF:
    """Draw one chip's model on a grid of positions."""
    chips = sorted(map(int, psf.wcs))
    if len(chips) > 1 and chip not in chips:
        raise InputError(f"{name}: holds the chips {chips}; set psf_chip to one of them")
    number = chip if chip is not None and len(chips) > 1 else chips[0]
    sca, needed = _detectors(psf).get(number), set(psf.interp_property_names)
    # Without that property, Piff's RomanOptics takes the chip's number for the detector's.
    properties = {"sca": sca or number} if "sca" in needed else {}
    if colors := sorted(needed - {"x", "y", "u", "v", "chipnum", "sca"}):
        raise InputError(
            f"{name}: depends on each star's {', '.join(colors)}, and one PSF must serve every "
            "source here; fit it with position alone"
        )
    extent = np.full(2, WFI_SIZE - 1.0) if sca else _extent(psf, number)
    axes = (np.linspace(0, last, _NODES) for last in extent)
    positions = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    drawn = [_draw(psf, number, x, y, properties, name) for x, y in positions]
    planes = np.array([plane for plane, _ in drawn])
    return RawPSF(
        format="Piff",
        planes=planes,
        positions=positions,
        oversample=_OVERSAMPLE,
        pixel_response="exact" if drawn[0][1] == "no_pixel" else "absent",
        has_diffusion=True,
        has_ipc=True,
        rescaled=bool(planes.sum(axis=(1, 2)).mean() > _WHOLE),
        detector=sca,
        band=getattr(getattr(psf, "bandpass", None), "name", None),
    )


def _extent(psf: Any, chip: Any) -> NDArray[np.float64]:
    """Return the last pixel (x, y) of the chip, which a Piff file does not record.

    Detectors are close to a multiple of 256 pixels, so the farthest stars are rounded up to one.
    """
    places = [
        (star.image_pos.x, star.image_pos.y)
        for star in psf.stars or []
        if star.data.properties.get("chipnum", chip) == chip
    ]
    return np.ceil(np.max(places, axis=0) / 256) * 256 - 1 if places else np.full(2, WFI_SIZE - 1.0)


def _draw(
    psf: Any, chip: Any, x: float, y: float, properties: dict[str, int], name: str
) -> tuple[NDArray[np.float64], str]:
    """Return the model's samples at a 0-based pixel, and GalSim's method for drawing it."""
    import galsim

    position = galsim.PositionD(x + 1, y + 1)
    profile, method = psf.get_profile(position.x, position.y, chipnum=chip, **properties)
    if not isinstance(profile, galsim.GSObject):
        raise InputError(f"{name}: depends on each star's spectrum; fit an achromatic model")
    in_pixels = psf.wcs[chip].local(position).toImage(profile)
    image = in_pixels.drawImage(
        nx=_SAMPLES, ny=_SAMPLES, scale=1 / _OVERSAMPLE, method="no_pixel", dtype=float
    )
    return image.array, method
