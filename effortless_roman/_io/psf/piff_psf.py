"""PSFs that Piff has fitted to the stars of an exposure."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander2d
from numpy.typing import NDArray

from ..._model import LETTER_NAMES, WFI_SIZE, InputError, band_name, warn
from ..disk import File, on_disk, reading
from .raw import RawPSF
from .sets import Request

_OVERSAMPLE = 4
_SAMPLES = 40 * _OVERSAMPLE
#: Nodes along each axis. They follow Piff's usual polynomials to about 2% of their range.
_NODES = 9
#: A model with more of its light than this in our stamp has no wings, as a grid of pixels has none.
_WHOLE = 0.99


class _Drawn(NamedTuple):
    """A chip's model at some places."""

    planes: NDArray[np.float64]
    method: str
    #: The mean of its whole flux, which need not be 1 for a sum of components
    flux: float


def _grid(x: NDArray[Any], y: NDArray[Any]) -> NDArray[np.float64]:
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)


#: The places on a WFI detector that fix a cubic along each axis. The survey's models are quadratic.
_FEW = _grid(*[np.array([0, 0.25, 0.75, 1]) * (WFI_SIZE - 1)] * 2)
#: The last chips that were drawn there, of 3 MB each, since many blocks of a mosaic need each
_DRAWN: dict[Any, _Drawn] = {}
_MOST_DRAWN = 32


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


def from_piff(psf: Any, chip: int | None, name: str, checksum: str | None) -> RawPSF:
    """Draw one chip's model on a grid of positions. `checksum` is its file's, if it has one."""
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
    extent = np.full(2, WFI_SIZE - 1.0) if properties else _extent(psf, number)
    positions = _grid(*(np.linspace(0, last, _NODES) for last in extent))
    if properties:  # RomanOptics, which takes 0.4 s to draw
        key = checksum, number
        drawn = _DRAWN.pop(key, None) or _draw_all(psf, number, _FEW, properties, name)
        if checksum:
            _DRAWN[key] = drawn
            for oldest in list(_DRAWN)[:-_MOST_DRAWN]:
                _DRAWN.pop(oldest, None)
        at, known = (
            legvander2d(x, y, [3, 3])
            for x, y in (2 * p.T / extent[0] - 1 for p in (positions, _FEW))
        )
        planes = np.tensordot(at @ np.linalg.inv(known), drawn.planes, 1)
    else:
        planes = (drawn := _draw_all(psf, number, positions, properties, name)).planes
    band = str(getattr(getattr(psf, "bandpass", None), "name", None))
    return RawPSF(
        format="Piff",
        planes=planes,
        positions=positions,
        oversample=_OVERSAMPLE,
        pixel_response="exact" if drawn.method == "no_pixel" else "absent",
        has_diffusion=True,
        has_ipc=True,
        rescaled=bool(planes.sum(axis=(1, 2)).mean() > _WHOLE * drawn.flux),
        whole=round(drawn.flux, 6),
        detector=sca,
        band=band if band_name(band) in LETTER_NAMES else None,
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


def _draw_all(
    psf: Any, chip: Any, positions: NDArray[Any], properties: dict[str, int], name: str
) -> _Drawn:
    planes, methods, fluxes = zip(
        *(_draw(psf, chip, x, y, properties, name) for x, y in positions), strict=True
    )
    return _Drawn(np.array(planes), methods[0], float(np.mean(fluxes)))


def _draw(
    psf: Any, chip: Any, x: float, y: float, properties: dict[str, int], name: str
) -> tuple[NDArray[np.float64], str, float]:
    """Return the model's samples at a 0-based pixel, GalSim's method for it, and its flux."""
    import galsim

    position = galsim.PositionD(x + 1, y + 1)
    profile, method = psf.get_profile(position.x, position.y, chipnum=chip, **properties)
    if not isinstance(profile, galsim.GSObject):
        raise InputError(f"{name}: depends on each star's spectrum; fit an achromatic model")
    in_pixels = psf.wcs[chip].local(position).toImage(profile)
    if properties and method != "no_pixel":
        # Piff fits and draws it with the pixel, by a Fourier transform that differs by 1e-3.
        in_pixels, method = galsim.Convolve(in_pixels, galsim.Pixel(1)), "no_pixel"
    image = in_pixels.drawImage(
        nx=_SAMPLES, ny=_SAMPLES, scale=1 / _OVERSAMPLE, method="no_pixel", dtype=float
    )
    return image.array, method, profile.flux
