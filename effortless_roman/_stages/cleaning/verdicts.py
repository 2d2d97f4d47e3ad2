"""Deciding which pixels of one rectangle of an exposure are outliers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Floats
from .levels import Cutout
from .prediction import ENOUGH_AGREE, MOST_WITNESSES, Witness, compare, match_skies, predict
from .response import Response
from .shapes import HALF, changed_source, impossible, sharpest

Mask = NDArray[np.bool_]

#: Shares of the threshold: for a pixel to be looked at closely, and to be masked beside an outlier
_SUSPECT, _BESIDE = 0.7, 0.5
#: The share of one prediction's noise that is left in the median of several
_SHARED_NOISE = 0.5


class Verdicts(NamedTuple):
    """What was found in a rectangle."""

    mask: Mask
    #: The (row, column) of each source that changed
    changed: list[tuple[int, int]]
    #: Where fewer than two other exposures could be asked
    alone: Mask


class _Misses(NamedTuple):
    """How some pixels differ from their predictions. All is 0 where there are too few of those."""

    #: Standard deviations by which most of the witnesses are missed, beyond what is allowed
    score: Floats
    residual: Floats
    #: The prediction, less the sky
    predicted: Floats
    #: The reciprocal of the residual's variance
    weight: Floats


@dataclass(frozen=True)
class Trial:
    """A rectangle of an exposure, with the other exposures that overlap it."""

    cutout: Cutout
    response: Response
    witnesses: list[Witness]
    threshold: float
    tolerance: float

    def verdicts(self) -> Verdicts:
        """Find the outliers."""
        seen, agreed = np.zeros((2, *self.cutout.data.shape), np.int8)
        for witness in self.witnesses:
            match_skies(self.cutout, witness)
            compare(self.cutout, witness, _SUSPECT * self.threshold, seen, agreed)
        good, mask, alone = self.cutout.variance > 0, np.zeros(seen.shape, bool), seen < 2
        sample = self.cutout.data[::5, ::5][good[::5, ::5]]
        sky = float(np.median(sample)) if sample.size else 0.0
        if alone.any():
            ratios = sharpest(self.response) * (1 + self.tolerance)
            mask = impossible(self.cutout, alone, ratios, sky, self.threshold)
        rows, columns = np.nonzero(good & ~alone & (2 * agreed < seen) & (agreed < ENOUGH_AGREE))
        scores = abs(self._misses(rows, columns, sky).score)
        order = np.argsort(-scores, kind="stable")[: np.count_nonzero(scores > self.threshold)]
        changed = self._judge(rows[order], columns[order], sky, mask) if order.size else []
        return Verdicts(mask & good, changed, alone & good)

    def _misses(self, rows: NDArray[np.int64], columns: NDArray[np.int64], sky: float) -> _Misses:
        if len(self.witnesses) < 2:
            return _Misses(*np.zeros((4, len(rows))))
        said = np.array([predict(witness, rows, columns) for witness in self.witnesses])
        predicted, noise, aliasing, contrast = said.swapaxes(0, 1)
        data, variance = (plane[rows, columns] for plane in self.cutout)
        heard = np.isfinite(predicted)
        heard &= (heard.cumsum(axis=0) <= MOST_WITNESSES) & (heard.sum(axis=0) >= 2)
        heard &= variance > 0
        allowed = aliasing + self.tolerance * np.maximum(contrast, abs(predicted - sky))
        variance, residual = variance + _SHARED_NOISE * noise, data - predicted
        score = np.sign(residual) * np.maximum(abs(residual) - allowed, 0) / np.sqrt(variance)
        lower, upper = _middle(score, heard)
        return _Misses(
            np.maximum(lower, 0) + np.minimum(upper, 0),
            np.mean(_middle(residual, heard), axis=0),
            np.mean(_middle(predicted - sky, heard), axis=0),
            _middle(1 / (variance + (allowed / 3) ** 2), heard)[1],
        )

    def _judge(
        self, rows: NDArray[np.int64], columns: NDArray[np.int64], sky: float, mask: Mask
    ) -> list[tuple[int, int]]:
        """Mask each of some pixels, the worst first, unless it belongs to a source that changed."""
        side, shape = 2 * HALF + 1, np.add(mask.shape, 2 * HALF)
        near = np.zeros(shape, bool)
        for row, column in zip(rows, columns, strict=True):
            near[row : row + side, column : column + side] = True
        inner = (slice(HALF, -HALF),) * 2
        wanted = np.nonzero(near[inner])
        planes = np.zeros((4, *shape), np.float32)
        planes[:, wanted[0] + HALF, wanted[1] + HALF] = self._misses(wanted[0], wanted[1], sky)
        hit, kept, changed = np.zeros(shape, bool), np.zeros(shape, bool), []
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            window = slice(row, row + side), slice(column, column + side)
            if hit[window][HALF, HALF] or kept[window][HALF, HALF]:
                continue
            score, residual, predicted, weight = planes[:, *window].astype(float)
            model = changed_source(residual, predicted, 1 / (weight + 1e-100), self.response)
            if model is None:
                hit[window] |= self._extent(score) & ~kept[window]
            else:
                kept[window] = True
                changed.append((row, column))
        mask |= hit[inner]
        return changed

    def _extent(self, score: Floats) -> Mask:
        """Return the outliers that join a window's middle pixel, with their fainter neighbours."""
        score, touching = score * np.sign(score[HALF, HALF]), np.ones((3, 3), bool)
        parts, _ = scipy.ndimage.label(score > self.threshold, touching)
        core = parts == max(parts[HALF, HALF], 1)
        return scipy.ndimage.binary_dilation(core, touching) & (score > _BESIDE * self.threshold)


def _middle(values: Floats, heard: Mask) -> tuple[Floats, Floats]:
    """Return the two middle ones of the values that count in each column, or 0 if none does."""
    ordered, count = np.sort(np.where(heard, values, np.inf), axis=0), heard.sum(axis=0)
    columns = np.arange(len(count))
    lower, upper = (np.where(count, ordered[n // 2, columns], 0) for n in (count - 1, count))
    return lower, upper
