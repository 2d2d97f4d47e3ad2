"""Reconstructing small stamps of one exposure, and the pixels that a star would have in them.

A stamp lies along the exposure's own axes with three samples to a pixel. It then needs only
nine sets of weights, and no WCS call.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Box, Floats, PSFStamp, box_shape, grow, intersect, stamp_waves, whole, within
from ..kernels import LANES, aligned, jit, load, splat, total
from ..prepare import Cutout
from ..weights import WeightField, Weights
from .pixel_map import PixelMap
from .selection import Selector, Swaths, mask_reach, usable_cells

SAMPLING = 3
#: Pixels by which a star's light may reach beyond its PSF's stamp about the window's centre
_SPILL = 4


def window_margin(field: WeightField) -> int:
    """Return how many pixels beyond a stamp's own bear on it."""
    return field.reach + LANES


class StampOperator:
    """The weights that make the stamp over some `cells` of an exposure from a window around it.

    `tables` keeps the samples of the field's nodes for the next stamp.
    """

    def __init__(
        self, field: WeightField, cells: Box, tables: dict[int, Any] | None = None
    ) -> None:
        self._field, self.cells = field, cells
        self.window = grow(cells, window_margin(field))
        tables = {} if tables is None else tables
        y, x = ((s.start + s.stop) / 2 for s in cells)
        nodes = field.around(x, y)
        for _, node in nodes:
            if id(node) not in tables:
                tables[id(node)] = _tabulate(node)
        parts = [np.float32(share) * tables[id(node)] for share, node in nodes]
        self._table = aligned(parts[0].shape)
        self._table[:] = sum(parts[1:], parts[0])

    def apply(self, window: NDArray[Any]) -> NDArray[np.float32]:
        """Return the stamp. Its sample [j, i] is (i, j) / 3 pixels from the first cell."""
        ny, nx = box_shape(self.cells)
        stamp = np.empty((SAMPLING * ny, SAMPLING * (nx + nx % 2)), np.float32)
        _correlate(np.ascontiguousarray(window, np.float32), self._table, LANES + 1, stamp)
        return stamp[:, : SAMPLING * nx]

    def kept(self, cutout: Cutout) -> NDArray[np.bool_]:
        """Return which of the stamp's samples pass the rejection rules."""
        field, cells = self._field, self.cells
        near = grow(cells, max(mask_reach(field.settings), field.settings.accept_radius))
        if cutout.good[within(near, cutout.box)].all():
            return np.ones(np.multiply(box_shape(cells), SAMPLING), bool)
        return _kept_samples(field, cutout, cells)


def _tabulate(weights: Weights) -> NDArray[np.float32]:
    """Return t as [y phase, x phase, row, column], padded to whole vectors."""
    side = LANES * math.ceil(2 * weights.reach / LANES)
    offsets = np.arange(SAMPLING)[:, None] / SAMPLING + weights.reach - 1 - np.arange(side)
    table = weights.sample(offsets.ravel(), offsets.ravel()).reshape(offsets.shape * 2)
    return np.ascontiguousarray(table.transpose(0, 2, 1, 3), np.float32)


def _kept_samples(field: WeightField, cutout: Cutout, cells: Box) -> NDArray[np.bool_]:
    ny, nx = (size * SAMPLING for size in box_shape(cells))
    kept = np.zeros((ny, nx), bool)
    usable = intersect(cells, usable_cells(field.exposure.shape, field.settings))
    if min(box_shape(usable)):
        step = max(ny, nx)
        # The nudge keeps a sample on a pixel's centre from rounding into the cell before.
        y, x = (s.start + 1e-9 + np.arange(-1, 3) * step / SAMPLING for s in cells)
        pixel_map = PixelMap(whole((ny, nx)), step, np.array(np.meshgrid(x, y)))
        selector = Selector.of(cutout, cutout.box, usable, field.settings)
        bounds = np.array([[[s.start - 1, s.stop + 1] for s in cells[::-1]]], float)
        swath = Swaths(np.array([[0, ny, 0, nx]]), bounds[..., 0].copy(), bounds[..., 1].copy())
        for points in selector.points(pixel_map, swath):
            rows, columns, _ = points.only_kept().runs.T
            kept[rows, columns] = True
    return kept


@jit
def _correlate(
    window: NDArray[np.float32], table: NDArray[np.float32], skip: int, stamp: NDArray[np.float32]
) -> None:
    side, width = table.shape[-1], window.shape[1]
    plane = side * side
    for j in range(len(stamp)):
        for i in range(0, stamp.shape[1] // SAMPLING, 2):  # two cells share the weights' loads
            corner = (j // SAMPLING + skip) * width + i + skip
            first = j % SAMPLING * SAMPLING * plane
            a = b = c = d = e = f = splat(0.0)
            for row in range(side):
                for column in range(0, side, LANES):
                    here, at = corner + row * width + column, first + row * side + column
                    u, v = load(window, here), load(window, here + 1)
                    p, q, r = load(table, at), load(table, at + plane), load(table, at + 2 * plane)
                    a, b, c, d, e, f = (
                        a + u * p,
                        b + u * q,
                        c + u * r,
                        d + v * p,
                        e + v * q,
                        f + v * r,
                    )
            for n, value in enumerate((total(a), total(b), total(c), total(d), total(e), total(f))):
                stamp[j, SAMPLING * i + n] = value


class PointSource:
    """The pixel values over a square window that a source of unit flux gives through a PSF.

    The source must be within a few pixels of the window's centre.
    """

    def __init__(self, psf: PSFStamp, window: Box) -> None:
        self._psf, self._data, self._shape = psf, psf.data.astype(np.float32), box_shape(window)
        half = min(self._shape[0] // 2, math.ceil(psf.radius) + _SPILL)
        self._lit = grow(whole(self._shape), half - self._shape[0] // 2)
        self._first = [s.start + lit.start for s, lit in zip(window, self._lit, strict=True)][::-1]
        # The series is periodic, so the period must keep the PSF's copies off the window.
        period = half + math.ceil(psf.radius) + 2 * _SPILL
        self._k, self._pixels = _harmonics(period, psf.oversample / 2, 2 * half + 1)
        self._samples = [stamp_waves(psf, self._k, n, np.float32).view(np.float32) for n in (0, 1)]

    def at(self, x: float, y: float) -> NDArray[np.float32]:
        """Return the window for a source at pixel (x, y)."""
        shifts = np.exp(2j * np.pi * np.outer(np.subtract((x, y), self._first), self._k))
        across, up = (
            (self._pixels * shift).view(np.float32) @ samples.T
            for shift, samples in zip(shifts.astype(np.complex64), self._samples, strict=True)
        )
        image = np.zeros(self._shape, np.float32)
        image[self._lit] = up @ self._data @ across.T
        return image if self._psf.ipc is None else scipy.ndimage.convolve(image, self._psf.ipc)


@lru_cache(maxsize=4)
def _harmonics(period: int, limit: float, size: int) -> tuple[Floats, NDArray[np.complex64]]:
    """Return frequencies, and their waves at each pixel with the quadrature's weights in them."""
    k = (np.arange(round(limit * period)) + 0.5) / period
    waves = np.exp(-2j * np.pi * np.outer(np.arange(size), k)) * (2 / period)
    return k, waves.astype(np.complex64)
