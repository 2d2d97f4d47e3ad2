"""The brighter-fatter effect: measuring it from the stars, and undoing it in the pixels.

The charge in a pixel turns later electrons away, as if its area shrank by a share β for each
electron. Over an exposure a pixel with Q electrons thus loses β Q² / 16 to each of four neighbours.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage

from ..._model import Box, Floats, Pixels, WrappedPixels, grow, intersect, whole, within
from . import thresholds
from .sample import OWN, NormalEquations, Sample


def measure_fattening(
    stars: Sample, equations: NormalEquations, places: Floats, covariance: Floats, step: Floats
) -> tuple[dict[str, float], Floats]:
    """Return what some stars say of β, and the coefficients that a β of 1 would feign.

    `places` are the correction's polynomials at the stars. Its coefficients have some `covariance`,
    and have taken a `step` since the equations were made.
    """
    side = round(stars.data.shape[1] ** 0.5)
    squares = equations.light.reshape(-1, side, side) ** 2 / (16 * stars.shot_noise[:, None, None])
    effect = scipy.ndimage.convolve(squares, [[[0, 1, 0], [1, -4, 1], [0, 1, 0]]]).reshape(
        len(stars), -1
    )
    # The products of the effect with itself, with the residuals and with the correction's terms,
    # each without the part that a star's own unknowns can take up
    cross = (equations.weighted @ effect[..., None])[..., 0]
    follow = np.linalg.solve(equations.matrix[:, :OWN, :OWN], cross[:, :OWN, None])[..., 0]
    itself, shown = (
        (equations.weights * effect * other).sum(axis=1) - (follow * products[:, :OWN]).sum(axis=1)
        for other, products in ((effect, cross), (equations.residuals, equations.vector))
    )
    cross = cross[:, OWN:] - (follow[:, None] @ equations.matrix[:, :OWN, OWN:])[:, 0]
    shared = (cross.T @ places).ravel()
    feigned = covariance @ shared
    weight = itself.sum() - shared @ feigned
    estimate = (shown.sum() - shared @ step.ravel()) / weight
    # Stars differ in colour too, which their scatter about that estimate shows.
    (matrices, vectors), feigned = equations.without_own(), feigned.reshape(step.shape)
    at_stars = places @ feigned.T
    own = itself - (at_stars * (2 * cross - (matrices @ at_stars[..., None])[..., 0])).sum(axis=1)
    scores = shown - (at_stars * vectors).sum(axis=1) - estimate * own
    scatter = np.square(scores - scores.mean()).sum() / weight**2
    return {"estimate": estimate, "variance": 1 / weight, "scatter": scatter}, feigned


def pooled_fattening(measured: Sequence[Mapping[str, float]]) -> tuple[float, float]:
    """Return a detector's β, which is 0 unless its exposures clearly show it, and the error."""
    estimates, variances, scatters = (
        np.array([each[key] for each in measured]) for key in ("estimate", "variance", "scatter")
    )
    weights = 1 / np.maximum(variances, scatters)
    mean = np.average(estimates, weights=weights)
    # What is not noise is the same in all the exposures that show the same stars.
    beyond_noise = max(np.average(scatters - variances, weights=weights), 0)
    fields = max(1, len(measured) / thresholds.USUAL_DITHERS)
    error = float(np.sqrt(1 / weights.sum() + beyond_noise / fields))
    return (float(mean) if mean > thresholds.LEAST_FATTENING * error else 0.0), error


@dataclass(frozen=True)
class WithoutFattening(WrappedPixels):
    """Pixels that have got back the charge which they lost to their good neighbours."""

    per_electron: float
    #: One electron and the sky, in the pixels' unit. What the sky's charge does is in the PSF.
    electron: float
    sky: float

    def read(self, box: Box) -> Pixels:
        """Return a rectangle."""
        pixels = self.source.read(wider := intersect(grow(box, 1), whole(self.shape)))
        data, (ny, nx) = pixels.data, pixels.data.shape
        y, x = np.nonzero(data > self.sky + thresholds.LEAST_CHARGE * self.electron)
        usable = ~pixels.mask[y, x] & np.isfinite(data[y, x])
        y, x = y[usable], x[usable]
        charge = (data[y, x].astype(float) - self.sky) / self.electron
        charge = np.minimum(charge, thresholds.MOST_SHRINKING / self.per_electron)
        lost = (self.electron * self.per_electron / 16 * charge**2).astype(np.float32)
        for j, i in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            on = np.flatnonzero((j >= 0) & (j < ny) & (i >= 0) & (i < nx))
            on = on[~pixels.mask[j[on], i[on]] & np.isfinite(data[j[on], i[on]])]
            data[y[on], x[on]] += lost[on]
            data[j[on], i[on]] -= lost[on]

        def cut(plane: Any) -> Any:
            return None if plane is None else np.ascontiguousarray(plane[within(box, wider)])

        variances = {name: cut(part) for name, part in pixels.variances.items()}
        return Pixels(
            cut(data), cut(pixels.mask), variances, pixels.typical_variance, cut(pixels.saturated)
        )
