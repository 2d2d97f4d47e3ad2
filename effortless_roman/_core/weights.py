"""The weight field t(s) at one place: the target divided by the PSF in Fourier space.

The output at R is the sum over input pixels of I_i t(R - r_i). All lengths are input pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._values.errors import InputError
from .._values.psf import PSFStamp
from .._values.settings import Settings
from .._values.sky import Floats
from .._values.target import Target

Complexes = NDArray[np.complex128]

#: The field reaches this many pixels beyond the PSF, and fades to zero over the last few.
_BEYOND, _FADE = 8, 5
#: Its spectrum fades to zero between these frequencies. Reaching zero before 1 cycle per pixel
#: keeps a uniform sky free of ripples.
_BAND = (0.88, 0.97)
#: The inner bandlimit's cubic is matched to the modes this far inside it (cycles per pixel).
_INNER_RING = 3 / 32


def _fade(value: Floats, start: float, stop: float) -> Floats:
    """Fall smoothly from 1 at `start` to 0 at `stop`."""
    return np.cos(np.pi / 2 * np.clip((value - start) / (stop - start), 0, 1)) ** 2 * (value < stop)


def target_transfer(target: Target, jacobian: Floats, kx: Floats, ky: Floats) -> NDArray:
    """Return the target's transform (len(ky), len(kx)) in the input plane (equation 7)."""
    (a, b), (c, d) = np.linalg.inv(jacobian).T
    return target.transfer(a * kx + b * ky[:, None], c * kx + d * ky[:, None])


def recovery(psf: Complexes, kx: Floats, ky: Floats, regularization: float) -> Complexes:
    """Return the regularised reciprocal of a PSF's transform, exact at zero frequency."""
    power = psf.real**2 + psf.imag**2
    gain = 1 + regularization / power[np.argmin(abs(ky)), np.argmin(abs(kx))]
    band = _fade(np.hypot(kx, ky[:, None]), *_BAND)
    return psf.conj() * (gain * band / (power + regularization))


def reach_of(stamp: PSFStamp, target: Target, pixel_scale: float, settings: Settings) -> int:
    """Return the half side of the square outside which the weights are zero."""
    if settings.uses_direct:
        return settings.accept_radius
    return math.ceil(max(stamp.radius, target.radius / pixel_scale, 16)) + _BEYOND


@dataclass(frozen=True, eq=False)
class Weights:
    """A Fourier series times a square window. `spectrum` holds the half plane kx >= 0."""

    spectrum: Complexes
    period: int
    reach: int
    fade: int
    #: The fraction of the light that the PSF stamp holds.
    enclosed: float

    @classmethod
    def divide(
        cls, stamp: PSFStamp, jacobian: Floats, target: Target, reach: int, settings: Settings
    ) -> Weights:
        """Solve for the weights as the chosen engine does; `jacobian` is arcseconds per pixel."""
        direct = settings.uses_direct
        period = max(math.ceil(2 * stamp.radius), 2 * reach) if direct else 2 * reach + 2 * _FADE
        kx, ky = _frequencies(period)
        psf, wanted = stamp.transfer(kx, ky), target_transfer(target, jacobian, kx, ky)
        enclosed = float(psf[period - 1, 0].real)
        if direct:
            quotient = _bandlimited(wanted, psf, np.hypot(kx, ky[:, None]), settings)
            return cls(quotient, period, reach, 0, enclosed)
        spectrum = wanted * recovery(psf, kx, ky, settings.regularization)
        result = cls(spectrum, period, reach, _FADE, enclosed)
        # The window drops a little weight. It is put back evenly, which leaves stars alone.
        steps = np.arange(-2 * reach, 2 * reach + 1) / 2
        across, up = (result._waves(steps, k).sum(axis=0) / 2 for k in (kx, ky))
        area = across[0].real ** 2
        across[1:] *= 2
        integral = (up @ spectrum @ across).real / period**2
        spectrum[period - 1, 0] += (1 / enclosed - integral) * period**2 / area
        return result

    def _waves(self, offsets: Floats, k: Floats) -> Complexes:
        """Return the window times exp(2πi k s) as (offsets, k), for evenly spaced k."""
        if self.fade:
            window = _fade(abs(offsets), self.reach - self.fade, self.reach)
        else:
            window = (offsets >= -self.reach) & (offsets < self.reach)  # type: ignore[assignment]
        waves = np.empty((len(offsets), len(k)), complex)
        waves[:, 0] = window * np.exp(2j * np.pi * k[0] * offsets)
        waves[:, 1:] = np.exp(2j * np.pi / self.period * offsets)[:, None]
        return np.cumprod(waves, axis=1, out=waves)

    def sample(self, sx: ArrayLike, sy: ArrayLike) -> Floats:
        """Return t on a grid of offsets, with shape (len(sy), len(sx))."""
        kx, ky = _frequencies(self.period)
        across = self._waves(np.asarray(sx, float), kx).conj()
        across[:, 1:] *= 2  # for the half plane that is not stored
        partial = self._waves(np.asarray(sy, float), ky) @ self.spectrum
        return partial.view(float) @ across.view(float).T / self.period**2

    def transfer(self, kx: Floats, ky: Floats) -> Complexes:
        """Return the Fourier transform of the windowed field, as (len(ky), len(kx))."""
        steps = (np.arange(-4 * self.reach, 4 * self.reach) + 0.5) / 4
        across, up = (np.exp(-2j * np.pi * np.outer(k, steps)) / 4 for k in (kx, ky))
        return up @ self.sample(steps, steps) @ across.T


def _frequencies(period: int) -> tuple[Floats, Floats]:
    return np.arange(period) / period, np.arange(1 - period, period) / period


def _bandlimited(wanted: NDArray, psf: Complexes, k: Floats, settings: Settings) -> Complexes:
    """Return the plain quotient within the paper's circular and inner bandlimits (section 4.1)."""
    outer, inner = settings.bandlimit, settings.inner_bandlimit
    assert outer is not None
    quotient = np.divide(wanted, psf, out=np.zeros_like(psf), where=(k <= outer) & (psf != 0))
    if not inner:
        return quotient
    # The cubic leaves the inner region with its amplitude and slope, and lands flat on zero.
    ring = (k > inner - _INNER_RING) & (k <= inner)
    if len(np.unique(k[ring])) < 3:
        raise InputError(f"inner_bandlimit {inner} leaves too few modes to fit the taper to")
    _, slope, level = np.polyfit(k[ring] - inner, abs(quotient[ring]), 2)
    between = (k > inner) & (k <= outer)
    u = (k[between] - inner) / (outer - inner)
    amplitude = (1 - u) ** 2 * (level * (1 + 2 * u) + slope * (outer - inner) * u)
    quotient[between] = np.maximum(amplitude, 0) * np.exp(1j * np.angle(quotient[between]))
    return quotient
