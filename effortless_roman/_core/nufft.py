"""Between a regular fine grid and scattered points: the real-space half of a non-uniform FFT.

A band-limited image is divided by `kernel_transform` in Fourier space and taken to a grid 2.5
times finer than its highest frequency. `interpolate` then gives its value anywhere to about
1e-6. The kernel is Kaiser and Bessel's, eight samples wide.
"""

import numpy as np
import scipy.special
from numpy.typing import NDArray

from .compiled import LANES, jit, lane, load, splat, store, total

#: Fine samples that the kernel reaches on either side of a point.
REACH = LANES // 2
_BETA = 14.9
_PHASES = 256


def _kernel(offset: NDArray[np.float64]) -> NDArray[np.float64]:
    return scipy.special.i0(_BETA * np.sqrt(1 - (offset / REACH) ** 2)) / scipy.special.i0(_BETA)


def _tabulate() -> NDArray[np.float32]:
    """Return the eight weights and their slopes at each tabulated phase."""
    weights = _kernel(np.arange(1 - REACH, 1 + REACH) - np.linspace(0, 1, _PHASES + 1)[:, None])
    return np.stack([weights[:-1], np.diff(weights, axis=0)], axis=1).astype(np.float32)


_TABLE = _tabulate()


def kernel_transform(frequency: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the kernel's Fourier transform, up to half a cycle per fine sample."""
    root = np.sqrt(_BETA**2 - (2 * np.pi * REACH * frequency) ** 2)
    # Interpolating the table linearly multiplies the transform by a wide sinc².
    table = np.sinc(frequency / _PHASES) ** 2
    return 2 * REACH * np.sinh(root) / root / scipy.special.i0(_BETA) * table


@jit
def _taps(position: float) -> tuple[int, NDArray[np.float32]]:
    """Return the first sample under the kernel at a positive position, and the eight weights."""
    fixed = np.int64(position * (_PHASES << 16))
    row = ((fixed >> 16) & (_PHASES - 1)) * 2 * LANES
    between = splat(np.float32(fixed & 0xFFFF) * np.float32(1 / 0x10000))
    first = (fixed >> 24) + 1 - REACH
    return first, load(_TABLE, row) + load(_TABLE, row + LANES) * between  # type: ignore[return-value]


@jit
def interpolate(
    fine: NDArray[np.float32],
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    scale: float,
    out: NDArray[np.float32],
) -> None:
    """Fill `out` with the image at scale * (x, y), which must be `REACH` inside its sides."""
    width = fine.shape[1]
    for i in range(len(out)):
        column, across = _taps(x[i] * scale)
        row, up = _taps(y[i] * scale)
        at = row * width + column
        even = load(fine, at) * lane(up, 0)
        odd = load(fine, at + width) * lane(up, 1)
        for j in range(2, LANES, 2):
            even = even + load(fine, at + j * width) * lane(up, j)
            odd = odd + load(fine, at + (j + 1) * width) * lane(up, j + 1)
        out[i] = total((even + odd) * across)


@jit
def spread(
    fine: NDArray[np.float32],
    x: NDArray[np.float64],
    y: NDArray[np.float64],
    values: NDArray[np.float32],
) -> None:
    """Add values at (x, y) to the image: the transpose of `interpolate` at scale 1."""
    width = fine.shape[1]
    for i in range(len(values)):
        column, across = _taps(x[i])
        row, up = _taps(y[i])
        scaled = across * splat(values[i])
        for j in range(LANES):
            at = (row + j) * width + column
            store(fine, at, load(fine, at) + scaled * lane(up, j))
