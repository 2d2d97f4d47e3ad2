"""The correlation of the noise between output pixels."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from .._values.settings import Settings
from .._values.sky import Floats
from .._values.target import Target
from .canvas import contributes
from .task import Footprint

#: The noise correlation is given out to this many input pixels.
CORRELATION_REACH = 12
_CORRELATION_SAMPLE = 512


def correlation_lags(input_scale: float, pixel_scale: float) -> Floats:
    """Return the offsets in arcseconds at which the correlation is given."""
    reach = min(math.ceil(CORRELATION_REACH * input_scale / pixel_scale), 128)
    return np.arange(-reach, reach + 1) * pixel_scale


def lagged_mean(image: NDArray, covered: NDArray[np.bool_], reach: int) -> Floats:
    """Return the mean product of covered pixels at each offset out to `reach`."""
    shape = [scipy.fft.next_fast_len(size + reach, real=True) for size in image.shape]
    lags = np.ix_(*(np.arange(-reach, reach + 1) % size for size in shape))
    products, pairs = (
        scipy.fft.irfft2(abs(scipy.fft.rfft2(part.astype(float), shape)) ** 2, shape)[lags]
        for part in (image * covered, covered)
    )
    return products / np.maximum(pairs, 1)


def noise_correlation(
    footprints: Sequence[Footprint],
    context: NDArray[np.uint32],
    weight: NDArray[np.float32],
    pixel_scale: float,
    target: Target,
    settings: Settings,
) -> NDArray[np.float32]:
    """Return the mean covariance of a mean's pixels against their offset, over their variance.

    Each exposure brings the autocorrelation of its weights, times how often two pixels at that
    offset both have it. The latter is counted on a well covered part of the output.
    """
    coarsest = max(footprint.exposure._sky.pixel_scale for footprint in footprints)
    lags = correlation_lags(coarsest, pixel_scale)
    reach = len(lags) // 2
    side = _CORRELATION_SAMPLE
    corners = [(j, i) for j in range(0, len(weight), side) for i in range(0, weight.shape[1], side)]
    j, i = max(
        corners, key=lambda c: np.count_nonzero(weight[c[0] : c[0] + side, c[1] : c[1] + side])
    )
    sums, context = weight[j : j + side, i : i + side], context[:, j : j + side, i : i + side]
    covariance = np.zeros((len(lags), len(lags)))
    for footprint in footprints:
        used = contributes(context, footprint.number)
        if not used.any():
            continue
        shares = np.divide(footprint.weight, sums, out=np.zeros_like(sums), where=used)
        k = np.arange(-64, 65) / 64
        power = abs(footprint.weights(target, settings).transfer(k, k)) ** 2
        fine = scipy.fft.irfft2(_centered_spectrum(power, 512), (512, 512))  # 8 samples a pixel
        offsets = np.linalg.solve(
            footprint.jacobian, np.stack(np.meshgrid(lags, lags)).reshape(2, -1)
        )
        own = scipy.ndimage.map_coordinates(fine, 8 * offsets[::-1], order=3, mode="grid-wrap")
        covariance += (
            footprint.variance
            * own.reshape(covariance.shape)
            * lagged_mean(shares, sums > 0, reach)
        )
    return (covariance / covariance[reach, reach]).astype(np.float32)


def _centered_spectrum(power: Floats, size: int) -> Floats:
    """Place a spectrum with zero frequency at its centre into the half plane of a larger FFT."""
    half = len(power) // 2
    result = np.zeros((size, size // 2 + 1))
    result[np.arange(-half, half + 1), : half + 1] = power[:, half:]
    return result
