"""Making up for what the pixels around a peak lack: those that are bad, and fine sampling."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._model import Floats
from ..stars import medians
from . import thresholds
from .moments import Located, PeakMoments, filters_of, locate, wave_vectors, with_errors

_ROUNDS = 2


def cutout_frequencies(side: int) -> Floats:
    """Return a cutout's frequencies, and then those one cycle per pixel below and above them."""
    return (scipy.fft.fftfreq(side) + np.array([[0], [-1], [1]])).ravel()


def measure_cutouts(
    squares: Floats, variances: Floats, transfers: Any, jacobians: Floats, width: float
) -> PeakMoments:
    """Measure cutouts in which bad pixels are NaN. `transfers` are at `cutout_frequencies`.

    A first measurement gives a Gaussian source. That says what the bad pixels should hold, and what
    is aliased, so the next leaves only its residual to suffer from either.
    """
    side = squares.shape[1]
    power = _folded(abs(transfers[:1]) ** 2).sum(axis=0) + 1e-30
    filled, filters = (
        _filled(squares, power),
        filters_of(transfers[:, :side, :side], jacobians, width),
    )
    light, beside = (scipy.ndimage.maximum_filter(each, (1, 3, 3)) for each in (filled, variances))
    hole = 9 * scipy.ndimage.uniform_filter(np.isnan(squares).astype(np.float32), (1, 3, 3))
    of_fill = beside + (thresholds.FILL_ERROR * hole**2 * light) ** 2
    spectra = scipy.fft.fft2(filled)
    for _ in range(_ROUNDS):
        model = transfers * _gaussian_sources(
            locate(spectra, filters, jacobians, width), jacobians, side
        )
        residuals = _filled(squares - scipy.fft.ifft2(_folded(model)).real, power)
        spectra = scipy.fft.fft2(residuals) + model[:, :side, :side]
    found = locate(spectra, filters, jacobians, width)
    return with_errors(found, filters, np.where(np.isnan(squares), of_fill, variances), width)


def _folded(spectra: Any) -> Any:
    side = spectra.shape[1] // 3
    return spectra.reshape(-1, 3, side, 3, side).sum(axis=(1, 3))


def _gaussian_sources(found: Located, jacobians: Floats, side: int) -> Any:
    """Return the transforms of the sources that were measured, which are 0 for the others."""
    known = np.isfinite(found.values.sum(axis=1))
    flux, size, e1, e2 = np.where(known, found.values.T, 0).astype(np.float32)[..., None, None]
    k = wave_vectors(frequencies := cutout_frequencies(side), jacobians)
    east, north = k.real.copy(), k.imag.copy()
    variance = ((size + e1) * east + 2 * e2 * north) * east + (size - e1) * north**2
    # A source that seems sharper than the PSF is taken as a point.
    profile = np.exp(-0.5 * np.maximum(variance, 0))
    places = (found.offset + side // 2).T[..., None]
    across, up = (np.exp(-2j * np.pi * places * frequencies) * known[:, None]).astype(np.complex64)
    return profile * ((np.exp(flux) * up[:, :, None]) * across[:, None, :])


def _filled(squares: Floats, power: Floats) -> Floats:
    """Return cutouts less their median, with each NaN filled.

    The fill is the most probable one for a sky of stars, whose pixels have some `power`.
    """
    side, bad = squares.shape[1], np.isnan(squares)
    weights = 1 / (power / power[0, 0] + thresholds.FILL_DAMPING)
    weights[0, 0] = 0  # The level of the sky is unknown.
    squares = np.where(bad, 0, squares - medians(squares.reshape(-1, side**2))[:, None, None])
    squares, weights = squares.astype(np.float32), weights.astype(np.float32)
    precision = scipy.fft.ifft2(weights).real
    pulls = scipy.fft.ifft2(scipy.fft.fft2(squares) * weights).real
    for n in np.flatnonzero(bad.any(axis=(1, 2))):
        y, x = np.nonzero(bad[n])
        matrix = precision[(y - y[:, None]) % side, (x - x[:, None]) % side]
        squares[n, y, x] = -np.linalg.solve(matrix, pulls[n, y, x])
    return squares
