"""Drawing many sources quickly, each from its Fourier transform on a small stamp.

A stamp's transform is the PSF's times the source's. It reaches beyond the pixels' Nyquist
frequency, and is folded back just as the pixels alias it. This shares no numerical code with the
core, and the tests hold it to GalSim.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.linalg.blas import caxpy

from .._model import (
    Box,
    Exposure,
    PSFGrid,
    PSFStamp,
    box_shape,
    cached,
    intersect,
    nodes_of,
    stamp_of,
    within,
)

#: The most pixels from a source out to which its PSF is drawn
_PSF_RADIUS = 64
#: The most pixels between two samples of a PSF that is not known to vary linearly
_NODE_SPACING = 512
#: Frequencies at which the PSF's transform is below this are left out.
_NEGLIGIBLE = 2e-5
#: Half-light radii at which Sersic profiles end, as pyimcom's do
_TRUNCATION = 8
#: The half-light radius of an exponential disc in scale lengths
_DISC_RADIUS = 1.678347
#: The step and the length of a table of a Sersic transform, in radians per half-light radius
_TABLE_STEP, _TABLE_SIZE = 1 / 128, 1 << 15
Spectrum = NDArray[np.complex64]


class Galaxy(NamedTuple):
    """A Sersic profile. `axes` maps the unit circle to its half-light ellipse in pixels."""

    sersic_index: float
    axes: NDArray[np.float64]

    @property
    def major_axis(self) -> float:
        """The longer semi-axis of the half-light ellipse."""
        (a, b), (c, d) = self.axes.tolist()
        return (math.hypot(a + d, b - c) + math.hypot(a - d, b + c)) / 2


class Painter:
    """Draws sources through one exposure's PSF, whose transforms all layers share."""

    def __init__(self, exposure: Exposure) -> None:
        self._psf, self._name, self._shape = exposure.psf, exposure.name, exposure.shape

    def paint(
        self, image: NDArray[np.float32], box: Box, place: Any, flux: float, galaxy: Galaxy | None
    ) -> None:
        """Add a source at pixel (x, y) to an image that holds a box of the exposure."""
        side = (
            self.stamp_side(galaxy.major_axis, galaxy.sersic_index) if galaxy else self.stamp_side()
        )
        x, y = (round(each) - side // 2 for each in place)
        own = slice(y, y + side), slice(x, x + side)
        shared = intersect(own, box)
        if 0 in box_shape(shared):
            return
        kx, ky = _frequencies(side, self._band)
        spectrum = np.zeros((len(ky), len(kx)), np.complex64)
        for share, node in self._nodes_around(*place):
            caxpy(_transform(self, node, side).ravel(), spectrum.ravel(), a=share * flux)
        if galaxy:
            spectrum *= _sersic_transform(galaxy, kx, ky)
        spectrum *= _wave(ky, place[1] - y)[:, None]
        folded = _fold(spectrum, -(len(ky) // 2), side)
        folded *= _wave(kx, place[0] - x)
        stamp = scipy.fft.ifft2(_fold(folded.T, 0, side).T, overwrite_x=True).real
        image[within(shared, box)] += stamp[within(shared, own)]

    def stamp_side(self, major_axis: float = 0, sersic_index: float = 1) -> int:
        """Return the side of the stamp that holds a source of some size, from a few choices."""
        radius = min(self._central.radius, _PSF_RADIUS)
        # In half-light radii, where the profile is below about 1e-5 of its peak
        extent = min(1 + 6 * sersic_index, _TRUNCATION)
        half = max(radius + 2 + major_axis, 7 + extent * major_axis)
        step = 16 if half <= 48 else 32 if half <= 96 else 64
        return step * math.ceil(2 * half / step)

    def half_plane(self, node: tuple[float, float], side: int) -> Spectrum:
        """Return the PSF's transform for kx >= 0, doubled where it stands for kx < 0 too."""
        kx, ky = _frequencies(side, self._band)
        spectrum = _response(stamp_of(self._psf, self._name, *node), kx, ky)
        spectrum[:, 1:] *= 2
        return spectrum

    @cached
    def _central(self) -> PSFStamp:
        return stamp_of(self._psf, self._name, (self._shape[1] - 1) / 2, (self._shape[0] - 1) / 2)

    @cached
    def _band(self) -> float:
        """The highest frequency along either axis that matters, in cycles per pixel."""
        kx, ky = _frequencies(16, self._central.oversample / 2)
        rows, columns = np.nonzero(abs(_response(self._central, kx, ky)) > _NEGLIGIBLE)
        return float(max(kx[columns].max(), abs(ky[rows]).max())) + 1 / 16

    @cached
    def _nodes(self) -> list[NDArray[np.float64]]:
        """The x and the y between which the PSF is interpolated linearly."""
        if isinstance(self._psf, PSFStamp):
            return [np.zeros(1)] * 2
        nodes = []
        for own, size in zip(nodes_of(self._psf), self._shape[::-1], strict=True):
            count = 2 if isinstance(self._psf, PSFGrid) else math.ceil(size / _NODE_SPACING) + 1
            known = np.clip([] if own is None else own, 0, size - 1)
            nodes.append(np.union1d(known, np.linspace(0, size - 1, count)))
        return nodes

    def _nodes_around(self, x: float, y: float) -> Iterator[tuple[float, tuple[float, float]]]:
        for across, left in _neighbours(self._nodes[0], x):
            for up, below in _neighbours(self._nodes[1], y):
                yield across * up, (left, below)


@lru_cache(maxsize=128)
def _transform(painter: Painter, node: tuple[float, float], side: int) -> Spectrum:
    return painter.half_plane(node, side)


def _neighbours(nodes: NDArray[np.float64], at: float) -> list[tuple[float, float]]:
    """Return the share and the place of each node in a linear interpolation, flat outside."""
    after = int(nodes.searchsorted(at))
    if after in (0, len(nodes)):
        return [(1.0, float(nodes[max(after - 1, 0)]))]
    low, high = nodes[after - 1 : after + 1].tolist()
    return [((high - at) / (high - low), low), ((at - low) / (high - low), high)]


@lru_cache(maxsize=32)
def _frequencies(side: int, band: float) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    last = math.ceil(band * side)
    return np.arange(last + 1) / side, np.arange(-last, last + 1) / side


def _wave(k: NDArray[np.float64], offset: Any) -> Spectrum:
    """Return the transform of a point, or of each of some points."""
    turns = np.multiply.outer(offset, k)
    angle = (np.rint(turns) - turns).astype(np.float32) * np.float32(2 * np.pi)
    wave = np.empty(angle.shape, np.complex64)
    wave.real, wave.imag = np.cos(angle), np.sin(angle)
    return wave


def _fold(spectrum: Spectrum, first: int, side: int) -> Spectrum:
    """Add up the rows that are aliases of each other. The first has frequency first / side."""
    folded = np.zeros((side, spectrum.shape[1]), np.complex64)
    for start in range(-(first % side), len(spectrum), side):
        part = spectrum[max(start, 0) : start + side]
        folded[max(-start, 0) :][: len(part)] += part
    return folded


def _response(stamp: PSFStamp, kx: NDArray[np.float64], ky: NDArray[np.float64]) -> Spectrum:
    """Return the transform of a stamp's whole response to a point source."""
    kept, matrices = [], []
    for k, center, size in zip((kx, ky), stamp.center, stamp.data.shape[::-1], strict=True):
        offsets = (np.arange(size) - center) / stamp.oversample
        kept.append(abs(offsets) <= _PSF_RADIUS)
        matrices.append(_wave(k, offsets[kept[-1]]) * _blur(stamp, k).astype(np.float32))
    samples = stamp.data[np.ix_(kept[1], kept[0])].astype(np.float32)
    spectrum = matrices[1].T @ (samples @ matrices[0].view(np.float32)).view(np.complex64)
    if stamp.ipc is not None:
        spectrum *= _wave(ky, [-1, 0, 1]).T @ stamp.ipc.astype(np.float32) @ _wave(kx, [-1, 0, 1])
    return spectrum


def _blur(stamp: PSFStamp, k: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the transform along one axis of the pixel and the diffusion that a stamp lacks."""
    step = 1 / stamp.oversample
    width = {"absent": 1, "box": step, "exact": 0}[stamp.pixel_response]
    blur = np.sinc(k * width) * np.exp(-0.5 * (2 * np.pi * k * stamp.diffusion) ** 2)
    if stamp.pixel_response == "box" and round(stamp.oversample) % 2 == 0:
        blur /= np.maximum(np.cos(np.pi * k * step), 0.1)  # an even box holds a two-point mean
    return np.where(abs(k) * step <= 0.5, blur, 0)


def _sersic_transform(galaxy: Galaxy, kx: Any, ky: Any) -> NDArray[Any]:
    unit = _DISC_RADIUS if galaxy.sersic_index == 1 else _TABLE_STEP
    (xx, xy), (_, yy) = (galaxy.axes @ galaxy.axes.T * (2 * np.pi / unit) ** 2).tolist()
    # The squared frequency in the galaxy's own frame, as one product of thin matrices
    left = np.array([yy * ky**2, 2 * xy * ky, np.ones_like(ky)], np.float32)
    square = left.T @ np.array([np.ones_like(kx), kx, xx * kx**2], np.float32)
    if galaxy.sersic_index == 1:  # which has only 2e-5 of its light beyond the truncation
        square += 1
        square *= np.sqrt(square)
        return np.reciprocal(square, out=square)
    values, slopes = _sersic_table(galaxy.sersic_index)
    position = np.sqrt(square.clip(0, (_TABLE_SIZE - 1) ** 2, out=square), out=square)
    below = np.floor(position)
    rows = below.astype(np.intp)
    return values.take(rows) + (position - below) * slopes.take(rows)


@lru_cache(maxsize=64)
def _sersic_table(index: float) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    import galsim

    profile = galsim.Sersic(index, half_light_radius=1, trunc=_TRUNCATION)
    line = galsim.ImageCD(galsim.BoundsI(0, _TABLE_SIZE, 0, 0), scale=_TABLE_STEP)
    values = profile.drawKImage(line, recenter=False).array[0].real.astype(np.float32)
    return values, np.diff(values)
