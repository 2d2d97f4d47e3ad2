"""The correlation of the noise between output pixels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Floats, NoCoverageError, box_shape, contributes, sky_of, split, whole
from ..canvas import Canvas
from ..plan import Plan
from ..prepare import WINDOW_REACH, buried, fade_around, fillable
from .added import Added

#: The side of the sample of the output, and half that of the sample of each mask
_CORRELATION_SAMPLE, _MASK_SAMPLE = 512, 128


def _lagged_sums(image: NDArray, reach: int) -> Floats:
    """Return the sum of the products of two pixels at each offset out to `reach`."""
    shape = [scipy.fft.next_fast_len(size + reach, real=True) for size in image.shape]
    lags = np.ix_(*(np.arange(-reach, reach + 1) % size for size in shape))
    spectrum = scipy.fft.rfft2(image.astype(float), shape)
    return scipy.fft.irfft2(spectrum.real**2 + spectrum.imag**2, shape)[lags]


def noise_correlation(
    plan: Plan, canvas: Canvas, all_added: Sequence[Added]
) -> NDArray[np.float32]:
    """Return the mean covariance of a mean's pixels against their offset, over their variance.

    Each exposure brings the autocorrelation of its weights, times how often two pixels at that
    offset both have it. The latter is counted on a well covered part of the output.
    """
    if not all_added:
        raise NoCoverageError(
            f"{plan.exposures[0].name}: gives the output no pixel, so it has no noise correlation"
        )
    context, weight = canvas.context, canvas.weight
    coarsest = max(sky_of(added.exposure).pixel_scale for added in all_added)
    lags = plan.correlation_lags(coarsest)
    reach = len(lags) // 2
    squares = split(whole(weight.shape), (_CORRELATION_SAMPLE, _CORRELATION_SAMPLE))
    context = context[:, *max(squares, key=lambda box: np.count_nonzero(weight[box]))]
    # The canvas's own weight fades to nothing around a large hole. Shares of it would be huge
    # there, and a few such pixels would outweigh all the others.
    sums = np.zeros(context.shape[1:])
    for added in all_added:
        sums += added.weight * contributes(context, added.number)
    covariance = np.zeros((len(lags), len(lags)))
    for added in all_added:
        used = contributes(context, added.number)
        if not used.any():
            continue
        shares = np.divide(added.weight, sums, out=np.zeros_like(sums), where=used)
        k = np.arange(-64, 65) / 64
        power = abs(added.weights(plan.target, plan.settings).transfer(k, k)) ** 2
        power *= _power_of_filled_noise(added, k)
        # The cubic spline's own response is divided out here, which SciPy would take longer over.
        spline = (2 + np.cos(2 * np.pi * k / 8)) / 3
        power /= np.outer(spline, spline)
        fine = scipy.fft.irfft2(_centered_spectrum(power, 512), (512, 512))  # 8 samples a pixel
        offsets = np.linalg.solve(added.jacobian, np.stack(np.meshgrid(lags, lags)).reshape(2, -1))
        own = scipy.ndimage.map_coordinates(
            fine, 8 * offsets[::-1], mode="grid-wrap", prefilter=False
        )
        covariance += added.variance * own.reshape(covariance.shape) * _lagged_sums(shares, reach)
    covariance /= np.maximum(_lagged_sums(sums > 0, reach), 1)
    return (covariance / covariance[reach, reach]).astype(np.float32)


def _power_of_filled_noise(added: Added, k: Floats) -> Floats | float:
    """Return the power spectrum of white noise once a sample of an exposure's mask is kriged."""
    if added.kriging is None:
        return 1.0
    middle = tuple(
        slice(max(0, n // 2 - _MASK_SAMPLE), n // 2 + _MASK_SAMPLE) for n in box_shape(added.box)
    )
    good, bad = (np.ascontiguousarray(mask[middle]) for mask in added.masks())
    places = fillable(bad)
    fade = fade_around(places[buried(good, places)], good.shape)
    used = good.copy() if fade is None else good & (fade > 127)
    used.ravel()[places] = True if fade is None else fade.ravel()[places] > 127
    if not used.any():
        return 1.0
    rows = np.flatnonzero(used)
    operator = added.kriging.operator(good, bad)
    # Only the pixels that are used count, as the first of each pair.
    covariance = (operator[rows] @ operator.T).tocoo()
    first, second = (
        np.array(divmod(n, good.shape[1])) for n in (rows[covariance.row], covariance.col)
    )
    reach = 2 * WINDOW_REACH
    lags = np.ravel_multi_index(tuple(second - first + reach), (2 * reach + 1,) * 2, "clip")
    mean = np.bincount(lags, covariance.data, (2 * reach + 1) ** 2).reshape(2 * reach + 1, -1)
    waves = np.exp(2j * np.pi * np.outer(k, np.arange(-reach, reach + 1)))
    return (waves @ mean @ waves.T).real / len(rows)


def _centered_spectrum(power: Floats, size: int) -> Floats:
    """Place a spectrum with zero frequency at its centre into the half plane of a larger FFT."""
    half = len(power) // 2
    result = np.zeros((size, size // 2 + 1))
    result[np.arange(-half, half + 1), : half + 1] = power[:, half:]
    return result
