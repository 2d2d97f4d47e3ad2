"""Finding the stars of one exposure that are fit to calibrate it."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Exposure, Floats
from .candidates import blur_limits, compact_sources
from .locus import LEAST_MEMBERS, find_locus
from .sample import Sample, advance, error_of_model, linearize, undisturbed
from .star_model import StarModel

#: How much stars may differ in T and in ellipticity over an exposure, as standard deviations
_SCATTER = np.array([0.035, 0.02, 0.02])


class Found(NamedTuple):
    """An exposure's stars, the brightest first, each fitted with a Gaussian blur of its own."""

    model: StarModel
    stars: Sample
    #: The error of each star's place along one axis, in pixels
    errors: Floats


def find_stars(exposure: Exposure, catalog: Any) -> Found | str:
    """Return the stars that are not saturated, blended or hit, or the reason why there are none.

    They are those of a catalogue in any form that `read_catalog` takes, if that is not None.
    """
    model = StarModel(exposure)
    stars = compact_sources(exposure, model, catalog)
    if len(stars):
        _fit_each(model, stars, 5)
        stars = stars.take(_could_be_stars(model, stars))
    if catalog is None:
        if len(stars) < LEAST_MEMBERS:
            return "has too few bright and compact sources to tell stars from galaxies"
        members = _on_locus(model, stars)
        if members is None:
            return "has no clear stellar locus, so its stars cannot be told from galaxies"
        stars = stars.take(members)
    elif not len(stars):
        return "shows none of the catalogue's stars as a bright, unsaturated point"
    model_error = _fit_each(model, stars, 2)
    equations = linearize(model, stars, model_error)
    covariance = np.linalg.inv(equations.matrix)
    errors = np.sqrt(abs(covariance[:, 1, 1] + covariance[:, 2, 2]) / 2)
    clean = undisturbed(stars, equations, model_error)
    return Found(model, stars.take(clean), errors[clean])


def _fit_each(model: StarModel, stars: Sample, steps: int) -> float:
    """Fit each source with a Gaussian blur of its own, and return the error of the model."""
    least, most = blur_limits(model)
    model_error = 0.01
    for _ in range(steps):
        equations = linearize(model, stars, model_error)
        model_error = error_of_model(stars, equations, np.ones(len(stars), bool))
        wanted = stars.coefficients + np.clip(equations.own_blur()[0], least, -least)
        wanted[:, 0] = np.clip(wanted[:, 0], 1.2 * least, 2 * most)
        # No direction may be sharpened by much more than the round part could be.
        room = wanted[:, :1] - 1.5 * least
        wanted[:, 1:] *= room / np.maximum(room, np.hypot(*wanted[:, 1:].T)[:, None])
        advance(stars, equations, wanted - stars.coefficients)
    return model_error


def _on_locus(model: StarModel, stars: Sample) -> NDArray[np.bool_] | None:
    """Return which sources are on the stellar locus, or None if there is no clear one."""
    # An error of the model is the same in every star, so only noise widens the locus.
    _, errors = linearize(model, stars, 1e-3).own_blur()
    variance = model.variance + max(0.0, float(np.median(stars.coefficients[:, 0])))
    return find_locus(stars.coefficients / variance, errors / variance, _SCATTER)


def _could_be_stars(model: StarModel, stars: Sample) -> NDArray[np.bool_]:
    least, most = blur_limits(model)
    blur, *elliptical = stars.coefficients.T
    round_enough = np.hypot(*elliptical) < 0.35 * (model.variance + blur)
    centered = (abs(stars.own[:, 1:3]) < 1.5).all(axis=1)
    return (blur > least) & (blur < most) & round_enough & centered
