"""An exposure's noise, and its pixels in units of that."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._core.kernels import jit
from ..._model import Box, Exposure, Floats, InputError, Pixels, bright_sources, pixels_of, whole
from . import thresholds
from .thresholds import LEAST_VARIANCE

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
    pixels.variances.clear()
    image = data.copy()
    np.copyto(image, np.nan, where=np.equal(variance, 0, out=pixels.mask))
    return WholeImage(image, data, variance, pixels.saturated, noise, unit.sigma)


def read_scaled(exposure: Exposure, box: Box, noise: Noise) -> ScaledPixels:
    """Return a rectangle of an exposure."""
    return scaled(pixels_of(exposure).read(box), noise)


def scaled(pixels: Pixels, noise: Noise) -> ScaledPixels:
    """Return some pixels in units of the noise. Their own arrays are used up for that."""
    data, parts = pixels.data, _stated(pixels) or [np.zeros_like(pixels.data)]
    data, variance, *others = (np.ascontiguousarray(each) for each in (data, *parts))
    for part in others:
        _add_part(variance.ravel(), part.ravel())
    numbers = np.float32(noise.sigma), np.float32(noise.unstated / noise.sigma**2)
    _scale(data.ravel(), variance.ravel(), pixels.mask.ravel(), *numbers)
    return ScaledPixels(data, variance)


@jit
def _add_part(total: Image, part: Image) -> None:
    """Add a part of the variance. The sum is NaN if either cannot be a variance."""
    for n in range(len(total)):
        is_valid = (total[n] >= 0) & (part[n] >= 0)
        total[n] = total[n] + part[n] if is_valid else np.float32(np.nan)


@jit
def _scale(data: Image, variance: Image, mask: NDArray, sigma: Any, unstated: Any) -> None:
    zero, endless, gain = np.float32(0), np.float32(np.inf), 1 / np.float64(sigma)
    for n in range(len(data)):
        is_bad = mask[n] | ~(
            (abs(data[n]) < endless) & (variance[n] >= 0) & (variance[n] < endless)
        )
        value = min(max(data[n] * gain, -1e15), 1e15)
        spread = min(max(variance[n] * gain * gain + unstated, LEAST_VARIANCE), 1e30)
        data[n] = zero if is_bad else np.float32(value)
        variance[n] = zero if is_bad else np.float32(spread)


def _stated(pixels: Pixels) -> list[Image]:
    """Return the parts of the variance that are no placeholders."""
    parts = pixels.variances.values()
    return [part for part in parts if not (np.isnan(part[:1, :1]).all() and np.isnan(part).all())]


def _good_and_variance(pixels: Pixels) -> tuple[NDArray[np.bool_], Image]:
    good = np.isfinite(pixels.data) & ~pixels.mask
    variance = np.zeros_like(pixels.data)
    with np.errstate(over="ignore", invalid="ignore"):
        for part in _stated(pixels):
            good &= (part >= 0) & (part < np.inf)
            variance += part
    return good, variance
