"""Fitting one exposure's correction to its stars.

The Gaussian blur at the exposure's centre is always free. Every other group of coefficients has
a Gaussian prior about zero, whose width is chosen to make the data most probable (MacKay's
evidence). A group that the stars do not call for thus shrinks to nothing, and adds no noise.
"""

from __future__ import annotations

import dataclasses
import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Exposure, Floats, stamp_of
from ..stars import HELD_OUT_EVERY, LEAST_TO_HOLD_OUT, IsolatedStars, robust_scatter
from . import thresholds
from .correction import BLUR_TERMS, DEGREES, SPINS, Correction, polynomials
from .fattening import measure_fattening
from .sample import NormalEquations, Sample, advance, error_of_model, linearize, undisturbed
from .spectra import StarSpectra


class Level(NamedTuple):
    """How much freedom a correction has."""

    name: str
    least_stars: int
    terms: int
    polynomials: int


LEVELS = (
    Level("quadratic", thresholds.LEAST_FOR_QUADRATIC, len(SPINS), 6),
    Level("linear", thresholds.LEAST_FOR_LINEAR, len(SPINS), 3),
    Level("uniform", thresholds.LEAST_FOR_UNIFORM, len(SPINS), 1),
    Level("blur only", thresholds.LEAST_FOR_BLUR, BLUR_TERMS, 1),
)
_ITERATIONS = 5
_NAMES = ("size", "e1", "e2")


class _FittedCorrection(NamedTuple):
    coefficients: Floats
    equations: NormalEquations
    #: The stars that agree with the fit, whether they were held out or not
    good: NDArray[np.bool_]
    model_error: float
    #: The factor by which the correction raises the held-out stars' squared residuals
    worsening: float
    #: What `measure_fattening` returns, if the stars can show that
    fattening: tuple[dict[str, float], Floats] | None


def fit_correction(exposure: Exposure, found: IsolatedStars) -> tuple[dict[str, Any], Any]:
    """Return the record of the freest correction that some stars can bear, and which agree."""
    if not len(found.squares):
        return no_correction("has no star that is bright, whole and alone"), np.zeros(0, bool)
    model = StarSpectra(exposure, found.psf_variance, found.squares.shape[1] // 2)
    stars, shape = Sample.of(found, model), exposure.shape
    held_out = hold_out(len(stars))
    usable = len(stars)
    why: dict[str, Any] = {}
    for level in LEVELS:
        if usable >= level.least_stars:
            fit = _fit(model, stars.take(slice(None)), held_out, level, shape)
            usable = int(fit.good.sum())
        if usable >= level.least_stars:
            correction = Correction(fit.coefficients, model.scale, shape)
            if not _gives_a_psf(correction, exposure):
                why = {"reason": "has stars too unlike its PSF model, and a freer fit diverges"}
            elif fit.worsening > thresholds.MOST_WORSENING:
                why = {"reason": "has held-out stars that a freer fit makes worse"}
            else:
                break
    else:
        few = f"has {usable} usable star{'s' * (usable != 1)}, which is too few"
        record = no_correction(why.get("reason", few).replace("a freer", "every"))
        return record | ({"failed": True} if why else {}), np.zeros(len(stars), bool)
    center = (shape[1] - 1) / 2, (shape[0] - 1) / 2
    change, growth = _effect(model, correction.at(*center))
    if fit.fattening and found.sigma:
        measured, feigned = fit.fattening
        step = measured["variance"] ** 0.5
        less = Correction(fit.coefficients - step * feigned, model.scale, shape)
        why["fattening"] = measured | {
            "coefficients": feigned,
            "change": (change - _effect(model, less.at(*center))[0]) / step,
        }
    return {
        **why,
        "model": level.name,
        "stars": int((fit.good & ~held_out).sum()),
        "scale": model.scale,
        "coefficients": fit.coefficients.round(7) + 0.0,
        "change": dict(zip(_NAMES, change.round(6), strict=True)),
        "model_error": round(fit.model_error, 4),
        "held_out": _mean_residuals(fit.equations, fit.good & held_out, growth),
    }, fit.good


def no_correction(reason: str) -> dict[str, Any]:
    """Return the record of an exposure whose PSF is left as it was given."""
    return {"model": "none", "stars": 0, "reason": reason}


def _fit(
    model: StarSpectra, stars: Sample, held_out: Any, level: Level, shape: tuple[int, int]
) -> _FittedCorrection:
    """Fit by Gauss-Newton steps, judging anew at each which stars agree."""
    x, y = stars.places.T
    places = polynomials(x, y, shape)[:, : level.polynomials]
    coefficients: Floats = np.zeros((level.terms, level.polynomials))
    coefficients[:BLUR_TERMS, 0] = np.median(stars.coefficients, axis=0)
    stars.coefficients = places @ coefficients.T
    model_error = thresholds.FIRST_MODEL_ERROR
    for step in range(_ITERATIONS):
        equations = linearize(model, stars, model_error)
        used = _agreeing(stars, equations, model_error) & ~held_out
        coefficients, _ = _solve(equations, places, used, coefficients, model.variance)
        if step:
            model_error = error_of_model(stars, equations, used)
        advance(stars, equations, places @ coefficients.T - stars.coefficients)
    equations = linearize(model, stars, model_error)
    good = np.where(held_out, _agreeing(stars, equations, model_error), used)
    worsening = _worsening(model, stars.take(held_out), model_error) if held_out.any() else 1.0
    # Once they have tested the correction, the stars that were held out join it.
    final, covariance = _solve(equations, places, good, coefficients, model.variance)
    fattening = None
    if good.sum() >= thresholds.LEAST_FOR_UNIFORM and stars.shot_noise.all():
        own = stars.take(good), equations.take(good), places[good]
        fattening = measure_fattening(*own, covariance, final - coefficients)
    return _FittedCorrection(final, equations, good, model_error, worsening, fattening)


def _worsening(model: StarSpectra, stars: Sample, model_error: float) -> float:
    """Return the factor by which three stars in four fit worse than with the PSF as given."""
    misfits = []
    for coefficients in (stars.coefficients, 0 * stars.coefficients):
        own = dataclasses.replace(stars, coefficients=coefficients)
        for _ in range(3):
            equations = linearize(model, own, model_error)
            advance(own, equations, 0 * coefficients)
        misfits.append(np.square(equations.residuals).sum(axis=1))
    return float(np.nan_to_num(np.percentile(misfits[0] / misfits[1], 25), nan=np.inf))


def _gives_a_psf(correction: Correction, exposure: Exposure) -> bool:
    """Return whether the corrected PSF is light, and not ripples too fine for the stars to show.

    Those arise where the model has next to no signal at a frequency, and is amplified there.
    """
    ny, nx = exposure.shape
    for x, y in itertools.product((0, nx - 1), (0, ny - 1)):
        stamp = stamp_of(exposure.psf, exposure.name, x, y)
        with np.errstate(over="ignore", invalid="ignore"):
            corrected = correction.applied_to_middle(stamp, x, y)
        if not abs(corrected.data).sum() < thresholds.MOST_RIPPLES * abs(stamp.data).sum():
            return False
    return True


def _effect(model: StarSpectra, central: Floats) -> tuple[Floats, float]:
    """Return what a correction does to T, as a share, and to the ellipticities.

    The second value is the share by which T then grows for each square pixel of further blur.
    """
    step = 0.005 * np.eye(len(central))[0]
    given, corrected, blurred = model.moments(np.array([0 * central, central, central + step]))
    change = (corrected - given) / [given[0], 1, 1]
    return change, float(np.log(blurred[0] / corrected[0]) / step[0])


def hold_out(count: int) -> NDArray[np.bool_]:
    """Return which of some stars are to be kept out of a fit."""
    return (np.arange(count) % HELD_OUT_EVERY == 2) & (count >= LEAST_TO_HOLD_OUT)


def _agreeing(stars: Sample, equations: NormalEquations, model_error: float) -> NDArray[np.bool_]:
    """Return which stars are undisturbed, and have the size and shape of the others."""
    blur, errors = equations.own_blur()
    pulls = blur / errors
    alike = (abs(pulls) < thresholds.CLIP * np.maximum(robust_scatter(pulls), 1)).all(axis=1)
    return alike & undisturbed(stars, equations, model_error)


def _solve(
    equations: NormalEquations,
    places: Floats,
    used: NDArray[np.bool_],
    now: Floats,
    variance: float,
) -> tuple[Floats, Floats]:
    """Return the most probable coefficients (terms, polynomials), and their covariance."""
    matrices, vectors = (part[used] for part in equations.without_own())
    places = places[used]
    products = places[:, :, None] * places[:, None, :]
    matrix = np.tensordot(matrices, products, (0, 0)).swapaxes(1, 2).reshape(now.size, now.size)
    vector = (vectors.T @ places).ravel() + matrix @ now.ravel()
    groups, widest = _priors(variance)
    fitted = slice(now.shape[0]), slice(now.shape[1])
    groups, widest = groups[fitted].ravel(), widest[fitted].ravel()
    free = widest > 0
    solved, covariance = np.zeros(now.size), np.zeros(matrix.shape)
    solved[free], covariance[np.ix_(free, free)] = _most_probable(
        matrix[np.ix_(free, free)], vector[free], groups[free], widest[free]
    )
    return solved.reshape(now.shape), covariance


def _priors(variance: float) -> tuple[NDArray[np.intp], Floats]:
    """Return each coefficient's group, and the widest prior that it may have; 0 fixes it at 0.

    Group 0 is the Gaussian blur at the centre. `variance` is the PSF's own.
    """
    is_blur = np.arange(len(SPINS))[:, None] < BLUR_TERMS
    groups = 3 * (SPINS[:, None] + 5 * ~is_blur) + DEGREES
    groups[:BLUR_TERMS, 0] = 0
    blur, profile = variance * thresholds.BLUR_PRIORS, thresholds.PROFILE_PRIORS
    return groups, np.where(is_blur, blur[DEGREES], profile[DEGREES])


def _most_probable(
    matrix: Floats, vector: Floats, groups: Any, widest: Floats
) -> tuple[Floats, Floats]:
    """Solve normal equations, with the width of each group's prior set by the evidence."""
    prior = widest**2
    for _ in range(60):
        covariance = np.linalg.inv(matrix + np.diag(1 / prior))
        values = covariance @ vector
        # How many coefficients of each group the data determine, and how large those are
        determined = np.bincount(groups, 1 - covariance.diagonal() / prior)
        best = np.bincount(groups, values**2) / np.maximum(determined, 1e-12)
        prior = np.where(groups == 0, widest**2, np.clip(best[groups], 1e-12, widest**2))
    return values, covariance


def _mean_residuals(equations: NormalEquations, which: NDArray[np.bool_], growth: float) -> Any:
    """Return how much larger and more elliptical some stars are than the corrected PSF."""
    if not which.any():
        return None
    blur, errors = (part[which] * growth for part in equations.own_blur())
    weights = errors**-2.0
    mean = np.average(blur, axis=0, weights=weights)
    excess = (weights * (blur - mean) ** 2).sum(axis=0) / max(len(blur) - 1, 1)
    error = np.sqrt(np.maximum(excess, 1) / weights.sum(axis=0))
    return (
        {"stars": len(blur)}
        | {name: round(value, 6) for name, value in zip(_NAMES, mean, strict=True)}
        | {f"{name}_error": round(value, 6) for name, value in zip(_NAMES, error, strict=True)}
    )
