"""Between a regular fine grid and scattered points: the real-space half of a non-uniform FFT.

A band-limited image is divided by `kernel_transform` in Fourier space and taken to a grid 2.5
times finer than its highest frequency. `interpolate` then gives its value anywhere to about
1e-6. The kernel is Kaiser and Bessel's, eight samples wide.
"""

from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

from .compiled import LANES, inline, jit, load, permutation, splat, store, total, totals

#: Fine samples that the kernel reaches on either side of a point.
REACH = LANES // 2
_BETA = 14.9
_BITS = 8
_PHASES = 1 << _BITS
#: Points that are prepared together, and the stride at which they are spread
_CHUNK, _APART = 128, 8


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
    scale: float,
    origin: tuple[int, int],
    width: int,
    places: NDArray[np.int32],
    between: NDArray[np.float32],
) -> int:
    """Find a chunk of points' first samples, rows of the tables and fractions; return how many."""
    count = min(_CHUNK, len(x) - start)
    for n in range(count):
        u = (x[np.uint64(start + n)] - origin[0]) * (scale * _PHASES)
        v = (y[np.uint64(start + n)] - origin[1]) * (scale * _PHASES)
        i, j = np.int32(u), np.int32(v)
        between[n], between[n + _CHUNK] = u - np.float64(i), v - np.float64(j)
        places[n], places[n + _CHUNK] = i, j
    for n in range(count):  # apart, since the compiler vectorises neither half of a mixed loop
        i, j = places[n], places[n + _CHUNK]
        places[n] = ((j >> _BITS) + 1 - REACH) * width + (i >> _BITS) + 1 - REACH
        places[n + _CHUNK] = (i & (_PHASES - 1)) * 2 * LANES
        places[n + 2 * _CHUNK] = (j & (_PHASES - 1)) * 4 * LANES
    return count


@inline
def _taps(places: NDArray[np.int32], between: NDArray[np.float32], n: int) -> tuple[Any, Any, Any]:
    """Return a point's weights for the eight columns, the four lower rows and the four upper."""
    column, row = places[n + _CHUNK], places[n + 2 * _CHUNK]
    fraction = splat(between[n + _CHUNK])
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


@jit
def interpolate(
    fine: NDArray[np.float32],
    x: NDArray[Any],
    y: NDArray[Any],
    scale: float,
    origin: tuple[int, int],
    out: NDArray[np.float32],
) -> None:
    """Fill `out` with the image at scale * ((x, y) - origin), which must be `REACH` inside it."""
    width = fine.shape[1]
    places, between = np.empty(3 * _CHUNK, np.int32), np.empty(2 * _CHUNK, np.float32)
    columns = np.zeros(LANES * _CHUNK, np.float32)
    for start in range(0, len(x), _CHUNK):
        count = _locate(x, y, start, scale, origin, width, places, between)
        for n in range(count):
            across, lower, upper = _taps(places, between, n)
            rows = _four_rows(fine, places[n], width, lower)
            rows = rows + _four_rows(fine, places[n] + 4 * width, width, upper)
            store(columns, n * LANES, rows * across)
        for n in range(0, count - LANES + 1, LANES):
            store(out, start + n, totals(columns, n * LANES))
        for n in range(count - count % LANES, count):
            out[start + n] = total(load(columns, n * LANES))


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
    """Add values at (x, y) to the image: the transpose of `interpolate` at scale 1."""
    width = fine.shape[1]
    places, between = np.empty(3 * _CHUNK, np.int32), np.empty(2 * _CHUNK, np.float32)
    for start in range(0, len(x), _CHUNK):
        count = _locate(x, y, start, 1.0, (0, 0), width, places, between)
        # Neighbours overlap, and a load stalls on a store that it overlaps in part.
        for first in range(_APART):
            for n in range(first, count, _APART):
                across, lower, upper = _taps(places, between, n)
                row = across * splat(values[start + n])
                _add_four_rows(fine, places[n], width, row, lower)
                _add_four_rows(fine, places[n] + 4 * width, width, row, upper)
