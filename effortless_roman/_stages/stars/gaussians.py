"""Fitting elliptical Gaussians to many cutouts at once.

The covariance of the Gaussian that fits best by least squares is what GalSim's HSM calls the
adaptive second moments. A fit can leave out bad pixels, and needs no slow import.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._model import Floats

_ITERATIONS = 9
#: The variance along each axis stays within this factor of the first guess.
_RANGE = 6.0


class Gaussians(NamedTuple):
    """The fits. Lengths are in pixels, and places are relative to the cutouts' centres."""

    #: (n, 2), as x and y
    offset: Floats
    #: (n, 2, 2)
    covariance: Floats
    #: The root of the summed squares of the residuals, over that of the Gaussian
    misfit: Floats


def fit_gaussians(squares: Floats, variance: float) -> Gaussians:
    """Fit cutouts without sky, in which bad pixels are NaN, from a round guess of some variance."""
    count, side, _ = squares.shape
    y, x = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    good = np.isfinite(squares).reshape(count, side**2)
    data = np.where(good, squares.reshape(good.shape), 0)
    data /= np.maximum(abs(data).max(axis=1, keepdims=True), 1e-300)
    # The amplitude, the centre, and the xx, yy and xy parts of the inverse covariance
    values = np.tile([1, 0, 0, 1 / variance, 1 / variance, 0], (count, 1))
    for _ in range(_ITERATIONS):
        amplitude, x0, y0, xx, yy, xy = values.T[..., None]
        u, v = x - x0, y - y0
        pull_x, pull_y = xx * u + xy * v, xy * u + yy * v
        profile = np.exp(-0.5 * (u * pull_x + v * pull_y)) * good
        model = amplitude * profile
        factors = pull_x, pull_y, -u * u / 2, -v * v / 2, -u * v
        slopes = np.stack([profile, *(model * factor for factor in factors)], axis=1)
        normal = slopes @ slopes.swapaxes(1, 2) + 1e-8 * np.eye(6)
        step = np.linalg.solve(normal, slopes @ (data - model)[..., None])[..., 0]
        values = _bounded(values, step, variance)
    _, _, _, xx, yy, xy = values.T
    covariance = np.linalg.inv(np.array([[xx, xy], [xy, yy]]).T)
    power = np.maximum(np.square(model).sum(axis=1), 1e-12)
    return Gaussians(values[:, 1:3], covariance, np.sqrt(np.square(data - model).sum(1) / power))


def _bounded(values: Floats, step: Floats, variance: float) -> Floats:
    """Take a step, as far as the Gaussian stays near the centre and has a finite size."""
    width = np.sqrt(variance)
    longest = np.c_[np.tile([0.5, width / 2, width / 2], (len(step), 1)), values[:, [3, 4, 3]] / 2]
    new = values + np.clip(step, -longest, longest)
    new[:, 0] = np.maximum(new[:, 0], 1e-3)
    new[:, 1:3] = np.clip(new[:, 1:3], -1 - 2 * width, 1 + 2 * width)
    new[:, 3:5] = np.clip(new[:, 3:5], 1 / (_RANGE * variance), _RANGE / variance)
    most = 0.9 * np.sqrt(new[:, 3] * new[:, 4])
    new[:, 5] = np.clip(new[:, 5], -most, most)
    return new


def size_and_shape(covariance: Floats) -> Floats:
    """Return T = Cxx + Cyy and the ellipticities (Cxx - Cyy) / T and 2 Cxy / T, as (..., 3)."""
    xx, yy, xy = covariance[..., 0, 0], covariance[..., 1, 1], covariance[..., 0, 1]
    return np.stack([xx + yy, (xx - yy) / (xx + yy), 2 * xy / (xx + yy)], axis=-1)
