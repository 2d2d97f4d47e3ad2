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
    inline,
    inner,
    load,
    prefetch_lines,
    splat,
    store,
    sum_columns,
)
from ..threads import Pool
from ..weights import WeightField, Weights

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


def _table(weights: Weights, side: int) -> tuple[NDArray[np.float32], float]:
    """Return t² as [y phase, x phase, row, column] with unit mean sum, and its true mean sum."""
    weights = dataclasses.replace(weights, spectrum=weights.spectrum.astype(np.complex64))
    offsets = ((np.arange(_PHASES) + 0.5) / _PHASES)[:, None] + side // 2 - 1 - np.arange(side)
    squares = weights.sample(offsets.ravel(), offsets.ravel()) ** 2
    squares *= _PHASES**2 / squares.sum()
    table = squares.reshape(_PHASES, side, _PHASES, side).transpose(0, 2, 1, 3)
    return np.ascontiguousarray(table, np.float32), square_integral(weights)


class TileVariance(NamedTuple):
    """A tile's variances times the sum of t², and which table each row and column takes."""

    parts: NDArray[np.float32]
    tables: NDArray[np.float32]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]
    #: The row from which positions count
    skipped: int


NO_VARIANCE = TileVariance(
    np.empty((0, 0, 0), np.float32),
    np.empty((0,) * 5, np.float32),
    np.empty(0, int),
    np.empty(0, int),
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
        tables, gains = zip(*pool.map(lambda w: _table(w, side), np.ravel(nodes)), strict=True)  # type: ignore[arg-type]
        self._tables = np.stack(tables, out=aligned((len(tables), *tables[0].shape)))
        self._gains = np.reshape(gains, (len(nodes), -1))
        self._nodes = field.y[span[0]], field.x[span[1]]

    def for_tile(self, variances: NDArray[np.float32], box: Box, skipped: int) -> TileVariance:
        """Return what `propagate` needs for the variances over a box."""
        up, across = (
            hat_weights(nodes, np.arange(s.start, s.stop))
            for nodes, s in zip(self._nodes, box, strict=True)
        )
        gains = (up @ self._gains).astype(np.float32) @ across.T.astype(np.float32)
        scaled = np.ascontiguousarray(variances * gains)
        rows, columns = up.argmax(axis=1) * across.shape[1], across.argmax(axis=1)
        return TileVariance(scaled, self._tables, rows, columns, skipped)


@inner
def propagate(
    tile: TileVariance, x: NDArray[np.int32], y: NDArray[np.int32], bits: int, out: NDArray
) -> None:
    """Fill `out` with each part at points, which are in units of 2^-`bits` pixel."""
    variances, tables = tile.parts, tile.tables
    count, height, width = variances.shape
    side = tables.shape[-1]
    places, sums = np.empty((2, CHUNK), np.int64), np.empty((2, LANES * CHUNK), np.float32)
    for start in range(0, len(x) if count else 0, CHUNK):
        points = min(CHUNK, len(x) - start)
        for n in range(points):
            u, v = x[np.uint64(start + n)] >> bits - _BITS, y[np.uint64(start + n)] >> bits - _BITS
            i, j = u >> _BITS, (v >> _BITS) + tile.skipped
            node = tile.rows[np.uint64(j)] + tile.columns[np.uint64(i)]
            phases = (v & _PHASES - 1) * _PHASES + (u & _PHASES - 1)
            places[0, n] = (node * _PHASES**2 + phases) * side * side
            places[1, n] = (j + 1 - side // 2) * width + i + 1 - side // 2
        # Two parts at a time share the loads from the table. An odd last one is done twice.
        for part in range(0, count, 2):
            other = min(part + 1, count - 1)
            first, apart = part * height * width, (other - part) * height * width
            for n in range(points):
                table, corner = places[0, n], places[1, n] + first
                if side == LANES:
                    prefetch_lines(tables, places[0, np.uint64(min(n + 6, points - 1))], 4)
                    a, b = _block(tables, table, LANES, variances, corner, apart)
                else:
                    a, b = _blocks(tables, table, side, variances, corner, apart)
                store(sums, n * LANES, a)
                store(sums, (CHUNK + n) * LANES, b)
            sum_columns(sums[0], points, out, part * out.shape[1] + start)
            sum_columns(sums[1], points, out, other * out.shape[1] + start)


@inline
def _blocks(table: NDArray, at: int, side: int, images: NDArray, corner: int, apart: int) -> Any:
    a = b = splat(0.0)
    for row in range(0, side, LANES):
        for column in range(0, side, LANES):
            here = corner + row * images.shape[2] + column
            c, d = _block(table, at + row * side + column, side, images, here, apart)
            a, b = a + c, b + d
    return a, b


@inline
def _block(table: NDArray, at: int, side: int, images: NDArray, corner: int, apart: int) -> Any:
    """Return the products of eight rows of a table with two images, summed down each column."""
    a = b = splat(0.0)
    for row in range(LANES):
        weights, here = load(table, at + row * side), corner + row * images.shape[2]
        a, b = a + weights * load(images, here), b + weights * load(images, here + apart)
    return a, b
