"""Finding and fitting the bright stars of one whole exposure."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.ndimage

from ..._model import Exposure, Floats, intersect, sky_of, to_angles, whole
from .levels import Cutout, flux_in_pixel, flux_unit, read_whole
from .response import Image, response_at, wide_response
from .star_edges import explains_both_sides, places_beyond_edges
from .star_fit import Fit, Window, around, best_start, fit_half_side, fit_star
from .star_models import NEAR_DETECTOR, StarModel

#: Stars are fitted down to this share of the limit, so that all exposures find one that is at it.
_SHARE_OF_LIMIT = 0.5
#: Even a star on a pixel's corner has this share of its light in its brightest pixel.
_LEAST_PEAK = 0.05
#: The largest radius of a saturated core, in pixels
_LARGEST_CORE = 64
#: A fit with a larger `misfit` than this may be of no star at all.
_POOR = 0.3
#: Without a catalogue, stars are sought up to so many pixels off the detector.
_SOUGHT_OUTSIDE = 128
#: A star that no exposure shows must be measured this well from its wings.
_LEAST_SIGNIFICANCE = 10.0


def search(exposure: Exposure, limit: float, listed: Floats | None) -> dict[str, Any]:
    """Return an exposure's footprint and its fits, as plain values.

    `listed` are the unit vectors of a catalogue's stars. Stars just off the detector are fitted
    too, by the light that they spill onto it.
    """
    (cutout, noise), sky = read_whole(exposure), sky_of(exposure)
    finder = _Finder(exposure, cutout, _SHARE_OF_LIMIT * limit)
    finder.fit_peaks()
    finder.refit_neighbours()
    if listed is None:
        finder.find_outside()
    else:
        finder.fit_listed_outside(sky.locate(listed, NEAR_DETECTOR))
    fits = Fit(*np.reshape(finder.fits + finder.outside, (-1, len(Fit._fields))).T)
    ra, dec = to_angles(sky.vectors(fits.x, fits.y))
    to_flux = noise.sigma * flux_in_pixel(exposure, fits.x, fits.y)
    size = np.array(exposure.shape[::-1])[:, None]
    stars = {
        "ra": ra,
        "dec": dec,
        "flux": fits.amount * to_flux,
        "flux_error": fits.error * to_flux,
        "brightness": fits.amount / limit,
        "sky": fits.sky * noise.sigma,
        "core": fits.core,
        "excess": fits.excess,
        "misfit": fits.misfit,
        "inset": ((size - 1) / 2 - abs([fits.x, fits.y] - (size - 1) / 2)).min(axis=0),
        "from_wings": np.arange(len(ra)) >= len(finder.fits),
    }
    unit = flux_unit(exposure)
    return {
        "unit": None if unit is None else str(unit),
        "noise": noise._asdict(),
        "pixel_scale": sky.pixel_scale,
        "corners": sky.outline(1).tolist(),
        "stars": {name: column.tolist() for name, column in stars.items()},
    }


class _Finder:
    """Fits stars from the brightest down, and takes each out of the cutout before the next."""

    def __init__(self, exposure: Exposure, cutout: Cutout, least: float) -> None:
        self._exposure, self._cutout, self._least = exposure, cutout, least
        self.fits: list[Fit] = []
        #: The fits of stars that are seen only by their wings
        self.outside: list[Fit] = []

    def fit_peaks(self) -> None:
        """Fit every peak that is not a part of a brighter star."""
        data, variance = self._cutout
        sample = data[::7, ::7][variance[::7, ::7] > 0]
        level = float(np.median(sample)) if sample.size else 0.0
        rows, columns = _peaks(self._cutout, level, _LEAST_PEAK * self._least)
        heights = data[rows, columns] - level
        for n in np.argsort(-heights, kind="stable"):
            if data[rows[n], columns[n]] - level < 0.5 * heights[n]:
                continue
            fit = self._fit_peak(int(columns[n]), int(rows[n]))
            if fit and fit.amount > self._least and fit.misfit < 1 and self._is_new(fit):
                self.fits.append(fit)
                self._add(fit, -1.0)

    def refit_neighbours(self) -> None:
        """Fit again the stars that had a fainter one's light in their window."""
        places = np.reshape([fit[:2] for fit in self.fits], (-1, 2))
        for n, fit in enumerate(self.fits):
            apart = abs(places[n + 1 :] - places[n]).max(axis=1, initial=0)
            if (apart < fit_half_side(fit.core) + 10).any():
                self._add(fit, 1.0)
                self.fits[n] = self._fit(fit.x, fit.y, fit.core) or fit
                self._add(self.fits[n], -1.0)

    def fit_listed_outside(self, places: Floats) -> None:
        """Fit the fluxes of stars at those of some pixels (n, 2) that lie off the detector."""
        for x, y in places:
            if 0 < self._beyond(x, y) < NEAR_DETECTOR:
                self._fit_outside(x, y, listed=True)

    def find_outside(self) -> None:
        """Fit the stars off the detector whose spikes show on it."""
        wide = wide_response(self._exposure, _SOUGHT_OUTSIDE)
        for x, y in places_beyond_edges(self._cutout, wide):
            self._fit_outside(x, y, listed=False)

    def _beyond(self, x: float, y: float) -> float:
        ny, nx = self._exposure.shape
        return max(abs(x - (nx - 1) / 2) - nx / 2, abs(y - (ny - 1) / 2) - ny / 2)

    def _fit_outside(self, x: float, y: float, listed: bool) -> None:
        half = int(1.5 * self._beyond(x, y)) + 32
        response = response_at(self._exposure, x, y, half)
        half = min(half, int(response.radius))
        # A piece of one of its spikes may have been fitted as a source, and must be put back.
        pieces = [
            each
            for each in self.fits
            if each.misfit > _POOR and np.hypot(each.x - x, each.y - y) < half
        ]
        for piece in pieces:
            self._add(piece, 1.0)
        window = Window(self._cutout, x, y, half)
        fit = fit_star(window, response, x, y, fixed=listed)
        if (
            fit
            and fit.amount > max(self._least, _LEAST_SIGNIFICANCE * fit.error)
            and self._is_new(fit)
            and (listed or explains_both_sides(window, response, fit))
        ):
            self.outside.append(fit._replace(core=0.0, excess=0.0, misfit=0.0))
            self._add(fit, -1.0)
            spurious = [each for each in pieces if each.amount < 0.03 * fit.amount]
            self.fits, pieces = (
                [f for f in own if f not in spurious] for own in (self.fits, pieces)
            )
        for piece in pieces:
            self._add(piece, -1.0)

    def _fit_peak(self, column: int, row: int) -> Fit | None:
        near = Window(self._cutout, column, row, 1)
        if near.good.all():
            return self._fit(column, row, 0)
        x, y, core = self._hole_beside(column, row)
        response = response_at(self._exposure, x, y, fit_half_side(core) + 4)
        steps = np.arange(-1, 1.1, 0.5) * (1 if core < 2 else 1.5)
        places = np.stack(np.meshgrid(x + steps, y + steps), axis=-1).reshape(-1, 2)
        window = Window(self._cutout, x, y, fit_half_side(core))
        return self._fit(*best_start(window, response, places), core)

    def _hole_beside(self, column: int, row: int) -> tuple[float, float, float]:
        """Return the centre and radius of the roundest part of the hole that a pixel touches.

        Beyond the detector's edge, that is the nearest place that a star could hide.
        """
        for half in (8, 24, 2 * _LARGEST_CORE):
            window = Window(self._cutout, column, row, half)
            on_detector = np.zeros_like(window.good)
            ny, nx = self._exposure.shape
            on_detector[
                max(0, half - row) : ny + half - row, max(0, half - column) : nx + half - column
            ] = True
            depth = scipy.ndimage.distance_transform_edt(~window.good & on_detector)
            # A round hole that the pixel lies beside is as deep as it is far away.
            depth[window.distances(column, row) > 1.3 * depth + 1.5] = 0
            if depth.max() < half / 3:
                break
        if depth.max() < 1.2:
            return column, row, 1.0
        rows, columns = np.nonzero(depth > depth.max() - 0.3)
        return column - half + columns.mean(), row - half + rows.mean(), float(depth.max())

    def _fit(self, x: float, y: float, core: float) -> Fit | None:
        # A saturated star's flux rests on the shape of the PSF, so it gets the most exact one.
        radius = max(fit_half_side(core) + 4, 32) if core > 1 else 0
        response = response_at(self._exposure, x, y, radius)
        fit = fit_star(Window(self._cutout, x, y, fit_half_side(core)), response, x, y)
        return fit if fit and np.hypot(fit.x - x, fit.y - y) < 5 + core else None

    def _is_new(self, fit: Fit) -> bool:
        """Return whether a fit is more than what is left of a star that was subtracted before."""
        known = Fit(*np.reshape(self.fits + self.outside, (-1, len(Fit._fields))).T)
        squared = (known.x - fit.x) ** 2 + (known.y - fit.y) ** 2
        inside = squared < (known.core + 2.5) ** 2
        return not np.any(inside | (fit.amount * squared < 0.3 * known.amount))

    def _add(self, fit: Fit, sign: float) -> None:
        model = StarModel(self._exposure, fit.x, fit.y, fit.amount)
        box = intersect(
            around(fit.x, fit.y, max(model.spike_reach, 24)), whole(self._exposure.shape)
        )
        light = np.zeros_like(self._cutout.data[box])
        model.draw(light, box, sign, halo=False)
        self._cutout.data[box] += light * (self._cutout.variance[box] > 0)


def _peaks(cutout: Cutout, level: float, least: float) -> tuple[Any, Any]:
    """Return the rows and columns of the maxima that are neither like a hit nor plainly broad."""
    data, variance = cutout
    rows, columns = divmod(np.flatnonzero(data > level + least), data.shape[1])

    def beside(plane: Image, j: Any, i: Any) -> Image:
        """Return the pixels at some steps from each one, with the nearest for those outside."""
        return plane[
            np.clip(rows + j, 0, len(data) - 1), np.clip(columns + i, 0, data.shape[1] - 1)
        ]

    for j, i in np.ndindex(3, 3):
        highest = (beside(data, 0, 0) >= beside(data, j - 1, i - 1)) & (beside(variance, 0, 0) > 0)
        rows, columns = rows[highest], columns[highest]
    j, i = np.mgrid[-4:5, -4:5].reshape(2, -1, 1)
    ring, values, good = np.maximum(abs(j), abs(i)), beside(data, j, i), beside(variance, j, i) > 0

    def light(first: int, last: int, sky: Any) -> tuple[Floats, Floats]:
        chosen = good & (ring >= first) & (ring <= last)
        return ((values - sky) * chosen).sum(axis=0), chosen.sum(axis=0)

    total, count = light(4, 4, 0.0)
    sky, peak = total / np.maximum(count, 1), data[rows, columns]
    (inner, inner_count), (middle, middle_count) = light(0, 1, sky), light(0, 3, sky)
    compact = (inner > 3 * least) & (inner > np.where(inner_count < 9, 0.3, 0.5) * middle)
    # A hit is sharp along x or along y. A bad neighbour could be as bright as the peak.
    filled = (np.where(good, values, peak) - level).reshape(9, 9, -1)
    width = np.minimum(filled[3, 4] + filled[5, 4], filled[4, 3] + filled[4, 5])
    beside_hole = (inner_count < 9) & (middle_count <= 45)
    chosen = (width > 0.15 * (peak - level)) & (compact | beside_hole)
    return rows[chosen], columns[chosen]
