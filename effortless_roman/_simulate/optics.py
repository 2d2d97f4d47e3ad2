"""Drawing sources through the whole of Roman's PSF, out to the ends of its spikes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

import galsim
import galsim.roman
import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._model import ARCSEC_PER_RADIAN, LETTER_NAMES, WFI_PIXEL_SCALE, PSFStamp
from .._model.options import PSFOptions
from .drawing import Source, place

#: Takes a filter and a wavelength, and returns a GalSim profile
Optics = Callable[[str, float], Any]

OVERSAMPLE = 4
#: Pixels from its centre beyond which the PSF is zero
REACH = 256
#: Sigma in pixels of the charge diffusion, and the kernel of the inter-pixel capacitance
DIFFUSION = PSFOptions.diffusion_sigma
CAPACITANCE = np.reshape(PSFOptions.ipc_kernel, (3, 3))
#: Sources are drawn with a blur of this sigma in pixels, which the PSF's transform then undoes.
_BLUR = 0.25


def roman_optics(band: str, wavelength: float, **options: Any) -> Any:
    """Return GalSim's model at the centre of WFI01, at a wavelength in nanometres."""
    return galsim.roman.getPSF(1, LETTER_NAMES[band], wavelength=wavelength, **options)


@lru_cache(maxsize=2)
def whole_psf(band: str, optics: Optics) -> NDArray[np.float32]:
    """Return the PSF of some optics, with charge diffusion and capacitance.

    It lacks only the pixel response. The source lies on the middle sample.
    """
    period, size = 2 * REACH, 2 * REACH * OVERSAMPLE
    spectrum = np.zeros((size, size // 2 + 1), np.complex64)
    bandpass = galsim.roman.getBandpass(LETTER_NAMES[band], AB_zeropoint=False)
    colours = bandpass.effective_wavelength * np.array([0.92, 1.0, 1.08])
    for wavelength in colours:
        cycles = galsim.roman.diameter / (wavelength * 1e-9) / ARCSEC_PER_RADIAN * WFI_PIXEL_SCALE
        half = min(int(cycles * period), size // 2 - 1)
        psf = optics(band, float(wavelength))
        modes = galsim.ImageCD(galsim.BoundsI(0, half, -half, half))
        modes.scale = 2 * np.pi / (period * WFI_PIXEL_SCALE)
        psf.drawKImage(modes, recenter=False)
        rows, columns = np.arange(-half, half + 1), np.arange(half + 1)
        # GalSim's interpolation leaves ghosts beyond the pupil's cutoff.
        spectrum[rows, : half + 1] += modes.array * (np.hypot(columns, rows[:, None]) < half)
    kx, ky = _frequencies(size)
    steps = -2j * np.pi * np.arange(-1, 2)
    across, up = (
        np.exp(np.outer(k, steps) - 2 * (np.pi * DIFFUSION * k[:, None]) ** 2) for k in (kx, ky)
    )
    spectrum *= up @ CAPACITANCE @ across.T / len(colours)
    return scipy.fft.fftshift(scipy.fft.irfft2(spectrum))[1:, 1:]


def psf_stamp(band: str, radius: int, optics: Optics = roman_optics) -> PSFStamp:
    """Return the middle of `whole_psf`, out to `radius` pixels."""
    cut = (REACH - radius) * OVERSAMPLE - 1
    return PSFStamp(whole_psf(band, optics)[cut:-cut, cut:-cut].astype(float), OVERSAMPLE)


def _frequencies(size: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the cycles per pixel along x and y of a real FFT of `size` samples."""
    return scipy.fft.rfftfreq(size, 1 / OVERSAMPLE), scipy.fft.fftfreq(size, 1 / OVERSAMPLE)


@lru_cache(maxsize=1)
def _transfer(band: str, optics: Optics, size: int) -> NDArray[np.complex64]:
    """Return the transform of the PSF and the pixel, over that of the sources' blur."""
    psf = whole_psf(band, optics)
    padded = np.roll(np.pad(psf, (0, size - len(psf))), -(len(psf) // 2), (0, 1))
    across, up = (
        (np.sinc(k) * np.exp(2 * (np.pi * _BLUR * k) ** 2) * (abs(k) < 1.5)).astype(np.float32)
        for k in _frequencies(size)
    )
    return scipy.fft.rfft2(padded) * across * up[:, None]


def draw_whole(
    wcs: Any, side: int, sources: Sequence[Source], band: str, optics: Optics = roman_optics
) -> NDArray[np.float64]:
    """Return a square image of sources, in flux per square arcsecond.

    Sources are drawn if they lie within a quarter of `REACH` of the image.
    """
    border = REACH // 4
    size = OVERSAMPLE * scipy.fft.next_fast_len(max(side + border + REACH, 2 * REACH), real=True)
    fine = galsim.ImageF(size, size, xmin=0, ymin=0, scale=1 / OVERSAMPLE)
    first = 2 * border  # the pixel of the fine image at which the image starts
    blur = galsim.Gaussian(sigma=_BLUR)
    places = place(wcs, (side, side), [s.ra for s in sources], [s.dec for s in sources])
    for source, pixel, jacobian in zip(sources, *places, strict=True):
        if not (abs(pixel - (side - 1) / 2) < side / 2 + border).all():
            continue
        profile, radius = blur, 2
        if source.profile is not None:
            in_pixels = galsim.JacobianWCS(*jacobian.ravel()).toImage(source.profile)
            profile = galsim.Convolve(blur, in_pixels)
            radius = math.ceil(1.3 * np.pi / profile.stepk)
        center = galsim.PositionD(*(pixel + first) * OVERSAMPLE)
        bounds = galsim.BoundsI(center.round()).withBorder(radius * OVERSAMPLE) & fine.bounds
        flux = source.flux * OVERSAMPLE**2 / abs(np.linalg.det(jacobian))
        (profile * flux).drawImage(
            fine[bounds], method="no_pixel", center=center, add_to_image=True
        )
    seen = scipy.fft.irfft2(scipy.fft.rfft2(fine.array) * _transfer(band, optics, size))
    pixels = slice(first * OVERSAMPLE, (first + side) * OVERSAMPLE, OVERSAMPLE)
    return seen[pixels, pixels].astype(float)
