"""The smooth sky from which the solver starts, carried on beyond the edges of the data.

The PSF scatters light into the outermost pixels from sky that no pixel saw. The solver cannot
tell what lies there and leaves it as it was at the start, so the start must be a fair guess.
This one is linear in the data, and is exact for a sky that is a plane.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import scipy.linalg
from scipy.interpolate import make_interp_spline

from ..._model import Floats
from .layout import Tile
from .placement import Placed
from .sky_patch import Singles, Spectrum

#: The pixels are summed in bins of this many fine samples.
_BIN = 8
#: A plane is fitted about each bin with a sum of Gaussians as weights. These are their sigmas
#: in bins and their heights. The wide ones take over where the narrow ones find no data.
_WINDOWS = ((1.5, 1.0), (4.0, 1e-3), (12.0, 1e-6), (1e3, 1e-10))
#: Levels are tied together at least this strongly, where equal weights would give 1.
_LEAST_TIE = 0.2


class Background:
    """Fits a smooth sky to any values of a tile's pixels, which have some shares of the weight."""

    def __init__(self, tile: Tile, placed: list[Placed], shares: list[Singles]) -> None:
        patch, half = tile.patch, tile.half
        self._patch = patch
        self._shape = ny, nx = patch.shape[0] // _BIN, patch.shape[1] // _BIN
        self._bins = [
            each.y.astype(np.intp) // _BIN * nx + each.x.astype(np.intp) // _BIN for each in placed
        ]
        self._counts = counts = self._sums([None] * len(placed))
        self._shares = self._sums(shares) / np.maximum(counts, 1)
        self._part = counts / np.maximum(counts.sum(axis=0), 1)
        self._level_solver = np.linalg.inv(_ties(counts) + 1e-3 * np.eye(len(counts)))

        # Each bin stands at the centroid of its pixels, in units of bins.
        self._weight = self._weighted(counts)
        x, y = (self._weighted(self._sums([e.x if n else e.y for e in placed])) for n in (1, 0))
        self._places = np.array([x, y]) / np.maximum(self._weight, 1e-300) / _BIN - 0.5
        self._near = self._around(self._weight)
        self._centers = self._mean(self._weight * self._places)
        spread = self._mean(self._weight * self._places * self._places[:, None])
        spread -= self._centers * self._centers[:, None]
        spread = np.moveaxis(spread, (0, 1), (2, 3)) + 1e-4 * np.eye(2)
        away = np.moveaxis(np.indices((ny, nx))[::-1] - self._centers, 0, -1)
        self._levers = np.moveaxis(np.linalg.solve(spread, away[..., None])[..., 0], -1, 0)
        self._up, self._across = _refiner(ny, math.ceil(half[1])), _refiner(nx, math.ceil(half[0]))

    def _sums(self, values: list) -> Floats:
        size = math.prod(self._shape)
        return np.array([np.bincount(*each, size) for each in zip(self._bins, values, strict=True)])

    def _weighted(self, sums: Floats) -> Floats:
        return (self._shares * sums).sum(axis=0).reshape(self._shape)

    def _around(self, bins: Floats) -> Floats:
        up, across = (_windows(size) for size in self._shape)
        terms = [h * a @ bins @ b for (_, h), a, b in zip(_WINDOWS, up, across, strict=True)]
        return np.sum(terms, axis=0)

    def _mean(self, bins: Floats) -> Floats:
        return self._around(bins) / self._near

    def pins(self) -> Floats:
        """Return a penalty on the levels' departures from `fit`, as a matrix in shares.

        The weights barely tie a shallow exposure's level to that of a much deeper one, so the
        light of a star that only the first sees could pass for its level. Only such ties
        are pinned.
        """
        weights = self._shares * self._counts
        equal = _ties(self._part * weights.sum(axis=0))
        strengths, modes = scipy.linalg.eigh(_ties(weights), equal + 1e-6 * np.eye(len(equal)))
        return (equal @ modes * np.maximum(_LEAST_TIE - strengths, 0)) @ (equal @ modes).T

    def fit(self, images: list[Singles]) -> tuple[Spectrum, Floats]:
        """Return the smooth sky, and the exposures' levels as their overlaps give them."""
        sums = self._sums(images)
        levels = self._level_solver @ (sums.sum(axis=1) - self._part @ sums.sum(axis=0))
        light = self._weighted(sums - levels[:, None] * self._counts)
        mean = self._mean(light)
        slopes = self._mean(light * self._places) - self._centers * mean
        plane = mean + (slopes * self._levers).sum(axis=0)
        common = light.sum() / self._weight.sum()
        fine = self._up @ (plane - common).astype(np.float32) @ self._across.T
        return self._patch.spectrum(fine), levels + common


def _ties(weights: Floats) -> Floats:
    """Return the normal matrix of the levels, if each bin has a free sky and these weights."""
    total = np.maximum(weights.sum(axis=0), 1e-300)
    return np.diag(weights.sum(axis=1)) - weights / total @ weights.T


@lru_cache(maxsize=16)
def _windows(size: int) -> list[Floats]:
    apart = np.subtract.outer(np.arange(size), np.arange(size))
    return [np.exp(-np.minimum(0.5 * (apart / sigma) ** 2, 100)) for sigma, _ in _WINDOWS]


@lru_cache(maxsize=16)
def _refiner(bins: int, half: int) -> Singles:
    """Return the matrix from bins to fine samples, which fades to zero beyond the data."""
    samples = np.arange(bins * _BIN)
    matrix = make_interp_spline(np.arange(bins), np.eye(bins))(samples / _BIN - 0.5)
    middle = len(samples) / 2
    beyond = np.clip((abs(samples - middle) - half) / (middle - half), 0, 1)
    matrix *= np.cos(np.pi / 2 * beyond[:, None]) ** 2
    return np.where(abs(matrix) > 1e-9, matrix, 0).astype(np.float32)
