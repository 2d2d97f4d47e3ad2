"""The place, flux, size and shape of a peak, in a form that every exposure should agree on.

Each cutout is brought from its own PSF to one wide, round Gaussian on the sky. That smoothed sky
is the same in all exposures, whether a peak in it is a star, a galaxy or a blend. A peak is then
described by the Gaussian source that would have its curvature, at that width and at a wider one.
Curvature owes nothing to the level of the sky. Lengths are in arcseconds east and north.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._model import Floats
from . import thresholds

_NEWTON_STEPS = 5


class Located(NamedTuple):
    """The `offset` and `values` of `PeakMoments`, with the curvatures that they came from."""

    offset: Floats
    values: Floats
    curvature: Floats
    wider: Floats
    ellipticity: Floats


class PeakMoments(NamedTuple):
    """One row for each cutout. Its values are NaN if it has no peak. A flux is a sum of pixels."""

    #: Pixels from the cutout's centre, as (n, 2), and the error in arcseconds along one axis
    offset: Floats
    place_error: Floats
    #: The height of the peak's curvature
    strength: Floats
    #: The logarithm of the flux, the variance along one axis beyond that of the PSF, and the two
    #: elliptical parts of that variance, as (n, 4). A change of scale or a blur just adds to these.
    values: Floats
    errors: Floats


def wave_vectors(frequencies: Floats, jacobians: Floats) -> Any:
    """Return east + i north in radians per arcsecond, for a grid of cycles per pixel."""
    x, y = (2 * np.pi * np.linalg.inv(jacobians) @ (1, 1j)).T[..., None, None]
    return (x * frequencies).astype(np.complex64) + (y * frequencies[:, None]).astype(np.complex64)


def filters_of(transfers: Any, jacobians: Floats, width: float) -> Any:
    """Return the filters (n, 4, side, side) for cutouts whose PSFs have some transforms.

    They give the smoothed sky's slope, its curvature, the elliptical parts of that, and its
    curvature at twice the variance. `jacobians` (n, 2, 2) take pixels to arcseconds.
    """
    k = wave_vectors(scipy.fft.fftfreq(transfers.shape[1]), jacobians)
    square = abs(k) ** 2
    gaussian = np.exp(-0.5 * width**2 * square)
    division = transfers.conj() / (abs(transfers) ** 2 + thresholds.FAINTEST_TRANSFER**2)
    filters = np.stack([1j * k, square, k * k, square * gaussian], axis=1)
    filters *= (gaussian * division / abs(np.linalg.det(jacobians))[:, None, None])[:, None]
    return filters


def _waves(offset: Floats, side: int) -> Any:
    """Return what a transform is summed with, for the value at some pixels from the centre."""
    phases = 2j * np.pi * (offset + side // 2).T[..., None] * scipy.fft.fftfreq(side)
    across, up = (np.exp(phases) / side).astype(np.complex64)
    return up[:, :, None] * across[:, None, :]


@np.errstate(all="ignore")
def locate(spectra: Any, filters: Any, jacobians: Floats, width: float) -> Located:
    """Climb to the peak in the middle of each cutout, given its transform, and describe it."""
    side, to_pixels = spectra.shape[1], np.linalg.inv(jacobians)
    offset, products = (
        np.zeros((len(spectra), 2)),
        (filters * spectra[:, None]).reshape(-1, 4, side**2),
    )
    for _step in range(_NEWTON_STEPS):
        found = (products @ _waves(offset, side).reshape(-1, side**2, 1))[..., 0].T.astype(complex)
        slope, curvature, stretch, wider = found[0], found[1].real, found[2], found[3].real
        step = 2 * (curvature * slope - stretch * slope.conj())
        step = np.nan_to_num(step / (curvature**2 - abs(stretch) ** 2))
        step /= np.maximum(abs(step) / (0.5 * width), 1)
        offset += (to_pixels @ np.c_[step.real, step.imag][..., None])[..., 0]
    ellipticity = abs(stretch) / curvature
    total = _total_variance(curvature / wider, ellipticity, width**2)
    flux = np.pi * curvature * total**2 * (1 - ellipticity**2) ** 1.5
    shape = -total * stretch / curvature
    values = np.c_[np.log(flux), total - width**2, shape.real, shape.imag]
    reached = (abs(step) < 0.01 * width) & (abs(offset) < side / 8).all(axis=1)
    values[~(reached & (total > 0) & (ellipticity < thresholds.MOST_ELLIPTICITY))] = np.nan
    return Located(offset, values, curvature, wider, ellipticity)


@np.errstate(all="ignore")
def with_errors(found: Located, filters: Any, variances: Floats, width: float) -> PeakMoments:
    """Add the errors that the pixels' variances give, and drop the peaks that could be noise."""

    def noise(kernel: Any) -> Floats:
        return np.sqrt((abs(kernel) ** 2 * variances).sum(axis=(1, 2)))

    kernels = scipy.fft.fft2(filters * _waves(found.offset, filters.shape[2])[:, None]).swapaxes(
        0, 1
    )
    curvature, total = found.curvature, found.values[:, 1] + width**2
    # These are the pixels' shares in the logarithms of the curvature and of the total variance.
    of_curvature = kernels[1].real / curvature[:, None, None]
    of_total = kernels[3].real / found.wider[:, None, None] - of_curvature
    of_total *= ((total / width**2 + 1) / 2)[:, None, None]
    shape_error = total * noise(kernels[2]) / curvature / np.sqrt(2)
    errors = noise(of_curvature + 2 * of_total), total * noise(of_total), shape_error, shape_error
    place_error = np.sqrt(2) * noise(kernels[0]) / curvature / (1 - found.ellipticity / 2)
    values = np.where(
        thresholds.LEAST_SIGNIFICANCE * noise(of_curvature) < 1, found.values.T, np.nan
    )
    return PeakMoments(found.offset, place_error, curvature, values.T, np.transpose(errors))


def _total_variance(ratio: Floats, ellipticity: Floats, variance: float) -> Floats:
    """Return the mean variance of the Gaussian whose curvature a further `variance` divides so."""
    total = np.full(len(ratio), variance)
    for _ in range(4):
        wider = ellipticity * total / (total + variance)
        round_ratio = ratio * ((1 - ellipticity**2) / (1 - wider**2)) ** 1.5
        total = variance / (np.sqrt(round_ratio) - 1)
    return total
