"""Which output pixels an exposure may give, and with what share of its weight.

An output pixel is rejected if its window leaves the detector. After kriging, the exposure also
fades out around large holes. After diffusion the paper's rules hold (its sections 4.3 and 5): a
pixel is rejected if a bad one lies within the rejection radius, or if too many of its 16 x 16
neighbours are bad.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Floats, box_shape, grow, intersect, whole, within
from ..._model.options import Settings
from ..kernels import inner, jit
from ..prepare import Cutout, fade_at
from .pixel_map import PixelMap, corner_bounds, map_rows

#: Half the side of the square in which bad neighbours are counted.
NEIGHBOURHOOD = 8
#: Output is visited in swaths of this shape, so that the input under it stays in the cache.
SWATH = (16, 128)
#: A straight line of output bends in the input by less than this many pixels and this fraction.
_SLACK, _BEND = 0.1, 0.02
#: That is not trusted of a map whose lattice is finer than this many output pixels.
_CURVED = 64


class Swaths(NamedTuple):
    """Rectangles of output as (row, row end, column, column end), with bounds on input (x, y)."""

    corners: NDArray[np.int64]
    low: Floats
    high: Floats

    @classmethod
    def of(cls, pixel_map: PixelMap, shape: tuple[int, int] = SWATH) -> Swaths:
        """Cut a map's box along the lines of a lattice that starts at the output's origin."""
        rows, columns = (
            np.unique(np.r_[s.start, np.arange(-(-s.start // n) * n, s.stop, n), s.stop])
            for s, n in zip(pixel_map.box, shape, strict=True)
        )
        at_corners = np.moveaxis(pixel_map.on_grid(columns, rows), 0, -1)
        low, high = (bound.reshape(-1, 2) for bound in corner_bounds(at_corners))
        slack = _SLACK + _BEND * (high - low).max(axis=-1, keepdims=True)
        corners = np.broadcast_arrays(rows[:-1, None], rows[1:, None], columns[:-1], columns[1:])
        swaths = cls(np.stack(corners, axis=-1).reshape(-1, 4), low - slack, high + slack)
        # The corners bound a swath only if the map is known at all four and is nearly straight.
        unknown = corner_bounds(np.isnan(at_corners[..., 0]))[1].ravel() > 0
        _bound(swaths, pixel_map.packed, np.flatnonzero(unknown | (pixel_map.step < _CURVED)))
        return swaths

    def take(self, index: NDArray[np.int64] | slice) -> Swaths:
        """Return some of the swaths."""
        return Swaths(self.corners[index], self.low[index], self.high[index])

    def touching(self, box: Box) -> Swaths:
        """Return the swaths that may have pixels in a box of the input."""
        (x0, y0), (x1, y1) = self.low.T, self.high.T
        chosen = (x1 >= box[1].start) & (x0 < box[1].stop)
        return self.take(np.flatnonzero(chosen & (y1 >= box[0].start) & (y0 < box[0].stop)))

    def extent(self, limit: Box) -> Box:
        """Return the box of input cells under the swaths, within a limit."""
        x, y = (
            slice(math.floor(low.min()), math.floor(high.max()) + 1)
            for low, high in zip(self.low.T, self.high.T, strict=True)
        )
        return intersect((y, x), limit)

    def row_extents(self, box: Box) -> tuple[Floats, Floats]:
        """Return the least and the greatest x under the swaths, for each row of a box of input."""
        left, right = np.full((2, box_shape(box)[0]), [[box[1].stop], [box[1].start]], float)
        _widen(self, box[0].start, left, right)
        return np.floor(left).clip(box[1].start), (np.floor(right) + 1).clip(None, box[1].stop)


@jit
def _widen(swaths: Swaths, top: int, left: Floats, right: Floats) -> None:
    for n in range(len(swaths.low)):
        (x0, y0), (x1, y1) = swaths.low[n], swaths.high[n]
        for row in range(int(max(y0 - top, 0)), int(min(y1 - top + 1, len(left)))):
            left[row], right[row] = min(left[row], x0), max(right[row], x1)


def usable_cells(shape: tuple[int, int], settings: Settings) -> Box:
    """Return the values of (floor(y), floor(x)) for which the window is on the detector."""
    rows, columns = grow(whole(shape), -settings.accept_radius)
    return slice(rows.start - 1, rows.stop), slice(columns.start - 1, columns.stop)


def mask_reach(settings: Settings) -> int:
    """Return how many pixels around a box of cells bear on its selection."""
    return max(NEIGHBOURHOOD, math.ceil(settings.reject_radius)) + 1


class Points(NamedTuple):
    """Output pixels with their positions in the input, and the share of the weight that each gets.

    They lie in `runs` along the output's rows, each given as (row, first column, length).
    """

    runs: NDArray[np.int64]
    x: Floats
    y: Floats
    shares: NDArray[np.float32]

    def only_kept(self) -> Points:
        """Return a copy without the rejected pixels, each in a run of its own."""
        runs = np.repeat(self.runs, self.runs[:, 2], axis=0)
        runs[:, 1] += np.concatenate([np.arange(length) for length in self.runs[:, 2]])
        runs[:, 2] = 1
        kept = self.shares > 0
        return Points(runs[kept], self.x[kept], self.y[kept], self.shares[kept])


class Selector(NamedTuple):
    """The rejection rules over some input cells. Positions count from `origin`."""

    #: The bad pixels that reject output, which is an empty array after kriging
    bad: NDArray[np.bool_]
    #: The cells that have too many bad neighbours
    crowded: NDArray[np.bool_]
    #: The exposure's (x, y) of the first pixel of `bad`, and in `bad` that of the first cell
    origin: tuple[int, int]
    first: tuple[int, int]
    radius: float
    #: The weight in 255ths over the pixels of `bad`, or an empty array if it is full everywhere
    fade: NDArray[np.uint8]

    @classmethod
    def of(cls, cutout: Cutout, box: Box, cells: Box, settings: Settings) -> Selector:
        """Take the rules over a box of a cutout that holds the cells with their `mask_reach`."""
        first = cells[1].start - box[1].start, cells[0].start - box[0].start
        origin, local = (box[1].start, box[0].start), within(box, cutout.box)
        crowded, fade = np.zeros(box_shape(cells), bool), np.empty((0, 0), np.uint8)
        if settings.fill == "kriging":
            if cutout.fade is not None and cutout.fade[local].min() < 255:
                fade = np.ascontiguousarray(cutout.fade[local])
            return cls(np.empty((0, 0), bool), crowded, origin, first, 0.0, fade)
        bad = np.ascontiguousarray(cutout.bad[local])
        _find_crowds(crowded, bad, first, settings.mask_threshold)
        return cls(bad, crowded, origin, first, settings.reject_radius, fade)

    def points(self, pixel_map: PixelMap, swaths: Swaths) -> Iterator[Points]:
        """Yield the pixels of each swath that has any to keep; they share their memory."""
        buffer = buffer_for(swaths.corners)
        for index in range(len(swaths.corners)):
            points = select(self, pixel_map.packed, swaths, index, buffer)
            if points.shares.any():
                yield points


@jit
def _bound(swaths: Swaths, packed: tuple, chosen: NDArray[np.int64]) -> None:
    """Set some swaths' bounds from all of their pixels; those with none known touch nothing."""
    (_, x, y, _), origin = buffer_for(swaths.corners), (np.int64(0), np.int64(0))
    for index in chosen:
        row_start, row_stop, start, stop = swaths.corners[index]
        map_rows(packed, (row_start, row_stop, start, stop), origin, x, y)
        x0, y0, x1, y1 = np.inf, np.inf, -np.inf, -np.inf
        for n in range((row_stop - row_start) * (stop - start)):
            if x[n] == x[n] and y[n] == y[n]:
                x0, y0, x1, y1 = min(x0, x[n]), min(y0, y[n]), max(x1, x[n]), max(y1, y[n])
        swaths.low[index, 0], swaths.low[index, 1] = x0 - _SLACK, y0 - _SLACK
        swaths.high[index, 0], swaths.high[index, 1] = x1 + _SLACK, y1 + _SLACK


@jit
def _find_crowds(crowded: NDArray, bad: NDArray, first: tuple[int, int], threshold: int) -> None:
    ny, nx = crowded.shape
    side = 2 * NEIGHBOURHOOD
    left, top = first[0] + 1 - NEIGHBOURHOOD, first[1] + 1 - NEIGHBOURHOOD
    columns = np.zeros(nx + side, np.int16)
    for j in range(1 - side, ny):
        entering = bad[top + j + side - 1, left:]
        for i in range(nx + side):
            columns[i] += entering[i]
        if j < 0:
            continue
        for i in range(nx):
            count = np.int16(0)
            for n in range(side):
                count = np.int16(count + columns[i + n])
            crowded[j, i] = count > threshold
        leaving = bad[top + j, left:]
        for i in range(nx + side):
            columns[i] -= leaving[i]


@jit
def buffer_for(corners: NDArray[np.int64]) -> Points:
    """Return arrays that hold any one of some swaths."""
    size = 0
    for row, row_stop, start, stop in corners:
        size = max(size, (row_stop - row) * (stop - start))
    return Points(
        np.empty((size, 3), np.int64), np.empty(size), np.empty(size), np.empty(size, np.float32)
    )


@jit
def select(rules: Selector, packed: tuple, swaths: Swaths, index: int, buffer: Points) -> Points:
    """Return those pixels of a swath that lie in the selector's cells, written into `buffer`."""
    left, top = rules.first
    right, bottom = left + rules.crowded.shape[1], top + rules.crowded.shape[0]
    x0, x1 = swaths.low[index, 0] - rules.origin[0], swaths.high[index, 0] - rules.origin[0]
    y0, y1 = swaths.low[index, 1] - rules.origin[1], swaths.high[index, 1] - rules.origin[1]
    row_start, row_stop, start, stop = swaths.corners[index]
    runs, x, y, kept = buffer
    size = (row_stop - row_start) * (stop - start)
    map_rows(packed, (row_start, row_stop, start, stop), rules.origin, x, y)
    # Later loads are unchecked, so every position is tested, whatever the swath's bounds say.
    count = inside = 0
    for n in range(size):
        here = (left <= x[n]) & (x[n] < right) & (top <= y[n]) & (y[n] < bottom)
        kept[n], inside = here, inside + here
    if inside == size:
        for row in range(row_start, row_stop):
            runs[count, 0], runs[count, 1], runs[count, 2] = row, start, stop - start
            count += 1
    else:
        count, size = _pack_runs(buffer, row_start, row_stop, start, stop)
    points = Points(runs[:count], x[:size], y[:size], kept[:size])
    kept[:size] = 1
    if len(rules.fade):
        for n in range(size):
            kept[n] = fade_at(rules.fade, x[n], y[n])
    if size and len(rules.bad):
        x0, y0, x1, y1 = max(x0, left), max(y0, top), min(x1, right - 1), min(y1, bottom - 1)
        straight = packed[1].shape[1] >= _CURVED
        _reject(rules, points, (int(x0), int(y0), int(x1) + 1, int(y1) + 1), straight)
    return points


@inner
def _pack_runs(buffer: Points, row_start: int, row_stop: int, start: int, stop: int) -> tuple:
    """Move the positions that are marked as kept to the front; return the runs' and their count."""
    runs, x, y, inside = buffer
    count, size, at = 0, 0, 0
    for row in range(row_start, row_stop):
        end = at + stop - start
        while at < end:
            first = at
            while at < end and inside[np.uint64(at)] == inside[np.uint64(first)]:
                at += 1
            if inside[first]:
                runs[count, 0], runs[count, 1], runs[count, 2] = row, stop - end + first, at - first
                for n in range(at - first if first > size else 0):
                    x[np.uint64(size + n)] = x[np.uint64(first + n)]
                    y[np.uint64(size + n)] = y[np.uint64(first + n)]
                count, size = count + 1, size + at - first
    return count, size


@inner
def _reject(
    rules: Selector, points: Points, cells: tuple[int, int, int, int], straight: bool
) -> None:
    """Apply the mask's two rules to points that lie within some cells (x0, y0, x1, y1)."""
    (x0, y0, x1, y1), (left, top), (runs, x, y, kept) = cells, rules.first, points
    crowded, radius = rules.crowded, rules.radius
    if _count(crowded, x0 - left, y0 - top, x1 - left, y1 - top):
        for n in range(len(x)):
            kept[n] = not crowded[np.uint64(int(y[n]) - top), np.uint64(int(x[n]) - left)]
        if not kept.any():
            return
    reach = math.ceil(radius)
    bad = _list_bad(rules.bad, x0 + 1 - reach, y0 + 1 - reach, x1 + reach, y1 + reach)
    first = 0
    for run in range(len(runs) if len(bad) else 0):
        # A run is nearly a straight line, so only a few of its points can be near a bad pixel.
        length = runs[run, 2]
        u, v = x[first], y[first]
        du, dv = x[first + length - 1] - u, y[first + length - 1] - v
        chord = max(math.sqrt(du * du + dv * dv), 1e-9)
        du, dv, per_pixel = du / chord, dv / chord, (length - 1) / chord
        bend = _BEND * chord if straight else 0.0
        for n in range(0 if straight else length):
            even = n / per_pixel if n else 0.0
            bend = max(bend, math.hypot(x[first + n] - u - even * du, y[first + n] - v - even * dv))
        near = radius + _SLACK + bend
        for b in range(len(bad)):
            i, j = bad[b, 0], bad[b, 1]
            if abs((j - v) * du - (i - u) * dv) < near:
                along = (i - u) * du + (j - v) * dv
                start = max(0, int((along - near) * per_pixel))
                for n in range(min(length, int((along + near) * per_pixel) + 1) - start):
                    k = np.uint64(first + start + n)
                    kept[k] *= (x[k] - i) ** 2 + (y[k] - j) ** 2 >= radius**2
        first += length


@inner
def _count(flags: NDArray[np.bool_], x0: int, y0: int, x1: int, y1: int) -> int:
    count = 0
    for j in range(y0, y1):
        for i in range(x1 - x0):
            count += flags[np.uint64(j), np.uint64(x0 + i)]
    return count


@inner
def _list_bad(bad: NDArray[np.bool_], x0: int, y0: int, x1: int, y1: int) -> Floats:
    places, count = np.empty((_count(bad, x0, y0, x1, y1), 2)), 0
    for j in range(y0, y1 if len(places) else y0):
        for i in range(x0, x1):
            if bad[np.uint64(j), np.uint64(i)]:
                places[count, 0], places[count, 1] = i, j
                count += 1
    return places
