"""GalSim's model of the Roman PSF, drawn node by node and kept on disk."""

from __future__ import annotations

import os
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .._values.bands import LETTER_NAMES, WFI_PIXEL_SCALE, WFI_SIZE
from .._values.psf import hat_weights
from .._values.units import ARCSEC_PER_RADIAN
from .disk import replacing

OVERSAMPLE = 4
#: GalSim's aberrations are bilinear over a detector, so few nodes follow them.
NODES = np.linspace(0, WFI_SIZE - 1, 3)
_SAMPLES = 48 * OVERSAMPLE
#: Raise this when the stamps change, so that old ones in users' caches are passed over.
_RECIPE = 2
#: Pixels across the FFT.
_PERIOD = 160


def cache_folder() -> Path:
    """Return where drawn PSFs are kept."""
    base = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser()
    return Path(os.environ.get("EFFORTLESS_ROMAN_CACHE") or base / "effortless_roman")


def model_stamp(detector: int, band: str, x: float, y: float) -> NDArray[np.float64]:
    """Return the optical PSF at a pixel, for a source that is flat in f_nu."""
    shares = np.outer(hat_weights(NODES, y), hat_weights(NODES, x))
    stamps = [_node(detector, band, int(j), int(i)) for j, i in np.argwhere(shares > 0)]
    return np.tensordot(shares[shares > 0], stamps, 1)


@cache
def _node(detector: int, band: str, row: int, column: int) -> NDArray[np.float32]:
    path = (
        cache_folder()
        / f"galsim-{version('galsim')}-{_RECIPE}"
        / f"{band}-{detector}-{row}{column}.npy"
    )
    with suppress(OSError, ValueError, EOFError):
        stamp = np.load(path)
        if stamp.shape == (_SAMPLES, _SAMPLES):
            return stamp
    stamp = _draw(detector, band, NODES[column], NODES[row])
    with suppress(OSError), replacing(path, overwrite=True) as temporary:  # the cache is optional
        np.save(temporary, stamp)
    return stamp


@cache
def _wavelengths(band: str) -> NDArray[np.float64]:
    """Return wavelengths in nm that each stand for an equal share of the detected photons."""
    import galsim.roman

    bandpass = galsim.roman.getBandpass(LETTER_NAMES[band], AB_zeropoint=False)
    waves = np.linspace(bandpass.blue_limit, bandpass.red_limit, 2000)
    photons = bandpass(waves) / waves
    count = 9 if band == "F146" else 5
    share = np.minimum(np.cumsum(photons) / photons.sum() * count, count - 1).astype(int)
    return np.bincount(share, photons * waves) / np.bincount(share, photons)


def _draw(detector: int, band: str, x: float, y: float) -> NDArray[np.float32]:
    """Sum the colours in Fourier space, each cut off where the pupil ends.

    GalSim's interpolation leaves ghosts of 1e-3 beyond that, which would alias.
    """
    import galsim.roman

    size, position = _PERIOD * OVERSAMPLE, galsim.PositionD(x + 1, y + 1)
    spectrum = np.zeros((size, size), complex)
    wavelengths = _wavelengths(band)
    for wavelength in wavelengths:
        psf = galsim.roman.getPSF(
            detector, LETTER_NAMES[band], position, wavelength=float(wavelength)
        )
        cutoff = (
            galsim.roman.diameter
            / (wavelength * 1e-9)
            / ARCSEC_PER_RADIAN
            * WFI_PIXEL_SCALE
            * _PERIOD
        )
        half = min(int(cutoff), size // 2 - 1)
        modes = np.arange(-half, half + 1)
        image = psf.drawKImage(
            nx=len(modes), ny=len(modes), scale=2 * np.pi / (_PERIOD * WFI_PIXEL_SCALE)
        )
        to_corner = np.exp(-1j * np.pi * modes * (_SAMPLES - 1) / size)
        inside = np.hypot(modes, modes[:, None]) < cutoff
        spectrum[np.ix_(modes, modes)] += image.array * inside * np.outer(to_corner, to_corner)
    return (np.fft.ifft2(spectrum).real[:_SAMPLES, :_SAMPLES] / len(wavelengths)).astype(np.float32)
