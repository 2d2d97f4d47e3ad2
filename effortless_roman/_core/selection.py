"""Which output pixels an exposure may give (sections 4.3 and 5 of the paper).

An output pixel is rejected if its window leaves the detector, if a bad pixel lies within the
rejection radius, or if too many of its 16 x 16 neighbours are bad. Both engines use this.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._values.exposure import Box
from .._values.settings import Settings
from .._values.sky import Floats
from .boxes import box_shape, grow, intersect, whole
from .compiled import jit
from .pixel_map import PixelMap, corner_bounds, map_row

#: Half the side of the square in which bad neighbours are counted.
NEIGHBOURHOOD = 8
#: Output is visited in patches of this shape, so that the input under it stays in the cache.
PATCH = (32, 64)
_PATCHES_PER_BATCH = 16
_ALL = np.uint64(0xFFFF_FFFF_FFFF_FFFF)


class Points(NamedTuple):
    """Output pixels by flat index, with their input positions from some origin."""

    flat: NDArray[np.int64]
    x: Floats
    y: Floats


class Patches(NamedTuple):
    """Rectangles of output as (row, row end, column, column end), with bounds on input (x, y)."""

    corners: NDArray[np.int64]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, pixel_map: PixelMap, shape: tuple[int, int] = PATCH) -> Patches:
        """Cut a map's box along the lines of a lattice that starts at the output's origin."""
        rows, columns = (
            np.unique(np.r_[s.start, np.arange(-(-s.start // n) * n, s.stop, n), s.stop])
            for s, n in zip(pixel_map.box, shape, strict=True)
        )
        low, high = corner_bounds(np.moveaxis(pixel_map.on_grid(columns, rows), 0, -1))
        slack = 0.1 + 0.02 * (high - low)  # for the bending of the sides
        corners = np.broadcast_arrays(rows[:-1, None], rows[1:, None], columns[:-1], columns[1:])
        return cls(
            np.stack(corners, axis=-1).reshape(-1, 4),
            (low - slack).reshape(-1, 2),
            (high + slack).reshape(-1, 2),
        )

    def touching(self, box: Box) -> Patches:
        """Return the patches that may have pixels in a box of the input."""
        start, stop = (box[1].start, box[0].start), (box[1].stop, box[0].stop)
        chosen = ((self.high >= start) & (self.low < stop)).all(axis=1)
        return Patches(self.corners[chosen], self.low[chosen], self.high[chosen])

    def extent(self, limit: Box) -> Box:
        """Return the box of input cells under the patches, within a limit."""
        x0, y0 = np.floor(self.low.min(axis=0)).astype(int).tolist()
        x1, y1 = (np.floor(self.high.max(axis=0)).astype(int) + 1).tolist()
        return intersect((slice(y0, y1), slice(x0, x1)), limit)


def usable_cells(shape: tuple[int, int], settings: Settings) -> Box:
    """Return the values of (floor(y), floor(x)) for which the window is on the detector."""
    rows, columns = grow(whole(shape), -settings.accept_radius)
    return slice(rows.start - 1, rows.stop), slice(columns.start - 1, columns.stop)


def mask_reach(settings: Settings) -> int:
    """Return how many pixels around a box of cells bear on its selection."""
    return max(NEIGHBOURHOOD, math.ceil(settings.reject_radius)) + 1


@cache
def _discs(radius: float) -> NDArray[np.uint64]:
    """Return the eighths of the cells around a bad pixel that its disc touches and covers."""
    reach = math.ceil(radius)
    edges = np.arange(-reach - 1, reach + 1)[:, None] + np.arange(8) / 8
    near = np.maximum(np.maximum(edges, -edges - 1 / 8), 0)
    far = np.maximum(abs(edges), abs(edges + 1 / 8))
    bits = np.uint64(1) << np.arange(64, dtype=np.uint64).reshape(8, 8)
    planes = [
        ((d[:, None, :, None] ** 2 + d[None, :, None, :] ** 2 < radius**2) * bits).sum(axis=(2, 3))
        for d in (near, far)
    ]
    return np.stack(planes, axis=-1)


class Selector:
    """The rejection rules over a box of input cells.

    Each cell has two 64-bit maps of its eighths: those that may be rejected, and those that
    surely are. Only between the two, along a disc's rim, are distances worked out.
    """

    def __init__(
        self, bad: NDArray[np.bool_], bad_box: Box, cells: Box, settings: Settings
    ) -> None:
        self._bad = bad
        self._radius = settings.reject_radius
        self._first = cells[0].start, cells[1].start
        self._offset = cells[0].start - bad_box[0].start, cells[1].start - bad_box[1].start
        self._maps = np.zeros((*box_shape(cells), 2), np.uint64)
        _stamp_discs(self._maps, bad, self._offset, _discs(self._radius))
        _stamp_crowds(self._maps, bad, self._offset, settings.mask_threshold)

    def points(
        self, pixel_map: PixelMap, corners: NDArray[np.int64], width: int, origin: tuple[int, int]
    ) -> Iterator[Points]:
        """Yield the kept pixels of some patches in batches, which share their memory.

        `width` is the output's, and positions are counted from the input pixel `origin` (y, x).
        """
        areas = (corners[:, 1] - corners[:, 0]) * (corners[:, 3] - corners[:, 2])
        room = int(areas.max(initial=0)) * min(len(corners), _PATCHES_PER_BATCH) + 1
        flat, x, y = np.empty(room, np.int64), np.empty(room), np.empty(room)
        rules = self._maps, self._first, self._bad, self._offset, self._radius
        for start in range(0, len(corners), _PATCHES_PER_BATCH):
            batch = corners[start : start + _PATCHES_PER_BATCH]
            count = _select(pixel_map.packed, batch, width, rules, origin, flat, x, y)
            if count:
                yield Points(flat[:count], x[:count], y[:count])


@jit
def _stamp_discs(maps: NDArray, bad: NDArray, offset: tuple[int, int], discs: NDArray) -> None:
    ny, nx = maps.shape[:2]
    reach = len(discs) // 2
    for j in range(1 - reach, ny + reach):
        for i in range(1 - reach, nx + reach):
            if bad[j + offset[0], i + offset[1]]:
                for v in range(max(0, j - reach), min(ny, j + reach)):
                    for u in range(max(0, i - reach), min(nx, i + reach)):
                        maps[v, u, 0] |= discs[v - j + reach, u - i + reach, 0]
                        maps[v, u, 1] |= discs[v - j + reach, u - i + reach, 1]


@jit
def _stamp_crowds(maps: NDArray, bad: NDArray, offset: tuple[int, int], threshold: int) -> None:
    ny, nx = maps.shape[:2]
    side = 2 * NEIGHBOURHOOD
    top, left = offset[0] + 1 - NEIGHBOURHOOD, offset[1] + 1 - NEIGHBOURHOOD
    columns = np.zeros(nx + side, np.int32)
    for j in range(1 - side, ny):
        entering = bad[top + j + side - 1, left:]
        for i in range(nx + side):
            columns[i] += entering[i]
        if j < 0:
            continue
        count = columns[:side].sum()
        for i in range(nx):
            if count > threshold:
                maps[j, i, :] = _ALL
            count += columns[i + side] - columns[i]
        leaving = bad[top + j, left:]
        for i in range(nx + side):
            columns[i] -= leaving[i]


@jit
def _is_clear(bad: NDArray, x: float, y: float, radius: float) -> bool:
    for j in range(int(y - radius) + 1, int(y + radius) + 1):
        for i in range(int(x - radius) + 1, int(x + radius) + 1):
            if bad[j, i] and (i - x) ** 2 + (j - y) ** 2 < radius**2:
                return False
    return True


@jit
def _select(
    packed: tuple,
    corners: NDArray[np.int64],
    width: int,
    rules: tuple,
    origin: tuple[int, int],
    flat: NDArray[np.int64],
    x: Floats,
    y: Floats,
) -> int:
    maps, (top, left), bad, offset, radius = rules
    bottom, right = top + maps.shape[0], left + maps.shape[1]
    longest = (corners[:, 3] - corners[:, 2]).max()
    xs, ys = np.empty(longest), np.empty(longest)
    count = np.uint64(0)
    for patch in range(len(corners)):
        row_start, row_stop, start, stop = corners[patch]
        for row in range(row_start, row_stop):
            map_row(packed, row, start, stop, xs, ys)
            for n in range(stop - start):
                u, v = xs[n], ys[n]
                if not (left <= u < right and top <= v < bottom):
                    continue
                i, j = np.int64(u * 8) - 8 * left, np.int64(v * 8) - 8 * top
                bit = np.uint64(1) << np.uint64((j & 7) * 8 + (i & 7))
                j_cell, i_cell = np.uint64(j >> 3), np.uint64(i >> 3)
                if maps[j_cell, i_cell, 0] & bit and (
                    maps[j_cell, i_cell, 1] & bit
                    or not _is_clear(bad, u - left + offset[1], v - top + offset[0], radius)
                ):
                    continue
                flat[count] = row * width + start + n
                x[count], y[count] = u - origin[1], v - origin[0]
                count += np.uint64(1)
    return int(count)
