"""The steps of a real two-dimensional FFT, for kernels that work on the modes between them.

An image is transformed along y first. That leaves it *halfway*, as an array of [eight columns,
frequency along y, element]. A *strip* of eight such frequencies is then transformed along x, with
one frequency in each lane. The way back is the same in reverse.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .butterflies import ELEMENT, Schedule, get, put, transform
from .compiled import LANES, high_halves, inline, load, low_halves, selection, splat, store

#: The first two lanes in each half of two vectors, in turn, and the last two
zip_low, zip_high = selection(0, 8, 1, 9, 4, 12, 5, 13), selection(2, 10, 3, 11, 6, 14, 7, 15)


@inline
def _transposed_four(array: NDArray[np.float32], at: int) -> Any:
    a, b = load(array, at), load(array, at + ELEMENT)
    c, d = load(array, at + 2 * ELEMENT), load(array, at + 3 * ELEMENT)
    a, b, c, d = zip_low(a, c), zip_low(b, d), zip_high(a, c), zip_high(b, d)
    return zip_low(a, b), zip_high(a, b), zip_low(c, d), zip_high(c, d)


@inline
def _transposed(array: NDArray[np.float32], at: int) -> Any:
    """Return the transpose of the eight vectors that are an element apart from a flat index."""
    (a, b, c, d), (e, f, g, h) = (
        _transposed_four(array, at),
        _transposed_four(array, at + 4 * ELEMENT),
    )
    low = low_halves(a, e), low_halves(b, f), low_halves(c, g), low_halves(d, h)
    return (*low, high_halves(a, e), high_halves(b, f), high_halves(c, g), high_halves(d, h))


@inline
def split_columns(
    buffer: NDArray[np.float32], up: Schedule, halfway: NDArray, first: int, rows: int
) -> None:
    """Transform sixteen real columns that are in their slots, with the sign exp(-2πi k y).

    They go through one complex transform as its two parts. Twice their lowest frequencies
    are put into `halfway`, from the flat index `first`.
    """
    transform(buffer, up)
    ny = len(up.slots)
    for k in range(rows):
        a, b = get(buffer, (ny - k if k else 0) * ELEMENT), get(buffer, k * ELEMENT)
        put(halfway, first + k * ELEMENT, (a[0] + b[0], a[1] - b[1]))
        put(halfway, first + (rows + k) * ELEMENT, (a[1] + b[1], b[0] - a[0]))


@inline
def join_columns(
    halfway: NDArray, first: int, rows: int, used: int, up: Schedule, buffer: NDArray
) -> None:
    """Undo `split_columns` from the first `used` frequencies, into the buffer."""
    slots, second, zero = up.slots, first + rows * ELEMENT, splat(0)
    ny = len(slots)
    for k in range(used, ny - used + 1):
        put(buffer, slots[np.uint64(k)], (zero, zero))
    put(buffer, 0, (load(halfway, first) * splat(2), load(halfway, second) * splat(2)))
    for k in range(1, used):
        a, b = get(halfway, first + k * ELEMENT), get(halfway, second + k * ELEMENT)
        put(buffer, slots[np.uint64(k)], (a[0] - b[1], a[1] + b[0]))
        put(buffer, slots[np.uint64(ny - k)], (a[0] + b[1], b[0] - a[1]))
    transform(buffer, up)


@inline
def take_strip(halfway: NDArray, first: int, rows: int, across: Schedule, buffer: NDArray) -> None:
    """Transform along x the strip at a flat index. Frequency k ends up at the buffer's place -k."""
    slots = across.slots
    for block in range(len(slots) // LANES):
        for part in range(0, ELEMENT, LANES):
            lines = _transposed(halfway, first + block * rows * ELEMENT + part)
            for n in range(LANES):
                store(buffer, slots[np.uint64(block * LANES + n)] + part, lines[n])
    transform(buffer, across)


@inline
def give_strip(
    buffer: NDArray, blocks: tuple[int, int], halfway: NDArray, first: int, rows: int, step: int
) -> None:
    """Put some blocks of a transformed strip into `halfway`, with its lanes `step` rows apart."""
    for block in range(blocks[0], blocks[1]):
        for part in range(0, ELEMENT, LANES):
            lines = _transposed(buffer, block * LANES * ELEMENT + part)
            for n in range(LANES):
                store(halfway, first + (block * rows + n * step) * ELEMENT + part, lines[n])
