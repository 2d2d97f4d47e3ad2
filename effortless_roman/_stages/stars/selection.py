"""Choosing the stars of one exposure that are fit to calibrate it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._model import Exposure, Floats
from . import thresholds
from .fitting import StarFit
from .noise import electron_of
from .peaks import Peaks, above_sky, cutouts, find_peaks, is_sharp
from .response import ResponseCache
from .search import StarSearch


class IsolatedStars(NamedTuple):
    """An exposure's stars, the brightest first. Values are in units of the sky's noise."""

    #: A `StarFit` of arrays
    fits: Any
    peaks: Peaks
    #: The square of pixels around each peak, less its sky and NaN where bad, and its variance
    squares: Floats
    variances: Floats
    #: The PSF's variance along one axis, in square pixels
    psf_variance: float
    #: The value of one electron, or 0 if the variance does not show it, and the level of the sky
    electron: float
    sky: float
    #: The noise of the sky in the exposure's unit
    sigma: float


def isolated_stars(exposure: Exposure, responses: ResponseCache, places: Floats) -> IsolatedStars:
    """Return those of the stars at some (x, y) that are bright, whole, alone and unsaturated."""
    search = StarSearch(exposure, responses, wings=False)
    variance = search.central.variance
    half = min(max(8, math.ceil(6 * math.sqrt(variance))), 20)
    peaks = find_peaks(search.image, thresholds.LEAST_HEIGHT, half)
    apart = KDTree(places).query(np.c_[peaks.x, peaks.y], p=np.inf)[0]
    peaks = search.starlike(peaks.take(apart < 1.5))
    peaks = peaks.take(_is_unsaturated(search, peaks))
    peaks = peaks.take(_is_alone(_squares(search, peaks, half), peaks, variance))
    search.fit_peaks(peaks.take(slice(thresholds.MOST_FITTED)))
    search.refine_blurs()

    fits = search.columns()
    distance, nearest = KDTree(np.c_[peaks.x, peaks.y]).query(np.c_[fits.x, fits.y], p=np.inf)
    squares = _squares(search, peaks := peaks.take(nearest), half)
    chosen = (distance < 1.5) & _is_whole(squares, peaks, fits)
    chosen &= could_be_stars(np.c_[fits.blur, fits.blur1, fits.blur2], variance)
    peaks = peaks.take(chosen)
    variances = cutouts(search.variance, peaks, half)
    sky = float(np.median(fits.sky)) if len(fits.sky) else 0.0
    scales = electron_of(search.image, search.variance), sky, search.noise.sigma
    return IsolatedStars(_take(fits, chosen), peaks, squares[chosen], variances, variance, *scales)


def _squares(search: StarSearch, peaks: Peaks, half: int) -> Floats:
    """Return the cutouts less their sky, in which a hit beside the star counts as a bad pixel."""
    squares = above_sky(cutouts(search.image, peaks, half))
    outer = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) > thresholds.NEAREST_NEIGHBOUR
    squares[is_sharp(squares) & outer] = np.nan
    return squares


def _take(fits: Any, which: Any) -> Any:
    return StarFit(*(column[which] for column in fits))


def _is_unsaturated(search: StarSearch, peaks: Peaks) -> NDArray[np.bool_]:
    """Return which peaks are not flagged as saturated, nor cut off at one level with others."""
    values = search.image[peaks.y, peaks.x]
    clipped = values >= (1 - thresholds.CLIPPED) * values.max(initial=0)
    saturated = clipped & (clipped.sum() >= thresholds.LEAST_CLIPPED)
    if search.saturated is not None:
        saturated |= cutouts(search.saturated, peaks, 2).any(axis=(1, 2))
    return ~saturated


def _is_alone(squares: Floats, peaks: Peaks, variance: float) -> Any:
    """Return which peaks show no neighbour in their outer pixels. A fit finds subtler ones."""
    half = squares.shape[1] // 2
    nearest = max(thresholds.NEAREST_NEIGHBOUR, thresholds.NEIGHBOUR_DISTANCE * math.sqrt(variance))
    outer = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) > nearest + 0.5
    limit = thresholds.NEIGHBOUR_SHARE * peaks.height + thresholds.NEIGHBOUR_NOISE * peaks.noise
    return ~(squares[:, outer] > limit[:, None]).any(axis=1)


def _is_whole(squares: Floats, peaks: Peaks, fits: Any) -> NDArray[np.bool_]:
    """Return which stars have few bad pixels, and none at the centre, as saturation would give."""
    y, x = np.indices(squares.shape[1:])[..., None] - squares.shape[1] // 2
    distance = np.hypot(x + peaks.x - fits.x, y + peaks.y - fits.y).transpose(2, 0, 1)
    bad = np.isnan(squares)
    few = [(bad & (distance < r)).sum(axis=(1, 2)) <= n for r, n in thresholds.MOST_BAD_WITHIN]
    return np.all(few, axis=0) & (bad.mean(axis=(1, 2)) < thresholds.MOST_BAD)


def could_be_stars(blurs: Floats, variance: float) -> NDArray[np.bool_]:
    """Return which sources could be stars, by the three parts (n, 3) of their further variance.

    That and the PSF's own `variance` are in square pixels.
    """
    most, (blur, *parts) = max(thresholds.FLIGHT_BLUR, thresholds.MOST_BLUR * variance), blurs.T
    round_enough = np.hypot(*parts) < thresholds.MOST_ELLIPTICITY * (variance + blur)
    return (blur > thresholds.LEAST_BLUR * variance) & (blur < most) & round_enough
