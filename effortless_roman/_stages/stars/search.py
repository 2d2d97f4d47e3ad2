"""Finding and fitting the stars of one whole exposure."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._model import Exposure, Floats, around, intersect, whole
from . import thresholds
from .drawing import DrawnStar
from .edges import explains_both_sides, places_beyond_edges, shows_detail
from .fitting import StarFit, Window, as_columns, best_start, fit_radius, fit_star
from .noise import ScaledPixels, read_whole
from .peaks import Peaks, cutouts, find_peaks
from .response import MIDDLE, Response, ResponseCache

#: The rings of the square of 9 x 9 pixels in which a peak's shape is first judged
_RINGS = abs(np.indices((9, 9)) - 4).max(axis=0)
_SQUARE = 64


class StarSearch:
    """Fits stars from the brightest down, and takes each out of the pixels before the next.

    With `wings` the stars are fitted and taken out with the largest PSF at hand, which saturated
    ones need. Fluxes are in units of the sky's noise.
    """

    def __init__(self, exposure: Exposure, responses: ResponseCache, *, wings: bool) -> None:
        self._exposure, self._responses, self._wings = exposure, responses, wings
        pixels = read_whole(exposure)
        self.noise, self.saturated, self.variance = pixels.noise, pixels.saturated, pixels.variance
        self._pixels = ScaledPixels(pixels.data, pixels.variance)
        #: The pixels before any star was taken out, with NaN for the bad ones
        self.image = pixels.image
        self.central = responses.central(exposure)
        #: The stars on the detector, and those beyond it that are seen only by their wings
        self.fits: list[StarFit] = []
        self.outside: list[StarFit] = []
        #: The fits whose leftovers could pass for a star in each square of `_SQUARE` pixels
        self._known: dict[tuple[int, int], list[Any]] = defaultdict(list)

    def peaks_above(self, least_flux: float) -> Peaks:
        """Return the peaks that could be stars of at least some flux."""
        share = min(thresholds.LEAST_PEAK, thresholds.SHARE_OF_PSF * self.central.table.max())
        peaks = find_peaks(self.image, share * least_flux, fixed_noise=1.0)
        return self.starlike(peaks, 3 * share * least_flux)

    def starlike(self, peaks: Peaks, least_light: float = 0.0) -> Peaks:
        """Return the peaks that are neither like a hit nor plainly broad.

        They have `least_light` within 3 x 3 pixels, or lie beside what could be a saturated core.
        """
        values = cutouts(self.image, peaks, 4)
        good, top = np.isfinite(values), values[:, 4:5, 4:5]
        rim = np.nansum(values[:, _RINGS == 4], axis=1) / good[:, _RINGS == 4].sum(axis=1).clip(1)
        light = np.nan_to_num(values - rim[:, None, None])
        inner, middle = (light[:, ring >= _RINGS].sum(axis=1) for ring in (1, 3))
        (star,) = self.central.stars(9, np.array([(4, 4)]))
        star -= star[_RINGS == 4].mean()
        own = thresholds.SHARE_OF_PSF * star[_RINGS <= 1].sum() / star[_RINGS <= 3].sum()
        beside_bad = ~good[:, _RINGS <= 1].all(axis=1)
        least = np.where(beside_bad, thresholds.LEAST_BESIDE_BAD, thresholds.LEAST_CONCENTRATION)
        compact = (inner > least_light) & (inner > np.minimum(least, own) * middle)
        beside_hole = beside_bad & ((~good[:, _RINGS <= 3]).sum(axis=1) >= thresholds.LEAST_HOLE)
        # A bad neighbour could be as bright as the peak.
        shares = 1 + np.nan_to_num(values - top) / peaks.height[:, None, None]
        width = np.minimum(shares[:, 3, 4] + shares[:, 5, 4], shares[:, 4, 3] + shares[:, 4, 5])
        return peaks.take((width > thresholds.LEAST_WIDTH) & (compact | beside_hole))

    def fit_peaks(self, peaks: Peaks, least_flux: float = 0.0) -> None:
        """Fit each peak that is no part of a brighter star, and again if it has a neighbour."""
        for x, y, height in zip(peaks.x.tolist(), peaks.y.tolist(), peaks.height, strict=True):
            if self.image[y, x] - self._pixels.data[y, x] > thresholds.SUBTRACTED_SHARE * height:
                continue
            fit = self._fit_peak(x, y)
            if fit and fit.amount > least_flux and fit.misfit < 1 and self._is_new(fit):
                self._accept(fit, self.fits)
        places = np.reshape([(fit.x, fit.y) for fit in self.fits], (-1, 2))
        tree = KDTree(places)
        for n, fit in enumerate(self.fits):
            reach = self._half_side(fit.core) + thresholds.NEIGHBOUR_REACH
            if max(tree.query_ball_point(places[n], reach, p=np.inf)) > n:
                self._add(fit, 1.0)
                self.fits[n] = self._fit(fit.x, fit.y, fit.core) or fit
                self._add(self.fits[n], -1.0)

    def refine_blurs(self) -> None:
        """Fit again each star that is much wider than the PSF, through a PSF that is as wide.

        A fit takes the blur to be small, and so finds too little of a large one.
        """
        for n, fit in enumerate(self.fits):
            if not fit.core and fit.blur > thresholds.SMALL_BLUR * self.central.variance:
                self._add(fit, 1.0)
                window = Window(self._pixels, fit.x, fit.y, half := self._half_side(0))
                response = self._response(fit.x, fit.y, 0).within(half).blurred(fit.blur)
                if better := fit_star(window, response, fit.x, fit.y, hidden=False):
                    self.fits[n] = better._replace(blur=fit.blur + better.blur)
                self._add(fit, -1.0)

    def fit_outside(self, least_flux: float, listed: Floats | None) -> None:
        """Fit the stars off the detector: those at some (x, y), or else those whose spikes show."""
        if listed is None:
            wide = self._responses.wide(self._exposure, thresholds.SOUGHT_OUTSIDE)
            for x, y in places_beyond_edges(self._pixels, wide):
                self._fit_wings(x, y, least_flux, listed=False)
            return
        for x, y in listed:
            if 0 < self._beyond(x, y) < thresholds.FARTHEST_STAR:
                self._fit_wings(x, y, least_flux, listed=True)

    def columns(self) -> Any:
        """Return `fits` and then `outside`, as a `StarFit` of arrays."""
        return as_columns(self.fits + self.outside)

    def _beyond(self, x: float, y: float) -> float:
        ny, nx = self._exposure.shape
        return max(abs(x - (nx - 1) / 2) - nx / 2, abs(y - (ny - 1) / 2) - ny / 2)

    def _fit_wings(self, x: float, y: float, least_flux: float, listed: bool) -> None:
        half = int(1.5 * self._beyond(x, y)) + 32
        response = self._response(x, y, half)
        half = min(half, int(response.radius))
        # A piece of one of its spikes may have been fitted as a source, and must be put back.
        pieces = [
            each
            for each in self.fits
            if each.misfit > thresholds.POOR_MISFIT and np.hypot(each.x - x, each.y - y) < half
        ]
        for piece in pieces:
            self._add(piece, 1.0)
        window = Window(self._pixels, x, y, half)
        fit = fit_star(window, response, x, y, hidden=True, fixed=listed)
        if (
            fit
            and fit.amount > max(least_flux, thresholds.LEAST_SIGNIFICANCE * fit.error)
            and self._is_new(fit)
            and (shows_detail if listed else explains_both_sides)(window, response, fit)
        ):
            self._accept(fit._replace(core=0.0, blur=0.0, misfit=0.0), self.outside)
            spurious = [p for p in pieces if p.amount < thresholds.PIECE_OF_SPIKE * fit.amount]
            self.fits, pieces = (
                [f for f in own if f not in spurious] for own in (self.fits, pieces)
            )
        for piece in pieces:
            self._add(piece, -1.0)

    def _fit_peak(self, column: int, row: int) -> StarFit | None:
        if Window(self._pixels, column, row, 1).good.all():
            return self._fit(column, row, 0)
        x, y, core = _hole_beside(self.variance, column, row)
        half = self._half_side(core)
        steps = np.arange(-1, 1.1, 0.5) * (1 if core < 2 else 1.5)
        places = np.stack(np.meshgrid(x + steps, y + steps), axis=-1).reshape(-1, 2)
        start = best_start(Window(self._pixels, x, y, half), self._response(x, y, half + 4), places)
        return self._fit(start[0], start[1], core)

    def _fit(self, x: float, y: float, core: float) -> StarFit | None:
        # A saturated star's flux rests on the shape of the PSF, so it gets the most exact one.
        half, hidden = self._half_side(core), core > 1
        response = self._response(x, y, max(half + 4, MIDDLE + 1) if hidden else 0)
        fit = fit_star(Window(self._pixels, x, y, half), response, x, y, hidden=hidden)
        return fit if fit and np.hypot(fit.x - x, fit.y - y) < thresholds.MOST_MOVE + core else None

    def _half_side(self, core: float) -> int:
        return fit_radius(core, self.central)

    def _response(self, x: float, y: float, radius: float) -> Response:
        return self._responses.at(self._exposure, x, y, radius if self._wings else 0)

    def _is_new(self, fit: StarFit) -> bool:
        """Return whether a fit is more than what is left of a star that was subtracted before."""
        x, y, amount, core = np.reshape(
            self._known[int(fit.x // _SQUARE), int(fit.y // _SQUARE)], (-1, 4)
        ).T
        squared = (x - fit.x) ** 2 + (y - fit.y) ** 2
        inside = squared < (core + thresholds.SAME_PEAK) ** 2
        return not np.any(inside | (fit.amount * squared < thresholds.WING_LEVEL * amount))

    def _accept(self, fit: StarFit, fits: list[StarFit]) -> None:
        fits.append(fit)
        wings = math.sqrt(thresholds.WING_LEVEL * fit.amount / thresholds.LEAST_HEIGHT)
        reach = min(wings, thresholds.FARTHEST_STAR) + fit.core + thresholds.SAME_PEAK
        across, up = (
            range(int((c - reach) // _SQUARE), int((c + reach) // _SQUARE) + 1)
            for c in (fit.x, fit.y)
        )
        for square in itertools.product(across, up):
            self._known[square].append((fit.x, fit.y, fit.amount, fit.core))
        self._add(fit, -1.0)

    def _add(self, fit: StarFit, sign: float) -> None:
        reach = DrawnStar(self._exposure, self._responses, fit.x, fit.y, fit.amount).spike_reach
        box = around(fit.x, fit.y, max(reach * self._wings, MIDDLE))
        box = intersect(box, whole(self._exposure.shape))
        light = np.zeros_like(self._pixels.data[box])
        x, y = fit.x - box[1].start, fit.y - box[0].start
        self._response(fit.x, fit.y, reach).add_to(light, x, y, sign * fit.amount)
        self._pixels.data[box] += light * (self.variance[box] > 0)


def _hole_beside(variance: NDArray[np.float32], column: int, row: int) -> tuple[float, ...]:
    """Return the x, the y and the radius of the roundest part of the hole that a pixel touches."""
    for half in (8, 24, 2 * thresholds.LARGEST_CORE):
        box = intersect(around(column, row, half), whole(variance.shape))
        rows, columns = np.mgrid[box]
        depth = scipy.ndimage.distance_transform_edt(np.pad(variance[box] == 0, 1))[1:-1, 1:-1]
        # The pixel lies on the hole's rim, so the centre is about one radius away from it.
        depth[np.hypot(columns - column, rows - row) > thresholds.CORE_CORNERS * depth + 1.5] = 0
        if depth.max() < half / 3:
            break
    if depth.max() <= 1:  # No bad pixel is surrounded by others.
        return column, row, 1.0
    deepest = depth > depth.max() - 0.3
    return columns[deepest].mean(), rows[deepest].mean(), float(depth.max())
