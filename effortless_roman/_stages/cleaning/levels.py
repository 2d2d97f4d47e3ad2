"""An exposure's noise and units, as every part of the cleaning must see them."""

from __future__ import annotations

from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Exposure, InputError, Pixels, pixels_of, sky_of, whole
from .response import Image

#: The noise is measured in about so many rows of the exposure.
_SAMPLE_ROWS = 64
#: The median of the absolute difference of two standard normal numbers
_MEDIAN_STEP = 0.9539


class Noise(NamedTuple):
    """The noise of an exposure's sky."""

    #: The standard deviation of one pixel
    sigma: float
    #: The variance to add to the exposure's own, if that is missing or clearly too small
    unstated: float


class Cutout(NamedTuple):
    """A rectangle of an exposure. A pixel is bad where its variance is 0, and its value is too."""

    data: Image
    variance: Image


def read_whole(exposure: Exposure) -> tuple[Cutout, Noise]:
    """Return a whole exposure as `read` does, with its noise."""
    pixels = pixels_of(exposure).read(whole(exposure.shape))
    noise = _noise_of(pixels, exposure.name)
    return _in_sigmas(pixels, noise), noise


def read(exposure: Exposure, box: Box, noise: Noise) -> Cutout:
    """Return a rectangle in units of the noise, which keeps its squares within single precision."""
    return _in_sigmas(pixels_of(exposure).read(box), noise)


def _noise_of(all_pixels: Pixels, name: str) -> Noise:
    rows = slice(None, None, max(1, len(all_pixels.data) // _SAMPLE_ROWS))
    parts = {key: part[rows] for key, part in all_pixels.variances.items()}
    pixels = Pixels(all_pixels.data[rows], all_pixels.mask[rows], parts)
    good, variance = _good_and_variance(pixels)
    pairs = good[:, 2:] & good[:, :-2]
    steps = abs(pixels.data[:, 2:][pairs] - pixels.data[:, :-2][pairs])
    measured = float(np.median(steps) / _MEDIAN_STEP) ** 2 if steps.size else 0.0
    stated = float(np.median(variance[good])) if good.any() else 0.0
    unstated = measured - stated if measured > 1.5 * stated else 0.0
    if good.any() and not stated + unstated > 0:
        raise InputError(
            f"{name}: has neither noise nor a variance, so cleaning cannot tell what "
            "stands out in it; give it a variance"
        )
    return Noise((stated + unstated) ** 0.5 or 1.0, unstated)


def _in_sigmas(pixels: Pixels, noise: Noise) -> Cutout:
    good, variance = _good_and_variance(pixels)
    with np.errstate(over="ignore", invalid="ignore"):
        pixels.data /= np.float32(noise.sigma)
        variance += np.float32(noise.unstated)
        variance /= np.float32(noise.sigma**2)
    np.clip(pixels.data, -1e15, 1e15, out=pixels.data)
    np.clip(variance, 0.1, 1e30, out=variance)
    pixels.data[~good] = variance[~good] = 0
    return Cutout(pixels.data, variance)


def _good_and_variance(pixels: Pixels) -> tuple[NDArray[np.bool_], Image]:
    good = np.isfinite(pixels.data) & ~pixels.mask
    variance = np.zeros_like(pixels.data)
    with np.errstate(over="ignore", invalid="ignore"):
        for part in pixels.variances.values():
            good &= (part >= 0) & (part < np.inf)
            variance += part
    return good, variance


def flux_unit(exposure: Exposure) -> u.UnitBase | None:
    """Return the unit of a source's flux, or None if the exposure has no unit."""
    if exposure.unit is None or exposure.flux_per_pixel:
        return exposure.unit
    return exposure.unit * u.arcsec**2


def flux_in_pixel(exposure: Exposure, x: Any, y: Any) -> Any:
    """Return the flux that a value of 1 stands for, in some pixels."""
    if exposure.flux_per_pixel:
        return np.ones(np.shape(x))
    ny, nx = exposure.shape
    return sky_of(exposure).pixel_area(np.clip(x, 0, nx - 1), np.clip(y, 0, ny - 1))


def unit_ratio(unit: Any, wanted: Any) -> float:
    """Return the factor from one unit to another, where both may be None."""
    if unit is None and wanted is None:
        return 1.0
    if unit is None or wanted is None or not u.Unit(unit).is_equivalent(wanted):
        raise InputError(f"the exposures' fluxes are in units that do not match: {unit}, {wanted}")
    return float(u.Unit(unit).to(wanted))
