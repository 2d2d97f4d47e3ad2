"""Finding the peaks of an exposure's smoothed image, whatever made them but a hit."""

from __future__ import annotations

import math

import numpy as np

from ..._model import Floats
from ..stars import (
    Image,
    Peaks,
    WholeImage,
    above_sky,
    cutouts,
    find_peaks,
    gaussian_smooth,
    is_sharp,
    medians,
)
from . import thresholds

#: The most peaks that are looked at, since hits may outnumber sources
_MOST_PEAKS = 30_000


def smoothed_image(image: Image, sigma: float) -> Image:
    """Return a smoothed image. Scattered bad pixels are bridged, and holes spread as NaN."""
    y, x = np.divmod(np.flatnonzero(np.isnan(image)), image.shape[1])
    bridged = image.copy()
    if len(x) < image.size / 2:
        neighbours = cutouts(image, Peaks(x, y, x, x), 1).reshape(-1, 9)  # type: ignore[arg-type]
        bridged[y, x] = medians(neighbours)
    return gaussian_smooth(bridged, sigma, truncate=2.5)


def sharpest_peaks(pixels: WholeImage, smoothed: Image, sigma: float, half: int) -> Peaks:
    """Return the peaks whose cutouts of some half side can be measured, in order of curvature.

    Their height would favour the noise on a nebula.
    """
    noise = 1 / (2 * math.sqrt(math.pi) * sigma)
    peaks = find_peaks(smoothed, thresholds.LEAST_SIGNIFICANCE / 2, half, fixed_noise=noise)
    steps = math.ceil(1.5 * sigma) * np.array([(0, 1), (0, -1), (1, 0), (-1, 0)])
    around = [smoothed[peaks.y + j, peaks.x + i] for j, i in steps]
    curvature = smoothed[peaks.y, peaks.x] - np.mean(around, axis=0)
    curved = np.count_nonzero(curvature > thresholds.LEAST_SIGNIFICANCE / 2 * noise)
    peaks = peaks.take(np.argsort(-curvature, kind="stable")[: min(curved, _MOST_PEAKS)])
    spoilt = is_sharp(above_sky(cutouts(pixels.image, peaks, 3)))[:, 2:5, 2:5].any(axis=(1, 2))
    if pixels.saturated is not None:
        spoilt |= cutouts(pixels.saturated, peaks, 2).any(axis=(1, 2))
    peaks = peaks.take(~spoilt).take(slice(2 * thresholds.MOST_SOURCES))
    bad = np.isnan(cutouts(pixels.image, peaks, half)).mean(axis=(1, 2))
    return peaks.take(bad < thresholds.MOST_BAD)


def usable_shares(smoothed: Image) -> tuple[Floats, Floats, Floats]:
    """Return the x and y of squares over an image, and the share of each that can show a peak."""
    count = thresholds.COVER_SQUARES
    y, x = np.meshgrid(
        *((np.arange(4 * count) + 0.5) * n / (4 * count) for n in smoothed.shape), indexing="ij"
    )
    known = np.isfinite(smoothed[y.astype(int), x.astype(int)])
    x, y, known = (
        each.reshape(count, 4, count, 4).mean(axis=(1, 3)).ravel() for each in (x, y, known)
    )
    return x, y, known


def hidden_peaks(pixels: WholeImage) -> Peaks:
    """Return the bright peaks that are saturated, or lie beside what could be a saturated core."""
    peaks = find_peaks(pixels.image, thresholds.HIDDEN_PEAK, fixed_noise=1.0).take(
        slice(_MOST_PEAKS)
    )
    hidden = np.isnan(cutouts(pixels.image, peaks, 1))
    if pixels.saturated is not None:
        hidden |= cutouts(pixels.saturated, peaks, 1)
    return peaks.take(hidden.any(axis=(1, 2))).take(slice(thresholds.MOST_SOURCES))
