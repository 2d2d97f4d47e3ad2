"""An exposure's noise, and its pixels in units of that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Exposure, Floats, InputError, Pixels, bright_sources, pixels_of, whole
from . import thresholds

Image = NDArray[np.float32]

#: The rough number of rows in which the noise is measured
_SAMPLE_ROWS = 64
#: The median of the absolute difference of two standard normal numbers
_MEDIAN_STEP = 0.9539


class Noise(NamedTuple):
    """The noise of an exposure's sky."""

    #: The standard deviation of one pixel, which is 0 if there is neither noise nor a variance
    sigma: float
    #: The variance to add to the exposure's own, if that is missing or clearly too small
    unstated: float


class ScaledPixels(NamedTuple):
    """A rectangle of an exposure in units of its noise, whose squares fit single precision.

    A bad pixel has a value and a variance of 0.
    """

    data: Image
    variance: Image


def measure_noise(all_pixels: Pixels) -> Noise:
    """Return the noise of a whole exposure."""
    rows = slice(None, None, max(1, len(all_pixels.data) // _SAMPLE_ROWS))
    parts = {key: part[rows] for key, part in all_pixels.variances.items()}
    pixels = Pixels(all_pixels.data[rows], all_pixels.mask[rows], parts)
    good, variance = _good_and_variance(pixels)
    pairs = good[:, 2:] & good[:, :-2]
    steps = abs(pixels.data[:, 2:][pairs] - pixels.data[:, :-2][pairs])
    measured = (float(np.median(steps)) / _MEDIAN_STEP) ** 2 if steps.size else 0.0
    if not good.any():
        return Noise(1.0, 0.0)
    stated = float(np.median(variance[good]))
    unstated = measured - stated if measured > thresholds.UNDERSTATED * stated else 0.0
    return Noise((stated + unstated) ** 0.5, unstated)


def electron_of(light: Floats, variance: Floats) -> float:
    """Return the value of one electron, from how some pixels' variance grows with their light.

    Both are in units of the noise, and a bad pixel is NaN. The answer is 0 if nothing shows it.
    """
    sample = np.s_[:: max(1, len(light) // _SAMPLE_ROWS)]
    good = np.isfinite(light[sample])
    if not good.any():
        return 0.0
    sky, floor = (np.percentile(each[sample][good], 25) for each in (light, variance))
    lit = light > sky + thresholds.LEAST_HEIGHT
    ratios = (variance[lit] - floor) / (light[lit] - sky)
    return max(float(np.median(ratios)), 0.0) if lit.any() else 0.0


def require_noise(noise: Noise, exposure: Exposure) -> Noise:
    """Refuse to clean an exposure that has no noise to judge its pixels by."""
    if not noise.sigma:
        raise InputError(
            f"{exposure.name}: has neither noise nor a variance, so cleaning cannot tell what "
            "stands out in it; give it a variance"
        )
    return noise


def noise_of(exposure: Exposure) -> Noise:
    """Return the noise that was measured along with the bright sources, if that still holds."""
    if (sources := bright_sources(exposure)) and sources.noise:
        return Noise(**sources.noise)
    return require_noise(measure_noise(pixels_of(exposure).read(whole(exposure.shape))), exposure)


class WholeImage(NamedTuple):
    """A whole exposure in units of `sigma`."""

    #: The pixels with NaN for the bad ones, and those of `ScaledPixels`
    image: Image
    data: Image
    variance: Image
    saturated: NDArray[np.bool_] | None
    noise: Noise
    #: The noise, or a stand-in for that of a drawing that has none and can still be calibrated
    sigma: float


def read_whole(exposure: Exposure) -> WholeImage:
    """Read a whole exposure, and measure its noise."""
    pixels = pixels_of(exposure).read(whole(exposure.shape))
    noise = unit = measure_noise(pixels)
    if not noise.sigma:
        highest = np.max(abs(pixels.data), where=np.isfinite(pixels.data), initial=1e-20)
        unit = Noise(float(highest * np.finfo(np.float32).eps), 0.0)
    data, variance = scaled(pixels, unit)
    image = np.where(variance > 0, data, np.float32(np.nan))
    return WholeImage(image, data, variance, pixels.saturated, noise, unit.sigma)


def read_scaled(exposure: Exposure, box: Box, noise: Noise) -> ScaledPixels:
    """Return a rectangle of an exposure."""
    return scaled(pixels_of(exposure).read(box), noise)


def scaled(pixels: Pixels, noise: Noise) -> ScaledPixels:
    """Return some pixels in units of the noise. Their own data are used up for that."""
    good, variance = _good_and_variance(pixels)
    with np.errstate(over="ignore", invalid="ignore"):
        pixels.data /= np.float32(noise.sigma)
        for _ in range(2):  # The square of a tiny sigma would vanish.
            variance /= np.float32(noise.sigma)
        variance += np.float32(noise.unstated / noise.sigma**2)
    np.clip(pixels.data, -1e15, 1e15, out=pixels.data)
    np.clip(variance, thresholds.LEAST_VARIANCE, 1e30, out=variance)
    pixels.data[~good] = variance[~good] = 0
    return ScaledPixels(pixels.data, variance)


def _good_and_variance(pixels: Pixels) -> tuple[NDArray[np.bool_], Image]:
    good = np.isfinite(pixels.data) & ~pixels.mask
    variance = np.zeros_like(pixels.data)
    with np.errstate(over="ignore", invalid="ignore"):
        for part in pixels.variances.values():
            if np.isnan(part[:1, :1]).all() and np.isnan(part).all():  # a placeholder
                continue
            good &= (part >= 0) & (part < np.inf)
            variance += part
    return good, variance
