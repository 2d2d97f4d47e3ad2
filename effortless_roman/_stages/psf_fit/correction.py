"""A smooth correction to a PSF model, and the provider that applies it.

The model's Fourier transform is multiplied by exp(Σ c t(k)). The first three terms t are a
Gaussian blur, whose coefficients c are in square pixels: a variance along every axis, and its two
elliptical parts. They may be negative, which sharpens. The other terms change the profile. Every
term is zero and flat at k = 0, so the flux and the centre of light stay as they are. Each
coefficient is a polynomial of the position in the exposure.
"""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._model import (
    Exposure,
    Floats,
    PSFProvider,
    PSFStamp,
    nodes_of,
    stamp_of,
    widest_of,
    with_samples,
)

#: The terms of the Gaussian blur come first.
BLUR_TERMS = 3
#: Each further term is w^spin |w|^(2 power), as (spin, power), with w = kx + i ky bent to stay
#: below 1. One with a spin has a real and an imaginary part. Records depend on this order.
_PROFILES = (
    *((0, 1), (0, 2), (0, 3)),
    *((2, 0), (2, 1), (2, 2)),
    *((1, 1), (1, 2)),
    *((3, 0), (3, 1)),
    *((4, 0), (4, 1)),
)
#: The spin of every term, which is how often it repeats around the star
SPINS = np.array([0, 2, 2, *(spin for spin, _ in _PROFILES for _ in range(2 if spin else 1))])
#: The degree of each polynomial of the position: 1, x, y, and three of the second degree
DEGREES = np.array([0, 1, 1, 2, 2, 2])
#: Cycles per pixel at which the blur levels off, lest a negative one amplify a stamp's noise
_HIGHEST = 1.1
#: The most frequencies of a stamp whose terms are cached
_MOST_KEPT = 100_000
#: Pixels from the star out to which `at` corrects a large stamp, and the rim beyond them
_MIDDLE, _FADE = 24, 8


def terms(kx: Floats, ky: Floats, scale: float) -> Iterator[Floats]:
    """Yield each term as (len(ky), len(kx)). Those of odd spin are still to be multiplied by i.

    `scale` is the frequency around which the terms of the profile level off.
    """
    k = kx + 1j * ky[:, None]
    length = abs(k)
    limited = k * k / np.maximum(length / _HIGHEST, 1) ** 2
    for part in (abs(limited), limited.real, limited.imag):
        yield -2 * math.pi**2 * part
    w = k / np.hypot(length, scale)
    turns: list[Any] = [1, *itertools.accumulate([w] * 4, operator.mul)]
    squares: list[Any] = [1, *itertools.accumulate([w.real**2 + w.imag**2] * 3, operator.mul)]
    for spin, power in _PROFILES:
        term = turns[spin] * squares[power]
        yield term.real
        if spin:
            yield term.imag


def polynomials(x: Any, y: Any, shape: tuple[int, int]) -> Floats:
    """Return the Legendre polynomials (..., 6) of positions in an exposure of some shape."""
    u, v = (np.clip((np.add(p, 0.5) / n) * 2 - 1, -1, 1) for p, n in ((x, shape[1]), (y, shape[0])))
    return np.stack([np.ones_like(u), u, v, 1.5 * u * u - 0.5, u * v, 1.5 * v * v - 0.5], axis=-1)


@dataclass(frozen=True, eq=False)
class Correction:
    """The coefficients (terms, polynomials) for an exposure. Those that are left out are zero."""

    coefficients: Floats
    scale: float
    shape: tuple[int, int]

    @classmethod
    def from_record(cls, record: Mapping[str, Any], shape: tuple[int, int]) -> Correction:
        """Return the correction in the record of a PSF fit. Equal ones are the same object."""
        return _correction(tuple(map(tuple, record["coefficients"])), record["scale"], shape)

    def at(self, x: float, y: float) -> Floats:
        """Return each term's coefficient at a pixel."""
        return self.coefficients @ polynomials(x, y, self.shape)[: self.coefficients.shape[1]]

    def applied(self, stamp: PSFStamp, x: float, y: float) -> PSFStamp:
        """Return the corrected stamp of a source at a pixel."""
        return with_samples(stamp, self._convolved(stamp.data, stamp.oversample, x, y))

    def applied_to_middle(self, stamp: PSFStamp, x: float, y: float) -> PSFStamp:
        """Return a stamp corrected out to `_MIDDLE` pixels, which is quick however large it is."""
        if stamp.radius <= _MIDDLE + _FADE:
            return self.applied(stamp, x, y)
        half, box, shares = round((_MIDDLE + _FADE) * stamp.oversample), [], []
        for center, size in zip(stamp.center[::-1], stamp.data.shape, strict=True):
            box.append(slice(max(0, round(center) - half), min(size, round(center) + half)))
            beyond = abs(np.arange(size)[box[-1]] - center) / stamp.oversample - _MIDDLE
            shares.append(np.cos(np.pi / 2 * np.clip(beyond / (_FADE / 2), 0, 1)) ** 2)
        data = stamp.data.copy()
        middle = data[*box] * np.outer(*shares)
        data[*box] += self._convolved(middle, stamp.oversample, x, y) - middle
        return with_samples(stamp, data)

    def _convolved(self, data: Floats, oversample: float, x: float, y: float) -> Floats:
        exponent = np.zeros((2, len(data), data.shape[1] // 2 + 1), np.float32)
        kept = exponent[0].size <= _MOST_KEPT
        every = (_kept_terms if kept else _stamp_terms)(data.shape, oversample, self.scale)
        for coefficient, spin, term in zip(self.at(x, y).tolist(), SPINS, every, strict=False):
            exponent[spin % 2] += coefficient * term
        factor = np.exp(exponent[0]) * (np.cos(exponent[1]) + 1j * np.sin(exponent[1]))
        return scipy.fft.irfft2(scipy.fft.rfft2(data) * factor, data.shape)


@lru_cache(maxsize=64)
def _correction(coefficients: Any, scale: float, shape: tuple[int, int]) -> Correction:
    return Correction(np.array(coefficients, float), scale, shape)


def _stamp_terms(shape: tuple[int, ...], oversample: float, scale: float) -> Iterator[Floats]:
    kx, ky = (
        scipy.fft.rfftfreq(shape[1], 1 / oversample),
        scipy.fft.fftfreq(shape[0], 1 / oversample),
    )
    return terms(kx.astype(np.float32), ky.astype(np.float32), scale)


@lru_cache(maxsize=4)
def _kept_terms(shape: tuple[int, ...], oversample: float, scale: float) -> NDArray[np.float32]:
    return np.array(list(_stamp_terms(shape, oversample, scale)), np.float32)


class CorrectedPSF:
    """The provider of a PSF model with a correction."""

    def __init__(self, model: PSFProvider, correction: Correction) -> None:
        self._model, self._correction = model, correction
        known = getattr(model, "provenance", {})
        # The model's file is left out, since reading it would not give this PSF.
        self.provenance = {key: known.get(key) for key in ("detector", "band")}
        count = correction.coefficients.shape[1]
        self.nodes = tuple(
            _nodes(axis, size, DEGREES[count - 1])
            for axis, size in zip(nodes_of(model), correction.shape[::-1], strict=True)
        )

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y)."""
        stamp = stamp_of(self._model, "the PSF model", x, y)
        return self._correction.applied_to_middle(stamp, x, y)

    def wide_at(self, x: float, y: float) -> PSFStamp:
        """Return the largest stamp that the model has, corrected all the way out."""
        return _corrected_wide(self, x, y)


@lru_cache(maxsize=6)  # Each stage asks for the same one, and it takes a large transform.
def _corrected_wide(psf: CorrectedPSF, x: float, y: float) -> PSFStamp:
    return psf._correction.applied(widest_of(psf._model, x, y), x, y)


def _nodes(own: Any, size: int, degree: int) -> Floats:
    """Return the model's nodes along an axis, and more where it has too few for the correction."""
    if own is not None and not degree:
        return np.array(own, float)
    even = np.linspace(0, max(size - 1, 1), 3 if own is None or degree > 1 else 2)
    if own is None or len(own) == 1:
        return even
    apart = abs(even[:, None] - np.asarray(own)).min(axis=1) > size / 8
    return np.union1d(own, even[apart])


def blurred_psf(exposure: Exposure, blur: Sequence[float]) -> CorrectedPSF:
    """Return an exposure's PSF with only the three terms of a Gaussian blur."""
    return CorrectedPSF(exposure.psf, Correction(np.reshape(blur, (-1, 1)), 1.0, exposure.shape))
