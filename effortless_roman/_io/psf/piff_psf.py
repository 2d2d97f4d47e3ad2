"""PSFs that Piff has fitted to the stars of an exposure."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import WFI_SIZE, InputError
from ..disk import File, on_disk, reading
from .raw import RawPSF

_OVERSAMPLE = 4
_SAMPLES = 40 * _OVERSAMPLE
#: Nodes along each axis. They follow Piff's usual polynomials to about 2% of their range.
_NODES = 9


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


def from_piff(psf: Any, chip: int | None, name: str) -> RawPSF:
    """Draw one chip's model on a grid of positions."""
    chips = sorted(map(int, psf.wcs))
    if len(chips) > 1 and chip not in chips:
        raise InputError(f"{name}: holds the chips {chips}; set psf_chip to one of them")
    if colors := sorted(set(psf.interp_property_names) - {"x", "y", "u", "v", "chipnum"}):
        raise InputError(
            f"{name}: depends on each star's {', '.join(colors)}, and one PSF must serve every "
            "source here; fit it with position alone"
        )
    number = chip if len(chips) > 1 else chips[0]
    axes = (np.linspace(0, last, _NODES) for last in _extent(psf, number))
    positions = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    planes, methods = zip(*(_draw(psf, number, x, y, name) for x, y in positions), strict=True)
    return RawPSF(
        format="Piff",
        planes=np.array(planes),
        positions=positions,
        oversample=_OVERSAMPLE,
        pixel_response="exact" if methods[0] == "no_pixel" else "absent",
        has_diffusion=True,
        has_ipc=True,
        rescaled=True,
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


def _draw(psf: Any, chip: Any, x: float, y: float, name: str) -> tuple[NDArray[np.float64], str]:
    """Return the model's samples at a 0-based pixel, and GalSim's method for drawing it."""
    import galsim

    position = galsim.PositionD(x + 1, y + 1)
    profile, method = psf.get_profile(position.x, position.y, chipnum=chip)
    if not isinstance(profile, galsim.GSObject):
        raise InputError(f"{name}: depends on each star's spectrum; fit an achromatic model")
    in_pixels = psf.wcs[chip].local(position).toImage(profile)
    image = in_pixels.drawImage(
        nx=_SAMPLES, ny=_SAMPLES, scale=1 / _OVERSAMPLE, method="no_pixel", dtype=float
    )
    return image.array, method
