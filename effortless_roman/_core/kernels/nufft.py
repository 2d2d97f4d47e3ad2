"""Between a regular fine grid and scattered points: the real-space half of a non-uniform FFT.

A band-limited image is divided by `kernel_transform` in Fourier space and taken to a finer grid.
`interpolate` then gives its value anywhere: to about 1e-5 for frequencies up to a third of a cycle
per fine sample, and to 4e-4 at 0.4. The kernel is Kaiser and Bessel's, eight samples wide.
"""

from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

from .compiled import LANES, inline, inner, jit, load, permutation, splat, store, total, totals

#: Fine samples that the kernel reaches on either side of a point.
REACH = LANES // 2
_BETA = 14.9
#: The kernel is tabulated at so few phases that its tables stay in the nearest cache.
_BITS = 6
_PHASES = 1 << _BITS
#: A position in fixed point has this many bits after the point.
FRACTION_BITS = 17
#: Points that are prepared together, and the stride at which they are spread
CHUNK, _APART = 128, 8


def _kernel(offset: NDArray[np.float64]) -> NDArray[np.float64]:
    return scipy.special.i0(_BETA * np.sqrt(1 - (offset / REACH) ** 2)) / scipy.special.i0(_BETA)


def _tabulate() -> NDArray[np.float32]:
    """Return the eight weights and their slopes at each tabulated phase."""
    weights = _kernel(np.arange(1 - REACH, 1 + REACH) - np.linspace(0, 1, _PHASES + 1)[:, None])
    return np.stack([weights[:-1], np.diff(weights, axis=0)], axis=1).astype(np.float32)


_TABLE = _tabulate()
# Moving a value between a vector's halves is slow, so for the rows each half is stored twice.
_DOUBLED = np.ascontiguousarray(_TABLE[..., [0, 1, 2, 3] * 2 + [4, 5, 6, 7] * 2])
_first, _second, _third, _fourth = (permutation(*[n] * 4, *[n + 4] * 4) for n in range(4))


def kernel_transform(frequency: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the kernel's Fourier transform, up to half a cycle per fine sample."""
    root = np.sqrt(_BETA**2 - (2 * np.pi * REACH * frequency) ** 2)
    # Interpolating the table linearly multiplies the transform by a wide sinc².
    table = np.sinc(frequency / _PHASES) ** 2
    return 2 * REACH * np.sinh(root) / root / scipy.special.i0(_BETA) * table


@inline
def _locate(
    x: NDArray[Any],
    y: NDArray[Any],
    start: int,
    width: int,
    places: NDArray[np.int32],
    between: NDArray[np.float32],
) -> int:
    """Find a chunk of points' first samples, rows of the tables and fractions; return how many."""
    count = min(CHUNK, len(x) - start)
    for n in range(count):
        u, v = x[np.uint64(start + n)] * _PHASES, y[np.uint64(start + n)] * _PHASES
        i, j = np.int32(u), np.int32(v)
        between[n], between[n + CHUNK] = u - np.float64(i), v - np.float64(j)
        places[n], places[n + CHUNK] = i, j
    for n in range(count):  # apart, since the compiler vectorises neither half of a mixed loop
        i, j = places[n], places[n + CHUNK]
        places[n] = ((j >> _BITS) + 1 - REACH) * width + (i >> _BITS) + 1 - REACH
        places[n + CHUNK] = (i & (_PHASES - 1)) * 2 * LANES
        places[n + 2 * CHUNK] = (j & (_PHASES - 1)) * 4 * LANES
    return count


@inline
def _taps(places: NDArray[np.int32], between: NDArray[np.float32], n: int) -> tuple[Any, Any, Any]:
    """Return a point's weights for the eight columns, the four lower rows and the four upper."""
    column, row = places[n + CHUNK], places[n + 2 * CHUNK]
    fraction = splat(between[n + CHUNK])
    return (
        load(_TABLE, column) + load(_TABLE, column + LANES) * splat(between[n]),
        load(_DOUBLED, row) + load(_DOUBLED, row + 2 * LANES) * fraction,
        load(_DOUBLED, row + LANES) + load(_DOUBLED, row + 3 * LANES) * fraction,
    )


@inline
def _four_rows(fine: NDArray[np.float32], at: int, width: int, weights: Any) -> Any:
    result = load(fine, at) * _first(weights) + load(fine, at + width) * _second(weights)
    result = result + load(fine, at + 2 * width) * _third(weights)
    return result + load(fine, at + 3 * width) * _fourth(weights)


@inline
def _eight_rows(fine: NDArray[np.float32], at: int, lower: Any, upper: Any) -> Any:
    width = fine.shape[-1]
    return _four_rows(fine, at, width, lower) + _four_rows(fine, at + 4 * width, width, upper)


@inline
def sum_columns(columns: NDArray[np.float32], count: int, out: NDArray, start: int) -> None:
    """Put the sum of each of `count` vectors into `out`, from a flat index."""
    for n in range(0, count - LANES + 1, LANES):
        store(out, start + n, totals(columns, n * LANES))
    for n in range(count - count % LANES, count):
        out.flat[start + n] = total(load(columns, n * LANES))


@jit
def interpolate(
    fine: NDArray[np.float32], x: NDArray[Any], y: NDArray[Any], out: NDArray[np.float32]
) -> None:
    """Fill `out` with the image at (x, y), which must be `REACH` inside it."""
    width = fine.shape[1]
    places, between = np.empty(3 * CHUNK, np.int32), np.empty(2 * CHUNK, np.float32)
    columns = np.empty(LANES * CHUNK, np.float32)
    for start in range(0, len(x), CHUNK):
        count = _locate(x, y, start, width, places, between)
        for n in range(count):
            across, lower, upper = _taps(places, between, n)
            store(columns, n * LANES, _eight_rows(fine, places[n], lower, upper) * across)
        sum_columns(columns, count, out, start)


@inner
def workspace() -> tuple[
    NDArray[np.int32], NDArray[np.float32], NDArray[np.float32], NDArray[np.float32]
]:
    """Return the arrays that `interpolate_layers` works in."""
    places, between = np.empty(3 * CHUNK, np.int32), np.empty(2 * CHUNK, np.float32)
    return (
        places,
        between,
        np.empty(LANES * CHUNK, np.float32),
        np.empty(3 * LANES * CHUNK, np.float32),
    )


@inline
def interpolate_layers(
    fine: NDArray[np.float32],
    x: NDArray[np.int32],
    y: NDArray[np.int32],
    start: int,
    count: int,
    buffer: tuple,
    out: NDArray[np.float32],
) -> None:
    """Interpolate a stack of images at no more than `CHUNK` points, given in fixed point."""
    (layers, height, width), (places, between, columns, taps) = fine.shape, buffer
    _locate_fixed(x, y, start, count, width, places, between)
    if layers == 1:
        for n in range(count):
            across, lower, upper = _taps(places, between, n)
            store(columns, n * LANES, _eight_rows(fine, places[n], lower, upper) * across)
        sum_columns(columns, count, out, start)
        return
    for n in range(count):
        for part, vector in enumerate(_taps(places, between, n)):
            store(taps, (3 * n + part) * LANES, vector)
    for layer in range(layers):
        for n in range(count):
            lower, upper = load(taps, (3 * n + 1) * LANES), load(taps, (3 * n + 2) * LANES)
            rows = _eight_rows(fine, layer * height * width + places[n], lower, upper)
            store(columns, n * LANES, rows * load(taps, 3 * n * LANES))
        sum_columns(columns, count, out, layer * out.shape[1] + start)


@inline
def _locate_fixed(
    x: NDArray[np.int32],
    y: NDArray[np.int32],
    start: int,
    count: int,
    width: int,
    places: NDArray,
    between: NDArray,
) -> None:
    shift = np.int32(FRACTION_BITS - _BITS)
    rest, step = (
        np.int32((1 << FRACTION_BITS - _BITS) - 1),
        np.float32(2.0 ** (_BITS - FRACTION_BITS)),
    )
    corner, stride = np.int32((1 - REACH) * (width + 1)), np.int32(width)
    for n in range(count):
        between[n] = np.float32(np.int32(x[np.uint64(start + n)] & rest)) * step
        between[n + CHUNK] = np.float32(np.int32(y[np.uint64(start + n)] & rest)) * step
    for n in range(count):
        i, j = (
            np.int32(x[np.uint64(start + n)] >> shift),
            np.int32(y[np.uint64(start + n)] >> shift),
        )
        places[n] = np.int32(j >> _BITS) * stride + np.int32(i >> _BITS) + corner
        places[n + CHUNK] = (i & (_PHASES - 1)) * 2 * LANES
        places[n + 2 * CHUNK] = (j & (_PHASES - 1)) * 4 * LANES


@inline
def _add_four_rows(fine: NDArray[np.float32], at: int, width: int, row: Any, weights: Any) -> None:
    store(fine, at, load(fine, at) + row * _first(weights))
    store(fine, at + width, load(fine, at + width) + row * _second(weights))
    store(fine, at + 2 * width, load(fine, at + 2 * width) + row * _third(weights))
    store(fine, at + 3 * width, load(fine, at + 3 * width) + row * _fourth(weights))


@jit
def spread(
    fine: NDArray[np.float32],
    x: NDArray[Any],
    y: NDArray[Any],
    values: NDArray[np.float32],
) -> None:
    """Add values at (x, y) to the image: the transpose of `interpolate`."""
    width = fine.shape[1]
    places, between = np.empty(3 * CHUNK, np.int32), np.empty(2 * CHUNK, np.float32)
    for start in range(0, len(x), CHUNK):
        count = _locate(x, y, start, width, places, between)
        # Neighbours overlap, and a load stalls on a store that it overlaps in part.
        for first in range(_APART):
            for n in range(first, count, _APART):
                across, lower, upper = _taps(places, between, n)
                row = across * splat(values[start + n])
                _add_four_rows(fine, places[n], width, row, lower)
                _add_four_rows(fine, places[n] + 4 * width, width, row, upper)
