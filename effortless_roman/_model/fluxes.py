"""The units of an exposure's surface brightness and flux, and the factors between them."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from scipy.interpolate import RectBivariateSpline

from .boxes import Box
from .errors import InputError
from .exposure import Exposure
from .grid import sky_of
from .sky import Floats


def brightness_unit(exposure: Exposure) -> Any:
    """Return the unit of an exposure's surface brightness, or None if it has no unit."""
    if exposure.unit is not None and exposure.flux_per_pixel:
        return exposure.unit / u.arcsec**2
    return exposure.unit


def flux_unit(exposure: Exposure) -> Any:
    """Return the unit of a source's flux, or None if the exposure has no unit."""
    unit = brightness_unit(exposure)
    return None if unit is None else unit * u.arcsec**2


def flux_in_pixel(exposure: Exposure, x: Any, y: Any) -> Any:
    """Return the flux that a value of 1 stands for, in some pixels."""
    if exposure.flux_per_pixel:
        return np.ones(np.shape(x))
    ny, nx = exposure.shape
    return sky_of(exposure).pixel_area(np.clip(x, 0, nx - 1), np.clip(y, 0, ny - 1))


def pixel_areas(exposure: Exposure, box: Box) -> Floats:
    """Return the square arcseconds of each pixel in a box."""
    y, x = (np.linspace(-0.5, size - 0.5, 17) for size in exposure.shape)
    area = RectBivariateSpline(y, x, sky_of(exposure).pixel_area(x, y[:, None]))
    return area(*(np.arange(s.start, s.stop) for s in box))


def unit_ratio(unit: Any, wanted: Any) -> float:
    """Return the factor from one unit to another, where both may be None."""
    if unit is None and wanted is None:
        return 1.0
    if unit is None or wanted is None or not u.Unit(unit).is_equivalent(wanted):
        raise InputError(f"the exposures' fluxes are in units that do not match: {unit}, {wanted}")
    return float(u.Unit(unit).to(wanted))
