"""Fitting one star to the good pixels around it.

The unknowns are its flux, its place, a flat sky, and a small Gaussian blur with two elliptical
parts. Without a free blur, a PSF that is too narrow would make the flux too high.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Floats, around, intersect, whole, within
from . import thresholds
from .noise import Image, ScaledPixels
from .response import Response

#: The most iterations, and the change of the flux (as a share) and place (in pixels) that ends them
_ITERATIONS, _SETTLED = 15, 2e-3
#: The steps in pixels of the model's first and second derivatives
_STEP, _BLUR_STEP = 0.05, 0.7
#: A star is drawn at its place, a step along x and along y, and at eight places around it.
_RING = _BLUR_STEP * np.exp(0.25j * np.pi * np.arange(8))
_OFFSETS = np.r_[0, _STEP, 1j * _STEP, _RING].view(float).reshape(-1, 2)
#: The shares of those images in the star, and in its derivatives by x, by y, by the variance of a
#: blur, and by that blur's two elliptical parts
_MIXTURES = (
    np.array(
        [
            [1, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            [-1, 1, 0, 0, 0, 0, 0, 0, 0, 0, 0],
            [-1, 0, 1, 0, 0, 0, 0, 0, 0, 0, 0],
            [-4, 0, 0, 1, 0, 1, 0, 1, 0, 1, 0],
            [0, 0, 0, 1, 0, -1, 0, 1, 0, -1, 0],
            [0, 0, 0, 0, 1, 0, -1, 0, 1, 0, -1],
        ]
    )
    / np.array([1, _STEP, _STEP, *[2 * _BLUR_STEP**2] * 3])[:, None]
)


class StarFit(NamedTuple):
    """A star in one exposure. Values are in units of the sky's noise, and lengths in pixels."""

    x: float
    y: float
    #: The sum over its pixels, and an error that allows for small errors of the PSF
    amount: float
    error: float
    sky: float
    #: The radius of the masked core, or 0 if the pixel under the star is good
    core: float
    #: The share of the light near the core that the PSF leaves unexplained, beyond the noise
    misfit: float
    #: How much its variance along one axis exceeds the PSF's, and the elliptical parts of that
    blur: float
    blur1: float
    blur2: float
    #: The errors from noise alone of its place along one axis, and of each part of its blur
    place_error: float
    blur_error: float


def as_columns(fits: list[StarFit]) -> Any:
    """Return a `StarFit` whose fields are arrays, with a row for each of some fits."""
    return StarFit(*np.reshape(fits, (-1, len(StarFit._fields))).T)


class Window:
    """The pixels around a place. Those off the detector count as bad."""

    def __init__(self, pixels: ScaledPixels, x: float, y: float, half: int) -> None:
        self.box: Box = around(x, y, half)
        shared = intersect(self.box, whole(pixels.data.shape))
        self.data, self.variance = np.zeros((2, 2 * half + 1, 2 * half + 1), np.float32)
        self.data[within(shared, self.box)] = pixels.data[shared]
        self.variance[within(shared, self.box)] = pixels.variance[shared]
        self.good = self.variance > 0

    def stars(self, response: Response, places: Any) -> Image:
        """Return stars of unit flux, at some (x, y) in the exposure."""
        corner = self.box[1].start, self.box[0].start
        return response.stars(len(self.data), np.subtract(places, corner))

    def distances(self, x: float, y: float) -> Floats:
        """Return each pixel's distance from a place."""
        rows, columns = (np.arange(s.start, s.stop) for s in self.box)
        return np.hypot(columns - x, rows[:, None] - y)


def fit_radius(core: float, response: Response) -> int:
    """Return the half side of the window in which a star with some saturated core is fitted."""
    wide = round(thresholds.BEYOND_CORE_IN_SIGMA * math.sqrt(response.variance))
    return math.ceil(thresholds.CORE_CORNERS * core) + max(thresholds.BEYOND_CORE, wide)


def star_slopes(response: Response, half: int, offset: Floats) -> Floats:
    """Return a star near the middle of a square, and its derivatives by x, by y and by its blur."""
    return np.tensordot(_MIXTURES, response.stars(2 * half + 1, _OFFSETS + offset + half), 1)


def best_start(window: Window, response: Response, places: Floats) -> Floats:
    """Return the one of some places (n, 2) at which a star looks most like the data."""
    values = window.data[window.good]
    values = np.sqrt(np.maximum(values - np.percentile(values, 5), 0))  # The root tames any hit.
    models = np.sqrt(np.maximum(window.stars(response, places)[:, window.good], 0))
    return places[np.argmax(models @ values / (np.linalg.norm(models, axis=1) + 1e-30))]


def fit_star(
    window: Window, response: Response, x: float, y: float, *, hidden: bool, fixed: bool = False
) -> StarFit | None:
    """Return the fit of a star near a place, or None if that runs away.

    The blur is round if the star's core is `hidden`, and the star stays where it is if `fixed`.
    """
    good = window.good
    if good.sum() < thresholds.LEAST_PIXELS:
        return None
    data, variance = window.data[good].astype(float), window.variance[good]
    free = np.flatnonzero([True, not fixed, not fixed, True, not hidden, not hidden, True])
    # The flux, the flux times each of the other five parameters of `_MIXTURES`, and the sky
    values, step, columns = np.zeros(7), np.zeros(7), np.ones((7, len(data)))
    least_share = thresholds.WING_ERROR if hidden else thresholds.CORE_ERROR
    for iteration in range(_ITERATIONS):
        columns[:6] = _MIXTURES @ window.stars(response, np.add(_OFFSETS, (x, y)))[:, good]
        if not iteration:
            values[0], values[6] = _first_guess(data, columns[0])
        residual = data - values @ columns
        share = max(least_share, thresholds.FIRST_MODEL_ERROR / 2**iteration)
        light = values[0] * abs(columns[0])
        # An error that grows like shot noise leaves the core, which fixes the place, its weight.
        squares = (
            light**2 if hidden else light.max() * (light + thresholds.FAINT_LIGHT * light.max())
        )
        allowed = variance + share**2 * squares
        weights = 1 / (allowed + (residual / thresholds.ROBUST) ** 2)
        covariance = _covariance(columns[free], weights)
        estimator = covariance @ (columns[free] * weights)
        step[free] = estimator @ residual
        move = np.clip(step[1:3] / values[0], -0.5, 0.5)
        x, y, step[1:3] = x + move[0], y + move[1], 0
        step[0] = max(step[0], -2 / 3 * values[0])
        values += step
        if iteration > 3 and max(abs(step[0]) / values[0], *abs(move)) < _SETTLED:
            break
    amount, *_, sky = values.tolist()
    if not (np.isfinite(x + y + amount) and amount > 1 and covariance[0, 0] > 0):
        return None
    errors = np.zeros(7)
    errors[free] = np.sqrt(estimator**2 @ variance) / amount
    core, model = _core_radius(window, x, y), amount * window.stars(response, [(x, y)])[0]
    near = window.distances(x, y) < thresholds.CORE_CORNERS * core + thresholds.MISFIT_RADIUS
    misfit, error = _misfit(window, model, sky, near & good), math.sqrt(covariance[0, 0])
    shape = *(values[3:6] / amount), math.hypot(*errors[1:3]) / math.sqrt(2), errors[3:6].mean()
    return StarFit(*map(float, (x, y, amount, error, sky, core, misfit, *shape)))


def _first_guess(data: Floats, star: Floats) -> tuple[float, float]:
    """Return a flux from the star's brightest pixels, and a sky from the faintest quarter."""
    sky = np.partition(data, len(data) // 4)[len(data) // 4]
    bright = star > 0.2 * star.max()
    return max(np.median((data[bright] - sky) / star[bright]) if bright.any() else 0, 1), sky


def _covariance(columns: Floats, weights: Floats) -> Floats:
    """Return the covariance of the weighted least-squares coefficients of some columns."""
    normal = (columns * weights) @ columns.T
    scale = 1 / np.sqrt(normal.diagonal() + 1e-100)
    scales = np.outer(scale, scale)
    return np.linalg.inv(normal * scales + 1e-9 * np.eye(len(scale))) * scales


def _core_radius(window: Window, x: float, y: float) -> float:
    """Return how far from a star the rings of pixels are still largely bad."""
    distances = window.distances(x, y)
    if window.good.flat[distances.argmin()]:
        return 0.0
    rings = (distances + 0.5).astype(int).ravel()
    mostly_good = np.bincount(rings, ~window.good.ravel()) < thresholds.BAD_RING * np.bincount(
        rings
    )
    return float(mostly_good.argmax() if mostly_good.any() else len(window.good) // 2)


def _misfit(window: Window, model: Image, sky: float, near: NDArray[np.bool_]) -> float:
    if near.sum() < thresholds.LEAST_NEAR_CORE:
        return 1.0
    residual, noise = (window.data - sky - model)[near], np.sqrt(window.variance[near])
    unexplained = np.maximum(abs(residual) - thresholds.MISFIT_NOISE * noise, 0).sum()
    return float(unexplained / (abs(model[near]).sum() + 1))
