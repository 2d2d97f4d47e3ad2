"""The cutouts of an exposure's stars, and the least-squares problem that each of them poses."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from .correction import BLUR_TERMS
from .locus import robust_scatter
from .star_model import SKY_TERMS, Spectra, StarModel

#: Each star has unknowns of its own: its flux, x and y, and the terms of its sky.
OWN = 3 + SKY_TERMS
#: The errors of the model that are tried, as shares of a star's peak
_MODEL_ERRORS = np.geomspace(1e-3, 0.1, 21)
#: A star with a pixel this many standard deviations off has a hit or a neighbour.
_WORST_PIXEL = 5.5


@dataclass(kw_only=True)
class Sample:
    """Some stars, with one row each in every array. Each is scaled to a peak of about 1."""

    #: The exposure's pixel (x, y) at the centre of each cutout
    pixels: Floats
    #: Flattened cutouts, with 0 where a pixel is not `good`
    data: Floats
    good: NDArray[np.bool_]
    #: A pixel's variance is `sky_variance` plus `shot_noise` times the star's light in it.
    sky_variance: Floats
    shot_noise: Floats
    transfers: Spectra
    #: The flux, the offsets in x and y from the centre, and the terms of the sky
    own: Floats
    #: The coefficients of the correction
    coefficients: Floats

    def __len__(self) -> int:
        return len(self.data)

    def take(self, which: Any) -> Sample:
        """Return some of the stars."""
        fields = dataclasses.fields(self)
        return Sample(**{field.name: getattr(self, field.name)[which] for field in fields})

    @property
    def places(self) -> Floats:
        """Each star's (x, y) in the exposure."""
        return self.pixels + self.own[:, 1:3]


class Equations(NamedTuple):
    """Each star's normal equations for the change of its own unknowns and its coefficients."""

    matrix: Floats
    vector: Floats
    #: The light of the star alone, and the data less the whole model
    light: Floats
    residuals: Floats

    def without_own(self) -> tuple[Floats, Floats]:
        """Return the equations for the coefficients alone, with the rest free to follow."""
        cross = self.matrix[:, :OWN, OWN:]
        follow = np.linalg.solve(self.matrix[:, :OWN, :OWN], cross).swapaxes(1, 2)
        return (
            self.matrix[:, OWN:, OWN:] - follow @ cross,
            self.vector[:, OWN:] - (follow @ self.vector[:, :OWN, None])[..., 0],
        )

    def own_step(self, change: Floats) -> Floats:
        """Return the change of each star's own unknowns that goes with one of its coefficients."""
        rest = self.vector[:, :OWN, None] - self.matrix[:, :OWN, OWN:] @ change[..., None]
        return np.linalg.solve(self.matrix[:, :OWN, :OWN], rest)[..., 0]

    def own_blur(self) -> tuple[Floats, Floats]:
        """Return the change of the Gaussian blur that would fit each star best, and its error."""
        matrix, vector = self.without_own()
        covariance = np.linalg.inv(matrix[:, :BLUR_TERMS, :BLUR_TERMS])
        errors = np.sqrt(abs(np.diagonal(covariance, axis1=1, axis2=2)))
        return (covariance @ vector[:, :BLUR_TERMS, None])[..., 0], errors


def linearize(model: StarModel, stars: Sample, model_error: float) -> Equations:
    """Return the stars' equations about their present values."""
    images = model.images(stars.transfers, stars.own[:, 1:3], stars.coefficients)
    flux, sky = stars.own[:, :1], stars.own[:, 3:] @ model.skies
    light = flux * images[:, 0]
    residuals = (stars.data - light - sky) * stars.good
    images[:, 1:] *= flux[..., None]
    slopes = np.insert(images, [3], model.skies, axis=1)
    # Weights from the data would favour the pixels that noise has lowered. The model's error is
    # spread almost evenly, so that wings which no correction can match do not steer the core.
    variance = _variance(stars, light, 0) + 0.1 * model_error**2 * (1 + np.clip(light, 0, 2))
    weighted = slopes * (stars.good / variance)[:, None]
    matrix = weighted @ slopes.swapaxes(1, 2)
    diagonal = np.arange(matrix.shape[1])
    matrix[:, diagonal, diagonal] = matrix[:, diagonal, diagonal] * (1 + 1e-9) + 1e-6
    return Equations(matrix, (weighted @ residuals[..., None])[..., 0], light, residuals)


def advance(stars: Sample, equations: Equations, change: Floats) -> None:
    """Change the stars' coefficients, and let their own unknowns follow within safe bounds."""
    step = equations.own_step(change)
    step[:, 0] = np.clip(step[:, 0], -stars.own[:, 0] / 2, stars.own[:, 0])
    step[:, 1:3] = np.clip(step[:, 1:3], -0.4, 0.4)
    stars.own = stars.own + step
    stars.coefficients = stars.coefficients + change


def _variance(stars: Sample, light: Floats, model_error: float) -> Floats:
    """Return each pixel's noise plus an error of the model, which counts like more shot noise."""
    light = np.clip(light, 0, 2)
    noise = stars.sky_variance[:, None] + stars.shot_noise[:, None] * light
    return noise + model_error**2 * (light + 0.01)


def error_of_model(stars: Sample, equations: Equations, used: NDArray[np.bool_]) -> float:
    """Return the least error of the model that explains the residuals in the stars' light."""
    lit = stars.good & (equations.light > 0.01) & used[:, None]
    for error in _MODEL_ERRORS:
        variance = _variance(stars, equations.light, error)[lit]
        if not lit.any() or robust_scatter(equations.residuals[lit] / np.sqrt(variance)) <= 1.05:
            break
    return float(error)


def undisturbed(stars: Sample, equations: Equations, model_error: float) -> NDArray[np.bool_]:
    """Return which stars show no hit, neighbour or flattened peak in their residuals."""
    variance = _variance(stars, equations.light, max(2 * model_error, 4e-3))
    squares = equations.residuals**2 / variance
    worst, mean = np.sqrt(squares.max(axis=1)), squares.sum(axis=1) / stars.good.sum(axis=1)
    # What all the stars show is a fault of the model or of the variances, and disturbs none.
    return (worst < max(_WORST_PIXEL, 1.8 * np.median(worst))) & (
        mean < 1.5 * max(1, np.median(mean))
    )
