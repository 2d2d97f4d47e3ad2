"""Between a fine grid and an exposure's pixels, many times over at the same points.

The kernel is six samples wide, and is fitted to be best at the low frequencies where a PSF leaves
most light. Each point's taps are looked up once.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from ..kernels import LANES, aligned, inline, jit, load, splat, store, total, totals

_WIDTH = 6
#: The fit aims at the transform of a Kaiser-Bessel kernel of this shape, with weights that fall as
#: a Gaussian of `_FAVORED` cycles per sample. It is good to 1e-5 out to that frequency.
_BETA, _FAVORED = 11.5, 0.135
#: Positions are rounded to this fraction of a sample, which adds a leakage near 1e-9.
_PHASES = 2048
#: Points that share a row are visited this many apart, since a load that overlaps part of a
#: recent store has to wait for it.
_APART = 8


def sampling_transform(frequency: Floats) -> Floats:
    """Return the kernel's Fourier transform, up to half a cycle per fine sample."""
    root = np.sqrt(_BETA**2 - (np.pi * _WIDTH * frequency) ** 2)
    return np.sinh(root) / root * _BETA / np.sinh(_BETA)


def _tabulate() -> NDArray[np.float32]:
    """Return the taps that best give a wave, times `sampling_transform`, at each phase."""
    frequency = np.linspace(-0.49, 0.49, 99)[:, None]
    weights = np.exp(-((frequency / _FAVORED) ** 2))
    samples = np.exp(2j * np.pi * frequency * (np.arange(_WIDTH) + 1 - _WIDTH / 2))
    wanted = np.exp(2j * np.pi * frequency * (np.arange(_PHASES) + 0.5) / _PHASES)
    taps = np.linalg.pinv(weights * samples / sampling_transform(frequency)) @ (weights * wanted)
    table = aligned((_PHASES, LANES))
    table[:, :_WIDTH], table[:, _WIDTH:] = taps.real.T, 0
    return table.ravel()


_TABLE = _tabulate()


class Taps(NamedTuple):
    """Each point's first sample as a flat index, and its rows of the table along x and y."""

    first: NDArray[np.uint32]
    across: NDArray[np.uint16]
    up: NDArray[np.uint16]
    table: NDArray[np.float32]


def find_taps(x: Floats, y: Floats, width: int) -> Taps:
    """Return the taps of points at least five samples inside a grid whose rows are so long."""
    across, up = np.empty((2, len(x)), np.uint16)
    taps = Taps(np.empty(len(x), np.uint32), across, up, _TABLE)
    _find_taps(x, y, width, taps)
    return taps


@jit
def _find_taps(x: Floats, y: Floats, width: int, taps: Taps) -> None:
    for n in range(len(x)):
        i, j = int(x[n] * _PHASES), int(y[n] * _PHASES)
        taps.first[n] = (j // _PHASES + 1 - _WIDTH // 2) * width + i // _PHASES + 1 - _WIDTH // 2
        taps.across[n], taps.up[n] = i % _PHASES * LANES, j % _PHASES * LANES


@jit
def visiting_order(x: Floats, y: Floats, height: int) -> NDArray[np.int64]:
    """Return the order of some points in which a grid is read and written fastest."""
    keys = np.empty(len(x), np.int64)
    starts = np.zeros(height * _APART + 1, np.int64)
    for n in range(len(x)):
        keys[n] = int(y[n]) * _APART + int(x[n] / 2) % _APART
        starts[keys[n] + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    order = np.empty(len(x), np.int64)
    for n in range(len(x)):
        order[starts[keys[n]]] = n
        starts[keys[n]] += 1
    return order


@inline
def _columns(
    fine: NDArray[np.float32], first: Any, across: Any, up: Any, table: Any, n: Any
) -> Any:
    at, row = np.int64(first[n]), np.uint64(up[n])
    result = load(fine, at) * splat(table[row])
    for j in range(1, _WIDTH):
        result = result + load(fine, at + j * fine.shape[1]) * splat(table[row + np.uint64(j)])
    return result * load(table, np.int64(across[n]))


@jit
def sample(fine: NDArray[np.float32], taps: Taps, out: NDArray[np.float32]) -> None:
    """Fill `out` with the grid interpolated at the points."""
    first, across, up, table = taps
    count, columns = len(first), np.empty(LANES * LANES, np.float32)
    for start in range(0, count - LANES + 1, LANES):
        for n in range(LANES):
            store(
                columns, n * LANES, _columns(fine, first, across, up, table, np.uint64(start + n))
            )
        store(out, start, totals(columns, 0))
    for n in range(count - count % LANES, count):
        out[n] = total(_columns(fine, first, across, up, table, np.uint64(n)))


@jit
def deposit(fine: NDArray[np.float32], taps: Taps, values: NDArray[np.float32]) -> None:
    """Add values at the points to the grid: the transpose of `sample`."""
    first, across, up, table = taps
    width = fine.shape[1]
    for n in range(len(first)):
        at, row = np.int64(first[n]), np.uint64(up[n])
        line = load(table, np.int64(across[n])) * splat(values[n])
        for j in range(_WIDTH):
            here = at + j * width
            store(fine, here, load(fine, here) + line * splat(table[row + np.uint64(j)]))
