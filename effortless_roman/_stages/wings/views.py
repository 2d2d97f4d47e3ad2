"""The pixels around each bright star of an exposure, less the present model of all the stars."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.sparse.csgraph
from scipy.spatial import KDTree

from ..._io.product import history_of
from ..._model import (
    Box,
    Exposure,
    Floats,
    around,
    box_shape,
    enclosing,
    intersect,
    sky_of,
    whole,
    within,
)
from ..bright_stars import pointlike
from ..psf_fit import PSFFit
from ..sources import roll_of
from ..stage import latest
from ..star_selection import selected_stars, star_colors
from ..stars import (
    Image,
    Response,
    ResponseCache,
    StarSearch,
    electron_of,
    fit_radius,
    medians,
    robust_scatter,
    star_slopes,
    without_crowding,
)
from . import thresholds
from .correction import Variation


@dataclass(eq=False)
class StarView:
    """One star in one exposure. Values are in units of the sky's noise, and squares are `box`."""

    response: Response
    x: float
    y: float
    amount: float
    #: The radius of the saturated core, the half side of the fit, and the half side of `box`
    core: float
    fit_half: int
    half: int
    #: The unit vector of the star, and the direction on the sky of the exposure's x, in degrees
    place: Floats
    roll: float
    box: Box = field(init=False)
    #: How far the logarithm of the flux, x, y and the three parts of a further blur have moved
    changes: Floats = field(default_factory=lambda: np.zeros(6))
    #: The light's derivatives by the last five of those
    slopes: Floats = field(init=False)
    #: The star's light for a flux of 1, the data less all stars and the sky, and the weights
    light: Image = field(init=False)
    residual: Image = field(init=False)
    weight: Image = field(init=False)
    #: Which pixels hold no other source
    clear: Any = True
    #: How much the sky varies on the scale of the square, as in a nebula
    roughness: float = 0.0

    def __post_init__(self) -> None:
        self.box = around(self.x, self.y, self.half)
        self._draw_model()

    @property
    def offset(self) -> Floats:
        """The star's x and y from the middle of `box`."""
        return np.array([self.x - self.box[1].start, self.y - self.box[0].start]) - self.half

    @property
    def _fitted(self) -> Box:
        return (slice(self.half - self.fit_half, self.half + self.fit_half + 1),) * 2

    def _draw_model(self) -> None:
        self._drawn_at = self.offset
        (self._model,) = self.response.stars(2 * self.half + 1, self.offset[None] + self.half)
        self.slopes = star_slopes(self.response, self.fit_half, self.offset)[1:]

    def draw(self, wings: Response, variation: Variation | None) -> None:
        """Work out the star's light, with a table of what is added to the model."""
        if abs(self.offset - self._drawn_at).max() > thresholds.REDRAWN:
            self._draw_model()
        self.light = self._model.copy()
        x, y = self.offset + self.half
        wings.add_to(self.light, x, y, 1.0)
        if variation and self.half >= thresholds.VARIES_TO:
            Response(variation.at(self.x, self.y), 0.0, 0.0, 0.0).add_to(self.light, x, y, 1.0)
        own = np.r_[self.offset - self._drawn_at, self.changes[3:]]
        self.light[self._fitted] += np.tensordot(own, self.slopes, 1)

    def remove_sky(self) -> None:
        """Take a plane off the residual. If that is unknown, the view loses all its weight."""
        sample, offsets, outer, terms = _sky_sample(self.half)
        weights = self.weight[sample] * (self.clear if self.clear is True else self.clear[sample])
        used = np.flatnonzero(outer & (weights > 0))
        if len(used) < thresholds.LEAST_SKY * np.count_nonzero(outer):
            self.weight[:] = 0
            return
        values, weights = self.residual[sample].take(used), weights.take(used)
        terms, roots = terms.take(used, axis=1), np.sqrt(weights)
        plane = np.array([_median(values), 0, 0])
        for _ in range(2):
            pulls = abs(values - plane @ terms) * roots
            scatter = max(1.0, 1.4826 * _median(pulls))
            weighted = terms * (weights * (pulls < 4 * scatter))
            plane = np.linalg.lstsq(weighted @ terms.T, weighted @ values, rcond=None)[0]
        level, across, up = plane.tolist()
        self.residual -= level + across * offsets
        self.residual -= up * offsets[:, None]
        self.weight /= scatter**2  # Crowding is noise too.

    def allow_for_rough_sky(self) -> None:
        """Measure `roughness` from the medians of blocks around the star, and lower the weights."""
        step, count = max(1, self.half // 64), thresholds.SKY_BLOCKS
        values = np.where(self.weight > 0, self.residual, np.nan)[: 2 * self.half : step]
        side = len(values) // count
        values = values[:, : 2 * self.half : step].reshape(count, side, count, side)
        blocks = values.swapaxes(1, 2).reshape(count, count, -1)
        offsets, known = np.linspace(-1, 1, count), np.isfinite(blocks).mean(axis=-1)
        used = (np.hypot(offsets, offsets[:, None]) > thresholds.SKY_FROM) & (known > 0.5)
        if used.sum() < count:
            self.weight[:] = 0
            return
        white = np.pi / 2 / (side**2 * known[used].mean())
        found = float(robust_scatter(medians(blocks[used]))) ** 2
        self.roughness = math.sqrt(max(found - thresholds.CHANCE_ROUGHNESS * white, 0))
        self.weight /= 1 + thresholds.SHARING_SKY * self.roughness**2 * self.weight

    def _columns(self) -> Floats:
        """Return how the fitted pixels depend on each of `changes`."""
        return np.r_[self.light[None, *self._fitted], self.slopes].reshape(6, -1) * self.amount

    def fit(self) -> None:
        """Fit the star's flux and place again, and its blur if the core is there."""
        columns, step = self._columns(), np.zeros(6)
        columns[3:] *= not self.core
        residual = self.residual[self._fitted].ravel()
        weights = (self.weight * self.clear)[self._fitted].ravel()
        for _ in range(2):
            squares = weights * (residual - step @ columns) ** 2
            weighted = columns * weights / (1 + squares / thresholds.ROBUST**2)
            step = np.linalg.solve(weighted @ columns.T + np.eye(6), weighted @ residual)
        self.change(step.clip(-0.2, 0.2))

    def change(self, step: Floats) -> None:
        """Add to `changes`, and keep the residual up to date."""
        limits = thresholds.MOST_CHANGES * [1, 1, 1, *[not self.core] * 3]
        step = np.clip(self.changes + step, -limits, limits) - self.changes
        self.residual -= np.float32(step[0] * self.amount) * self.light
        self.residual[self._fitted] -= (step[1:] @ self._columns()[1:]).reshape(
            -1, len(self.slopes[0])
        )
        self.amount *= math.exp(step[0])
        self.x, self.y, self.changes = self.x + step[1], self.y + step[2], self.changes + step

    def excess_in_rings(self, count: int) -> Floats:
        """Return for rings of one pixel the share by which the light is too low, times its weight.

        The second row has those weights.
        """
        offsets = np.arange(-self.fit_half, self.fit_half + 1)
        rings = np.hypot(offsets - self.offset[0], offsets[:, None] - self.offset[1]).astype(int)
        light = self.amount * self.light[self._fitted]
        weighted = light * (self.weight * self.clear)[self._fitted]
        parts = weighted * self.residual[self._fitted], weighted * light
        return np.array([np.bincount(rings.ravel(), p.ravel(), count)[:count] for p in parts])


@cache
def _sky_sample(half: int) -> tuple[Box, Floats, Any, Floats]:
    """Return a square's sample, its offsets, which samples are sky, and their terms of a plane."""
    step = max(1, half // 32)
    offsets = np.arange(-half, half + 1, dtype=np.float32) / half
    x, y = np.meshgrid(offsets[::step], offsets[::step])
    terms = np.array([np.ones_like(x), x, y], float).reshape(3, -1)
    return np.s_[::step, ::step], offsets, np.hypot(x, y) > thresholds.SKY_FROM, terms


def _median(values: Any) -> float:
    """Return the median of finite values, for which NumPy sorts faster than it selects."""
    ordered = np.sort(values)
    return float(ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


class Island(NamedTuple):
    """A part of an exposure that holds some stars whose squares touch."""

    box: Box
    data: Image
    variance: Image
    #: What one electron adds to a pixel's variance, over what it adds to the pixel
    electron: float
    views: list[StarView]

    def subtract(self, wings: Response, variation: Variation | None) -> None:
        """Give each view its residual and its weights, for some addition to the model."""
        light = np.zeros_like(self.data)
        for view in self.views:
            view.draw(wings, variation)
            light[within(view.box, self.box)] += np.float32(view.amount) * view.light
        residual, good = self.data - light, self.variance > 0
        residual -= np.median(residual[::3, ::3][good[::3, ::3]]) if good[::3, ::3].any() else 0
        # A variance that was estimated from the data would favour the pixels that noise lowered.
        scatter = 3 * np.sqrt(self.variance)
        variance = self.variance - np.float32(self.electron) * residual.clip(-scatter, scatter)
        variance = np.where(good, np.maximum(variance, self.variance / 2), np.float32(np.inf))
        for view in self.views:
            part, own = within(view.box, self.box), np.float32(view.amount) * view.light
            error = thresholds.OWN_ERROR * abs(own)
            error += thresholds.NEIGHBOUR_ERROR * abs(light[part] - own)
            view.residual, view.weight = residual[part].copy(), 1 / (variance[part] + error**2)


def read_islands(exposure: Exposure, responses: ResponseCache) -> list[Island]:
    """Find an exposure's bright stars, saturated ones included, and read the pixels around them."""
    if latest(history_of(exposure), PSFFit.name).get("failed"):  # Its stars may be none.
        return []
    search = StarSearch(exposure, responses, wings=True)
    noise = search.noise
    # In a crowd some star lies on every part of the wings, and would become a ghost in the PSF.
    if not 0 < noise.sigma < thresholds.MOST_CROWDING * without_crowding(exposure, noise).sigma:
        return []
    peaks = search.peaks_above(thresholds.LEAST_FLUX).take(slice(thresholds.MOST_FITTED))
    search.fit_peaks(peaks, thresholds.LEAST_FLUX)
    fits = search.columns()
    # Only the choice of all exposures can tell an unsaturated star from a compact galaxy.
    chosen = np.empty((0, 2)) if isinstance(own := selected_stars(exposure), str) else own
    is_star = (fits.core > 1) | (KDTree(chosen).query(np.c_[fits.x, fits.y])[0] < 1.5)
    if search.saturated is not None:  # A pixel that fills up in its last reads is still used.
        is_star |= scipy.ndimage.map_coordinates(search.saturated, [fits.y, fits.x], order=0)
    stars = np.flatnonzero(is_star & pointlike(fits._asdict() | {"from_wings": 0 * fits.x}))
    stars = stars[np.argsort(-fits.amount[stars], kind="stable")]
    x, y, amounts, cores = (each[stars] for each in (fits.x, fits.y, fits.amount, fits.core))
    fit_halves = np.array([fit_radius(core, search.central) for core in cores], int)
    sizes = np.array(thresholds.HALF_SIDES)
    needed = np.maximum(np.sqrt(thresholds.REACH * amounts), 2.5 * fit_halves)
    halves = sizes[np.searchsorted(sizes[:-1], needed)]
    # The faint stars have a share of their own, since they tie the saturated ones to the core.
    is_small, areas = halves <= thresholds.SMALL_HALF_SIDE, (2 * halves) ** 2
    spent = np.where(is_small, np.cumsum(areas * is_small), np.cumsum(areas * ~is_small))
    kept = np.flatnonzero(spent <= np.where(is_small, *thresholds.MOST_PIXELS))
    sky, colors = sky_of(exposure), star_colors(exposure, x, y)
    vectors, roll = sky.vectors(x, y), math.degrees(roll_of(exposure))
    views = [
        StarView(
            responses.at(exposure, x[n], y[n], halves[n], color=colors[n]),
            float(x[n]),
            float(y[n]),
            float(amounts[n]),
            float(cores[n]) if cores[n] > 1 else 0.0,
            int(fit_halves[n]),
            int(halves[n]),
            vectors[n],
            roll,
        )
        for n in kept
    ]
    places, reach = np.c_[x, y][kept], halves[kept]
    touching = abs(places[:, None] - places).max(axis=-1) <= reach + reach[:, None]
    number, labels = scipy.sparse.csgraph.connected_components(touching)
    electron = electron_of(search.image, search.variance)
    return [
        _island(search, electron, [views[n] for n in np.flatnonzero(labels == label)])
        for label in range(number)
    ]


def _island(search: StarSearch, electron: float, views: list[StarView]) -> Island:
    box = enclosing(view.box for view in views)
    data, variance = np.zeros((2, *box_shape(box)), np.float32)
    shared = intersect(box, whole(search.image.shape))
    data[within(shared, box)] = np.nan_to_num(search.image[shared])
    variance[within(shared, box)] = search.variance[shared]
    for view in (view for view in views if view.core):  # Charge spills over from a full pixel.
        rows, columns = np.ogrid[near := around(view.x, view.y, view.core + 1)]
        variance[within(near, box)] *= np.hypot(columns - view.x, rows - view.y) > view.core
    return Island(box, data, variance, electron, views)
