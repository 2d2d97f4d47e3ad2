"""Propagating variance through the weights: the sum of V_i t(R - r_i)².

t² is compact even where t is not, so the sum is taken in real space over a few pixels. That
keeps it positive beside the brightest star, which a float32 FFT would not.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from .._values.exposure import Box
from .._values.psf import hat_weights
from .._values.sky import Floats
from .compiled import LANES, jit, load, splat, total
from .selection import Points
from .threads import Map
from .weight_field import WeightField
from .weights import Weights

_PHASES = 32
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
    offsets = ((np.arange(_PHASES) + 0.5) / _PHASES)[:, None] + side // 2 - 1 - np.arange(side)
    squares = weights.sample(offsets.ravel(), offsets.ravel()) ** 2
    squares *= _PHASES**2 / squares.sum()
    table = squares.reshape(_PHASES, side, _PHASES, side).transpose(0, 2, 1, 3)
    return np.ascontiguousarray(table, np.float32), float(_squares(weights)[1].sum())


class VariancePropagator:
    """The variance over a box of an exposure.

    The shape of t² is taken from the nearest node, and its integral is interpolated.
    """

    def __init__(self, field: WeightField, box: Box, mapper: Map) -> None:
        span = field.span(box)
        nodes = field.nodes(span, mapper)
        ny, nx = field.exposure.shape
        side = _window_side(field.at(nx / 2, ny / 2))
        tables, gains = zip(*mapper(lambda w: _table(w, side), np.ravel(nodes)), strict=True)  # type: ignore[arg-type]
        self._tables = np.stack(tables)
        self._gains = np.reshape(gains, (len(nodes), -1))
        self._nodes = field.y[span[0]], field.x[span[1]]

    def for_tile(
        self, variances: list[NDArray[np.float32]], box: Box
    ) -> Callable[[Points], NDArray[np.float32]]:
        """Return a function from points, counted from the box's corner, to their variances."""
        up, across = (
            hat_weights(nodes, np.arange(s.start, s.stop))
            for nodes, s in zip(self._nodes, box, strict=True)
        )
        scaled = np.stack(variances) * (up @ self._gains @ across.T).astype(np.float32)
        rows, columns = up.argmax(axis=1) * across.shape[1], across.argmax(axis=1)

        def propagate(points: Points) -> NDArray[np.float32]:
            out = np.empty((len(scaled), len(points.x)), np.float32)
            _propagate(scaled, self._tables, rows, columns, points.x, points.y, out)
            return out

        return propagate


@jit
def _propagate(
    variances: NDArray[np.float32],
    tables: NDArray[np.float32],
    rows: NDArray[np.int64],
    columns: NDArray[np.int64],
    x: Floats,
    y: Floats,
    out: NDArray[np.float32],
) -> None:
    count, height, width = variances.shape
    side = tables.shape[-1]
    for n in range(len(x)):
        i, x_phase = divmod(int(x[n] * _PHASES), _PHASES)
        j, y_phase = divmod(int(y[n] * _PHASES), _PHASES)
        table = (((rows[j] + columns[i]) * _PHASES + y_phase) * _PHASES + x_phase) * side * side
        for part in range(count):
            corner = (part * height + j + 1 - side // 2) * width + i + 1 - side // 2
            result = splat(0.0)
            for column in range(0, side, LANES):
                for first in range(0, side, LANES):
                    for step in range(LANES):
                        row = first + step
                        squares = load(tables, table + row * side + column)
                        result = result + squares * load(variances, corner + row * width + column)
            out[part, n] = total(result)
