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
    LEAST_REFERENCES,
    LEVEL_SIDE,
    LEVEL_STRIDE,
    MOST_REFERENCES,
)

#: Pixels between the nodes at which one exposure is located in another
NODE = 32
#: The half side in pixels of the PSFs that are correlated, and of their correlation's table
_PSF_HALF, _LAGS = 6, 4
#: That table's samples in each pixel
_FINE = 8


class Reference(NamedTuple):
    """Another exposure, as covered from a rectangle of the one that is being checked."""

    pixels: ScaledPixels
    #: The (x, y) in `pixels` of every `NODE`th pixel of the rectangle
    nodes: Floats
    #: The factor from its values to ours
    gain: float
    #: The covariance of its pixels with each other and with ours, against their offset from ours
    own: Floats
    cross: Floats
    #: The variance of one of our pixels, for the same sky
    ours: float
    #: Our sky less its sky, in squares of `LEVEL_SIDE`; `match_skies` fills this in
    offsets: Floats


@lru_cache(maxsize=256)
def covariances(
    ours: Response, theirs: Response, to_ours: tuple[float, ...]
) -> tuple[Floats, Floats, float]:
    """Return a reference's `own`, `cross` and `ours`. The matrix takes its pixel steps to ours."""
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
    own = correlation(abs(other) ** 2)[::_FINE, ::_FINE].copy()
    return own, correlation(other * mine.conj()), float((abs(mine) ** 2).sum())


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
    j, i, one = np.uint64(y), np.uint64(x), np.uint64(1)
    v, u = y - j, x - i
    a, b = (1 - v) * (1 - u) * (variance[j, i] > 0), (1 - v) * u * (variance[j, i + one] > 0)
    c, d = v * (1 - u) * (variance[j + one, i] > 0), v * u * (variance[j + one, i + one] > 0)
    value = a * data[j, i] + b * data[j, i + one] + c * data[j + one, i]
    total = a + b + c + d
    return (value + d * data[j + one, i + one]) / total if total > LEAST_GOOD_WEIGHT else np.nan


@jit
def count_agreement(
    ours: ScaledPixels,
    reference: Reference,
    limit: float,
    covered: NDArray[np.int8],
    agreed: NDArray[np.int8],
) -> None:
    """Count a reference where it covers our pixels, and where it plainly agrees with them.

    It agrees if an interpolation is within `limit` standard deviations. That spares nearly all
    pixels the proper prediction.
    """
    (data, variance), nodes = reference.pixels, reference.nodes
    for row in range(covered.shape[0]):
        for first in range(0, covered.shape[1], NODE):
            x, y = between_nodes(nodes, row, first)
            next_x, next_y = between_nodes(nodes, row, first + 1)
            offset = reference.offsets[row // LEVEL_SIDE, first // LEVEL_SIDE]
            for n in range(min(NODE, covered.shape[1] - first)):
                column = np.uint64(first + n)
                enough = agreed[row, column] >= LEAST_REFERENCES
                if enough or covered[row, column] >= MOST_REFERENCES:
                    continue
                value = _bilinear(data, variance, x + n * (next_x - x), y + n * (next_y - y))
                miss = ours.data[row, column] - offset - reference.gain * value
                covered[row, column] += miss == miss
                agreed[row, column] += miss**2 < limit**2 * ours.variance[row, column]


@jit
def interpolate(reference: Reference, values: Image, counts: NDArray[np.int8]) -> None:
    """Put a reference's rough prediction among the `values` (ny, nx, n) of each of our pixels.

    Those are kept in order, and `counts` says how many there are.
    """
    (data, variance), nodes = reference.pixels, reference.nodes
    for row in range(counts.shape[0]):
        for first in range(0, counts.shape[1], NODE):
            x, y = between_nodes(nodes, row, first)
            next_x, next_y = between_nodes(nodes, row, first + 1)
            offset = reference.offsets[row // LEVEL_SIDE, first // LEVEL_SIDE]
            for n in range(min(NODE, counts.shape[1] - first)):
                own, at = values[row, first + n], counts[row, first + n]
                if at == len(own):
                    continue
                value = _bilinear(data, variance, x + n * (next_x - x), y + n * (next_y - y))
                value = offset + reference.gain * value
                if value == value:
                    counts[row, first + n] += 1
                    while at and own[at - 1] > value:
                        own[at], at = own[at - 1], at - 1
                    own[at] = value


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
def _solve(matrix: Floats, sides: Floats, count: int) -> None:
    """Solve a positive definite system for the two rows of `sides`, in place."""
    for j in range(count):
        for i in range(j + 1):
            rest = matrix[j, i]
            for n in range(i):
                rest -= matrix[j, n] * matrix[i, n]
            matrix[j, i] = rest * matrix[i, i] if i < j else 1 / math.sqrt(rest)
    for side in range(2):
        for j in range(count):
            for n in range(j):
                sides[side, j] -= matrix[j, n] * sides[side, n]
            sides[side, j] *= matrix[j, j]
        for j in range(count - 1, -1, -1):
            for n in range(j + 1, count):
                sides[side, j] -= matrix[n, j] * sides[side, n]
            sides[side, j] *= matrix[j, j]


@inline
def _sum(values: Floats, size: int) -> float:
    total = 0.0
    for n in range(size):
        total += values[n]
    return total


@inline
def _contrast(values: Floats, noises: Floats, nearness: Floats, size: int) -> float:
    """Return how far the nearest pixels stand above the lower ones, beyond their noise."""
    mean, low, count = _sum(values, size) / size, 0.0, 1e-9
    for n in range(size):
        low, count = low + values[n] * (values[n] <= mean), count + (values[n] <= mean)
    power, total = 0.0, 1e-30
    for n in range(size):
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
    (data, variance), own = reference.pixels, reference.own
    matrix, sides = np.empty((16, 16)), np.empty((2, 16))
    values, noises, cross = np.empty(16), np.empty(16), np.empty(16)
    up, across = np.empty(16, np.int64), np.empty(16, np.int64)
    for at in range(len(rows)):
        x, y = between_nodes(reference.nodes, rows[at], columns[at])
        offset = reference.offsets[rows[at] // LEVEL_SIDE, columns[at] // LEVEL_SIDE]
        if np.isnan(_bilinear(data, variance, x, y)) or np.isnan(offset):
            continue
        count = 0
        for j in range(int(y) - 1, int(y) + 3):
            for i in range(int(x) - 1, int(x) + 3):
                up[count], across[count] = j, i
                values[count], noises[count] = data[j, i], variance[j, i]
                count += variance[j, i] > 0
        for n in range(count):
            cross[n] = sides[0, n] = _cross(reference.cross, across[n] - x, up[n] - y)
            sides[1, n] = 1
            for m in range(n + 1):
                matrix[n, m] = own[_LAGS + up[n] - up[m], _LAGS + across[n] - across[m]]
            matrix[n, n] *= 1 + DAMPING
        _solve(matrix, sides, count)
        level = (1 - _sum(sides[0], count)) / _sum(sides[1], count)
        value, noise, unknown = 0.0, 0.0, reference.ours + level
        for n in range(count):
            weight = sides[0, n] + level * sides[1, n]
            value, noise = value + weight * values[n], noise + weight**2 * noises[n]
            unknown -= weight * cross[n] + DAMPING * own[_LAGS, _LAGS] * weight**2
        contrast = reference.gain * _contrast(values, noises, cross, count)
        result[0, at], result[1, at] = reference.gain * value + offset, reference.gain**2 * noise
        result[2, at] = ALIASING * contrast * math.sqrt(max(unknown, 0.0) / own[_LAGS, _LAGS])
        result[3, at] = contrast
