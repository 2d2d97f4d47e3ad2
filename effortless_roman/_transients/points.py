"""Fitting point sources to windows of a difference, and telling them from hits."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._model import Floats
from .._stages.outliers import HALF, star_places, star_shapes
from .._stages.stars import Response
from . import thresholds
from .filtering import SIDE

#: The step in pixels of a numerical derivative, and the longest step of a fit
_NUDGE, _LONGEST = 0.02, 0.2
#: Joins the pixels that touch within each of a stack of windows
_TOUCHING = np.pad(np.ones((1, 3, 3), bool), [(1, 1), (0, 0), (0, 0)])


class PointFits(NamedTuple):
    """A row for each window."""

    #: The (x, y) in the window, and the error along one axis
    places: Floats
    place_error: Floats
    #: The flux, and its error with the source's own photon noise
    flux: Floats
    error: Floats
    #: The flux over the error that there would be without the source
    significance: Floats
    #: The window of a source of unit flux
    shapes: Floats

    def take(self, which: Any) -> PointFits:
        """Return some of the fits."""
        return PointFits(*(column[which] for column in self))

    @property
    def models(self) -> Floats:
        """The fitted windows."""
        return self.flux[:, None, None] * self.shapes


def total(windows: Floats) -> Floats:
    """Return the sum of each window."""
    return windows.sum(axis=(-2, -1))


def fit_points(
    data: Floats, weights: Floats, response: Response, electron: float, signs: Any = 1
) -> PointFits:
    """Fit a source of some sign within 1.5 pixels of the middle of each window."""
    shapes = star_shapes(response).reshape(-1, SIDE**2)
    signal = (data * weights).reshape(-1, SIDE**2) @ shapes.T
    norms = weights.reshape(-1, SIDE**2) @ shapes.T**2 + 1e-30
    places = star_places()[(np.reshape(signs, (-1, 1)) * signal / np.sqrt(norms)).argmax(axis=1)]
    for _ in range(2):
        fits = fit_fluxes(data, weights, response, electron, places)
        normal, pull = place_equations(data, weights, response, electron, fits)
        covariance = np.linalg.inv(normal + np.eye(2))  # No place is uncertain by over a pixel.
        places = places + (covariance @ pull[..., None])[..., 0].clip(-_LONGEST, _LONGEST)
    error = np.sqrt(np.trace(covariance, axis1=1, axis2=2) / 2)
    return fit_fluxes(data, weights, response, electron, places)._replace(place_error=error)


def fit_fluxes(
    data: Floats, weights: Floats, response: Response, electron: float, places: Floats
) -> PointFits:
    """Fit the flux of a source at a given (x, y) in each window."""
    shapes = response.stars(data.shape[-1], places).astype(float)
    norm = total(weights * shapes**2) + 1e-30
    rough = total(weights * shapes * data) / norm
    own = with_photons(weights, rough[:, None, None] * shapes, electron)
    error = (total(own * shapes**2) + 1e-30) ** -0.5
    flux = total(own * shapes * data) * error**2
    return PointFits(places, 0 * flux, flux, error, rough * np.sqrt(norm), shapes)


def with_photons(weights: Floats, models: Floats, electron: float) -> Floats:
    """Return the weights of pixels that hold some more light, or less down to half the variance."""
    return weights / np.maximum(1 + electron * models * weights, 0.5)


def place_equations(
    data: Floats, weights: Floats, response: Response, electron: float, fits: PointFits
) -> tuple[Floats, Floats]:
    """Return the matrices (n, 2, 2) and the sides (n, 2) that give a step to a better place."""
    side, weights = data.shape[-1], with_photons(weights, fits.models, electron)
    ahead, behind = (
        np.stack([response.stars(side, fits.places + step) for step in sign * np.eye(2)], axis=1)
        for sign in (_NUDGE, -_NUDGE)
    )
    slopes = (ahead - behind) * (fits.flux / (2 * _NUDGE))[:, None, None, None]
    # What a change of the flux can do is left to that.
    along = total(slopes * (weights * fits.shapes)[:, None]) * fits.error[:, None] ** 2
    slopes = slopes - along[..., None, None] * fits.shapes[:, None]
    weighted = slopes * weights[:, None]
    return total(weighted[:, None] * slopes[:, :, None]), total(weighted * data[:, None])


def tolerant(weights: Floats, models: Floats) -> Floats:
    """Return weights that allow for the errors of some sources' shapes."""
    peaks = abs(models).max(axis=(-2, -1), keepdims=True)
    errors = (thresholds.PIXEL_ERROR * models) ** 2 + (thresholds.PEAK_ERROR * peaks) ** 2
    return weights / (1 + weights * errors)


def is_hit(data: Floats, weights: Floats, models: Floats) -> NDArray[np.bool_]:
    """Return for each window whether a hit explains it about as well as a source's model does.

    A hit is a short straight track or, at a higher cost for each, any few pixels.
    """
    squares, misses = data**2 * weights, (data - models) ** 2 * tolerant(weights, models)
    # A source may have one hit beside it.
    spared = np.maximum(misses.max(axis=(1, 2)) - thresholds.PIXEL_COST, 0)
    as_pixels = total(np.minimum(squares, thresholds.PIXEL_COST)) + spared
    gains = squares * (data * total(models)[:, None, None] > 0) - thresholds.TRACK_COST
    as_track = total(squares) - (gains.reshape(-1, SIDE**2) @ _tracks().T).max(axis=1)
    return total(misses) + thresholds.SOURCE_MARGIN > np.minimum(as_pixels, as_track)


@cache
def _tracks() -> Floats:
    """Return flat windows that are 1 along each short straight line which passes their middle."""
    angles = np.linspace(0, np.pi, 24, endpoint=False)
    starts = np.mgrid[0:SIDE:0.25, 0:SIDE:0.25].reshape(2, -1).T
    steps = np.c_[np.sin(angles), np.cos(angles)][:, None] * np.c_[: thresholds.LONGEST_TRACK]
    lines = np.floor(starts[:, None, None] + steps).astype(int).reshape(-1, len(steps[0]), 2)
    found = set()
    for count in range(1, thresholds.LONGEST_TRACK + 1):
        own = lines[:, :count]
        distances = abs(own - HALF).max(axis=2)
        own = own[(distances.max(axis=1) <= HALF) & (distances.min(axis=1) <= 1)]
        found |= {frozenset(each) for each in (own @ (SIDE, 1)).tolist()}
    return np.array([np.isin(range(SIDE**2), [*each]) for each in found], float)


def struck_pixels(scores: Floats) -> NDArray[np.bool_]:
    """Return the highest pixel near the middle of each window, with the high ones that join it."""
    inner = np.pad(np.ones((3, 3), bool), HALF - 1)
    highest = np.where(inner, scores, -np.inf).reshape(len(scores), -1).argmax(axis=1)
    worst = np.eye(SIDE**2, dtype=bool)[highest].reshape(scores.shape)
    parts, _ = scipy.ndimage.label((scores > thresholds.BESIDE_HIT) | worst, _TOUCHING)
    return parts == parts[worst][:, None, None]


def good_share(weights: Floats, shapes: Floats) -> Floats:
    """Return the share of each source's squared signal that lies in pixels with a weight."""
    return total((weights > 0) * shapes**2) / total(shapes**2)
