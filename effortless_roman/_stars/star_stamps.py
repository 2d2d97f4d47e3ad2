"""Finding and measuring stars in one exposure, each on a stamp of its own."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import Planes
from .._core.mean import SAMPLING, PointSource, StampOperator, mask_reach, window_margin
from .._core.prepare import Cutout, read_cutout
from .._core.weights import WeightField
from .._model import (
    FWHM_PER_SIGMA,
    Floats,
    around,
    enclosing,
    grow,
    sky_of,
    stamp_at,
    to_vectors,
    within,
)
from .moments import Moments, adaptive_moments

#: The sky is taken in a ring, less the star's own light there, which is scaled from its core.
#: These are their radii in pixels.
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
    stamp: StarWindow | None = None
    sky: float = math.nan
    snr: float = math.nan
    clearance: float = math.nan
    lost_flux: float = math.nan


class StarWindow:
    """One place in an exposure, where the data or a model star can be measured alike."""

    def __init__(self, finder: StarFinder, place: Floats, jacobian: Floats) -> None:
        self._finder, self.jacobian = finder, jacobian
        cells = around(place[0], place[1], finder.half)
        self.operator = StampOperator(finder.field, cells, finder.tables)
        self.first = np.array([s.start for s in cells[::-1]], float)
        self.area = abs(jacobian[0, 0] * jacobian[1, 1] - jacobian[0, 1] * jacobian[1, 0])
        #: The samples that are not rejected, and the pixels that give the sky
        self.kept: Any = True
        self.core, self.ring = finder.core, finder.ring
        self._source: PointSource | None = None

    def ideal(self, x: float, y: float) -> Moments:
        """Return the moments of the target PSF at a place."""
        return Moments(x, y, 1, self._finder.field.target.fwhm / FWHM_PER_SIGMA, 0, 0, 0, 0)

    def levels(self, window: NDArray[Any]) -> tuple[float, float]:
        """Return the mean of a window's ring, and how far that of its core is above it."""
        ring, core = (
            window.take(part).sum(dtype=float) / len(part) for part in (self.ring, self.core)
        )
        return ring, core - ring

    def measure(self, window: NDArray[Any], guess: Moments) -> tuple[Moments | None, float]:
        """Return a window's moments, with rejected samples at zero as in the paper, and its sky."""
        ring, rise = self.levels(window)
        sky = ring - self._finder.wings * rise
        image = self.operator.apply(window - np.float32(sky)) * self.kept
        return adaptive_moments(image, self.first, 1 / SAMPLING, self.jacobian, guess), sky

    def model(self, x: float, y: float) -> NDArray[np.float32]:
        """Return the window of a star of unit flux, through the PSF where it was first asked."""
        if self._source is None:
            psf = stamp_at(self._finder.field.exposure, x, y)
            self._source = PointSource(psf, self.operator.window)
        return self._source.at(x, y) / np.float32(self.area)

    def mask_effect(self, x: float, y: float) -> tuple[float, float]:
        """Return the pixels to the nearest rejected sample, and the target's flux on those."""
        if self.kept.all():
            return math.inf, 0.0
        offsets = np.argwhere(~self.kept)[:, ::-1] / SAMPLING + self.first - (x, y)
        variance = self.ideal(x, y).width ** 2
        light = np.exp(-((offsets @ self.jacobian.T) ** 2).sum(axis=1) / (2 * variance))
        lost = light.sum() * self.area / SAMPLING**2 / (2 * np.pi * variance)
        return float(np.hypot(*offsets.T).min()), min(float(lost), 1.0)


class StarFinder:
    """Measures stars in one exposure, before any calibration."""

    def __init__(self, field: WeightField) -> None:
        self.field, self.tables = field, dict[int, Any]()
        reach = _REACH * field.target.fwhm / sky_of(field.exposure).pixel_scale
        least = _RING[1] - window_margin(field)
        self.half = math.ceil(max(reach, field.settings.star_clearance + 1, least))
        steps = np.arange(-(side := self.half + window_margin(field)), side + 1)
        distance = np.hypot(steps, steps[:, None])
        self.core = np.flatnonzero(distance < _CORE)
        self.ring = np.flatnonzero((distance >= _RING[0]) & (distance < _RING[1]))
        # A typical star tells how much of a ring's light is the star's own, and the S/N of a fit.
        self.middle = np.array(field.exposure.shape[::-1]) // 2
        self.central = StarWindow(self, self.middle, self._jacobians(self.middle[None])[0])
        typical = self.central.model(*self.middle + 0.25)
        ring, rise = self.central.levels(typical)
        self.wings, self._signal = ring / rise, float(np.linalg.norm(typical)) / rise
        self._enclosed = float(typical.sum()) * self.central.area

    def _jacobians(self, pixels: Floats) -> Floats:
        """Return arcseconds (west, north) per pixel at places (n, 2)."""
        sky = sky_of(self.field.exposure)
        ra, dec = sky.angles(*pixels.T)
        axes = np.stack([to_vectors(ra - 90, 0), to_vectors(ra, dec + 90)], axis=-2)
        return axes @ sky.tangents(*pixels.T)

    def find(self, planes: Planes, pixels: Floats, arcseconds: float) -> Iterator[tuple[int, Star]]:
        """Yield the row of each guess (x, y), and the star within some arcseconds of it."""
        field = self.field
        radius = arcseconds / sky_of(field.exposure).pixel_scale
        margin = max(window_margin(field), mask_reach(field.settings), field.settings.accept_radius)
        margin += self.half + math.ceil(radius) + 3
        jacobians = self._jacobians(pixels)
        bands = pixels[:, 1].clip(0) // _BAND
        for band in np.unique(bands):
            rows = np.flatnonzero(bands == band)
            box = enclosing(around(x, y, margin) for x, y in pixels[rows])
            cutout = read_cutout(field, box, planes)
            for row in rows:
                yield int(row), self._find(cutout, pixels[row], jacobians[row], radius)

    def _find(self, cutout: Cutout, guess: Floats, jacobian: Floats, radius: float) -> Star:
        peak = _peak(cutout, guess, radius)
        stamp = StarWindow(self, peak, jacobian)
        star, local = Star(stamp=stamp), within(stamp.operator.window, cutout.box)
        window, good = cutout.images[0][local].copy(), cutout.good[local].ravel()
        stamp.kept = stamp.operator.kept(cutout)
        stamp.core, stamp.ring = self.core[good[self.core]], self.ring[good[self.ring]]
        # With its centre rejected, a star would give moments of whatever is left around it.
        if len(stamp.core) and len(stamp.ring) and stamp.mask_effect(*peak)[0] > 1:
            offsets = abs(window.take(stamp.ring) - _median(window.take(stamp.ring)))
            stamp.ring = stamp.ring[offsets <= _CLIP * 1.4826 * _median(offsets)]
            star.moments, sky = stamp.measure(window, stamp.ideal(*peak))
            # Removing the wings has left the sky at the fraction of it that the stamp holds.
            star.sky = sky / self._enclosed if self.field.settings.wings else sky
            parts = [part[local].take(stamp.core).mean() for part in cutout.variances]
            noise = math.sqrt(sum(parts) or window.take(stamp.ring).var(dtype=float))
            signal = stamp.levels(window)[1] * self._signal
            star.snr = signal / noise if noise else math.inf * (signal > 0 or -1)
        found = star.moments if star.snr >= _LEAST_SNR else None
        place = found[:2] if found else guess
        star.clearance, star.lost_flux = stamp.mask_effect(*place)
        if len(bad := np.flatnonzero(cutout.bad[local])):  # which may have rejected nothing
            corner = [s.start for s in stamp.operator.window[::-1]]
            offsets = np.array(divmod(bad, len(window)))[::-1].T + corner - place
            if (nearest := float(np.hypot(*offsets.T).min())) < self.half:
                star.clearance = min(star.clearance, nearest)
        if star.clearance < self.field.settings.star_clearance:
            star.flag, star.moments = "near_mask", found
        elif not found or math.dist(place, guess) > radius or math.dist(place, peak) > _CORE:
            star.flag, star.moments = "not_found", None
        return star


def _median(values: NDArray[Any]) -> Any:
    return np.partition(values, len(values) // 2)[len(values) // 2]


def _peak(cutout: Cutout, guess: Floats, radius: float) -> Floats:
    """Return the brightest pixel near a guess, after a little smoothing."""
    box = around(guess[0], guess[1], math.ceil(radius) + 1)
    image = cutout.images[0][within(grow(box, 1), cutout.box)]
    image = image[:-2] + 2 * image[1:-1] + image[2:]
    image = image[:, :-2] + 2 * image[:, 1:-1] + image[:, 2:]
    y, x = (np.arange(s.start, s.stop) for s in box)
    image[np.hypot(x - guess[0], y[:, None] - guess[1]) > radius + 0.71] = -np.inf
    j, i = divmod(image.argmax(), len(x))
    return np.array([x[i], y[j]], float)
