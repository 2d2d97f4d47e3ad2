"""Which output pixels an exposure may give (sections 4.3 and 5 of the paper).

An output pixel is rejected if its window leaves the detector, if a bad pixel lies within the
rejection radius, or if too many of its 16 x 16 neighbours are bad. Both engines use this.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._values.exposure import Box
from .._values.settings import Settings
from .._values.sky import Floats
from .boxes import box_shape, grow, intersect, whole
from .compiled import jit
from .pixel_map import PixelMap, corner_bounds, map_rows

#: Half the side of the square in which bad neighbours are counted.
NEIGHBOURHOOD = 8
#: Output is visited in patches of this shape, so that the input under it stays in the cache.
PATCH = (16, 128)
#: A straight line of output bends in the input by less than this many pixels and this fraction.
_SLACK, _BEND = 0.1, 0.02
#: That is not trusted of a map whose lattice is finer than this many output pixels.
_CURVED = 64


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
        at_corners = np.moveaxis(pixel_map.on_grid(columns, rows), 0, -1)
        low, high = (bound.reshape(-1, 2) for bound in corner_bounds(at_corners))
        slack = _SLACK + _BEND * (high - low).max(axis=-1, keepdims=True)
        corners = np.broadcast_arrays(rows[:-1, None], rows[1:, None], columns[:-1], columns[1:])
        patches = cls(np.stack(corners, axis=-1).reshape(-1, 4), low - slack, high + slack)
        # The corners bound a patch only if the map is known at all four and is nearly straight.
        unknown = corner_bounds(np.isnan(at_corners[..., 0]))[1].ravel() > 0
        _bound(patches, pixel_map.packed, np.flatnonzero(unknown | (pixel_map.step < _CURVED)))
        return patches

    def take(self, index: NDArray[np.int64] | slice) -> Patches:
        """Return some of the patches."""
        return Patches(self.corners[index], self.low[index], self.high[index])

    def touching(self, box: Box) -> Patches:
        """Return the patches that may have pixels in a box of the input."""
        (x0, y0), (x1, y1) = self.low.T, self.high.T
        chosen = (x1 >= box[1].start) & (x0 < box[1].stop)
        return self.take(np.flatnonzero(chosen & (y1 >= box[0].start) & (y0 < box[0].stop)))

    def extent(self, limit: Box) -> Box:
        """Return the box of input cells under the patches, within a limit."""
        x, y = (
            slice(math.floor(low.min()), math.floor(high.max()) + 1)
            for low, high in zip(self.low.T, self.high.T, strict=True)
        )
        return intersect((y, x), limit)


def usable_cells(shape: tuple[int, int], settings: Settings) -> Box:
    """Return the values of (floor(y), floor(x)) for which the window is on the detector."""
    rows, columns = grow(whole(shape), -settings.accept_radius)
    return slice(rows.start - 1, rows.stop), slice(columns.start - 1, columns.stop)


def mask_reach(settings: Settings) -> int:
    """Return how many pixels around a box of cells bear on its selection."""
    return max(NEIGHBOURHOOD, math.ceil(settings.reject_radius)) + 1


class Points(NamedTuple):
    """Output pixels with their positions in the input, and whether each is kept.

    They lie in `runs` along the output's rows, each given as (row, first column, length).
    """

    runs: NDArray[np.int64]
    x: Floats
    y: Floats
    kept: NDArray[np.bool_]

    def only_kept(self) -> Points:
        """Return a copy without the rejected pixels, each in a run of its own."""
        runs = np.repeat(self.runs, self.runs[:, 2], axis=0)
        runs[:, 1] += np.concatenate([np.arange(length) for length in self.runs[:, 2]])
        runs[:, 2] = 1
        return Points(runs[self.kept], self.x[self.kept], self.y[self.kept], self.kept[self.kept])


class Selector(NamedTuple):
    """The rejection rules over some input cells. Positions count from the corner of `bad`."""

    bad: NDArray[np.bool_]
    #: The cells that have too many bad neighbours
    crowded: NDArray[np.bool_]
    #: The exposure's (x, y) of the first pixel of `bad`, and in `bad` that of the first cell
    origin: tuple[int, int]
    first: tuple[int, int]
    radius: float

    @classmethod
    def of(cls, bad: NDArray[np.bool_], box: Box, cells: Box, settings: Settings) -> Selector:
        """Take the bad pixels over a box that holds the cells with their `mask_reach`."""
        first = cells[1].start - box[1].start, cells[0].start - box[0].start
        bad, crowded = np.ascontiguousarray(bad), np.empty(box_shape(cells), bool)
        _find_crowds(crowded, bad, first, settings.mask_threshold)
        return cls(bad, crowded, (box[1].start, box[0].start), first, settings.reject_radius)

    def points(self, pixel_map: PixelMap, patches: Patches) -> Iterator[Points]:
        """Yield the pixels of each patch that has any to keep; they share their memory."""
        room = room_for(patches.corners)
        for index in range(len(patches.corners)):
            points = select(self, pixel_map.packed, patches, index, room)
            if points.kept.any():
                yield points


@jit
def _bound(patches: Patches, packed: tuple, chosen: NDArray[np.int64]) -> None:
    """Set some patches' bounds from all of their pixels; those with none known touch nothing."""
    _, x, y, _ = room_for(patches.corners)
    for index in chosen:
        row_start, row_stop, start, stop = patches.corners[index]
        map_rows(packed, (row_start, row_stop, start, stop), (0, 0), x, y)
        x0, y0, x1, y1 = np.inf, np.inf, -np.inf, -np.inf
        for n in range((row_stop - row_start) * (stop - start)):
            if x[n] == x[n] and y[n] == y[n]:
                x0, y0, x1, y1 = min(x0, x[n]), min(y0, y[n]), max(x1, x[n]), max(y1, y[n])
        patches.low[index, 0], patches.low[index, 1] = x0 - _SLACK, y0 - _SLACK
        patches.high[index, 0], patches.high[index, 1] = x1 + _SLACK, y1 + _SLACK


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
def room_for(corners: NDArray[np.int64]) -> Points:
    """Return arrays that hold any one of some patches."""
    size = 0
    for row, row_stop, start, stop in corners:
        size = max(size, (row_stop - row) * (stop - start))
    return Points(
        np.empty((size, 3), np.int64), np.empty(size), np.empty(size), np.empty(size, np.bool_)
    )


@jit
def select(rules: Selector, packed: tuple, patches: Patches, index: int, room: Points) -> Points:
    """Return those pixels of a patch that lie in the selector's cells, written into `room`."""
    left, top = rules.first
    right, bottom = left + rules.crowded.shape[1], top + rules.crowded.shape[0]
    x0, x1 = patches.low[index, 0] - rules.origin[0], patches.high[index, 0] - rules.origin[0]
    y0, y1 = patches.low[index, 1] - rules.origin[1], patches.high[index, 1] - rules.origin[1]
    row_start, row_stop, start, stop = patches.corners[index]
    runs, x, y, kept = room
    size = (row_stop - row_start) * (stop - start)
    map_rows(packed, (row_start, row_stop, start, stop), rules.origin, x, y)
    # Later loads are unchecked, so every position is tested, whatever the patch's bounds say.
    count = inside = 0
    for n in range(size):
        here = (left <= x[n]) & (x[n] < right) & (top <= y[n]) & (y[n] < bottom)
        kept[n], inside = here, inside + here
    if inside == size:
        for row in range(row_start, row_stop):
            runs[count, 0], runs[count, 1], runs[count, 2] = row, start, stop - start
            count += 1
    else:
        count, size = _pack_runs(room, row_start, row_stop, start, stop)
    points = Points(runs[:count], x[:size], y[:size], kept[:size])
    kept[:size] = True
    if size:
        x0, y0, x1, y1 = max(x0, left), max(y0, top), min(x1, right - 1), min(y1, bottom - 1)
        straight = packed[1].shape[1] >= _CURVED
        _reject(rules, points, (int(x0), int(y0), int(x1) + 1, int(y1) + 1), straight)
    return points


@jit
def _pack_runs(room: Points, row_start: int, row_stop: int, start: int, stop: int) -> tuple:
    """Move the positions that are marked as kept to the front; return the runs' and their count."""
    runs, x, y, inside = room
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


@jit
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
                    kept[k] &= (x[k] - i) ** 2 + (y[k] - j) ** 2 >= radius**2
        first += length


@jit
def _count(flags: NDArray[np.bool_], x0: int, y0: int, x1: int, y1: int) -> int:
    count = 0
    for j in range(y0, y1):
        for i in range(x1 - x0):
            count += flags[np.uint64(j), np.uint64(x0 + i)]
    return count


@jit
def _list_bad(bad: NDArray[np.bool_], x0: int, y0: int, x1: int, y1: int) -> Floats:
    places, count = np.empty((_count(bad, x0, y0, x1, y1), 2)), 0
    for j in range(y0, y1 if len(places) else y0):
        for i in range(x0, x1):
            if bad[np.uint64(j), np.uint64(i)]:
                places[count, 0], places[count, 1] = i, j
                count += 1
    return places
