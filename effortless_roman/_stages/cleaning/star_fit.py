"""Fitting one star to the good pixels around it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Floats, intersect, whole, within
from .levels import Cutout
from .response import Image, Response

#: The share of the model by which a pixel may be off without pulling on the fit
_MODEL_ERROR = 0.03
#: A pixel's weight falls once it is so many standard deviations off.
_ROBUST = 3.0
_ITERATIONS, _SETTLED = 15, 2e-3
#: A fit uses the pixels within so many of the saturated core.
_BEYOND_CORE = 7
#: The steps in pixels of the model's first and second derivatives
_STEP, _BLUR_STEP = 0.05, 0.7


class Fit(NamedTuple):
    """A star in one exposure. Values are in units of the sky's noise, and lengths in pixels."""

    x: float
    y: float
    amount: float
    error: float
    sky: float
    #: The radius of the masked core, or 0 if the pixel under the star is good
    core: float
    #: How much the source's variance along one axis exceeds the PSF's
    excess: float
    #: The share of the light near the core that the fit leaves unexplained, beyond the noise
    misfit: float


class Window:
    """The pixels around a place. Those off the detector count as bad."""

    def __init__(self, cutout: Cutout, x: float, y: float, half: int) -> None:
        self.box: Box = around(x, y, half)
        shared = intersect(self.box, whole(cutout.data.shape))
        self.data, self.variance = np.zeros((2, 2 * half + 1, 2 * half + 1), np.float32)
        self.data[within(shared, self.box)] = cutout.data[shared]
        self.variance[within(shared, self.box)] = cutout.variance[shared]
        self.good = self.variance > 0

    def star(self, response: Response, x: float, y: float) -> Image:
        """Return a star of unit flux, at a place given in the cutout's pixels."""
        image = np.zeros_like(self.data)
        response.add_to(image, x - self.box[1].start, y - self.box[0].start, 1.0)
        return image

    def distances(self, x: float, y: float) -> Floats:
        """Return each pixel's distance from a place."""
        rows, columns = (np.arange(s.start, s.stop) for s in self.box)
        return np.hypot(columns - x, rows[:, None] - y)


def around(x: float, y: float, half: float) -> Box:
    """Return the square of pixels about a place, which may reach off the image."""
    rows, columns = (slice(round(c) - int(half), round(c) + int(half) + 1) for c in (y, x))
    return rows, columns


def fit_half_side(core: float) -> int:
    """Return the half side of the window in which to fit a star whose core has some radius."""
    return math.ceil(1.3 * core) + _BEYOND_CORE


def best_start(window: Window, response: Response, places: Floats) -> tuple[float, float]:
    """Return the one of some places (n, 2) at which a star looks most like the data."""
    values = window.data[window.good]
    values = np.sqrt(np.maximum(values - np.percentile(values, 5), 0))  # tames any hit

    def likeness(place: Floats) -> float:
        model = np.sqrt(np.maximum(window.star(response, *place)[window.good], 0))
        return float(model @ values / (np.linalg.norm(model) + 1e-30))

    x, y = max(places, key=likeness)
    return float(x), float(y)


def fit_star(
    window: Window, response: Response, x: float, y: float, *, fixed: bool = False
) -> Fit | None:
    """Fit flux, sky and, unless it is `fixed`, position. Return None if the fit runs away."""
    good = window.good
    if good.sum() < 12:
        return None
    values, variance = window.data[good].astype(float), window.variance[good]
    sky = float(np.percentile(values, 25))
    image = window.star(response, x, y)
    bright = good & (image > 0.2 * image[good].max())
    ratios = (window.data[bright] - sky) / image[bright]
    amount, blur = max(float(np.median(ratios)) if ratios.size else 0.0, 1.0), 0.0
    for iteration in range(_ITERATIONS):
        # Without a free blur, a PSF that is too narrow would make the flux too high.
        model, blurring = image[good], _blurring(window, response, x, y, image)[good]
        columns: list[Any] = [model, np.ones_like(model), blurring]
        if not fixed:
            moved = ((x + _STEP, y), (x, y + _STEP))
            columns += [(window.star(response, *p)[good] - model) * amount / _STEP for p in moved]
        residual = values - sky - amount * model - blur * blurring
        # At first the star may be half a pixel off, so that no pixel can be trusted far.
        tolerance = max(_MODEL_ERROR, 0.3 / 2**iteration) * amount * model
        weights = _robust_weights(residual, variance + tolerance**2)
        step, covariance = _solve(np.array(columns), weights, residual)
        amount, sky, blur = max(amount + step[0], amount / 3), sky + step[1], blur + step[2]
        if not fixed:
            x, y = x + min(max(step[3], -0.5), 0.5), y + min(max(step[4], -0.5), 0.5)
            image = window.star(response, x, y)
        if iteration > 3 and abs(step[0]) < _SETTLED * amount and (abs(step[3:]) < _SETTLED).all():
            break
    if not (np.isfinite(x + y + amount) and amount > 1 and covariance[0, 0] > 0):
        return None
    core = core_radius(window, x, y)
    misfit = _misfit(window, amount * image, sky, window.distances(x, y) < 1.3 * core + 3.5)
    return Fit(x, y, amount, math.sqrt(covariance[0, 0]), sky, core, blur / amount, misfit)


def _blurring(window: Window, response: Response, x: float, y: float, star: Image) -> Image:
    """Return what a small blur adds to a star, for each square pixel of its variance."""
    steps = ((_BLUR_STEP, 0), (-_BLUR_STEP, 0), (0, _BLUR_STEP), (0, -_BLUR_STEP))
    shifted = sum(window.star(response, x + dx, y + dy) for dx, dy in steps)
    return (shifted - 4 * star) / (2 * _BLUR_STEP**2)


def _robust_weights(residual: Floats, variance: Floats) -> Floats:
    return 1 / (variance + (residual / _ROBUST) ** 2)


def _solve(columns: Floats, weights: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Return the weighted least-squares coefficients of some columns, and their covariance."""
    weighted = columns * weights
    normal = weighted @ columns.T
    scale = 1 / np.sqrt(normal.diagonal() + 1e-100)
    scales = np.outer(scale, scale)
    covariance = np.linalg.inv(normal * scales + 1e-9 * np.eye(len(scale))) * scales
    return covariance @ (weighted @ residual), covariance


def core_radius(window: Window, x: float, y: float) -> float:
    """Return how far from a star the rings of pixels are still largely bad."""
    distances = window.distances(x, y)
    if window.good.flat[distances.argmin()]:
        return 0.0
    rings = (distances + 0.5).astype(int).ravel()
    mostly_good = np.bincount(rings, ~window.good.ravel()) < 0.3 * np.bincount(rings)
    return float(mostly_good.argmax() if mostly_good.any() else len(window.good) // 2)


def _misfit(window: Window, model: Image, sky: float, near: NDArray[np.bool_]) -> float:
    near = near & window.good
    if near.sum() < 6:
        return 1.0
    residual = (window.data - sky - model)[near]
    unexplained = np.maximum(abs(residual) - 2 * np.sqrt(window.variance[near]), 0).sum()
    return float(unexplained / (abs(model[near]).sum() + 1))
