"""Predicting one exposure's pixels from another's, through the PSFs of both.

The prediction is the best linear one from the nearest 4 x 4 pixels, for a sky of stars on an
unknown level. That also says how far off it may be, because one exposure undersamples the sky.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from ..._core.kernels import inline, jit
from ..._model import Floats
from ..stars import STEPS, Image, Response, ScaledPixels
from .thresholds import (
    ALIASING,
    DAMPING,
    LEAST_FOR_LEVEL,
    LEAST_GOOD_WEIGHT,
    LEVEL_SIDE,
    LEVEL_STRIDE,
)

#: Pixels between the nodes at which one exposure is located in another
NODE = 32
#: The half side in pixels of the PSFs that are correlated, and of their correlation's table
_PSF_HALF, _LAGS = 6, 4
#: That table's samples in each pixel
_FINE = 8
#: The side and the number of the pixels that one is predicted from
_SIDE, _TAPS = 4, 16


class Reference(NamedTuple):
    """Another exposure, as covered from a rectangle of the one that is being checked."""

    pixels: ScaledPixels
    #: The (x, y) in `pixels` of every `NODE`th pixel of the rectangle
    nodes: Floats
    #: The factor from its values to ours
    gain: float
    #: The inverse covariance of 4 x 4 of its pixels, and their covariance with ours by their offset
    inverse: Floats
    cross: Floats
    #: The variance of one of our pixels and of one of its own, for the same sky
    ours: float
    theirs: float
    #: Our sky less its sky, in squares of `LEVEL_SIDE`; `match_skies` fills this in
    offsets: Floats


@lru_cache(maxsize=256)
def covariances(
    ours: Response, theirs: Response, to_ours: tuple[float, ...]
) -> tuple[Floats, Floats, float, float]:
    """Return a reference's fields from `inverse` on. The matrix takes its pixel steps to ours."""
    matrix = np.reshape(to_ours, (2, 2))
    steps = np.arange(-STEPS * _PSF_HALF, STEPS * _PSF_HALF + 1)
    offsets = np.stack(np.meshgrid(steps, steps))
    size = 2 * STEPS * (_PSF_HALF + _LAGS)

    def spectrum(response: Response, turn: Floats) -> NDArray[np.complex128]:
        x, y = np.tensordot(turn, offsets, 1) + len(response.table) // 2
        image = scipy.ndimage.map_coordinates(response.table, [y, x], float, order=1)
        return scipy.fft.fft2(image / image.sum(), (size, size))

    def correlation(product: NDArray[Any]) -> Floats:
        lags = np.arange(-_FINE * _LAGS, _FINE * _LAGS + 1) * STEPS / _FINE
        waves = np.exp(2j * np.pi * np.outer(lags, scipy.fft.fftfreq(size)))
        return np.ascontiguousarray((waves @ product @ waves.T).real)

    mine, other = spectrum(ours, matrix), spectrum(theirs, np.eye(2))
    own = correlation(abs(other) ** 2)[::_FINE, ::_FINE]
    lags = (np.subtract.outer(n, n) + _LAGS for n in divmod(np.arange(_TAPS), _SIDE))
    inverse = np.linalg.inv(own[*lags] * (1 + DAMPING * np.eye(_TAPS)))
    variances = float((abs(mine) ** 2).sum()), float(own[_LAGS, _LAGS])
    return inverse, correlation(other * mine.conj()), *variances


@inline
def between_nodes(nodes: Floats, row: int, column: int) -> tuple[float, float]:
    """Return the (x, y) of one of our pixels, from that of every `NODE`th."""
    j, i = row // NODE, column // NODE
    v, u = row / NODE - j, column / NODE - i
    a, b, c, d = (1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u
    x = a * nodes[j, i, 0] + b * nodes[j, i + 1, 0] + c * nodes[j + 1, i, 0]
    y = a * nodes[j, i, 1] + b * nodes[j, i + 1, 1] + c * nodes[j + 1, i, 1]
    return x + d * nodes[j + 1, i + 1, 0], y + d * nodes[j + 1, i + 1, 1]


@inline
def _bilinear(data: Image, variance: Image, x: float, y: float) -> float:
    """Interpolate between the good pixels; return NaN if they are too far from the place."""
    if not (1 <= x < data.shape[1] - 2 and 1 <= y < data.shape[0] - 2):
        return np.nan
    row, column = np.int64(y), np.int64(x)
    j, i, one, v, u = np.uint64(row), np.uint64(column), np.uint64(1), y - row, x - column
    lower, upper = min(variance[j, i], variance[j, i + one]), variance[j + one, i]
    if min(lower, min(upper, variance[j + one, i + one])) > 0:
        below = data[j, i] + u * (data[j, i + one] - data[j, i])
        above = data[j + one, i] + u * (data[j + one, i + one] - data[j + one, i])
        return below + v * (above - below)
    a, b = (1 - v) * (1 - u) * (variance[j, i] > 0), (1 - v) * u * (variance[j, i + one] > 0)
    c, d = v * (1 - u) * (variance[j + one, i] > 0), v * u * (variance[j + one, i + one] > 0)
    value = a * data[j, i] + b * data[j, i + one] + c * data[j + one, i]
    total = a + b + c + d
    return (value + d * data[j + one, i + one]) / total if total > LEAST_GOOD_WEIGHT else np.nan


@jit
def interpolate(reference: Reference, values: Image, counts: NDArray[np.int8]) -> None:
    """Add a reference's rough prediction to the `values` (n, ny, nx) that each of our pixels has.

    `counts` says how many those are. A pixel that has all `n` gets no more.
    """
    (data, variance), nodes, gain = reference.pixels, reference.nodes, reference.gain
    for row in range(counts.shape[0]):
        for first in range(0, counts.shape[1], NODE):
            x, y = between_nodes(nodes, row, first)
            next_x, next_y = between_nodes(nodes, row, first + 1)
            offset = reference.offsets[row // LEVEL_SIDE, first // LEVEL_SIDE]
            for n in range(min(NODE, counts.shape[1] - first) if offset == offset else 0):
                j, i = np.uint64(row), np.uint64(first + n)
                if counts[j, i] < len(values):
                    value = _bilinear(data, variance, x + n * (next_x - x), y + n * (next_y - y))
                    if value == value:
                        values[np.uint64(counts[j, i]), j, i] = offset + gain * value
                        counts[j, i] += 1


@jit
def count_agreement(ours: ScaledPixels, values: Image, limit: float, agreed: NDArray) -> None:
    """Count the values that are within `limit` standard deviations of each of our pixels."""
    square = np.float32(limit**2)
    for n in range(len(values)):
        for j in range(agreed.shape[0]):
            for i in range(agreed.shape[1]):
                miss = ours.data[j, i] - values[n, j, i]
                agreed[j, i] += miss * miss < square * ours.variance[j, i]


def median_of(values: Image, counts: NDArray[np.int8]) -> Image:
    """Return the median of each pixel's values (n, ny, nx). Those that it lacks are infinite."""
    result = np.empty(counts.shape, np.float32)
    _medians(values, counts, result)
    return result


@jit
def _medians(values: Image, counts: NDArray[np.int8], result: Image) -> None:
    most, height, width = values.shape
    rows = np.empty((most, width), np.float32)
    for j in range(height):
        for done in range(most):
            for i in range(width):
                rows[done, i] = values[done, j, i]
            for n in range(done, 0, -1):
                for i in range(width):
                    first, second = rows[n - 1, i], rows[n, i]
                    rows[n - 1, i] = first if first < second else second
                    rows[n, i] = second if first < second else first
        for i in range(width):
            count = min(counts[j, i], most)
            middle = rows[(count - 1) // 2, i] + rows[count // 2, i] if count else np.nan
            result[j, i] = middle / 2


def match_skies(ours: ScaledPixels, reference: Reference) -> None:
    """Fill in a reference's `offsets`, which are NaN where it covers too little of a square."""
    differences = np.full(
        (*reference.offsets.shape, math.ceil(LEVEL_SIDE / LEVEL_STRIDE) ** 2), np.nan, np.float32
    )
    _sample_differences(ours, reference, differences)
    differences.sort()
    count = np.isfinite(differences).sum(axis=-1, keepdims=True)
    median = np.take_along_axis(differences, count // 2, axis=-1)
    reference.offsets[:] = np.where(count >= LEAST_FOR_LEVEL, median, np.nan)[..., 0]


@jit
def _sample_differences(ours: ScaledPixels, reference: Reference, differences: Image) -> None:
    for j in range(differences.shape[0]):
        for i in range(differences.shape[1]):
            # The last square is moved back so that it is whole.
            top = min((j + 1) * LEVEL_SIDE, ours.data.shape[0])
            right, count = min((i + 1) * LEVEL_SIDE, ours.data.shape[1]), 0
            for row in range(max(0, top - LEVEL_SIDE), top, LEVEL_STRIDE):
                for column in range(max(0, right - LEVEL_SIDE), right, LEVEL_STRIDE):
                    x, y = between_nodes(reference.nodes, row, column)
                    value = _bilinear(reference.pixels.data, reference.pixels.variance, x, y)
                    if ours.variance[row, column] > 0:
                        differences[j, i, count] = ours.data[row, column] - reference.gain * value
                        count += 1


@inline
def _cross(table: Floats, dx: float, dy: float) -> float:
    x, y = (dx + _LAGS) * _FINE, (dy + _LAGS) * _FINE
    j, i = int(y), int(x)
    below = table[j, i] + (x - i) * (table[j, i + 1] - table[j, i])
    above = table[j + 1, i] + (x - i) * (table[j + 1, i + 1] - table[j + 1, i])
    return below + (y - j) * (above - below)


@inline
def _leave_out(inverse: Floats, pixel: int, column: Floats) -> None:
    """Make the inverse of a covariance into that of the same pixels less one, which gets zeros."""
    for n in range(_TAPS):
        column[n] = inverse[pixel, n]
    for m in range(_TAPS):
        share = column[m] / column[pixel]
        for n in range(_TAPS):
            inverse[m, n] -= share * column[n]
    for n in range(_TAPS):
        inverse[pixel, n] = inverse[n, pixel] = 0


@inline
def _contrast(values: Floats, noises: Floats, nearness: Floats) -> float:
    """Return how far the nearest good pixels stand above the lower ones, beyond their noise."""
    mean, size = 0.0, 0
    for n in range(_TAPS):
        mean, size = mean + values[n], size + (noises[n] > 0)
    low, count = 0.0, 1e-9
    for n in range(_TAPS):
        is_low = (noises[n] > 0) & (values[n] <= mean / size)
        low, count = low + values[n] * is_low, count + is_low
    power, total = 0.0, 1e-30
    for n in range(_TAPS):
        power += abs(nearness[n]) * ((values[n] - low / count) ** 2 - 2 * noises[n])
        total += abs(nearness[n])
    return math.sqrt(max(power / total, 0.0))


def predict(reference: Reference, rows: NDArray[np.int64], columns: NDArray[np.int64]) -> Floats:
    """Return four rows for some of our pixels, which are NaN where the reference cannot tell.

    They are the prediction, its variance from noise, the most that aliasing can add to its error,
    and the contrast of the source that is there.
    """
    result = np.full((4, len(rows)), np.nan)
    _predict(reference, np.array(rows), np.array(columns), result)
    return result


@jit
def _predict(
    reference: Reference, rows: NDArray[np.int64], columns: NDArray[np.int64], result: Floats
) -> None:
    (data, variance), whole = reference.pixels, reference.inverse
    inverse, work = np.empty((_TAPS, _TAPS)), np.empty((5, _TAPS))
    values, noises, cross, direct, flat = work[0], work[1], work[2], work[3], work[4]
    for at in range(len(rows)):
        x, y = between_nodes(reference.nodes, rows[at], columns[at])
        offset = reference.offsets[rows[at] // LEVEL_SIDE, columns[at] // LEVEL_SIDE]
        if np.isnan(_bilinear(data, variance, x, y)) or np.isnan(offset):
            continue
        for m in range(_TAPS):
            for n in range(_TAPS):
                inverse[m, n] = whole[m, n]
        for n in range(_TAPS):
            j, i = int(y) - 1 + n // _SIDE, int(x) - 1 + n % _SIDE
            values[n], noises[n], cross[n] = data[j, i], variance[j, i], 0
            if noises[n] > 0:
                cross[n] = _cross(reference.cross, i - x, j - y)
            else:
                _leave_out(inverse, n, direct)
        lacking, total = 1.0, 0.0
        for m in range(_TAPS):
            first = second = 0.0
            for n in range(_TAPS):
                first, second = first + inverse[m, n] * cross[n], second + inverse[m, n]
            direct[m], flat[m], lacking, total = first, second, lacking - first, total + second
        level = lacking / total
        value, noise, unknown = 0.0, 0.0, reference.ours + level
        for n in range(_TAPS):
            weight = direct[n] + level * flat[n]
            value, noise = value + weight * values[n], noise + weight**2 * noises[n]
            unknown -= weight * cross[n] + DAMPING * reference.theirs * weight**2
        contrast = reference.gain * _contrast(values, noises, cross)
        result[0, at], result[1, at] = reference.gain * value + offset, reference.gain**2 * noise
        result[2, at] = ALIASING * contrast * math.sqrt(max(unknown, 0.0) / reference.theirs)
        result[3, at] = contrast
