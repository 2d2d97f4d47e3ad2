"""The variance of an exposure's pixels, in a form that neither fails nor biases a fit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._model import Box, Exposure, Pixels, WrappedPixels, pixels_of, with_pixels
from .._stages.stars import (
    Image,
    Noise,
    electron_of,
    noise_of,
    scaled,
    smooth_background,
    without_crowding,
)
from . import thresholds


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
    noise = without_crowding(exposure, noise_of(exposure))
    return with_pixels(exposure, _OneVariance(pixels_of(exposure), noise)), noise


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
