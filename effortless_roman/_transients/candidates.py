"""Finding the point sources of a difference, and the reasons to doubt them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._core import Pool
from .._model import Box, DifferenceFlag, around, grow, intersect, split, whole, within
from .._stages.outliers import HALF
from .._stages.stars import Image, Peaks, cutouts
from . import thresholds
from .difference import DifferenceImage
from .doubts import doubt_places
from .filtering import significance_of
from .motion import FOUND, fit_move, join_far_moves, reference_fits, rows_of
from .points import PointFits, fit_points, good_share, is_hit, struck_pixels, tolerant


def search(difference: DifferenceImage, threshold: float, pool: Pool) -> tuple[NDArray[Any], Image]:
    """Return the sources as rows of `FOUND`, and the map of significance. Hits are masked."""
    cells = split(whole(difference.data.shape), (thresholds.CELL, thresholds.CELL))
    significance = np.empty_like(difference.data)

    def search_cell(inner: Box) -> tuple[NDArray[Any], NDArray[np.uint8]]:
        cell = _CellSearch(difference, inner, threshold)
        rows, here = cell.run(), within(inner, cell.box)
        significance[inner] = significance_of(cell.data, cell.weights, cell.response)[here]
        return rows, cell.flags[here]

    found = list(pool.map(search_cell, cells))
    for inner, (_, flags) in zip(cells, found, strict=True):
        difference.dq[inner] |= flags
        difference.data[inner][flags & (DifferenceFlag.HIT | DifferenceFlag.BAD_PIXEL) > 0] = np.nan
    significance[difference.depth == 0] = np.nan
    rows = np.concatenate([own for own, _ in found])
    doubt_places(rows, difference, significance, threshold)
    return join_far_moves(rows), significance


class _CellSearch:
    """Takes the strongest peaks out of a cell in rounds, by masking or by subtracting them."""

    def __init__(self, difference: DifferenceImage, inner: Box, threshold: float) -> None:
        self._difference, self._inner, self._threshold = difference, inner, threshold
        self.box = box = grow(inner, thresholds.MARGIN)
        self.response = difference.response(*((s.start + s.stop) / 2 for s in inner[::-1]))
        #: The data, and their weights without the hits
        self.data, self.weights = difference.weighted(box)
        self.flags = np.zeros(self.data.shape, np.uint8)
        #: What is left of them once the sources so far are taken out, with the errors of those
        self._rest, self._trust = self.data.copy(), self.weights.copy()
        part = intersect(box, whole(difference.data.shape))
        self._reference = np.zeros_like(self.data)
        self._reference[within(part, box)] = difference.reference[part]
        #: The places of sources and of peaks that were too weak, which are not tried again
        self._tried = np.zeros(self.data.shape, bool)
        self._rows = [np.empty(0, FOUND)]

    def run(self) -> NDArray[Any]:
        """Return the sources whose places lie in the cell."""
        for _ in range(thresholds.MOST_ROUNDS):
            significance = significance_of(self._rest, self._trust, self.response)
            if not len((peaks := self._peaks(significance)).x):
                break
            self._judge(peaks, significance)
        rows = np.concatenate(self._rows)
        inside = np.ones(len(rows), bool)
        for name, own, around_it in zip("yx", self._inner, self.box, strict=True):
            rows[name] += around_it.start
            inside &= (rows[name] >= own.start - 0.5) & (rows[name] < own.stop - 0.5)
        return rows[inside]

    def _peaks(self, significance: Image) -> Peaks:
        """Return the peaks of either sign that are the strongest around."""
        strength, reach = abs(significance), thresholds.CROWDED
        strength[self._tried] = 0
        y, x = np.nonzero(strength > thresholds.OFF_CENTRE * self._threshold)
        peaks = Peaks(x, y, significance[y, x], np.ones(len(x)))
        inside = (np.minimum(x, y) > reach) & (x < strength.shape[1] - reach - 1)
        peaks = peaks.take(inside & (y < len(strength) - reach - 1))
        for half in (1, reach):
            highest = cutouts(strength, peaks, half).max(axis=(1, 2), initial=0)
            peaks = peaks.take(abs(peaks.height) >= highest)
        return peaks

    def _judge(self, peaks: Peaks, significance: Image) -> None:
        signs = np.sign(peaks.height)
        data, weights = (cutouts(each, peaks, HALF) for each in (self._rest, self._trust))
        fits = fit_points(data, weights, self.response, self._difference.electron, signs)
        strong = signs * fits.significance > self._threshold
        hits = is_hit(data, weights, fits.models)
        struck = struck_pixels(signs[:, None, None] * data * np.sqrt(weights))
        rows = rows_of(fits, peaks)
        rows["reference_flux"] = reference_fits(self._reference, rows, self.response).flux
        rows["flag"] = DifferenceFlag.BAD_PIXEL * (
            good_share(weights, fits.shapes) < thresholds.LEAST_GOOD
        ) | DifferenceFlag.EXTENDED * self._is_extended(peaks, significance)
        lobes = -(signs[:, None, None] * cutouts(significance, peaks, HALF)).min(axis=(1, 2))
        paired = lobes > np.maximum(
            thresholds.LOBE_SHARE * abs(peaks.height), thresholds.LEAST_LOBE
        )
        for n, (x, y) in enumerate(zip(peaks.x.tolist(), peaks.y.tolist(), strict=True)):
            window = around(x, y, HALF)
            if paired[n] and self._take_move(x, y, fits.take([n])):
                continue
            if not strong[n]:
                self._tried[around(x, y, 1)] = True
                continue
            if hits[n]:
                flag = DifferenceFlag.HIT if signs[n] > 0 else DifferenceFlag.BAD_PIXEL
                rows["flag"][n] = flag
                self.flags[window] |= struck[n] * np.uint8(flag)
                self.weights[window] *= ~struck[n]
                self._trust[window] *= ~struck[n]
            else:
                self._take_out(rows["x"][n], rows["y"][n], rows["flux"][n])
            self._rows.append(rows[[n]])

    def _is_extended(self, peaks: Peaks, significance: Image) -> NDArray[np.bool_]:
        """Return which peaks lie in light that goes on where a point source's has faded."""
        inner, outer = np.multiply(thresholds.RING, self._difference.width)
        half = math.ceil(outer)
        distance = np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])
        ring = (distance > inner) & (distance < outer)
        # What earlier rounds took out of a trail still counts.
        before = significance if len(self._rows) == 1 else self._uncleared()
        values = cutouts(before, peaks, half)[:, ring] * np.sign(peaks.height)[:, None]
        level = np.maximum(thresholds.RING_LEVEL * abs(peaks.height), thresholds.RING_FLOOR)
        return np.mean(values > level[:, None], axis=1) > thresholds.RING_SHARE

    def _uncleared(self) -> Image:
        return significance_of(self.data, self.weights, self.response)

    def _take_move(self, x: int, y: int, single: PointFits) -> bool:
        """Take out a source of the reference that has moved, if one explains a peak."""
        planes = self._rest, self._trust, self._reference
        move = fit_move(*planes, x, y, single, self.response, self._difference.electron)
        if move is None or move["significance"][0] < self._threshold:
            return False
        (row,) = move
        self._take_out(row["x"], row["y"], row["flux"])
        self._take_out(row["x"] - row["dx"], row["y"] - row["dy"], -row["reference_flux"])
        self._rows.append(move)
        return True

    def _take_out(self, x: float, y: float, flux: float) -> None:
        self.response.add_to(self._rest, x, y, -flux)
        part = intersect(around(x, y, thresholds.CROWDED), whole(self._rest.shape))
        model = np.zeros(self._rest[part].shape, np.float32)
        self.response.add_to(model, x - part[1].start, y - part[0].start, abs(flux))
        self._tried[intersect(around(x, y, 1), part)] = True
        self._trust[part] = tolerant(self._trust[part], scipy.ndimage.maximum_filter(model, 3))
