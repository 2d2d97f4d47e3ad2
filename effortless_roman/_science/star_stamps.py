"""Finding and measuring stars in one exposure, each on a stamp of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._core.boxes import grow, within
from .._core.cutout import Cutout, Planes, read_cutout
from .._core.selection import mask_reach
from .._core.stamps import SAMPLING, PointSource, StampOperator, window_margin
from .._core.weight_field import WeightField, stamp_at
from .._values.exposure import Box
from .._values.sky import Floats, to_angles, to_vectors
from .._values.units import FWHM_PER_SIGMA
from .moments import Moments, adaptive_moments

#: The sky is taken between these distances in pixels, and the star's own light there is scaled
#: from that within the first.
_CORE, _RING = 3, (8, 16)
#: Pixels of the ring that are this many sigma from its median belong to something else.
_CLIP = 4
_LEAST_SNR = 5
#: Half the side of a stamp in FWHM, which is five sigma
_REACH = 2.15
#: The exposure is read in bands of this many rows.
_BAND = 1024


@dataclass
class Star:
    """What became of one star. `flag` says why it is not usable, and is empty if it is."""

    flag: str = ""
    moments: Moments | None = None
    stamp: Stamp | None = None
    sky: float = math.nan
    snr: float = math.nan
    clearance: float = math.nan
    lost_flux: float = math.nan


class Stamp:
    """One place in an exposure, where the data or a model star can be measured alike."""

    def __init__(self, field: WeightField, cutout: Cutout, place: Floats, jacobian: Floats) -> None:
        self._field, self.jacobian = field, jacobian
        self.operator = StampOperator(field, _around(place, _half_side(field)))
        self.first = np.array([s.start for s in self.operator.cells[::-1]], float)
        self.kept = self.operator.kept(cutout)
        self._source: PointSource | None = None

    def ideal(self, x: float, y: float) -> Moments:
        """Return the moments of the target PSF at a place."""
        return Moments(x, y, 1, self._field.target.fwhm / FWHM_PER_SIGMA, 0, 0, 0, 0)

    def measure(self, stamp: NDArray[Any], guess: Moments) -> Moments | None:
        """Return the moments of a stamp, with its rejected samples at zero as in the paper."""
        return adaptive_moments(stamp * self.kept, self.first, 1 / SAMPLING, self.jacobian, guess)

    def model(self, x: float, y: float) -> Floats:
        """Return the window of a star of unit flux, through the PSF where it was first asked."""
        if self._source is None:
            psf = stamp_at(self._field.exposure, x, y)
            self._source = PointSource(psf, self.operator.window)
        return self._source.at(x, y) / abs(np.linalg.det(self.jacobian))

    def mask_effect(self, x: float, y: float) -> tuple[float, float]:
        """Return the pixels to the nearest rejected sample, and the target's flux on those."""
        if self.kept.all():
            return math.inf, 0.0
        offsets = np.argwhere(~self.kept)[:, ::-1] / SAMPLING + self.first - (x, y)
        variance = self.ideal(x, y).width ** 2
        light = np.exp(-((offsets @ self.jacobian.T) ** 2).sum(axis=1) / (2 * variance))
        area = abs(np.linalg.det(self.jacobian)) / SAMPLING**2
        lost = light.sum() * area / (2 * np.pi * variance)
        return float(np.hypot(*offsets.T).min()), min(float(lost), 1.0)


def _half_side(field: WeightField) -> int:
    reach = _REACH * field.target.fwhm / field.exposure._sky.pixel_scale
    return math.ceil(max(reach, field.settings.star_clearance + 1, _RING[1] - window_margin(field)))


def _around(place: Floats, half: int) -> Box:
    x, y = np.rint(place).astype(int).tolist()
    return grow((slice(y, y + 1), slice(x, x + 1)), half)


def sky_jacobians(field: WeightField, pixels: Floats) -> Floats:
    """Return arcseconds (west, north) per pixel at places (n, 2)."""
    sky = field.exposure._sky
    ra, dec = to_angles(sky.vectors(*pixels.T))
    axes = np.stack([to_vectors(ra - 90, 0), to_vectors(ra, dec + 90)], axis=-2)
    return axes @ sky.tangents(*pixels.T)


def find_stars(
    field: WeightField, planes: Planes, pixels: Floats, search_radius: float
) -> Iterator[tuple[int, Star]]:
    """Yield the row of each guess (x, y) on the exposure, and its star before any calibration."""
    radius = search_radius / field.exposure._sky.pixel_scale
    margin = max(window_margin(field), mask_reach(field.settings)) + _half_side(field)
    margin += math.ceil(radius) + 3
    jacobians = sky_jacobians(field, pixels)
    bands = pixels[:, 1].clip(0) // _BAND
    for band in np.unique(bands):
        rows = np.flatnonzero(bands == band)
        low, high = (_around(f(pixels[rows], axis=0), margin) for f in (np.min, np.max))
        box = slice(low[0].start, high[0].stop), slice(low[1].start, high[1].stop)
        cutout = read_cutout(field, box, planes)
        for row in rows:
            yield int(row), _find(field, cutout, pixels[row], jacobians[row], radius)


def _peak(cutout: Cutout, guess: Floats, radius: float) -> Floats:
    """Return the brightest pixel near a guess, after a little smoothing."""
    box = _around(guess, math.ceil(radius) + 2)
    image = scipy.ndimage.gaussian_filter(cutout.images[0][within(box, cutout.box)], 0.7)
    y, x = np.mgrid[box]
    best = np.where(np.hypot(x - guess[0], y - guess[1]) < radius + 0.71, image, -np.inf).argmax()
    return np.array([x.flat[best], y.flat[best]], float)


def _find(
    field: WeightField, cutout: Cutout, guess: Floats, jacobian: Floats, radius: float
) -> Star:
    peak = _peak(cutout, guess, radius)
    stamp = Stamp(field, cutout, peak, jacobian)
    star = Star(stamp=stamp)
    local = within(stamp.operator.window, cutout.box)
    window, good = cutout.images[0][local], cutout.good[local]
    y, x = np.ogrid[stamp.operator.window]
    distance = np.hypot(x - peak[0], y - peak[1])
    ring, core = good & (distance >= _RING[0]) & (distance < _RING[1]), good & (distance < _CORE)
    found = None
    if ring.any() and core.any():
        level = np.median(window[ring])
        spread = 1.4826 * np.median(abs(window[ring] - level))
        ring &= abs(window - level) <= _CLIP * spread
        image = stamp.operator.apply(window - level)
        found = stamp.measure(image, stamp.ideal(*peak))
    if found and math.dist(found[:2], peak) < _CORE:
        model = stamp.model(found.x, found.y)
        rise = window[core].mean(dtype=float) - window[ring].mean(dtype=float)
        flux = rise / (model[core].mean() - model[ring].mean())
        sky = window[ring].mean(dtype=float) - flux * model[ring].mean()
        found = star.moments = stamp.measure(stamp.operator.apply(window - sky), found)
        enclosed = model.sum() * abs(np.linalg.det(jacobian))
        star.sky = sky / enclosed if field.settings.wings else sky
        variance = sum(part[local][core] for part in cutout.variances) if cutout.variances else 0
        variance = variance if np.all(variance) else np.var((window - flux * model)[ring])
        with np.errstate(divide="ignore", invalid="ignore"):
            star.snr = flux * math.sqrt(np.nansum(model[core] ** 2 / variance))
    found = star.moments
    place = found[:2] if found and star.snr >= _LEAST_SNR else guess
    star.clearance, star.lost_flux = stamp.mask_effect(*place)
    if star.clearance < field.settings.star_clearance:
        star.flag = "near_mask"
    elif not found or not star.snr >= _LEAST_SNR or math.dist(place, guess) > radius:
        star.flag, star.moments = "not_found", None
    return star
