"""Adding one tile of the fourier engine to the output, swath by swath."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..canvas import Accumulator, add
from ..kernels import CHUNK, inline, inner, interpolate_layers, jit, leaf, prefetch_lines, workspace
from .pixel_map import PER_PIXEL, map_rows
from .selection import Points, Selector, Swaths, buffer_for, select
from .variance import TileVariance, propagate


class FinePoints(NamedTuple):
    """Runs of output pixels as in `Points`, with positions on the fine grid in fixed point."""

    runs: NDArray[np.int64]
    x: NDArray[np.int32]
    y: NDArray[np.int32]
    shares: NDArray[np.float32]


class FineTile(NamedTuple):
    """A tile's images on the fine grid, which starts at `corner` in a selector's pixels."""

    images: NDArray[np.float32]
    corner: tuple[int, int]
    variance: TileVariance


@jit
def paint(
    rules: Selector, packed: tuple, swaths: Swaths, tile: FineTile, accumulator: Accumulator
) -> bool:
    """Add the pixels of some swaths that lie in a tile; return whether there were any."""
    buffer, painted = buffer_for(swaths.corners), False
    size = len(buffer.x)
    fixed, spare = _fixed_buffer(buffer), _fixed_buffer(buffer)
    values = np.empty((len(tile.images), size), np.float32)
    variances = np.empty((len(tile.variance.parts), size), np.float32)
    space = workspace()
    plain = not len(rules.bad) and not len(rules.fade)
    buffer.shares[:] = 1
    for index in range(len(swaths.corners)):
        if plain:
            points = _inside(rules, packed, swaths.corners[index], tile.corner, spare, fixed)
        else:
            points = _to_fixed(select(rules, packed, swaths, index, buffer), tile.corner, fixed)
        if points.shares.any():
            painted = True
            _interpolate(tile.images, points, accumulator, space, values)
            propagate(tile.variance, points.x, points.y, variances)
            add(accumulator, points.runs, points.shares, values, variances)
    return painted


@leaf
def _interpolate(
    fine: NDArray[np.float32],
    points: FinePoints,
    accumulator: Accumulator,
    space: tuple,
    out: NDArray,
) -> None:
    """Interpolate run by run, and meanwhile have the processor fetch where each run will go."""
    (runs, x, y, _), done = points, 0
    images, variances, weights, context = accumulator[:4]
    height, width = weights.shape
    for run in range(len(runs)):
        first, length = runs[run, 0] * width + runs[run, 1], runs[run, 2]
        lines = length // 16 + 2
        prefetch_lines(weights, first, lines)
        prefetch_lines(context, first, lines)
        for layer in range(len(images)):
            prefetch_lines(images, layer * height * width + first, lines)
        for part in range(len(variances)):
            prefetch_lines(variances, part * height * width + first, lines)
        for start in range(done, done + length, CHUNK):
            interpolate_layers(fine, x, y, start, min(CHUNK, done + length - start), space, out)
        done += length


@inner
def _fixed_buffer(buffer: Points) -> FinePoints:
    size = len(buffer.x)
    return FinePoints(
        buffer.runs, np.empty(size, np.int32), np.empty(size, np.int32), buffer.shares
    )


@inner
def _to_fixed(points: Points, corner: tuple[int, int], buffer: FinePoints) -> FinePoints:
    size = len(points.x)
    for n in range(size):
        buffer.x[n] = (points.x[n] - corner[0]) * PER_PIXEL
        buffer.y[n] = (points.y[n] - corner[1]) * PER_PIXEL
    return FinePoints(points.runs, buffer.x[:size], buffer.y[:size], points.shares)


@inline
def _is_within(x: int, y: int, cells: tuple) -> bool:
    return (cells[0] <= x) & (x < cells[1]) & (cells[2] <= y) & (y < cells[3])


@inner
def _inside(
    rules: Selector,
    packed: tuple,
    swath: NDArray[np.int64],
    corner: tuple[int, int],
    spare: FinePoints,
    buffer: FinePoints,
) -> FinePoints:
    """Do as `select` does where the only rule is to lie in the selector's cells, but faster."""
    row_start, row_stop, start, stop = swath
    origin = rules.origin[0] + corner[0], rules.origin[1] + corner[1]
    x, y, runs, length = spare.x, spare.y, buffer.runs, stop - start
    map_rows(packed, (row_start, row_stop, start, stop), origin, x, y)
    left, top = rules.first[0] - corner[0], rules.first[1] - corner[1]
    height, width = rules.crowded.shape
    cells = (
        np.int32(left * PER_PIXEL),
        np.int32((left + width) * PER_PIXEL),
        np.int32(top * PER_PIXEL),
        np.int32((top + height) * PER_PIXEL),
    )
    count: Any = 0
    size: Any = 0
    for row in range(row_start, row_stop):
        at = (row - row_start) * length
        inside = np.int32(0)
        for n in range(length):
            inside = np.int32(
                inside + _is_within(x[np.uint64(at + n)], y[np.uint64(at + n)], cells)
            )
        first: Any = 0
        while inside:
            while not _is_within(x[np.uint64(at + first)], y[np.uint64(at + first)], cells):
                first += 1
            # A row of a swath is nearly straight, so what is inside is usually one run.
            run, held = np.int32(min(inside, length - first)), np.int32(0)
            for n in range(run):
                k, to = np.uint64(at + first + n), np.uint64(size + n)
                buffer.x[to], buffer.y[to] = x[k], y[k]
                held = np.int32(held + _is_within(x[k], y[k], cells))
            run = run if held == run else np.int32(1)
            runs[count, 0], runs[count, 1], runs[count, 2] = row, start + first, run
            count, size, first, inside = count + 1, size + run, first + run, np.int32(inside - run)
    return FinePoints(runs[:count], buffer.x[:size], buffer.y[:size], buffer.shares[:size])
