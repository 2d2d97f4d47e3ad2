"""Where each output pixel lies in an exposure.

The map is solved on a sparse lattice of output pixels and interpolated by cubics. The lattice
is refined until the error, checked at the centre of every cell, is below `TOLERANCE`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree

from ..._model import Box, Floats, SkyMap, intersect, whole
from ..kernels import FRACTION_BITS, inline, leaf

#: Input pixels. Half of what is promised, since a cell's centre need not be its worst point.
TOLERANCE = 5e-6
#: The side of the first lattice's cells, in input pixels.
_FIRST_CELL = 128
#: Units of a position in fixed point that make up an input pixel, which is two fine samples
POSITION_BITS = FRACTION_BITS + 1
PER_PIXEL = 1 << POSITION_BITS


def _cubic(fraction: Floats) -> Floats:
    """Return the Lagrange weights (4, ...) of the nodes at -1, 0, 1 and 2."""
    a, b, c, d = fraction + 1, fraction, fraction - 1, fraction - 2
    return np.stack([-b * c * d / 6, a * c * d / 2, -a * b * d / 2, a * b * c / 6])


@dataclass(frozen=True, eq=False)
class PixelMap:
    """Input positions over `box`, the part of the output that may touch the exposure.

    ``nodes[:, j, i]`` is the input (x, y) of the output pixel that is ``step * (i - 1, j - 1)``
    from the box's first corner.
    """

    box: Box
    step: int
    nodes: Floats

    @cached_property
    def packed(self) -> tuple[Floats, Floats, int, int]:
        """The map as `map_rows` takes it."""
        return (
            self.nodes,
            _cubic(np.arange(self.step) / self.step),
            self.box[0].start,
            self.box[1].start,
        )

    def on_grid(self, columns: ArrayLike, rows: ArrayLike) -> Floats:
        """Return input (x, y), as (2, rows, columns), for output positions in or by `box`."""
        result: Any = self.nodes
        for axis, positions in ((1, rows), (2, columns)):
            cells = (np.asarray(positions, float) - self.box[axis - 1].start) / self.step
            first = np.clip(np.floor(cells).astype(int), 0, result.shape[axis] - 4)
            weights = _cubic(cells - first)[..., None] if axis == 1 else _cubic(cells - first)
            result = sum(w * result.take(first + i, axis) for i, w in enumerate(weights))
        return result

    def roughly_back(self, pixels: NDArray[Any]) -> tuple[Floats, Floats]:
        """Return the output (x, y) of input pixels (n, 2), and the map's typical Jacobian.

        Each is extrapolated from the nearest node, which is good to a few hundredths of a pixel.
        """
        down, across = np.gradient(self.nodes, self.step, axis=(1, 2))
        slopes = np.moveaxis(np.stack([across, down], axis=-1), 0, -2)
        known = np.isfinite(slopes).all(axis=(2, 3)) & np.isfinite(self.nodes[0])
        if not len(pixels) or not known.any():
            return np.empty((0, 2)), np.eye(2)
        slopes, nodes = slopes[known], self.nodes[:, known].T
        places = (np.argwhere(known) - 1)[:, ::-1] * self.step + (
            self.box[1].start,
            self.box[0].start,
        )
        nearest = KDTree(nodes).query(pixels)[1]
        moves = np.einsum("nij,nj->ni", np.linalg.pinv(slopes)[nearest], pixels - nodes[nearest])
        return places[nearest] + moves, np.ascontiguousarray(slopes[nearest[len(nearest) // 2]])


@inline
def _snapped(position: float, origin: int, in_fixed_point: bool) -> float:
    """Round a position to fixed point, after which a whole origin is subtracted exactly.

    Otherwise two tiles could each find that a pixel on their border belongs to the other.
    """
    units = np.rint(position * PER_PIXEL) - origin * PER_PIXEL
    if in_fixed_point:  # where NaN, like all that is far away, ends up outside every tile
        return units if abs(units) < 2.0**30 else -(2.0**30)
    return units / PER_PIXEL


@leaf
def map_rows(
    packed: tuple[Floats, Floats, int, int],
    bounds: tuple[int, int, int, int],
    origin: tuple[Any, Any],
    x: NDArray[Any],
    y: NDArray[Any],
) -> None:
    """Write the input positions of some output pixels, less an origin, into x and y by rows.

    `bounds` are (row, row end, column, column end). Arrays of int32 are filled in fixed point.
    """
    nodes, weights, first_row, first_column = packed
    row_start, row_stop, start, stop = bounds
    step, done, fixed = weights.shape[1], 0, isinstance(x[0], np.int32)
    for row in range(row_start - first_row, row_stop - first_row):
        if step == 1:  # a neighbour that is NaN must not spoil a known node
            for i in range(start - first_column + 1, stop - first_column + 1):
                x[done], y[done] = (
                    _snapped(nodes[0, row + 1, i], origin[0], fixed),
                    _snapped(nodes[1, row + 1, i], origin[1], fixed),
                )
                done += 1
            continue
        j, up = divmod(row, step)
        i, phase = divmod(start - first_column, step)
        end = done + stop - start
        while done < end:
            count = min(step - phase, end - done)
            a = b = c = d = e = f = g = h = 0.0
            for n in range(4):
                share, v, u = weights[n, up], np.uint64(j + n), np.uint64(i)
                a, e = a + share * nodes[0, v, u], e + share * nodes[1, v, u]
                u += np.uint64(1)
                b, f = b + share * nodes[0, v, u], f + share * nodes[1, v, u]
                u += np.uint64(1)
                c, g = c + share * nodes[0, v, u], g + share * nodes[1, v, u]
                u += np.uint64(1)
                d, h = d + share * nodes[0, v, u], h + share * nodes[1, v, u]
            for n in range(count):
                k = np.uint64(phase + n)  # unsigned, or a test for negative indices stops SIMD
                p, q, r, s = weights[0, k], weights[1, k], weights[2, k], weights[3, k]
                x[np.uint64(done + n)] = _snapped(a * p + b * q + c * r + d * s, origin[0], fixed)
                y[np.uint64(done + n)] = _snapped(e * p + f * q + g * r + h * s, origin[1], fixed)
            done, i, phase = done + count, i + 1, 0


class PixelMapMaker:
    """Makes the pixel maps of one output grid, which share its WCS calls."""

    def __init__(self, output: SkyMap) -> None:
        self._output = output
        self._lattices: dict[int, Floats] = {}

    def map(self, source: SkyMap) -> PixelMap | None:
        """Return the map into an exposure, or None if it is nowhere near the output."""
        ratio = self._output.pixel_scale / source.pixel_scale
        step = 2 ** int(np.clip(math.log2(_FIRST_CELL / ratio), 0, 9))
        box = whole(self._output.shape)
        if step not in self._lattices:
            self._lattices[step] = self._lattice(box, step)
        vectors = self._lattices[step]
        while True:
            live = _cells_touching(source, vectors[0], step * ratio)
            if not live.any():
                return None
            rows, columns = (np.flatnonzero(live.any(axis=axis)) for axis in (1, 0))
            j0, j1, i0, i1 = int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1
            y0, x0 = box[0].start, box[1].start
            box = intersect(
                box, (slice(y0 + j0 * step, y0 + j1 * step), slice(x0 + i0 * step, x0 + i1 * step))
            )
            found = source.locate(vectors[:, j0 : j1 + 3, i0 : i1 + 3], margin=5 * step * ratio)
            result = PixelMap(box, step, np.ascontiguousarray(np.moveaxis(found[0], -1, 0)))
            if step == 1:
                return result
            centers = result.on_grid(
                x0 + (np.arange(i0, i1) + 0.5) * step, y0 + (np.arange(j0, j1) + 0.5) * step
            )
            misses = abs(np.moveaxis(centers, 0, -1) - found[1, 1:-2, 1:-2])
            error = misses[live[j0:j1, i0:i1]].max()
            if error <= TOLERANCE:
                return result
            # The error of a cubic falls 16 times with each halving, if the WCS is smooth.
            halvings = math.ceil(math.log(error / TOLERANCE, 16)) if np.isfinite(error) else 1
            step = max(1, step >> halvings)
            vectors = self._lattice(box, step)

    def _lattice(self, box: Box, step: int) -> Floats:
        """Return the unit vectors of the nodes and, unless step is 1, of the cells' centres."""
        y, x = (s.start + step * np.arange(-1, -((s.start - s.stop) // step) + 2) for s in box)
        shifts = np.array([0, step / 2] if step > 1 else [0])[:, None, None]
        return self._output.vectors(x + shifts, y[:, None] + shifts)


def corner_bounds(corners: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return the least and the greatest of each cell's corners (ny + 1, nx + 1, ...), past NaNs."""
    four = [corners[:-1, :-1], corners[1:, :-1], corners[:-1, 1:], corners[1:, 1:]]
    return np.fmin.reduce(four), np.fmax.reduce(four)


def _cells_touching(source: SkyMap, nodes: Floats, side: float) -> NDArray[np.bool_]:
    """Return which cells, of about `side` input pixels, may reach an exposure."""
    inner = nodes[1:-1, 1:-1]
    rows = max(1, 10_000 // inner.shape[1])  # at a time, since each point has 36 terms
    rough = np.concatenate([source.guess(inner[j : j + rows]) for j in range(0, len(inner), rows)])
    low, high = corner_bounds(rough)
    size = np.array(source.shape[::-1])
    partly_known = corner_bounds(np.isnan(rough))[1]
    slack = 2 + 0.1 * (high - low) + 3 * side * partly_known
    return np.asarray(((high + slack > 0) & (low - slack < size)).all(axis=-1))
