"""Fading an exposure out around holes that are too large to fill."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..kernels import inline, jit

#: An exposure's weight rises from nothing to full between these distances, in pixels, from the
#: nearest pixel that has no good neighbour.
FADE = (4.0, 7.0)


@jit
def buried(good: NDArray[np.bool_], places: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Return which of some flat places, none on the array's rim, have no good neighbour."""
    flat, width = good.ravel(), good.shape[1]
    result = np.empty(len(places), np.bool_)
    for n, place in enumerate(places):
        any_good = False
        for middle in (place - width, place, place + width):
            any_good |= flat[middle - 1] | flat[middle] | flat[middle + 1]
        result[n] = not any_good
    return result


@inline
def rise(distance: float) -> float:
    """Return the weight at some distance from a buried pixel."""
    along = min(max((distance - FADE[0]) / (FADE[1] - FADE[0]), 0.0), 1.0)
    return along * along * (3 - 2 * along)


def fade_around(deep: NDArray[np.int64], shape: tuple[int, int]) -> NDArray[np.uint8] | None:
    """Return the weight of each pixel in 255ths, given the flat places that are `buried`."""
    if not len(deep):
        return None
    steps = np.arange(-math.ceil(FADE[1]), math.ceil(FADE[1]) + 1)
    dent = np.vectorize(rise, [float])(np.hypot(steps, steps[:, None]))
    fade = np.full(shape, 255, np.uint8)
    _press(fade, deep, np.rint(255 * dent).astype(np.uint8))
    return fade


@jit
def _press(fade: NDArray[np.uint8], places: NDArray[np.int64], dent: NDArray[np.uint8]) -> None:
    reach = len(dent) // 2
    for place in places:
        row, column = divmod(place, fade.shape[1])
        left, right = max(0, column - reach), min(fade.shape[1], column + reach + 1)
        for j in range(max(0, row - reach), min(len(fade), row + reach + 1)):
            line, source = fade[j, left:right], dent[j - row + reach, left - column + reach :]
            for i in range(len(line)):
                line[i] = min(line[i], source[i])


@inline
def fade_at(fade: NDArray[np.uint8], x: float, y: float) -> float:
    """Interpolate a fade between pixels, as a fraction."""
    i, j = int(x), int(y)
    below = fade[j, i] + (x - i) * (np.float64(fade[j, i + 1]) - fade[j, i])
    above = fade[j + 1, i] + (x - i) * (np.float64(fade[j + 1, i + 1]) - fade[j + 1, i])
    return (below + (y - j) * (above - below)) / 255
