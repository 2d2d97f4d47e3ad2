"""One cell of an exposure beside what the other exposures predict for it."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..._core import Pool
from ..._model import (
    ARCSEC_PER_RADIAN,
    Box,
    Exposure,
    Floats,
    box_shape,
    brightness_unit,
    intersect,
    sky_of,
    unit_ratio,
    within,
)
from ..stage import Context
from ..stars import Image, Noise, Response, ScaledPixels, noise_of
from . import thresholds
from .cells import Cell, batches, cells_near, find_others
from .kriging import (
    NODE,
    Reference,
    count_agreement,
    covariances,
    interpolate,
    match_skies,
    median_of,
    predict,
)

T = TypeVar("T")
Mask = NDArray[np.bool_]
#: The stride in pixels at which a cell's sky is sampled
_SKY_STRIDE = 5


class Residuals(NamedTuple):
    """How some pixels differ from their predictions. All is 0 where there are too few of those."""

    #: Standard deviations by which most of the references are missed, beyond what is allowed
    score: Floats
    residual: Floats
    #: The prediction, less the sky
    predicted: Floats
    #: The reciprocal of the residual's variance
    weight: Floats


class Comparison:
    """A cell with its margin, and the other exposures that overlap it as its references."""

    def __init__(
        self,
        cell: Cell,
        pixels: ScaledPixels,
        response: Response,
        references: list[Reference],
        undithered: list[ScaledPixels],
    ) -> None:
        self.box, self.inner = cell.box, cell.inner
        self.pixels, self.response, self._references = pixels, response, references
        #: The same pixels of the references that have the same sky on them, or nearly
        self.undithered = undithered
        self.good = pixels.variance > 0
        every = np.s_[::_SKY_STRIDE, ::_SKY_STRIDE]
        sample = pixels.data[every][self.good[every]]
        self.sky = float(np.median(sample)) if sample.size else 0.0
        for reference in references:
            match_skies(pixels, reference)
        most = min(len(references), thresholds.MOST_REFERENCES)
        #: Each pixel's interpolations from the first references that cover it, and their number
        self._rough = np.full((most, *self.good.shape), np.inf, np.float32)
        self._covered = np.zeros(self.good.shape, np.int8)
        for reference in references:
            interpolate(reference, self._rough, self._covered)

    def screen(self, limit: float) -> tuple[Mask, Mask]:
        """Return which pixels have too few references, and which others may be `limit` sigma off.

        This takes only an interpolation, and spares nearly all pixels the proper prediction.
        """
        covered, agreed = self._covered, np.zeros_like(self._covered)
        count_agreement(self.pixels, self._rough, limit, agreed)
        alone = covered < thresholds.LEAST_REFERENCES
        doubted = (2 * agreed < covered) & (agreed < thresholds.LEAST_REFERENCES)
        return self.good & alone, self.good & ~alone & doubted

    def interpolated(self) -> Image:
        """Return a rough prediction of every pixel, which is NaN where there is no reference."""
        return median_of(self._rough[: thresholds.MOST_INTERPOLATED], self._covered)

    def residuals(
        self, rows: NDArray[np.int64], columns: NDArray[np.int64], tolerance: float
    ) -> Residuals:
        """Return the residuals of some pixels, which may miss by a share of a source's light."""
        if len(self._references) < thresholds.LEAST_REFERENCES:
            return Residuals(*np.zeros((4, len(rows))))
        predictions = np.array([predict(each, rows, columns) for each in self._references])
        predicted, noise, aliasing, contrast = predictions.swapaxes(0, 1)
        data, variance = (plane[rows, columns] for plane in self.pixels)
        used = np.isfinite(predicted) & (variance > 0)
        used &= used.sum(axis=0) >= thresholds.LEAST_REFERENCES
        used &= used.cumsum(axis=0) <= thresholds.MOST_REFERENCES
        allowed = aliasing + tolerance * np.maximum(contrast, abs(predicted - self.sky))
        variance, residual = variance + thresholds.SHARED_NOISE * noise, data - predicted
        score = np.sign(residual) * np.maximum(abs(residual) - allowed, 0) / np.sqrt(variance)
        lower, upper = _middle(score, used)
        return Residuals(
            np.maximum(lower, 0) + np.minimum(upper, 0),
            np.mean(_middle(residual, used), axis=0),
            np.mean(_middle(predicted - self.sky, used), axis=0),
            _middle(1 / (variance + (allowed / thresholds.ALIASING) ** 2), used)[1],
        )


def _middle(values: Floats, used: Mask) -> tuple[Floats, Floats]:
    """Return the two middle ones of the values that count in each column, or 0 if none does."""
    ordered, count = np.sort(np.where(used, values, np.inf), axis=0), used.sum(axis=0)
    columns = np.arange(len(count))
    lower, upper = (np.where(count, ordered[n // 2, columns], 0) for n in (count - 1, count))
    return lower, upper


def compare_cells(
    judge: Callable[[Comparison], T],
    read: Callable[[Exposure, Box, Noise], ScaledPixels],
    exposures: list[Exposure],
    subjects: Sequence[int],
    context: Context,
    pool: Pool,
) -> list[list[T]]:
    """Return for each of some rows what `judge` makes of its cells near the context's region.

    `read` returns a box of an exposure as it is to be compared. Each is read as seldom as memory
    allows.
    """
    noises, unit = list(pool.map(noise_of, exposures)), brightness_unit(exposures[0])
    # The surface brightness, or flux in a pixel, that each exposure's unit of noise stands for
    scales = [
        noise.sigma * unit_ratio(brightness_unit(exposure), unit)
        for exposure, noise in zip(exposures, noises, strict=True)
    ]

    def judge_cell(loaded: Mapping[int, tuple[Box, ScaledPixels]], cell: Cell) -> T:
        ours, (box, pixels) = exposures[cell.exposure], loaded[cell.exposure]
        pixels = ScaledPixels(*(np.ascontiguousarray(p[within(cell.box, box)]) for p in pixels))
        response = context.responses.near(ours, cell.inner[1].start, cell.inner[0].start)
        levels = [math.ceil(size / thresholds.LEVEL_SIDE) for size in box_shape(cell.box)]
        references, undithered = [], []
        for other, (nodes, _) in cell.others.items():
            theirs, (box, their_pixels) = exposures[other], loaded[other]
            their_response = context.responses.near(
                theirs, *nodes[len(nodes) // 2, len(nodes) // 2]
            )
            gain = (
                scales[other]
                / scales[cell.exposure]
                * _area_ratio(ours, theirs, cell.vectors, nodes)
            )
            tables = covariances(response, their_response, _steps_in_ours(ours, theirs))
            corner = box[1].start, box[0].start
            references.append(
                Reference(their_pixels, nodes - corner, gain, *tables, np.empty(levels))
            )
            if _is_undithered(ours, theirs, cell.box, nodes, box):
                data, variance = (plane[within(cell.box, box)] for plane in their_pixels)
                undithered.append(
                    ScaledPixels(data * np.float32(gain), variance * np.float32(gain**2))
                )
        return judge(Comparison(cell, pixels, response, _without_noisy(references), undithered))

    cells = []
    for row in subjects:
        find_others(own := cells_near(exposures[row], row, context.region), exposures)
        cells += own
    found: dict[int, dict[tuple[int, int], T]] = {row: {} for row in subjects}
    for batch, boxes in batches(cells):
        parts = pool.map(
            lambda n, box: (box, read(exposures[n], box, noises[n])), boxes, boxes.values()
        )
        results = pool.map(partial(judge_cell, dict(zip(boxes, parts, strict=True))), batch)
        for cell, result in zip(batch, results, strict=True):
            found[cell.exposure][cell.inner[0].start, cell.inner[1].start] = result
    return [[own[key] for key in sorted(own)] for own in found.values()]


def _without_noisy(references: list[Reference]) -> list[Reference]:
    """Leave out, as far as can be spared, the references so noisy that they agree with anything."""
    gains = sorted(each.gain for each in references)
    most = max([thresholds.MOST_NOISE, *gains[: thresholds.LEAST_REFERENCES]])
    return [each for each in references if each.gain <= most]


def _is_undithered(ours: Exposure, theirs: Exposure, box: Box, nodes: Floats, read: Box) -> bool:
    """Return whether a box of our pixels lies about on the same ones of theirs, which were read."""
    steps = NODE * np.arange(len(nodes))
    same = np.stack(np.meshgrid(box[1].start + steps, box[0].start + steps), axis=-1)
    return (
        ours.meta.get("detector") == theirs.meta.get("detector")
        and np.median(abs(nodes - same).max(axis=-1)) < thresholds.UNDITHERED
        and intersect(box, read) == box
    )


def _steps_in_ours(ours: Exposure, theirs: Exposure) -> tuple[float, ...]:
    """Return the matrix that takes steps in one exposure's pixels to another's, as a key."""
    tangents = sky_of(ours).central_tangents
    matrix = np.linalg.solve(tangents.T @ tangents, tangents.T @ sky_of(theirs).central_tangents)
    return tuple(matrix.ravel().tolist())


def _area_ratio(ours: Exposure, theirs: Exposure, vectors: Floats, nodes: Floats) -> float:
    """Return the factor that pixel areas add, in a cell, between the values of two exposures."""
    if not (ours.flux_per_pixel or theirs.flux_per_pixel):
        return 1.0
    across, up = (vectors[0, -1] - vectors[0, 0], vectors[-1, 0] - vectors[0, 0])
    area = np.linalg.norm(np.cross(across, up)) * ARCSEC_PER_RADIAN**2
    our_area = area / (NODE * (len(nodes) - 1)) ** 2
    their_area = area / abs(np.linalg.det([nodes[0, -1] - nodes[0, 0], nodes[-1, 0] - nodes[0, 0]]))
    return float(our_area**ours.flux_per_pixel / their_area**theirs.flux_per_pixel)
