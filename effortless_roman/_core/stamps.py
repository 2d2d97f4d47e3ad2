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

from .._values.exposure import Box
from .._values.psf import PSFStamp
from .._values.sky import Floats
from .boxes import box_shape, grow, intersect, whole
from .compiled import LANES, jit, load, splat, total
from .cutout import Cutout
from .pixel_map import PixelMap
from .selection import Patches, Selector, usable_cells
from .weight_field import WeightField

SAMPLING = 3


def window_margin(field: WeightField) -> int:
    """Return how many pixels beyond a stamp's own bear on it."""
    return field.reach + LANES


class StampOperator:
    """The weights that make the stamp over some `cells` of an exposure from a window around it."""

    def __init__(self, field: WeightField, cells: Box) -> None:
        self._field, self.cells = field, cells
        self.window = grow(cells, window_margin(field))
        y, x = ((s.start + s.stop) / 2 for s in cells)
        side = LANES * math.ceil(2 * field.reach / LANES)
        offsets = np.arange(SAMPLING)[:, None] / SAMPLING + field.reach - 1 - np.arange(side)
        table = field.at(x, y).sample(offsets.ravel(), offsets.ravel()).reshape(offsets.shape * 2)
        self._table = np.ascontiguousarray(table.transpose(0, 2, 1, 3), np.float32)

    def apply(self, window: NDArray[Any]) -> NDArray[np.float32]:
        """Return the stamp. Its sample [j, i] is (i, j) / 3 pixels from the first cell."""
        stamp = np.empty(np.multiply(box_shape(self.cells), SAMPLING), np.float32)
        _correlate(np.ascontiguousarray(window, np.float32), self._table, LANES + 1, stamp)
        return stamp

    def kept(self, cutout: Cutout) -> NDArray[np.bool_]:
        """Return which of the stamp's samples pass the rejection rules."""
        return kept_samples(self._field, cutout, self.cells)


def kept_samples(field: WeightField, cutout: Cutout, cells: Box) -> NDArray[np.bool_]:
    """Return which samples over some cells pass the rejection rules."""
    ny, nx = (size * SAMPLING for size in box_shape(cells))
    kept = np.zeros((ny, nx), bool)
    usable = intersect(cells, usable_cells(field.exposure.shape, field.settings))
    if min(box_shape(usable)):
        step = max(ny, nx)
        # The nudge keeps a sample on a pixel's centre from rounding into the cell before.
        y, x = (s.start + 1e-9 + np.arange(-1, 3) * step / SAMPLING for s in cells)
        pixel_map = PixelMap(whole((ny, nx)), step, np.array(np.meshgrid(x, y)))
        selector = Selector.of(cutout.bad, cutout.box, usable, field.settings)
        bounds = np.array([[[s.start - 1, s.stop + 1] for s in cells[::-1]]], float)
        patch = Patches(np.array([[0, ny, 0, nx]]), bounds[..., 0].copy(), bounds[..., 1].copy())
        for points in selector.points(pixel_map, patch):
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
        for i in range(stamp.shape[1] // SAMPLING):
            corner = (j // SAMPLING + skip) * width + i + skip
            first = j % SAMPLING * SAMPLING * plane
            a = b = c = splat(0.0)
            for row in range(side):
                for column in range(0, side, LANES):
                    data = load(window, corner + row * width + column)
                    at = first + row * side + column
                    a = a + data * load(table, at)
                    b = b + data * load(table, at + plane)
                    c = c + data * load(table, at + 2 * plane)
            stamp[j, 3 * i], stamp[j, 3 * i + 1], stamp[j, 3 * i + 2] = total(a), total(b), total(c)


class PointSource:
    """The pixel values over a window that a source of unit flux per pixel gives through a PSF."""

    def __init__(self, psf: PSFStamp, window: Box) -> None:
        self._psf, self._window = psf, window
        # The series is periodic, so the period must keep the PSF's copies off the window.
        period = max(box_shape(window)) // 2 + math.ceil(psf.radius) + 12
        self._k, self._pixels = _harmonics(period, psf.oversample / 2, max(box_shape(window)))
        self._samples = [psf._waves(self._k, axis).view(float) for axis in (0, 1)]

    def at(self, x: float, y: float) -> Floats:
        """Return the window for a source at pixel (x, y)."""
        across, up = (
            (self._pixels[: s.stop - s.start] * np.exp(2j * np.pi * self._k * (at - s.start))).view(
                float
            )
            @ samples.T
            for at, s, samples in zip((x, y), self._window[::-1], self._samples, strict=True)
        )
        image = up @ self._psf.data @ across.T
        return image if self._psf.ipc is None else scipy.ndimage.convolve(image, self._psf.ipc)


@lru_cache(maxsize=4)
def _harmonics(period: int, limit: float, size: int) -> tuple[Floats, NDArray[np.complex128]]:
    """Return frequencies, and their waves at each pixel with the quadrature's weights in them."""
    k = (np.arange(round(limit * period)) + 0.5) / period
    return k, np.exp(-2j * np.pi * np.outer(np.arange(size), k)) * (2 / period)
