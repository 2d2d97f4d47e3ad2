"""Finding the stars of an output, and measuring how each differs from the target."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._model import (
    ARCSEC_PER_RADIAN,
    FWHM_PER_SIGMA,
    Floats,
    OutputFlag,
    Reconstruction,
    sky_of,
    target_fwhm,
)
from ..star_selection import selected_stars
from ..stars import (
    LEAST_ON_LOCUS,
    Gaussians,
    Peaks,
    above_sky,
    cutouts,
    find_locus,
    fit_gaussians,
    size_and_shape,
)
from . import thresholds


def compact_sources(
    result: Reconstruction, peaks: Peaks, variance: float
) -> tuple[Peaks, Floats, Floats]:
    """Return the peaks that could be stars, how they differ from the target, and their noise."""
    half = math.ceil(thresholds.REACH * math.sqrt(variance))
    peaks = peaks.take(_roughly_compact(result, peaks, variance))
    flags = cutouts(result.dq, peaks, half // 3) & ~np.uint32(OutputFlag.FILLED)
    peaks = peaks.take(~flags.any(axis=(1, 2))).take(slice(thresholds.MOST_FITTED))
    if len(peaks.x) < LEAST_ON_LOCUS:
        return peaks, np.empty((0, 3)), np.empty((0, 3))
    squares = cutouts(result.data, peaks, half)
    fits, expected = _measure(squares, variance), _target_shape(result, variance, half)
    sky = sky_of(result.grid)
    jacobians = sky.axes.T @ sky.tangents(peaks.x, peaks.y)
    shapes = size_and_shape(jacobians @ fits.covariance @ jacobians.swapaxes(1, 2))
    shapes[:, 0] /= expected[0]
    noise = peaks.noise / peaks.height
    plausible = (shapes[:, 0] > thresholds.SIZES[0]) & (shapes[:, 0] < thresholds.SIZES[1])
    plausible &= (
        fits.misfit < thresholds.MOST_MISFIT + thresholds.MISFIT_NOISE * noise
    ) & np.isfinite(squares).all(axis=(1, 2))
    # A neighbour changes a star's shape by about as much as it adds to the misfit.
    misfit = fits.misfit[plausible] ** 2 - (thresholds.MISFIT_NOISE / 2 * noise[plausible]) ** 2
    blend = np.maximum(misfit - max(np.percentile(misfit, 25) if misfit.size else 0, 0), 0)
    error = np.hypot(thresholds.NOISE_GAIN * noise[plausible], thresholds.BLEND_GAIN * blend**0.5)
    errors = np.outer(error, np.ones(3))
    return peaks.take(plausible), shapes[plausible] - [1, *expected[1:]], errors


def _roughly_compact(result: Reconstruction, peaks: Peaks, variance: float) -> Any:
    """Return which peaks fall off about as fast as the target does, judging by four pixels."""
    step = round(1.5 * math.sqrt(variance))
    x, y, image = peaks.x, peaks.y, result.data
    around = [image[y, x - step], image[y, x + step], image[y - step, x], image[y + step, x]]
    share = 1 - (image[y, x] - np.mean(around, axis=0, dtype=float)) / peaks.height
    least, most = (math.exp(-(step**2) / (2 * variance * s)) for s in thresholds.ROUGH_SIZES)
    return (share > least) & (share < most)


def _measure(squares: Floats, variance: float) -> Gaussians:
    """Fit cutouts. Finely sampled ones lose nothing if only every few pixels are taken."""
    step = max(1, int(math.sqrt(variance) / 1.5))
    start = squares.shape[1] // 2 % step
    fits = fit_gaussians(above_sky(squares[:, start::step, start::step]), variance / step**2)
    return fits._replace(covariance=fits.covariance * step**2)


def _target_shape(result: Reconstruction, variance: float, half: int) -> Floats:
    """Return the target's T in square arcseconds and its ellipticities, as stars are measured."""
    scale, target = result.grid.pixel_scale, result.target
    if target is None:
        return np.array([2 * variance * scale**2, 0, 0])
    square = sampled_target(result, np.arange(-half, half + 1) * scale)
    return size_and_shape(_measure(square[None], variance).covariance[0] * scale**2)


def sampled_target(result: Reconstruction, offsets: Floats) -> Floats:
    """Return the target's light per square arcsecond, at some arcseconds along each axis."""
    if (target := result.target) is None:
        variance = (target_fwhm(result) / FWHM_PER_SIGMA) ** 2
        return np.exp(-(offsets**2 + offsets[:, None] ** 2) / (2 * variance)) / (
            2 * np.pi * variance
        )
    steps = offsets / target.pixel_scale
    places = np.meshgrid(*(steps + (n - 1) / 2 for n in target.data.shape), indexing="ij")
    light = target.data.sum() * target.pixel_scale**2
    return scipy.ndimage.map_coordinates(target.data, places, order=5) / light


def on_locus(shapes: Floats, errors: Floats, leakage: float) -> NDArray[np.bool_] | None:
    """Return the stars, with all the scatter that the aliasing of some leakage can give them."""
    members = find_locus(shapes, errors, thresholds.SCATTER)
    if members is not None:
        is_wide = np.median(shapes[members, 0]) > thresholds.SURE_SIZE - 1
        members = None if is_wide and members.sum() < thresholds.LEAST_IF_WIDE else members
    elif leakage > thresholds.ALIASED:
        members = find_locus(shapes, errors, thresholds.SCATTER, is_aliased=True)
        # Aliasing scatters stars about the target. So wide a clump far from it could be galaxies.
        if members is not None and np.median(shapes[members, 0]) > 3 * thresholds.SCATTER[0]:
            members = None
    if members is None:
        return None
    for _ in range(4):  # A part of a locus would have a mean of its own, and too small an error.
        reach = thresholds.JOIN * min(shapes[members, 1:].std(axis=0).max(), math.sqrt(leakage))
        members = members | (abs(shapes - shapes[members].mean(axis=0)) < reach).all(axis=1)
    return members


def were_selected(result: Reconstruction, peaks: Peaks) -> NDArray[np.bool_]:
    """Return which peaks self-calibration took for stars."""
    known = [
        sky_of(exposure).vectors(*places.T)
        for exposure in result.exposures
        if not isinstance(places := selected_stars(exposure), str)
    ]
    reach = target_fwhm(result) / ARCSEC_PER_RADIAN
    tree = KDTree(np.concatenate([np.empty((0, 3)), *known]))
    return tree.query(sky_of(result.grid).vectors(peaks.x, peaks.y))[0] < reach
