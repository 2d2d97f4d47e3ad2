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

from .._values.exposure import Box
from .._values.psf import hat_weights
from .._values.sky import Floats
from .compiled import LANES, inline, jit, load, splat, total
from .threads import Map
from .weight_field import WeightField
from .weights import Weights

_BITS = 5
_PHASES = 1 << _BITS
#: The window grows until it holds this much of the sum of t²; it is then scaled up to all.
_HELD = 0.99


def _squares(weights: Weights) -> tuple[Floats, Floats]:
    steps = (np.arange(-3 * weights.reach, 3 * weights.reach) + 0.5) / 3
    return steps, weights.sample(steps, steps) ** 2 / 9


def _window_side(weights: Weights) -> int:
    steps, squares = _squares(weights)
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
    return np.ascontiguousarray(table, np.float32), float(_squares(weights)[1].sum())


class TileVariance(NamedTuple):
    """A tile's variances times the sum of t², and which table each row and column takes."""

    parts: NDArray[np.float32]
    tables: NDArray[np.float32]
    rows: NDArray[np.int64]
    columns: NDArray[np.int64]


NO_VARIANCE = TileVariance(
    np.empty((0, 0, 0), np.float32),
    np.empty((0,) * 5, np.float32),
    np.empty(0, int),
    np.empty(0, int),
)


class VariancePropagator:
    """The variance over a box of an exposure.

    The shape of t² is taken from the nearest node, and its integral is interpolated.
    """

    def __init__(self, field: WeightField, box: Box, mapper: Map) -> None:
        span = field.span(box)
        nodes = field.nodes(span)
        ny, nx = field.exposure.shape
        side = _window_side(field.around(nx / 2, ny / 2)[0][1])
        tables, gains = zip(*mapper(lambda w: _table(w, side), np.ravel(nodes)), strict=True)  # type: ignore[arg-type]
        self._tables = np.stack(tables)
        self._gains = np.reshape(gains, (len(nodes), -1))
        self._nodes = field.y[span[0]], field.x[span[1]]

    def for_tile(self, variances: list[NDArray[np.float32]], box: Box) -> TileVariance:
        """Return what `propagate` needs for the variances over a box."""
        up, across = (
            hat_weights(nodes, np.arange(s.start, s.stop))
            for nodes, s in zip(self._nodes, box, strict=True)
        )
        scaled = np.stack(variances) * (up @ self._gains @ across.T).astype(np.float32)
        rows, columns = up.argmax(axis=1) * across.shape[1], across.argmax(axis=1)
        return TileVariance(scaled, self._tables, rows, columns)


@jit
def propagate(tile: TileVariance, x: Floats, y: Floats, origin: int, out: NDArray) -> None:
    """Fill `out` with each part at points; the tile's corner is at (origin, origin)."""
    variances, tables, rows, columns = tile
    count, height, width = variances.shape
    side = tables.shape[-1]
    for n in range(len(x) if count else 0):
        u, v = np.uint64((x[n] - origin) * _PHASES), np.uint64((y[n] - origin) * _PHASES)
        i, j = np.int64(u) >> _BITS, np.int64(v) >> _BITS
        phases = (np.int64(v) & _PHASES - 1) * _PHASES + (np.int64(u) & _PHASES - 1)
        table = ((rows[np.uint64(j)] + columns[np.uint64(i)]) * _PHASES**2 + phases) * side * side
        corner = (j + 1 - side // 2) * width + i + 1 - side // 2
        for part in range(count):
            even = odd = splat(0.0)
            if side == LANES:
                even, odd = _add_block(even, odd, tables, table, side, variances, corner, width)
            else:
                for first in range(0, side, LANES):
                    for column in range(0, side, LANES):
                        a, b = table + first * side + column, corner + first * width + column
                        even, odd = _add_block(even, odd, tables, a, side, variances, b, width)
            out[part, n] = total(even + odd)
            corner += height * width


@inline
def _add_block(
    even: Any, odd: Any, table: NDArray, a: int, side: int, image: NDArray, b: int, width: int
) -> tuple[Any, Any]:
    for row in range(0, LANES, 2):
        even = even + load(table, a + row * side) * load(image, b + row * width)
        odd = odd + load(table, a + (row + 1) * side) * load(image, b + (row + 1) * width)
    return even, odd
