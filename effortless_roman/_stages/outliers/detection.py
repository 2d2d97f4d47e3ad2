"""Deciding which pixels of one cell of an exposure are outliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import (
    Box,
    Exposure,
    Floats,
    around,
    box_shape,
    bright_sources,
    intersect,
    on_image,
    whole,
    within,
)
from ..prediction import Comparison
from ..stars import Image, Noise, ResponseCache, ScaledPixels, drawn_sources, read_scaled
from . import thresholds
from .faint import find_faint
from .shapes import HALF, impossible, is_changed_source, sharpest

Mask = NDArray[np.bool_]


class CellOutliers(NamedTuple):
    """What was found in a cell."""

    #: The (x, y) in the exposure of the masked pixels, and of the sources that changed
    masked: NDArray[np.int64]
    changed: NDArray[np.int64]
    #: Rows of x, y and radius of small excesses, and of whether each is one of those sources
    spots: Floats
    #: Rows of x, y, 0 and the height in sigma of the hits that could leave an afterimage
    strong: Floats
    #: How many good pixels were checked, and how many of them had too few references
    checked: int
    alone: int
    #: How many of the masked ones belong to halos and trails
    diffuse: int


@dataclass(frozen=True)
class OutlierDetector:
    """Reads exposures and judges their cells, by the options of these names."""

    threshold: float
    tolerance: float
    responses: ResponseCache
    #: Whether a star that is still in an exposure has a halo beyond its PSF
    halo: bool

    def read(self, exposure: Exposure, box: Box, noise: Noise) -> ScaledPixels:
        """Return a box without its bright stars, and with their uncertainty in its variance."""
        sources, pixels = bright_sources(exposure), read_scaled(exposure, box, noise)
        assert sources is not None
        stars = drawn_sources(exposure, sources, noise, self.responses)
        pairs = zip(sources.listing, stars, strict=True)
        near = [(entry["kind"], star) for entry, star in pairs if star.touches(box)]
        light = np.zeros_like(pixels.data)
        for star in (star for kind, star in near if kind == "star"):
            star.draw(light, box, 1.0, halo=self.halo and not sources.subtracted)
        if not sources.subtracted:
            np.subtract(pixels.data, light, out=pixels.data)
        light *= self.tolerance
        for kind, star in near:
            if kind == "transient":
                star.draw(pixels.data, box, -1.0, halo=self.halo)
                star.draw(light, box, thresholds.TRANSIENT_ERROR, halo=False)
            is_point = kind in ("star", "transient")
            inner = star.response().radius - 2 if is_point else thresholds.NEAREST_SPIKE
            x, y = star.x - box[1].start, star.y - box[0].start
            _add_spikes(
                light, x, y, thresholds.SPIKE_ERROR * star.spike, inner, star.spike_reach / 2
            )
        _widen(pixels.variance, light, 1 / self.threshold)
        return pixels

    def judge(self, cell: Comparison) -> CellOutliers:
        """Find the outliers of a cell, and the sources in it that changed."""
        alone, suspect = cell.screen(thresholds.SUSPECT * self.threshold)
        mask, changed = np.zeros((2, *alone.shape), bool)
        if alone.any() or cell.undithered:
            mask = self._too_sharp(cell, alone)
        rows, columns = np.nonzero(suspect)
        scores = abs(cell.residuals(rows, columns, self.tolerance).score)
        order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > self.threshold)]
        if order.size:
            mask |= self._hits(cell, rows[order], columns[order], changed)
        faint = find_faint(cell, mask, changed, self.threshold, self.tolerance)
        mask, changed = mask | faint.mask, changed & ~faint.mask
        inner, corner = within(cell.inner, cell.box), (cell.inner[1].start, cell.inner[0].start)
        masked, changes = (
            np.argwhere(each[inner])[:, ::-1] + corner for each in (mask & cell.good, changed)
        )
        heights = cell.pixels.data[inner][*(masked - corner).T[::-1]]
        strong = np.c_[masked, 0 * heights, heights][heights > thresholds.LEAST_TO_PERSIST]
        spots = np.add(faint.spots, (cell.box[1].start, cell.box[0].start, 0))
        spots = spots[on_image(spots[:, :2] - corner, box_shape(cell.inner))]
        spots = _with_changes(spots, changes)
        counts = (int(each[inner].sum()) for each in (cell.good, alone, faint.mask & cell.good))
        return CellOutliers(masked, changes, spots, strong, *counts)

    def _too_sharp(self, cell: Comparison, alone: Mask) -> Mask:
        """Return the pixels that no source could make, where the other exposures cannot tell.

        Exposures that have the same sky on the same pixels agree about a hot one. Their median
        shows it more clearly than any of them does.
        """
        ratios = sharpest(cell.response) * (1 + self.tolerance)
        tested = cell.good if cell.undithered else alone
        mask = impossible(cell.pixels, tested, ratios, cell.sky, self.threshold)
        if len(cell.undithered) > 1:
            data, variance = np.array([cell.pixels, *cell.undithered]).swapaxes(0, 1)
            data -= np.median(data[:, ::5, ::5], axis=(1, 2), keepdims=True)
            good = (variance > 0).all(axis=0)
            variance = np.pi / 2 * np.median(variance, axis=0) / len(data) * good
            # Of two middle values the lower is taken, which no hit in another exposure raises.
            stack = ScaledPixels(np.sort(data, axis=0)[(len(data) - 1) // 2] * good, variance)
            mask |= impossible(stack, good & (stack.data > 0), ratios, 0.0, self.threshold)
        return mask

    def _hits(
        self, cell: Comparison, rows: NDArray[np.int64], columns: NDArray[np.int64], changed: Mask
    ) -> Mask:
        """Return the hits around some pixels, the worst first. Sources are marked in `changed`."""
        side, shape = 2 * HALF + 1, np.add(changed.shape, 2 * HALF)
        near = np.zeros(shape, bool)
        for row, column in zip(rows, columns, strict=True):
            near[row : row + side, column : column + side] = True
        inner = (slice(HALF, -HALF),) * 2
        wanted = np.nonzero(near[inner])
        planes = np.zeros((4, *shape), np.float32)
        planes[:, wanted[0] + HALF, wanted[1] + HALF] = cell.residuals(
            wanted[0], wanted[1], self.tolerance
        )
        hit, kept = np.zeros(shape, bool), np.zeros(shape, bool)
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            window = slice(row, row + side), slice(column, column + side)
            if hit[window][HALF, HALF] or kept[window][HALF, HALF]:
                continue
            score, residual, predicted, weight = planes[:, *window].astype(float)
            if is_changed_source(residual, predicted, 1 / (weight + 1e-100), cell.response):
                kept[window] = changed[row, column] = True
            else:
                hit[window] |= self._extent(score) & ~kept[window]
        return hit[inner]

    def _extent(self, score: Floats) -> Mask:
        """Return the outliers that join a window's middle pixel, with their fainter neighbours."""
        score, touching = score * np.sign(score[HALF, HALF]), np.ones((3, 3), bool)
        parts, _ = scipy.ndimage.label(score > self.threshold, touching)
        core = parts == max(parts[HALF, HALF], 1)
        beside = score > thresholds.BESIDE * self.threshold
        return scipy.ndimage.binary_dilation(core, touching) & beside


def _with_changes(spots: Floats, changes: NDArray[np.int64]) -> Floats:
    """Mark the spots that are sources which changed, and add the sources that have no spot."""
    near = np.linalg.norm(spots[:, None, :2] - changes, axis=-1) < spots[:, 2:] + 1
    others = changes[~near.any(axis=0)]
    return np.r_[np.c_[spots, near.any(axis=1)], np.c_[others, np.tile((0, 1), (len(others), 1))]]


def _add_spikes(
    image: Image, x: float, y: float, height: float, inner: float, reach: float
) -> None:
    """Add `height` / r² between two distances, for spikes that could lie in any direction."""
    if reach > inner:
        box = intersect(around(x, y, reach), whole(image.shape))
        rows, columns = np.ogrid[box]
        up, across = (rows - y) ** 2, (columns - x) ** 2
        image[box] += height * (np.maximum(up, across) > inner**2) / (up + across + 1e-3)


def _widen(variance: Image, error: Image, scale: float) -> None:
    """Add to each good pixel's variance the square of the largest error beside it, scaled."""
    rows, columns = divmod(np.flatnonzero(error > 1), error.shape[1])
    largest = np.zeros(len(rows), np.float32)
    for j, i in np.ndindex(3, 3):
        beside = (
            np.clip(rows + j - 1, 0, len(error) - 1),
            np.clip(columns + i - 1, 0, error.shape[1] - 1),
        )
        np.maximum(largest, error[beside], out=largest)
    variance[rows, columns] += (scale * largest) ** 2 * (variance[rows, columns] > 0)
