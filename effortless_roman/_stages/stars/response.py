"""What an exposure's pixels show of a star, tabulated so that a star is quick to draw."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import lru_cache
from operator import itemgetter
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._core.kernels import inner, jit
from ..._model import (
    Exposure,
    Floats,
    PSFStamp,
    cached,
    color_term,
    hat_weights,
    middle_of,
    nodes_of,
    periodic_transfer,
    stamp_of,
    widest_of,
)
from .gaussians import fit_gaussians
from .noise import Image

#: A table's samples in each pixel, and the samples that one value is interpolated from
STEPS, _TAPS = 4, 8
#: The half side in pixels of the middle of a PSF, and those to which a wide one is cut
MIDDLE, _WIDE = 24, (64, 128, 256, 512)
#: The most pixels between the nodes of a PSF that names none
_NODE_SPACING = 1024
#: Pixels by which a table reaches beyond its stamp, since the pixel and the detector blur it
_BORDER = 4
#: Cycles per pixel. No telescope that has a use for this package passes more.
_BAND = 1.5
#: Standard deviations of a first guess beyond which a table does not bear on the best Gaussian
_GAUSSIAN_REACH = 10


@dataclass(frozen=True, eq=False)
class Response:
    """The share of a star's light in a pixel, against the pixel's offset from the star."""

    #: `STEPS` samples to the pixel, with the star on the middle one
    table: Image
    #: The half side in pixels of the stamp that the table was made from
    radius: float
    #: The share of the light that falls outside the stamp
    missing: float
    #: The height of the spikes, as a share of the light, times the squared distance in pixels
    spike: float
    #: A smaller table that is added to the middle of `table`
    patch: Image | None = None

    @classmethod
    def of(cls, stamp: PSFStamp) -> Response:
        """Tabulate a stamp, with the pixel and the detector's effects in it."""
        half = math.ceil(stamp.radius) + _BORDER
        period = scipy.fft.next_fast_len(2 * half + 1, real=True)
        modes = np.arange(-int(_BAND * period), int(_BAND * period) + 1)
        positive = modes[modes >= 0]
        spectrum = np.zeros((STEPS * period, len(positive)), np.complex64)
        spectrum[modes] = periodic_transfer(stamp, positive, modes, period)
        image = scipy.fft.irfft2(spectrum, (STEPS * period,) * 2)
        samples = np.arange(-STEPS * half, STEPS * half + 1)
        table = image.take(samples, 0).take(samples, 1) * STEPS**2
        squared = (samples[::STEPS] ** 2 + samples[::STEPS, None] ** 2) / STEPS**2
        outer = (squared > (stamp.radius / 2) ** 2) & (squared < (stamp.radius - 1) ** 2)
        spike = (table[::STEPS, ::STEPS] * squared)[outer].max(initial=0)
        return cls(table, stamp.radius, 1 - _light(table), float(spike))

    def with_wings(self, wide: Response, change: Image | None = None) -> Response:
        """Return a wider response, with this one blended into its middle, and any local change."""
        start, size = (len(wide.table) - len(self.table)) // 2, len(self.table)
        offsets = abs(np.arange(size, dtype=np.float32) - size // 2) / STEPS
        share = np.clip((self.radius - 3 - offsets) / 4, 0, 1, dtype=np.float32)
        patch = self.table - wide.table[start : start + size, start : start + size]
        patch *= np.outer(share, share)
        if change is not None:
            patch = change + np.pad(patch, (len(change) - size) // 2)
        return Response(wide.table, wide.radius, wide.missing - _light(patch), self.spike, patch)

    def within(self, half: int) -> Response:
        """Return the part that a square of some half side in pixels needs."""
        cut = max(0, len(self.table) // 2 - STEPS * (half + _BORDER))
        table = self.table[cut : len(self.table) - cut, cut : len(self.table) - cut]
        return Response(table.copy(), min(half, self.radius), 1 - _light(table), self.spike)

    def blurred(self, variance: float) -> Response:
        """Return the table smoothed by a Gaussian, whose variance is in square pixels."""
        table = scipy.ndimage.gaussian_filter(self.table, STEPS * math.sqrt(variance))
        return Response(table, self.radius, self.missing, self.spike)

    def filtered(self, factor: Any) -> Response:
        """Return the table with its real FFT multiplied by a factor."""
        table = scipy.fft.irfft2(scipy.fft.rfft2(self.table) * factor, self.table.shape)
        return Response(table.astype(np.float32), self.radius, 1 - _light(table), self.spike)

    def transfer(self, k: Floats) -> Any:
        """Return the table's Fourier transform [y, x], at some cycles per pixel along each axis."""
        places = (np.arange(len(self.table)) - len(self.table) // 2) / STEPS
        waves = np.exp(-2j * np.pi * np.outer(k, places)).astype(np.complex64) / STEPS
        return waves @ self.table @ waves.T

    @cached
    def covariance(self) -> Floats:
        """The covariance of the Gaussian that fits best, in square pixels."""
        guess = STEPS**2 / (2 * np.pi * float(self.table.max()))
        cut = max(0, len(self.table) // 2 - math.ceil(_GAUSSIAN_REACH * math.sqrt(guess)))
        middle = self.table[None, cut : len(self.table) - cut, cut : len(self.table) - cut]
        return fit_gaussians(middle, guess).covariance[0] / STEPS**2

    @cached
    def variance(self) -> float:
        """That Gaussian's variance along one axis."""
        return float(self.covariance.trace()) / 2

    def add_to(self, image: Image, x: float, y: float, amount: float) -> None:
        """Add a star at (x, y) to an image. Its pixels would sum to `amount`."""
        self._add(image[None], np.array([[x, y]], float), amount)

    def stars(self, side: int, places: Floats) -> Image:
        """Return squares of pixels, each with a star of unit flux at one of some (x, y)."""
        images = np.zeros((len(places), side, side), np.float32)
        self._add(images, np.array(places, float, order="C"), 1.0)
        return images

    def _add(self, images: Image, places: Floats, amount: float) -> None:
        for table in (self.table,) if self.patch is None else (self.table, self.patch):
            _add_tables(images, table, places, float(amount))


def _light(table: Image) -> float:
    return float(table.sum(dtype=float)) / STEPS**2


@dataclass(frozen=True)
class _Provider:
    """A PSF provider as a key, whether or not it can be hashed."""

    identity: int
    psf: Any = field(compare=False)
    name: str = field(compare=False)

    @classmethod
    def of(cls, exposure: Exposure) -> _Provider:
        return cls(id(exposure.psf), exposure.psf, exposure.name)


class ResponseCache:
    """Makes the responses of exposures, and keeps the latest for all that share a PSF.

    Each run of the stages has one of its own, since a provider may change between runs.
    """

    def __init__(self) -> None:
        self._middle = lru_cache(maxsize=256)(_middle)
        self._color_term = lru_cache(maxsize=24)(_color_term)
        self._corrected = lru_cache(maxsize=64)(_corrected)
        widest = lru_cache(maxsize=2)(_widest)
        self._radius = lru_cache(maxsize=256)(lambda *where: widest(*where).radius)
        self._wide = lru_cache(maxsize=24)(
            lambda cut, *where: Response.of(middle_of(widest(*where), cut))
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return ResponseCache, ()

    def corrected(self, exposure: Exposure, kind: Any, *correction: Hashable) -> Any:
        """Return ``kind(exposure.psf, *correction)``, as one object however often it is asked.

        So a record that is applied again finds the responses that were made the first time.
        """
        return self._corrected(_Provider.of(exposure), kind, *correction)

    def central(self, exposure: Exposure, psf: Any = None) -> Response:
        """Return the middle of the response near an exposure's centre, for its PSF or another."""
        if psf is not None:
            exposure = copy.copy(exposure)
            exposure.psf = psf
        return self.near(exposure, *(np.array(exposure.shape[::-1]) - 1) / 2)

    def transfers(self, exposure: Exposure, x: Any, y: Any, k: Floats) -> Any:
        """Return the `Response.transfer` at each of many places, as (n, len(k), len(k))."""
        nodes, key = _nodes(exposure), _Provider.of(exposure)
        shares = hat_weights(nodes[1], y)[:, :, None] * hat_weights(nodes[0], x)[:, None, :]
        rows, columns = np.nonzero(shares.any(axis=0))
        own = [
            self._middle(key, x, y).transfer(k)
            for x, y in zip(nodes[0][columns], nodes[1][rows], strict=True)
        ]
        at_nodes = np.array(own, np.complex64).reshape(len(own), len(k) ** 2)
        return (
            (shares[:, rows, columns].astype(np.float32) @ at_nodes.view(np.float32))
            .view(np.complex64)
            .reshape(-1, len(k), len(k))
        )

    def near(self, exposure: Exposure, x: float, y: float) -> Response:
        """Return the middle of the response at the PSF's nearest node, which costs nothing."""
        return max(self._shares(exposure, x, y), key=itemgetter(0))[1]

    def at(
        self,
        exposure: Exposure,
        x: float,
        y: float,
        radius: float = 0.0,
        blur: float = 0.0,
        color: float = 0.0,
    ) -> Response:
        """Return the local response, with as much of the largest PSF around it as `radius` needs.

        Its middle is smoothed by a Gaussian whose variance is `blur` square pixels, and is that of
        a source whose spectral slope exceeds the PSF's by `color`.
        """
        shares = self._shares(exposure, x, y)
        middle = max(shares, key=itemgetter(0))[1]
        if len(shares) > 1 and all(each.table.shape == middle.table.shape for _, each in shares):
            table: Any = sum(share * each.table for share, each in shares)
            missing = sum(share * each.missing for share, each in shares)
            middle = Response(table, middle.radius, missing, middle.spike)
        if color:
            middle = middle.filtered(1 + color * self._color_term(exposure, len(middle.table)))
        if blur:
            middle = middle.blurred(blur)
        if radius <= MIDDLE:
            return middle
        wide = self.wide(exposure, radius)
        if wide.radius <= middle.radius + 1:
            return middle
        variation = getattr(exposure.psf, "wing_variation", None)
        return middle.with_wings(wide, variation and variation.at(x, y))

    def wide(self, exposure: Exposure, radius: float) -> Response:
        """Return the response at the exposure's centre, out to `radius` if the PSF allows."""
        where = _Provider.of(exposure), *((size - 1) / 2 for size in exposure.shape[::-1])
        enough = (cut for cut in _WIDE if cut >= radius or cut > self._radius(*where))
        return self._wide(next(enough, _WIDE[-1]), *where)

    def _shares(self, exposure: Exposure, x: float, y: float) -> list[tuple[float, Response]]:
        """Return the responses at the PSF's nodes around a place, with their shares in it."""
        nodes = _nodes(exposure)
        across, up, key = hat_weights(nodes[0], x), hat_weights(nodes[1], y), _Provider.of(exposure)
        return [
            (float(up[j] * across[i]), self._middle(key, nodes[0][i], nodes[1][j]))
            for j in np.flatnonzero(up)
            for i in np.flatnonzero(across)
        ]


def _nodes(exposure: Exposure) -> list[Floats]:
    return [
        np.linspace(0, size - 1, math.ceil(size / _NODE_SPACING) + 1) if own is None else own
        for own, size in zip(nodes_of(exposure.psf), exposure.shape[::-1], strict=True)
    ]


def _middle(provider: _Provider, x: float, y: float) -> Response:
    return Response.of(middle_of(stamp_of(provider.psf, provider.name, x, y), MIDDLE))


def _color_term(exposure: Exposure, size: int) -> Any:
    x, y = ((side - 1) / 2 for side in exposure.shape[::-1])
    kx, ky = scipy.fft.rfftfreq(size, 1 / STEPS), scipy.fft.fftfreq(size, 1 / STEPS)
    return color_term(exposure, x, y, kx, ky).astype(np.complex64)


def _widest(provider: _Provider, x: float, y: float) -> PSFStamp:
    return widest_of(provider.psf, x, y)


def _corrected(provider: _Provider, kind: Any, *correction: Any) -> Any:
    return kind(provider.psf, *correction)


@inner
def _lagrange(fraction: float) -> Image:
    """Return the weights of eight samples, for a place that lies between the middle two."""
    weights = np.empty(_TAPS, np.float32)
    for tap in range(_TAPS):
        weights[tap] = 1
        for other in range(_TAPS):
            if other != tap:
                weights[tap] *= (fraction + _TAPS // 2 - 1 - other) / (tap - other)
    return weights


@inner
def _span(place: float, pixels: int, samples: int) -> tuple[int, int, int, Image]:
    """Return the pixels that a table covers along one axis, pixel 0's first sample, and weights."""
    origin = samples // 2 - STEPS * place
    first = math.floor(origin) - _TAPS // 2 + 1
    start, stop = max(0, -(first // STEPS)), min(pixels, (samples - _TAPS - first) // STEPS + 1)
    return start, stop, first, _lagrange(origin - math.floor(origin))


@jit
def _add_tables(images: Image, table: Image, places: Floats, amount: float) -> None:
    for n in range(len(images)):
        _add_table(images[n], table, places[n, 0], places[n, 1], amount)


@inner
def _add_table(image: Image, table: Image, x: float, y: float, amount: float) -> None:
    left, right, first_column, across = _span(x, image.shape[1], len(table))
    bottom, top, first_row, up = _span(y, image.shape[0], len(table))
    if left >= right:
        return
    line, start = np.empty(STEPS * (right - left - 1) + _TAPS, np.float32), STEPS * left
    for row in range(bottom, top):
        for n in range(len(line)):
            line[n] = 0
        for tap in range(_TAPS):
            samples = table[first_row + STEPS * row + tap, first_column + start :]
            for n in range(len(line)):
                line[n] += up[tap] * samples[np.uint64(n)]
        for column in range(right - left):
            value = np.float32(0)
            for tap in range(_TAPS):
                value += across[tap] * line[np.uint64(STEPS * column + tap)]
            image[row, left + column] += amount * value


@jit
def add_halo(image: Image, x: float, y: float, height: float, inner: float, reach: float) -> None:
    """Add `height` / r³ outside a square of half side `inner`, fading to nothing at `reach`."""
    left, right = max(0, math.ceil(x - reach)), min(image.shape[1], math.ceil(x + reach))
    for row in range(max(0, math.ceil(y - reach)), min(image.shape[0], math.ceil(y + reach))):
        inside = min(max(inner + 0.5 - abs(row - y), 0.0), 1.0)
        for n in range(right - left):
            offset = abs(left + n - x)
            outside = 1 - inside * min(max(inner + 0.5 - offset, 0.0), 1.0)
            distance = math.sqrt(offset**2 + (row - y) ** 2 + 1e-3)
            fade = min(max(4 - 4 * distance / reach, 0.0), 1.0)
            image[row, np.uint64(left + n)] += height * outside * fade / distance**3
