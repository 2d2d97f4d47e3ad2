"""Between a real image and its Fourier modes within a disc, with a filter applied on the way.

It is more than twice as fast as SciPy's FFT, which would also transform the modes outside the
disc, and would leave the filter to another pass through memory.

A spectrum is a flat array over half the disc, in the order that suits the vectors: strips of
eight frequencies along y, each running through its frequencies along x.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .butterflies import ELEMENT, Schedule, get, put, schedule, times, transform
from .compiled import LANES, aligned, evens, inline, jit, odds, splat
from .passes import give_strip, join_columns, split_columns, take_strip, zip_high, zip_low

#: The order in which a strip's frequencies are stored, so that `evens` finds them in sequence
_STORED = np.array([0, 1, 4, 5, 2, 3, 6, 7])


class Disc(NamedTuple):
    """The modes of an image that lie in a disc, and the scratch space of one thread."""

    across: Schedule
    up: Schedule
    #: The highest frequency along x in each strip
    widths: NDArray[np.int64]
    #: The image transformed along x only, as [eight columns, frequency along y, element]
    halfway: NDArray[np.float32]
    buffer: NDArray[np.float32]


def fast_length(least: float) -> int:
    """Return the smallest side of an image that can be transformed."""
    return ELEMENT * scipy.fft.next_fast_len(math.ceil(least / ELEMENT), real=True)


def make_disc(shape: tuple[int, int], radius: float) -> Disc:
    """Return the modes out to a radius below half a cycle per sample."""
    ny, nx = shape
    lowest = np.arange(0, radius * ny, LANES) / ny
    widths = (nx * np.sqrt(radius**2 - lowest**2)).astype(np.int64)
    halfway = aligned((nx // LANES, LANES * len(widths), ELEMENT))
    return Disc(schedule(nx), schedule(ny), widths, halfway, aligned((max(shape) * ELEMENT,)))


def frequencies(disc: Disc) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the cycles across the image of each stored mode, along x and along y."""
    kx = np.concatenate([np.arange(-width, width + 1) for width in disc.widths])
    ky = np.repeat(LANES * np.arange(len(disc.widths)), 2 * disc.widths + 1)
    return np.repeat(kx, LANES), (ky[:, None] + _STORED).ravel()


@inline
def _modes(spectrum: NDArray[np.float32], at: int) -> Any:
    first, second = get(spectrum, at)
    return evens(first, second), odds(first, second)


@jit
def synthesize(disc: Disc, modes: Any, factor: Any, image: NDArray[np.float32]) -> None:
    """Fill an image with 2 Re Σ modes × factor × exp(+2πi k·x). Spectra are viewed as floats."""
    across, up, widths, halfway, buffer = disc
    nx, ny, rows, zero = len(across.slots), len(up.slots), halfway.shape[1], splat(0)
    slots, at = across.slots, 0
    for strip, width in enumerate(widths):
        for k in range(width + 1, nx - width):
            put(buffer, slots[np.uint64(k)], (zero, zero))
        for k in range(-width, width + 1):
            slot = slots[np.uint64(k + nx if k < 0 else k)]
            put(buffer, slot, times(_modes(modes, at), _modes(factor, at)))
            at += ELEMENT
        transform(buffer, across)
        give_strip(buffer, (0, nx // LANES), halfway, strip * LANES * ELEMENT, rows, 1)
    for block in range(0, nx // LANES, 2):
        join_columns(halfway, block * rows * ELEMENT, rows, rows, up, buffer)
        for y in range(ny):
            put(image, y * image.shape[1] + block * LANES, get(buffer, y * ELEMENT))


@jit
def analyze(disc: Disc, image: NDArray[np.float32], factor: Any, modes: Any) -> None:
    """Add the transpose of `synthesize` to the modes: 2 factor* Σ image × exp(-2πi k·x)."""
    across, up, widths, halfway, buffer = disc
    nx, ny, rows = len(across.slots), len(up.slots), halfway.shape[1]
    slots = up.slots
    for block in range(0, nx // LANES, 2):
        for y in range(ny):
            put(buffer, slots[y], get(image, y * image.shape[1] + block * LANES))
        split_columns(buffer, up, halfway, block * rows * ELEMENT, rows)
    at = 0
    for strip, width in enumerate(widths):
        take_strip(halfway, strip * LANES * ELEMENT, rows, across, buffer)
        for k in range(-width, width + 1):
            a, b = get(buffer, (nx - k if k > 0 else -k) * ELEMENT), _modes(factor, at)
            real, imaginary = a[0] * b[0] + a[1] * b[1], a[1] * b[0] - a[0] * b[1]
            first, second = get(modes, at)
            added = first + zip_low(real, imaginary), second + zip_high(real, imaginary)
            put(modes, at, added)
            at += ELEMENT
