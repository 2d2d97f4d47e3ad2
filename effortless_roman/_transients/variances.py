"""The variance of an exposure's pixels, in a form that neither fails nor biases a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._model import (
    Box,
    Exposure,
    Pixels,
    WrappedPixels,
    around,
    intersect,
    pixels_of,
    whole,
    with_pixels,
)
from .._stages.stars import Image, Noise, electron_of, noise_of, robust_scatter, scaled
from . import thresholds
from .backgrounds import smooth_background

#: A fourth difference, which passes only the finest detail
_FINEST = np.array([1.0, -4, 6, -4, 1])


@dataclass(frozen=True)
class _OneVariance(WrappedPixels):
    noise: Noise

    @property
    def variance_names(self) -> tuple[str, ...]:
        return ("variance",)

    def read(self, box: Box) -> Pixels:
        pixels, sigma = self.source.read(box), np.float32(self.noise.sigma)
        data, variance = scaled(pixels, self.noise)
        mask = variance == 0
        for plane in (data, variance, variance):
            plane *= sigma
        return Pixels(data, mask, {"variance": variance}, self.noise.sigma**2, pixels.saturated)


def with_one_variance(exposure: Exposure) -> tuple[Exposure, Noise]:
    """Return an exposure whose one variance is all of its own, or else measured; and its noise."""
    noise = noise_of(exposure)
    stated = noise.sigma**2 - noise.unstated
    if noise.unstated and stated > thresholds.LEAST_STATED * noise.unstated:
        own = Noise(stated**0.5, 0.0)
        # Stars that cover the sky scatter the pixels too, but cancel in a difference.
        if _finest_scatter(exposure, own) * own.sigma < thresholds.CROWDED_DETAIL * noise.sigma:
            noise = own
    return with_pixels(exposure, _OneVariance(pixels_of(exposure), noise)), noise


def _finest_scatter(exposure: Exposure, noise: Noise) -> float:
    """Return the scatter of dark pixels in a chequerboard pattern, in units of their noise."""
    ny, nx = exposure.shape
    box = intersect(around(nx / 2, ny / 2, thresholds.CELL // 2), whole(exposure.shape))
    data, variance = scaled(pixels_of(exposure).read(box), noise)
    light, fine = scipy.ndimage.uniform_filter(data, 5), np.where(variance > 0, data, np.nan)
    for axis in (0, 1):
        fine = scipy.ndimage.correlate1d(fine, _FINEST, axis, mode="constant", cval=np.nan)
        variance = scipy.ndimage.correlate1d(variance, _FINEST**2, axis)
    if not (known := np.isfinite(fine)).any():
        return np.inf
    dark = known & (light <= np.quantile(light[known], thresholds.DARKEST_SHARE))
    return float(robust_scatter(fine[dark] / np.sqrt(variance[dark])))


def expected_variance(
    data: Image, stated: Image, good: NDArray[np.bool_], reference: Image
) -> tuple[Image, float]:
    """Return the variance that pixels would have if nothing had changed, and one electron's value.

    A stated variance follows the pixel's own noise. As a weight it would favour the low pixels, and
    so bias every flux. The `reference` has no sky. Everything is in units of the noise.
    """
    known = np.where(good, data, np.float32(np.nan))
    electron = np.float32(electron_of(known, stated))
    dark = stated - electron * known
    light = scipy.ndimage.uniform_filter(reference, 3)
    np.copyto(light, reference, where=reference > thresholds.NOISY_LIGHT)
    light += smooth_background(known - reference)
    light *= electron
    usual = smooth_background(dark) + light
    own = dark + light
    np.copyto(usual, own, where=own > thresholds.NOISY_PIXEL * usual)
    return np.maximum(usual, np.float32(0.1), out=usual), float(electron)
