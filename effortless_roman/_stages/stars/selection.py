"""Choosing the stars of one exposure that are fit to calibrate it."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._model import Exposure, Floats, sky_of
from . import thresholds
from .fitting import StarFit
from .gaussians import fit_gaussians, size_and_shape
from .locus import find_locus
from .peaks import Peaks, above_sky, cutouts, find_peaks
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


def isolated_stars(
    exposure: Exposure, responses: ResponseCache, catalog: Floats | None
) -> IsolatedStars | str:
    """Return the stars that are whole, alone and unsaturated, or the reason why there are none.

    They are those on the stellar locus, or those at the unit vectors of a `catalog`.
    """
    search = StarSearch(exposure, responses, wings=False)
    variance = search.central.variance
    half = min(max(8, math.ceil(6 * math.sqrt(variance))), 20)
    peaks = find_peaks(search.image, thresholds.LEAST_HEIGHT, half)
    if catalog is not None:
        peaks = peaks.take(_listed(exposure, peaks, catalog))
    peaks = search.starlike(peaks.take(slice(thresholds.MOST_PEAKS)))
    peaks = peaks.take(_is_unsaturated(search, peaks)).take(slice(4 * thresholds.MOST_FITTED))
    peaks = peaks.take(_is_alone(search.image, peaks, half, variance))
    # A Gaussian is far quicker to fit than the PSF, and is enough to tell most galaxies.
    rough = fit_gaussians(above_sky(cutouts(search.image, peaks, half // 2)), variance)
    blur = size_and_shape(rough.covariance)[:, 0] / 2 - variance
    peaks = peaks.take(blur < thresholds.ROUGH_SIZE * _most_blur(variance))
    search.fit_peaks(peaks.take(slice(thresholds.MOST_FITTED)))
    search.refine_blurs()

    fits = search.columns()
    distance, nearest = KDTree(np.c_[peaks.x, peaks.y]).query(np.c_[fits.x, fits.y], p=np.inf)
    peaks, squares = (
        peaks.take(nearest),
        above_sky(cutouts(search.image, peaks.take(nearest), half)),
    )
    chosen = (distance < 1.5) & _could_be_stars(fits, variance) & _is_whole(squares, peaks, fits)
    if catalog is None:
        if chosen.sum() < thresholds.LEAST_ON_LOCUS:
            return "has too few bright and compact sources to tell stars from galaxies"
        if (members := _on_locus(_take(fits, chosen), variance)) is None:
            return "has no clear stellar locus, so its stars cannot be told from galaxies"
        chosen[chosen] = members
    elif not chosen.any():
        return "shows none of the catalogue's stars as a bright, unsaturated point"
    peaks = peaks.take(chosen)
    variances = cutouts(search.variance, peaks, half)
    return IsolatedStars(_take(fits, chosen), peaks, squares[chosen], variances, variance)


def _take(fits: Any, which: Any) -> Any:
    return StarFit(*(column[which] for column in fits))


def _listed(exposure: Exposure, peaks: Peaks, catalog: Floats) -> NDArray[np.intp]:
    """Return the highest peak near each of a catalogue's stars."""
    sky = sky_of(exposure)
    places = sky.locate(catalog[catalog @ sky.center >= (sky.outline(2) @ sky.center).min()])
    places = places[np.isfinite(places).all(axis=1)]
    radius = thresholds.MATCH_RADIUS / sky.pixel_scale + math.sqrt(0.5)  # to a pixel's corner
    groups = KDTree(np.c_[peaks.x, peaks.y]).query_ball_point(places, radius)
    return np.unique([min(group) for group in groups if group]).astype(np.intp)


def _is_unsaturated(search: StarSearch, peaks: Peaks) -> NDArray[np.bool_]:
    """Return which peaks are not flagged as saturated, nor cut off at one level with others."""
    values = search.image[peaks.y, peaks.x]
    clipped = values >= (1 - thresholds.CLIPPED) * values.max(initial=0)
    saturated = clipped & (clipped.sum() >= thresholds.LEAST_CLIPPED)
    if search.saturated is not None:
        saturated |= cutouts(search.saturated, peaks, 2).any(axis=(1, 2))
    return ~saturated


def _is_alone(image: Floats, peaks: Peaks, half: int, variance: float) -> Any:
    """Return which peaks show no neighbour in their outer pixels. A fit finds subtler ones."""
    nearest = max(thresholds.NEAREST_NEIGHBOUR, thresholds.NEIGHBOUR_DISTANCE * math.sqrt(variance))
    outer = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1]) > nearest + 0.5
    limit = thresholds.NEIGHBOUR_SHARE * peaks.height + thresholds.NEIGHBOUR_NOISE * peaks.noise
    return ~(above_sky(cutouts(image, peaks, half))[:, outer] > limit[:, None]).any(axis=1)


def _is_whole(squares: Floats, peaks: Peaks, fits: Any) -> NDArray[np.bool_]:
    """Return which stars have few bad pixels, and none at the centre, as saturation would give."""
    y, x = np.indices(squares.shape[1:])[..., None] - squares.shape[1] // 2
    distance = np.hypot(x + peaks.x - fits.x, y + peaks.y - fits.y).transpose(2, 0, 1)
    bad = np.isnan(squares)
    few = [(bad & (distance < r)).sum(axis=(1, 2)) <= n for r, n in thresholds.MOST_BAD_WITHIN]
    return np.all(few, axis=0) & (bad.mean(axis=(1, 2)) < thresholds.MOST_BAD)


def _most_blur(variance: float) -> float:
    return max(thresholds.FLIGHT_BLUR, thresholds.MOST_BLUR * variance)


def _could_be_stars(fits: Any, variance: float) -> NDArray[np.bool_]:
    most = _most_blur(variance)
    elongation = np.hypot(fits.blur1, fits.blur2)
    round_enough = elongation < thresholds.MOST_ELLIPTICITY * (variance + fits.blur)
    return (fits.blur > thresholds.LEAST_BLUR * variance) & (fits.blur < most) & round_enough


def _on_locus(fits: Any, psf_variance: float) -> NDArray[np.bool_] | None:
    variance = psf_variance + max(0.0, float(np.median(fits.blur)))
    shapes, errors = np.c_[fits.blur, fits.blur1, fits.blur2], fits.blur_error[:, None]
    return find_locus(
        shapes / variance, errors.repeat(3, 1) / variance, np.array(thresholds.SCATTER)
    )
