"""The cutouts of an exposure's stars, and the least-squares problem that each of them poses."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from ..stars import IsolatedStars, medians, robust_scatter
from . import thresholds
from .correction import BLUR_TERMS
from .spectra import SKY_TERMS, Spectra, StarSpectra

#: Each star has unknowns of its own: its flux, x and y, and the terms of its sky.
OWN = 3 + SKY_TERMS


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

    @classmethod
    def of(cls, stars: IsolatedStars, model: StarSpectra) -> Sample:
        """Return the stars of an exposure, starting from their own fits."""
        fits, (x, y, height, noise) = stars.fits, stars.peaks
        data = stars.squares.reshape(len(x), -1) / height[:, None]
        variance = np.where(np.isfinite(data), stars.variances.reshape(data.shape), np.nan)
        light = data * height[:, None]
        return cls(
            pixels=np.c_[x, y],
            data=np.clip(np.nan_to_num(data), -100, 100),
            good=np.isfinite(data),
            # The image also shows the noise of faint sources, and any that the file understates.
            sky_variance=np.fmax(medians(variance - stars.electron * light), noise**2) / height**2,
            shot_noise=stars.electron / height,
            transfers=model.star_transfers(x, y),
            own=np.c_[fits.amount / height, fits.x - x, fits.y - y, np.zeros((len(x), SKY_TERMS))],
            coefficients=np.c_[fits.blur, fits.blur1, fits.blur2],
        )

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


class NormalEquations(NamedTuple):
    """Each star's normal equations for the change of its own unknowns and its coefficients."""

    matrix: Floats
    vector: Floats
    #: The light of the star alone, and the data less the whole model
    light: Floats
    residuals: Floats
    #: Each pixel's weight, and the model's derivatives times that
    weights: Floats
    weighted: Floats

    def take(self, which: Any) -> NormalEquations:
        """Return those of some stars."""
        return NormalEquations(*(part[which] for part in self))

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


def linearize(model: StarSpectra, stars: Sample, model_error: float) -> NormalEquations:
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
    weights = stars.good / variance
    weighted = slopes * weights[:, None]
    matrix = weighted @ slopes.swapaxes(1, 2)
    diagonal = np.arange(matrix.shape[1])
    matrix[:, diagonal, diagonal] = matrix[:, diagonal, diagonal] * (1 + 1e-9) + 1e-6
    vector = (weighted @ residuals[..., None])[..., 0]
    return NormalEquations(matrix, vector, light, residuals, weights, weighted)


def advance(stars: Sample, equations: NormalEquations, change: Floats) -> None:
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
    return noise + model_error**2 * (light + thresholds.LIT)


def error_of_model(stars: Sample, equations: NormalEquations, used: NDArray[np.bool_]) -> float:
    """Return the least error of the model that explains the residuals in the stars' light."""
    lit = stars.good & (equations.light > thresholds.LIT) & used[:, None]
    for error in thresholds.MODEL_ERRORS:
        variance = _variance(stars, equations.light, error)[lit]
        pulls = equations.residuals[lit] / np.sqrt(variance)
        if not lit.any() or robust_scatter(pulls) <= thresholds.EXPLAINED:
            break
    return float(error)


def undisturbed(stars: Sample, equations: NormalEquations, model_error: float) -> NDArray[np.bool_]:
    """Return which stars show no hit, neighbour or flattened peak in their residuals."""
    variance = _variance(
        stars, equations.light, max(2 * model_error, thresholds.LEAST_ALLOWED_ERROR)
    )
    squares = equations.residuals**2 / variance
    worst, mean = np.sqrt(squares.max(axis=1)), squares.sum(axis=1) / stars.good.sum(axis=1)
    most = max(thresholds.WORST_PIXEL, thresholds.WORST_OVER_USUAL * np.median(worst))
    return (worst < most) & (mean < thresholds.MEAN_OVER_USUAL * max(1, np.median(mean)))
