"""Measuring a source at a given place in differences, and refining that place."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._model import ARCSEC_PER_RADIAN, DifferenceFlag, Floats, around, sky_of
from .._stages.outliers import HALF
from .._stages.sources import east_and_north
from .._stages.stars import above_sky, cutouts
from . import thresholds
from .difference import OF_PLACE, DifferenceImage
from .motion import nearest_pixels
from .points import (
    PointFits,
    fit_fluxes,
    fit_points,
    good_share,
    is_hit,
    place_equations,
    tolerant,
    total,
    with_photons,
)

#: The half side in pixels of the window that is fitted
_HALF = HALF + 1


class ForcedFit(NamedTuple):
    """A target in one difference, in its unit."""

    #: The (x, y) in the exposure
    place: Floats
    flux: float
    #: The flux's error, and the part of it that comes from the references
    error: float
    reference_error: float
    #: The flux of the references' point source there
    reference_flux: float
    #: The noise-equivalent area in pixels, and the chi-square for each pixel
    area: float
    chi2: float
    flag: int
    #: The matrix and the side that give a step in arcseconds, east and north, to a better place
    normal: Floats
    pull: Floats


def measure_target(difference: DifferenceImage, vector: Floats) -> ForcedFit:
    """Fit a source at a unit vector, without any pixels that a hit has spoilt."""
    sky, electron = sky_of(difference.exposure), difference.electron
    x, y = (place := sky.locate(vector, thresholds.TARGET_SIDE)) - difference.corner
    window, response = around(x, y, _HALF), difference.response(x, y)
    data, given = (each[None].astype(float) for each in difference.weighted(window))
    places, weights = np.array([[x - window[1].start, y - window[0].start]]), given.copy()
    fits = fit_fluxes(data, weights, response, electron, places)
    for _ in range(thresholds.MOST_REJECTED):
        trial = weights.copy()
        worst, leverage = _worst_pixel(data, with_photons(weights, fits.models, electron), fits)
        trial.flat[worst] = 0
        rest = fit_fluxes(data, trial, response, electron, places)
        trust = tolerant(with_photons(weights, rest.models, electron), rest.models) * (1 - leverage)
        if ((data - rest.models) ** 2 * trust).flat[worst] < thresholds.REJECTED**2:
            break
        weights, fits = trial, rest

    own, middle = with_photons(weights, fits.models, electron), nearest_pixels(x, y)
    before, after = (good_share(each, fits.shapes)[0] for each in (given, weights))
    flag = int(cutouts(difference.dq, middle, 0).item()) & OF_PLACE
    flag |= DifferenceFlag.BAD_PIXEL * bool(before < thresholds.LEAST_GOOD)
    flag |= DifferenceFlag.HIT * bool(before - after > thresholds.REJECTED_SHARE)
    shared = (own * fits.shapes) ** 2 * cutouts(difference.reference_variance, middle, _HALF)
    light = above_sky(cutouts(difference.reference, middle, _HALF))
    (normal,), (pull,) = place_equations(data, weights, response, electron, fits)
    to_pixels = np.linalg.inv(east_and_north(vector) @ sky.tangents(*place))
    return ForcedFit(
        place,
        fits.flux[0] if after else np.nan,
        fits.error[0],
        np.sqrt(total(shared)[0]) * fits.error[0] ** 2,
        total(light * fits.shapes)[0] / total(fits.shapes**2)[0],
        1 / total(fits.shapes**2)[0],
        total((data - fits.models) ** 2 * own)[0] / max(np.count_nonzero(own) - 1, 1),
        int(flag),
        to_pixels.T @ normal @ to_pixels,
        to_pixels.T @ pull,
    )


def _worst_pixel(data: Floats, weights: Floats, fits: PointFits) -> tuple[int, float]:
    """Return the pixel without which a fit would gain most, and its share of the fit's weight."""
    leverage = np.minimum(weights * fits.shapes**2 * fits.error**2, 0.99)
    worst = int(np.argmax((data - fits.models) ** 2 * weights / (1 - leverage)))
    return worst, leverage.flat[worst]


def refine_place(differences: Sequence[DifferenceImage], vector: Floats) -> tuple[Floats, float]:
    """Return the place that fits a target best in all differences, and its error in arcseconds.

    If the target is too faint for that, the place stays as it is and the error is NaN.
    """
    scale, place = sky_of(differences[0].exposure).pixel_scale, _first_guess(differences, vector)
    for _ in range(thresholds.MOST_REPEATS):
        fits = [measure_target(each, place) for each in differences]
        # A flux that is mere noise would pull the place towards itself.
        if not (seen := [each for each in fits if abs(each.flux) > 2 * each.error]):
            return vector, np.nan
        covariance = np.linalg.inv(sum(each.normal for each in seen) + np.eye(2) / scale**2)
        step, error = covariance @ sum(e.pull for e in seen), np.sqrt(covariance.trace() / 2)
        place = place + step.clip(-scale / 3, scale / 3) @ east_and_north(place) / ARCSEC_PER_RADIAN
        place /= np.linalg.norm(place)
        if np.linalg.norm(step) < thresholds.SETTLED * error:
            break
    signal = np.nansum([(each.flux / each.error) ** 2 - 1 for each in fits])
    moved = np.linalg.norm(place - vector) * ARCSEC_PER_RADIAN / scale
    is_sure = signal > thresholds.LEAST_REFINED**2 * np.sqrt(len(fits))
    return (
        (place, float(error))
        if is_sure and moved < thresholds.FARTHEST_REFINED
        else (vector, np.nan)
    )


def _first_guess(differences: Sequence[DifferenceImage], vector: Floats) -> Floats:
    """Return the median place of a target where one exposure alone shows it, or else its own."""
    found = []
    for each in differences:
        sky = sky_of(each.exposure)
        x, y = sky.locate(vector, thresholds.TARGET_SIDE) - each.corner
        window = around(x, y, HALF)
        data, weights = (plane[None] for plane in each.weighted(window))
        fits = fit_points(data, weights, each.response(x, y), each.electron)
        if fits.significance[0] > thresholds.LEAST_REFINED and not is_hit(
            data, weights, fits.models
        ):
            found.append(
                sky.vectors(*fits.places[0] + each.corner + (window[1].start, window[0].start))
            )
    middle = np.median(found, axis=0) if found else vector
    return middle / np.linalg.norm(middle)
