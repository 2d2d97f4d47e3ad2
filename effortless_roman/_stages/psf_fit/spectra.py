"""The pixels that a star would give through a corrected PSF, and how they depend on it."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import (
    Exposure,
    Floats,
    PSFStamp,
    central_stamp,
    color_term,
    middle_of,
    stamp_at,
    stamp_transfer,
)
from ..star_selection import star_colors
from ..stars import fit_gaussians, size_and_shape
from .correction import DEGREES, SPINS, polynomials, terms

Spectra = NDArray[np.complex64]

#: The sky under a star is a quadratic surface. The wings of its neighbours curve it, and with a
#: flat sky the star would seem to lack wings of its own.
SKY_TERMS = len(DEGREES)
#: The PSF's transform, as a share of the light, below which a frequency is left out
_FAINTEST = 2e-4
#: Pixels beyond a cutout over which the PSF fades to zero
_FADE = 5


class StarSpectra:
    """Draws cutouts of stars from their Fourier transforms, for one exposure."""

    def __init__(self, exposure: Exposure, variance: float, half: int) -> None:
        self._exposure = exposure
        stamp = middle_of(central_stamp(exposure), 24)
        k = np.arange(-64, 65) / 128 * min(stamp.oversample, 4)
        transfer = abs(stamp.transfer(k, k))
        #: The PSF's adaptive variance along one axis, in square pixels
        self.variance = variance
        #: The `scale` of the terms. It is rounded, so that exposures can share them.
        self.scale = 0.3 / 1.25 ** round(math.log(math.sqrt(self.variance), 1.25))
        #: Pixels on each side of a cutout's centre
        self.half = half
        side = 2 * self.half + 1
        y, x = np.indices((side, side)).reshape(2, -1)
        #: The terms of the sky, as (terms, pixels)
        self.skies = polynomials(x, y, (side, side)).T

        # The period is long enough that no light wraps around into a cutout.
        period = 2 * self.half + _FADE + 3
        highest = np.maximum.outer(abs(k), abs(k))[transfer > _FAINTEST].max()
        modes = math.floor(highest * period)
        self._kx, self._ky = np.arange(-modes, modes + 1) / period, np.arange(modes + 1) / period
        steps = 2j * np.pi * np.arange(-self.half, self.half + 1)
        self._across = np.exp(np.outer(self._kx, steps)).astype(np.complex64)
        # Only the half plane ky >= 0 is kept, so its other rows count twice.
        up = np.exp(-np.outer(steps, self._ky)) * np.where(self._ky > 0, 2, 1) / period**2
        self._up = up.astype(np.complex64).view(np.float32).T.copy()
        shifts = np.broadcast_arrays(-2j * np.pi * self._kx, -2j * np.pi * self._ky[:, None])
        own = (
            np.array(list(terms(self._kx, self._ky, self.scale))) * 1j ** (SPINS % 2)[:, None, None]
        )
        self._factors = np.array([np.ones_like(own[0]), *shifts, *own], np.complex64)

    def transfers(self, x: Any, y: Any) -> Spectra:
        """Return the transform of the uncorrected PSF at some pixels."""
        found = np.empty((len(x), len(self._ky), len(self._kx)), np.complex64)
        for n, place in enumerate(zip(x, y, strict=True)):
            stamp = self._faded(stamp_at(self._exposure, *place))
            found[n] = stamp_transfer(stamp, self._kx, self._ky, np.float32)
        return found

    def star_transfers(self, x: Any, y: Any) -> Spectra:
        """Return the same for the stars at some pixels, each with its own colour."""
        found, colors = self.transfers(x, y), star_colors(self._exposure, x, y)
        if colors.any():
            center = (np.array(self._exposure.shape[::-1]) - 1) / 2
            found *= 1 + colors[:, None, None] * color_term(
                self._exposure, center[0], center[1], self._kx, self._ky
            )
        return found

    def _faded(self, stamp: PSFStamp) -> PSFStamp:
        reach = self.half + _FADE + 2
        part = middle_of(stamp, reach)
        across, up = (
            np.clip((reach - abs(np.arange(size) - center) / stamp.oversample) / _FADE, 0, 1)
            for center, size in zip(part.center, part.data.shape[::-1], strict=True)
        )
        window = np.outer(np.sin(np.pi / 2 * up), np.sin(np.pi / 2 * across)) ** 2
        return dataclasses.replace(part, data=part.data * window)

    def images(self, transfers: Spectra, offsets: Floats, coefficients: Floats) -> Floats:
        """Return stars of unit flux and their derivatives, as (stars, 3 + terms, pixels).

        The star comes first, then its derivatives by x, by y and by each of its `coefficients`.
        """
        factors = self._factors[: 3 + coefficients.shape[1]]
        values = np.c_[offsets, coefficients].astype(np.float32)
        parts = factors[1:].view(np.float32)
        exponents = np.tensordot(values, parts, 1).view(np.complex64)
        phases = np.cos(exponents.imag) + 1j * np.sin(exponents.imag)
        spectra = transfers * np.exp(np.minimum(exponents.real, 20)) * phases
        side = 2 * self.half + 1
        found = np.empty((len(spectra), len(factors), side**2))
        for n, spectrum in enumerate(spectra):
            rows = (factors * spectrum).reshape(-1, len(self._kx)) @ self._across
            columns = rows.reshape(len(factors), -1, side).swapaxes(1, 2).copy().view(np.float32)
            found[n] = (columns @ self._up).swapaxes(1, 2).reshape(len(factors), -1)
        return found

    def moments(self, coefficients: Floats) -> Floats:
        """Return T and the ellipticities (n, 3) at the exposure's centre for some corrections."""
        ny, nx = self._exposure.shape
        count = len(coefficients)
        transfers = self.transfers([(nx - 1) / 2], [(ny - 1) / 2]).repeat(count, axis=0)
        side = 2 * self.half + 1
        fine = np.empty((count, 2 * side, 2 * side))
        for j, i in np.ndindex(2, 2):  # Four offsets sample the star twice as finely.
            offsets = np.tile([0.25 - i / 2, 0.25 - j / 2], (count, 1))
            images = self.images(transfers, offsets, coefficients)[:, 0]
            fine[:, j::2, i::2] = images.reshape(count, side, side)
        return size_and_shape(fit_gaussians(fine, 4 * self.variance).covariance / 4)
