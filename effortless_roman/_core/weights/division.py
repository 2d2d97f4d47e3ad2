"""The weight field t(s) at one place: the target divided by the PSF in Fourier space.

The output at R is the sum over input pixels of I_i t(R - r_i). All lengths are input pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._model import Floats, InputError, PSFStamp, Target, stamp_transfer
from ..._model.options import Settings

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
    (a, b), (c, d) = np.linalg.inv(jacobian).T.tolist()
    return target.transfer(a * kx + b * ky[:, None], c * kx + d * ky[:, None])


def recovery(psf: Complexes, kx: Floats, ky: Floats, regularization: float) -> Complexes:
    """Return the regularised reciprocal of a PSF's transform, exact at zero frequency."""
    power = psf.real**2 + psf.imag**2
    gain = 1 + regularization / power[np.argmin(abs(ky)), np.argmin(abs(kx))]
    return psf.conj() * (gain * _band(kx.tobytes(), ky.tobytes()) / (power + regularization))


@lru_cache(maxsize=4)
def _band(kx: bytes, ky: bytes) -> NDArray[np.float32]:
    return _fade(np.hypot(np.frombuffer(kx), np.frombuffer(ky)[:, None]), *_BAND).astype(np.float32)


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
        # Single precision is enough where the division is regularised.
        real = np.float64 if direct else np.float32
        psf = stamp_transfer(stamp, kx, ky, real)
        wanted = target_transfer(target, jacobian, kx.astype(real), ky.astype(real))
        enclosed = float(stamp.data.sum())
        if direct:
            quotient = _bandlimited(wanted, psf, np.hypot(kx, ky[:, None]), settings)
            return cls(quotient, period, reach, 0, enclosed)
        spectrum = (wanted * recovery(psf, kx, ky, settings.regularization)).astype(complex)
        result = cls(spectrum, period, reach, _FADE, enclosed)
        # The window drops a little weight. It is put back evenly, which leaves stars alone.
        across, up = _window_integrals(period, reach)
        integral, area = (up @ spectrum @ across).real / period**2, across[0].real ** 2
        spectrum[period - 1, 0] += (1 / enclosed - integral) * period**2 / area
        return result

    def sample(self, sx: ArrayLike, sy: ArrayLike) -> Floats:
        """Return t on a grid of offsets, with shape (len(sy), len(sx))."""
        window, kind = (self.period, self.reach, self.fade), self.spectrum.dtype
        up, across = (
            _waves(np.asarray(s, float).tobytes(), *window, is_x).astype(kind, copy=False)
            for s, is_x in ((sy, False), (sx, True))
        )
        real = self.spectrum.real.dtype
        return (up @ self.spectrum).view(real) @ across.view(real).T / self.period**2

    def transfer(self, kx: Floats, ky: Floats) -> Complexes:
        """Return the Fourier transform of the windowed field, as (len(ky), len(kx))."""
        steps = (np.arange(-4 * self.reach, 4 * self.reach) + 0.5) / 4
        across, up = (_analysis(np.asarray(k, float).tobytes(), steps.tobytes()) for k in (kx, ky))
        return up.T @ (self.sample(steps, steps).astype(float) @ across.view(float)).view(complex)


@lru_cache(maxsize=4)
def _analysis(k: bytes, steps: bytes) -> Complexes:
    """Return the Fourier matrix (steps, k) of quarter-pixel samples."""
    return np.exp(-2j * np.pi * np.outer(np.frombuffer(steps), np.frombuffer(k))) / 4


@lru_cache(maxsize=12)
def _waves(packed: bytes, period: int, reach: int, fade: int, is_x: bool) -> Complexes:
    """Return the window times exp(2πi k s) as (offsets, k).

    Along x it is conjugated, and doubled for the half plane that is not stored.
    """
    offsets, k = np.frombuffer(packed), _frequencies(period)[0 if is_x else 1]
    inside = (offsets >= -reach) & (offsets < reach)
    window = _fade(abs(offsets), reach - fade, reach) if fade else inside
    waves = np.empty((len(offsets), len(k)), complex)
    waves[:, 0] = window * np.exp(2j * np.pi * k[0] * offsets)
    waves[:, 1:] = np.exp(2j * np.pi / period * offsets)[:, None]
    np.cumprod(waves, axis=1, out=waves)
    return waves.conj() * np.where(k > 0, 2, 1) if is_x else waves


@lru_cache(maxsize=4)
def _window_integrals(period: int, reach: int) -> tuple[Complexes, Complexes]:
    steps = (np.arange(-2 * reach, 2 * reach + 1) / 2).tobytes()
    across, up = (
        _waves(steps, period, reach, _FADE, is_x).sum(axis=0) / 2 for is_x in (True, False)
    )
    return across.conj(), up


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
