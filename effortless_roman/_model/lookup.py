"""Asking an exposure for its PSF."""

from __future__ import annotations

from .errors import InputError
from .exposure import Exposure
from .foreign import FOREIGN
from .psf import PSFProvider, PSFStamp


def stamp_at(exposure: Exposure, x: float, y: float) -> PSFStamp:
    """Return the exposure's PSF at a position, which is first moved onto the image."""
    ny, nx = exposure.shape
    return stamp_of(exposure.psf, exposure.name, min(max(x, 0), nx - 1), min(max(y, 0), ny - 1))


def stamp_of(psf: PSFProvider, name: str, x: float, y: float) -> PSFStamp:
    """Return a provider's PSF for the exposure of some name."""
    with FOREIGN:
        stamp = psf.at(float(x), float(y))
    if not isinstance(stamp, PSFStamp):
        raise InputError(
            f"{name}: the PSF's at() must return a PSFStamp, not a {type(stamp).__name__}"
        )
    return stamp


def central_stamp(exposure: Exposure) -> PSFStamp:
    """Return the PSF at the centre of the exposure."""
    return stamp_at(exposure, (exposure.shape[1] - 1) / 2, (exposure.shape[0] - 1) / 2)


def widest_of(psf: PSFProvider, x: float, y: float) -> PSFStamp:
    """Return the largest stamp that a provider has for a pixel."""
    with FOREIGN:
        return getattr(psf, "wide_at", psf.at)(x, y)
