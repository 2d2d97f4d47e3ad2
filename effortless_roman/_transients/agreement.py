"""How well a difference's bright sources cancel: the flux scale, and the error of the PSF."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
import scipy.special

from .._model import Floats
from .._stages.outliers import HALF
from .._stages.stars import Image, Peaks, above_sky, cutouts, find_peaks, robust_scatter
from . import thresholds

#: The errors of the PSF that are tried
_ERRORS = np.geomspace(thresholds.LEAST_PSF_ERROR, 1, 60)


def contrast_of(reference: Image) -> Image:
    """Return how far each pixel stands out from those around it."""
    return reference - scipy.ndimage.uniform_filter(reference, thresholds.CONTRAST_SIDE)


def error_shape(contrast: Image) -> Image:
    """Return the variance of each pixel, were the PSF's error 1. It is 0 for mere noise."""
    squares = np.square(contrast)
    np.maximum(squares[1:], squares[:-1].copy(), out=squares[1:])
    np.maximum(squares[:-1], squares[1:].copy(), out=squares[:-1])
    np.maximum(squares[:, 1:], squares[:, :-1].copy(), out=squares[:, 1:])
    np.maximum(squares[:, :-1], squares[:, 1:].copy(), out=squares[:, :-1])
    squares -= np.float32(thresholds.NOISY_LIGHT**2)
    return np.maximum(squares, 0, out=squares)


def bright_peaks(contrast: Image) -> Peaks:
    """Return the brightest sources whose pixels are not NaN, or none if they are too few to ask."""
    peaks = find_peaks(contrast, thresholds.LEAST_CONTRAST, HALF + 1, fixed_noise=1.0)
    whole = np.flatnonzero(np.isfinite(cutouts(contrast, peaks, 1)).all(axis=(1, 2)))
    return peaks.take(whole[: thresholds.MOST_SOURCES * (len(whole) >= thresholds.LEAST_SOURCES)])


def flux_scale(difference: Image, reference: Image, peaks: Peaks) -> float:
    """Return the sources' flux in an exposure over that in the references, or 1 if it could be."""
    if not len(peaks.x):
        return 1.0
    change, light = (above_sky(cutouts(each, peaks, HALF + 1)) for each in (difference, reference))
    light[np.isnan(change)] = 0
    ratios = np.nansum(change, axis=(1, 2)) / np.maximum(light.sum(axis=(1, 2)), peaks.height)
    middle = float(np.median(ratios))
    error = np.sqrt(np.pi / 2 / len(ratios)) * robust_scatter(ratios - middle)
    return 1 + middle if abs(middle) > thresholds.SURE * error else 1.0


def psf_error(difference: Image, variance: Image, shape: Image, peaks: Peaks) -> float:
    """Return the least share of their contrast by which most sources' residuals are explained."""
    if not len(peaks.x):
        return thresholds.USUAL_PSF_ERROR
    squares, noise, part = (cutouts(each, peaks, 1) for each in (difference**2, variance, shape))
    excess: Floats = np.mean(squares / (noise + _ERRORS[:, None, None, None] ** 2 * part), (2, 3))
    # Nine pixels of pure noise stay below this mean square as often as is asked.
    allowed = scipy.special.chdtri(9, 1 - thresholds.COVERED) / 9
    covered = np.mean(excess < allowed, axis=1)
    slack = np.sqrt(thresholds.COVERED * (1 - thresholds.COVERED) / len(peaks.x))
    return float(np.r_[_ERRORS[covered > thresholds.COVERED - slack], 1][0])
