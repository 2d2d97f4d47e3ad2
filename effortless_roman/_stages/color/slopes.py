"""A source's spectral slope within one filter, from its fluxes in several."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import astropy.units as u
import numpy as np

from ..._model import PASSBANDS, STELLAR_SLOPES, Exposure, Floats, given_psf, psf_slope
from ..._model.options import STEEPEST, ColorOptions

#: The filter that overlaps four others. Its flux says little that theirs do not.
_WIDE = "F146"


def slope_weights(band: str, known: Iterable[str]) -> dict[str, float]:
    """Return the factors of some filters' logarithms of flux, whose sum is the slope in one.

    That is the slope of a parabola through the nearest three, or of a line through two. With
    fewer there are no factors.
    """
    places = {name: math.log(PASSBANDS[name][0] / PASSBANDS[band][0]) for name in known}
    if len(places) > 2:
        places.pop(_WIDE, None)
    nearest = sorted(places, key=lambda name: abs(places[name]))[:3]
    if len(nearest) < 2:
        return {}
    powers = np.vander([places[name] for name in nearest], increasing=True)
    return dict(zip(nearest, np.linalg.inv(powers)[1].tolist(), strict=True))


def slopes_of(band: str, logs: Mapping[str, Floats]) -> Floats:
    """Return the slopes of sources from their logarithms of flux, where NaN stands for unknown."""
    known = np.isfinite([*logs.values()])
    slopes = np.full(known.shape[1], np.nan)
    for pattern in np.unique(known, axis=1).T:
        rows = (pattern == known.T).all(axis=1)
        weights = slope_weights(band, (n for n, has in zip(logs, pattern, strict=True) if has))
        if weights:
            slopes[rows] = sum(weight * logs[name][rows] for name, weight in weights.items())
    return slopes.clip(-STEEPEST, STEEPEST)


def to_jansky(band: str | None, unit: Any) -> float | None:
    """Return the factor that turns a flux into janskys, or None if it cannot give a colour."""
    if band not in PASSBANDS or unit is None or not u.Unit(unit).is_equivalent(u.Jy):
        return None
    return float(u.Unit(unit).to(u.Jy))


def assumed_slope(exposure: Exposure, band: str, options: ColorOptions) -> float:
    """Return the slope for which an exposure's PSF holds, or else the likeliest one.

    Models are mostly made for a star like the Sun, and the stars in a field are mostly redder.
    """
    for slope in (options.psf_slope, psf_slope(exposure)):
        if slope is not None:
            return float(slope)
    kinds = ["G2V"] if given_psf(exposure) is exposure.psf else ["G2V", "M5V"]
    return float(np.mean([STELLAR_SLOPES[kind][band] for kind in kinds]))
