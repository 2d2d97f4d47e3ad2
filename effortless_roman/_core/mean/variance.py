"""Propagating variance through the weights: the sum of V_i t(R - r_i)².

t² is compact even where t is not, so the sum is taken in real space over a few pixels. That
keeps it positive beside the brightest star, which a float32 FFT would not.
"""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, hat_weights
from ..kernels import (
    CHUNK,
    LANES,
    aligned,
    folded,
    inline,
    inner,
    jit,
    load_wide,
    splat_wide,
    store,
    sum_columns,
)
from ..threads import Pool
from ..weights import WeightField, Weights
from .pixel_map import POSITION_BITS

_BITS = 5
_PHASES = 1 << _BITS
#: The window grows until it holds this much of the sum of t²; it is then scaled up to all.
_HELD = 0.99


def square_integral(weights: Weights) -> float:
    """Return the integral of t², which two samples a pixel give exactly."""
    steps = np.arange(-2 * weights.reach, 2 * weights.reach + 1) / 2
    return float((weights.sample(steps, steps) ** 2).sum() / 4)


def _window_side(weights: Weights) -> int:
    steps = (np.arange(-3 * weights.reach, 3 * weights.reach) + 0.5) / 3
    squares = weights.sample(steps, steps) ** 2
    for side in range(LANES, 2 * weights.reach - LANES, LANES):
        inside = abs(steps) < side / 2
        if squares[np.ix_(inside, inside)].sum() > _HELD * squares.sum():
            return side
    return LANES * max(1, math.floor(2 * weights.reach / LANES) - 1)


def _tabulate(weights: Weights, out: NDArray[np.float32]) -> float:
    """Fill in t² with unit mean sum, and return its true mean sum.

    It is stored as [y phase, x phase, pair of rows, column and row of the pair].
    """
    side = out.shape[-1] // 2
    weights = dataclasses.replace(weights, spectrum=weights.spectrum.astype(np.complex64))
    offsets = ((np.arange(_PHASES) + 0.5) / _PHASES)[:, None] + side // 2 - 1 - np.arange(side)
    squares = weights.sample(offsets.ravel(), offsets.ravel()) ** 2
    squares *= _PHASES**2 / squares.sum()
    pairs = squares.reshape(_PHASES, side // 2, 2, _PHASES, side)
    for row in (0, 1):
        out[..., row::2] = pairs[:, :, row].swapaxes(1, 2)
    return square_integral(weights)


class TileVariance(NamedTuple):
    """A tile's variances times the sum of t², and which table each row and column takes."""

    #: Each value is followed by that of the next row, so that a wide vector holds two rows.
    parts: NDArray[np.float32]
    tables: NDArray[np.float32]
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    #: The row from which positions count
    skipped: int


NO_VARIANCE = TileVariance(
    np.empty((0, 0, 0), np.float32),
    np.empty((0,) * 5, np.float32),
    np.empty(0, np.int32),
    np.empty(0, np.int32),
    0,
)


class VariancePropagator:
    """The variance over a box of an exposure.

    The shape of t² is taken from the nearest node, and its integral is interpolated.
    """

    def __init__(self, field: WeightField, box: Box, pool: Pool) -> None:
        span = field.span(box)
        nodes = field.nodes(span)
        ny, nx = field.exposure.shape
        side = _window_side(field.around(nx / 2, ny / 2)[0][1])
        every = [node for row in nodes for node in row]
        self._tables = aligned((len(every), _PHASES, _PHASES, side // 2, 2 * side))
        self._gains = np.reshape([*pool.map(_tabulate, every, self._tables)], (len(nodes), -1))
        self._nodes = field.y[span[0]], field.x[span[1]]

    def for_tile(self, variances: NDArray[np.float32], box: Box, skipped: int) -> TileVariance:
        """Return what `propagate` needs for the variances over a box."""
        up, across = (
            hat_weights(nodes, np.arange(s.start, s.stop))
            for nodes, s in zip(self._nodes, box, strict=True)
        )
        gains = (up @ self._gains).astype(np.float32) @ across.T.astype(np.float32)
        paired = np.empty((len(variances), len(up) - 1, 2 * len(across)), np.float32)
        _pair_rows(variances * gains, paired)
        rows, columns = (shares.argmax(axis=1).astype(np.int32) for shares in (up, across))
        return TileVariance(paired, self._tables, rows * across.shape[1], columns, skipped)


@jit
def _pair_rows(images: NDArray[np.float32], out: NDArray[np.float32]) -> None:
    for part in range(len(out)):
        for j in range(out.shape[1]):
            line, lower, upper = out[part, j], images[part, j], images[part, j + 1]
            for i in range(len(lower)):
                line[np.uint64(2 * i)], line[np.uint64(2 * i + 1)] = lower[i], upper[i]


@inner
def propagate(
    tile: TileVariance, x: NDArray[np.int32], y: NDArray[np.int32], out: NDArray[np.float32]
) -> None:
    """Fill `out` with each part at points, which are in fixed point."""
    variances, tables = tile.parts, tile.tables
    count, height, width = variances.shape
    if not count:
        return
    side = tables.shape[-1] // 2
    places, sums = np.empty(2 * CHUNK, np.int32), np.empty(2 * LANES * CHUNK, np.float32)
    for start in range(0, len(x), CHUNK):
        points = min(CHUNK, len(x) - start)
        _locate(tile, x, y, start, points, places)
        # Two parts at a time share the loads from the table. An odd last one is done twice.
        for part in range(0, count, 2):
            other = min(part + 1, count - 1)
            first, apart = part * height * width, (other - part) * height * width
            for n in range(points):
                table, corner = places[n] * side * side, places[n + CHUNK] + first
                if side == LANES:
                    a, b = _block(tables, table, LANES, variances, corner, apart)
                else:
                    a, b = _blocks(tables, table, side, variances, corner, apart)
                store(sums, n * LANES, folded(a))
                store(sums, (CHUNK + n) * LANES, folded(b))
            sum_columns(sums, points, out, part * out.shape[1] + start)
            sum_columns(sums[LANES * CHUNK :], points, out, other * out.shape[1] + start)


@inline
def _locate(
    tile: TileVariance, x: NDArray, y: NDArray, start: int, count: int, places: NDArray
) -> None:
    """Find the number of each point's table and, `CHUNK` later, its window's first pixel."""
    half, width = tile.tables.shape[-2], tile.parts.shape[2]
    corner = (tile.skipped + 1 - half) * width + 2 * (1 - half)
    for n in range(count):
        u, v = x[np.uint64(start + n)], y[np.uint64(start + n)]
        across, up = u >> POSITION_BITS - _BITS, v >> POSITION_BITS - _BITS
        places[n] = (up & _PHASES - 1) * _PHASES + (across & _PHASES - 1)
        places[n + CHUNK] = (up >> _BITS) * width + 2 * (across >> _BITS) + corner
    for n in range(count):  # apart, since the first loop can be vectorised
        i, j = x[np.uint64(start + n)] >> POSITION_BITS, y[np.uint64(start + n)] >> POSITION_BITS
        node = tile.rows[np.uint64(j + tile.skipped)] + tile.columns[np.uint64(i)]
        places[n] += node * _PHASES**2


@inline
def _blocks(table: NDArray, at: int, side: int, images: NDArray, corner: int, apart: int) -> Any:
    a = b = splat_wide(0.0)
    for row in range(0, side, LANES):
        for column in range(0, 2 * side, 2 * LANES):
            here = corner + row * images.shape[2] + column
            c, d = _block(table, at + row * side + column, side, images, here, apart)
            a, b = a + c, b + d
    return a, b


@inline
def _block(table: NDArray, at: int, side: int, images: NDArray, corner: int, apart: int) -> Any:
    """Return the products of 8 x 8 values of a table with two images, summed into wide vectors."""
    a = b = splat_wide(0.0)
    for row in range(0, LANES, 2):
        weights, here = load_wide(table, at + row * side), corner + row * images.shape[2]
        a = a + weights * load_wide(images, here)
        b = b + weights * load_wide(images, here + apart)
    return a, b
