"""How a PSF changes with the colour of its source.

A source's slope is d ln(f_nu) / d ln(wavelength) within the filter, so a red one has a large slope.
To first order, a source whose slope is that of the PSF plus s has the PSF's transform times
1 + s D(k). Any blur that is the same for all colours leaves D as it is, so a fitted PSF has the D
of its model.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
import scipy.fft

from .bands import PASSBANDS, WFI_PIXEL_SCALE
from .errors import InputError
from .exposure import Exposure, amendments_of, given_psf
from .foreign import FOREIGN
from .lookup import stamp_of
from .psf import PSFStamp, middle_of, with_samples
from .sky import Floats
from .units import ARCSEC_PER_RADIAN

#: Pixels on each side of a source that D takes in
COLOR_REACH = 24
#: D fades out where the PSF's transform is below this share of the light.
_FAINTEST = 3e-3
#: Roman's mirror in metres, and as shares of that the width of its central obscuration and of each
#: of its six struts. The reddest filters have a mask that makes these wider.
_DIAMETER, _PUPIL, _MASKED_PUPIL, _MASKED = 2.36, (0.315, 0.035), (0.395, 0.042), ("F184", "F213")
#: Cycles per pixel below which a stamp is too small to show the aberrations
_LOWEST = 0.02


def psf_slope(exposure: Exposure) -> float | None:
    """Return the slope of the sources for which an exposure's PSF holds, if that is known."""
    given = given_psf(exposure)
    for each in () if given is exposure.psf else reversed(amendments_of(exposure)):
        if each.stage == "psf_fit" and each.record["model"] != "none":
            return each.record.get("slope")
    return getattr(given, "slope", None)


def has_own_derivative(exposure: Exposure) -> bool:
    """Return whether an exposure's provider says how its PSF changes with slope."""
    return getattr(given_psf(exposure), "slope_derivative", None) is not None


def color_term(
    exposure: Exposure, x: float, y: float, kx: Floats, ky: Floats, band: str = ""
) -> Any:
    """Return D at a pixel of an exposure in one of Roman's filters, as (len(ky), len(kx))."""
    psf: Any = given_psf(exposure)
    stamp = stamp_of(psf, exposure.name, x, y)
    if not has_own_derivative(exposure):
        return _from_diffraction(middle_of(stamp, COLOR_REACH), exposure.band or band, kx, ky)
    with FOREIGN:
        samples = np.array(psf.slope_derivative(float(x), float(y)), float)
    if samples.shape != stamp.data.shape or not np.isfinite(samples).all():
        raise InputError(
            f"{exposure.name}: the PSF's slope_derivative() must return finite values in the "
            f"shape of its stamp, {stamp.data.shape}"
        )
    transfer, change = (
        middle_of(each, COLOR_REACH).transfer(kx, ky)
        for each in (stamp, with_samples(stamp, samples))
    )
    return change * transfer.conj() / (abs(transfer) ** 2 + _FAINTEST**2)


def _from_diffraction(stamp: PSFStamp, band: str, kx: Floats, ky: Floats) -> Floats:
    """Return D from the PSF itself, and from the transform of a perfect pupil.

    The whole pattern grows in proportion to the wavelength. What the PSF has lost beside a perfect
    one is put down to aberrations, whose variance in waves falls as the wavelength squared. For a
    Gaussian blur these two cancel, so jitter and charge diffusion need not be known.
    """
    (wavelength, width), step = PASSBANDS[band], 0.02

    def optics(scale: float) -> Floats:
        pixel = np.outer(np.sinc(ky * scale), np.sinc(kx * scale))
        return abs(stamp.transfer(kx * scale, ky * scale)) / np.maximum(abs(pixel), 0.05) + 1e-9

    k, own = np.hypot(kx, ky[:, None]), optics(1)
    growth = np.log(optics(1 + step) / optics(1 - step)) / (2 * step)
    cutoff = _DIAMETER / (wavelength * 1e-9) * WFI_PIXEL_SCALE / ARCSEC_PER_RADIAN
    colors = np.exp(width * np.linspace(-0.4, 0.4, 5))
    overlap = _overlap(*_MASKED_PUPIL if band in _MASKED else _PUPIL)
    perfect = np.mean([np.interp(k / cutoff * each, *overlap) for each in colors], axis=0)
    loss = np.log(own / np.maximum(perfect, own)) * k**2 / (k**2 + _LOWEST**2)
    # A redder source moves the filter's mean by no more than its variance times the slope.
    term = np.clip(width**2 / 12 * (growth - 2 * loss), -width / 2, width / 2)
    return term * own**2 / (own**2 + _FAINTEST**2)


@cache
def _overlap(obscuration: float, strut: float) -> tuple[Floats, Floats]:
    """Return separations as shares of the diameter, and the pupil's mean overlap with itself."""
    count = 200
    steps = np.linspace(-0.5, 0.5, count + 1)
    place = steps + 1j * steps[:, None]
    lit = (abs(place) < 0.5) & (abs(place) > obscuration / 2)
    for turned in (place * np.exp(1j * (0.1 + n * math.pi / 3)) for n in range(3)):
        lit &= abs(turned.imag) > strut / 2
    shape = (2 * count + 1,) * 2
    overlap = scipy.fft.fftshift(scipy.fft.irfft2(abs(scipy.fft.rfft2(lit, shape)) ** 2, shape))
    overlap /= lit.sum()
    rings = np.rint(np.hypot(*np.indices(overlap.shape) - count)).astype(int).ravel()
    mean = np.bincount(rings, overlap.ravel()) / np.bincount(rings)
    return np.arange(len(mean)) / count, np.maximum(mean, 0)
