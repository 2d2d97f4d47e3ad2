"""Finding the outliers of a set of exposures, cell by cell."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from ..._core import thread_pool
from ..._model import (
    ARCSEC_PER_RADIAN,
    Box,
    Exposure,
    Floats,
    OutputGrid,
    Pixels,
    box_shape,
    brightness_unit,
    intersect,
    sky_of,
    whole,
    within,
)
from .levels import Cutout, read, unit_ratio
from .overlaps import Cell, batches, cells_near, find_others
from .prediction import LEVEL_SIDE, NODE, Witness, covariances
from .response import Image, Response, response_near
from .star_fit import around
from .star_models import Stars
from .verdicts import Trial


@dataclass
class Outliers:
    """What was found in one exposure."""

    #: The (row, column) of the masked pixels, and of the sources that changed
    masked: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 2), np.int64))
    changed: NDArray[np.int64] = field(default_factory=lambda: np.empty((0, 2), np.int64))
    #: How many good pixels were checked, and how many of them against fewer than two exposures
    checked: int = 0
    alone: int = 0

    @classmethod
    def joined(cls, parts: list[Outliers]) -> Outliers:
        """Return the findings of several cells as one."""
        parts = [cls(), *parts]
        return cls(
            np.concatenate([part.masked for part in parts]),
            np.concatenate([part.changed for part in parts]),
            sum(part.checked for part in parts),
            sum(part.alone for part in parts),
        )

    def mask(self, box: Box, pixels: Pixels) -> None:
        """Add the outliers to the mask of some pixels."""
        places = self.masked - (box[0].start, box[1].start)
        inside = ((places >= 0) & (places < pixels.mask.shape)).all(axis=1)
        pixels.mask[*places[inside].T] = True


class OutlierSearch:
    """Compares each of some exposures with the others."""

    def __init__(self, exposures: list[Exposure], threshold: float, tolerance: float) -> None:
        self._exposures, self._threshold, self._tolerance = exposures, threshold, tolerance
        self._stars = [Stars.in_staged(exposure) for exposure in exposures]
        unit = brightness_unit(exposures[0])
        #: The surface brightness, or flux in a pixel, that each one's unit of noise stands for
        self._scales = [
            stars.noise.sigma * unit_ratio(brightness_unit(exposure), unit)
            for exposure, stars in zip(exposures, self._stars, strict=True)
        ]
        self._loaded: dict[int, tuple[Box, Cutout]] = {}

    def run(self, grid: OutputGrid | None, threads: int | None) -> list[Outliers]:
        """Return the outliers of each exposure, as far as they can bear on a grid."""
        cells = []
        for number, exposure in enumerate(self._exposures):
            find_others(own := cells_near(exposure, number, grid), self._exposures)
            cells += own
        found: list[list[Outliers]] = [[] for _ in self._exposures]
        with thread_pool(threads) as pool:
            for batch, boxes in batches(cells):
                pool.each(self._load, boxes, boxes.values())
                for cell, outliers in zip(batch, pool.map(self._check, batch), strict=True):
                    found[cell.exposure].append(outliers)
                self._loaded.clear()
        return [Outliers.joined(parts) for parts in found]

    def _load(self, number: int, box: Box) -> None:
        """Read an exposure without its bright stars, and add their uncertainty to its variance."""
        stars = self._stars[number]
        cutout = read(self._exposures[number], box, stars.noise)
        light, near = np.zeros_like(cutout.data), stars.near(box)
        for row, model in near:
            if row["kind"] == "star":
                model.draw(light, box, 1.0, halo=stars.halo and not stars.subtracted)
        if not stars.subtracted:
            np.subtract(cutout.data, light, out=cutout.data)
        light *= self._tolerance
        for row, model in near:
            if row["kind"] == "transient":
                model.draw(light, box, 2.0, halo=False)
            known = model.response().radius - 2 if row["kind"] in ("star", "transient") else 2.0
            x, y = model.x - box[1].start, model.y - box[0].start
            _add_spikes(light, x, y, 1.5 * model.spike, known, model.spike_reach / 2)
        _widen(cutout.variance, light, 1 / self._threshold)
        self._loaded[number] = box, cutout

    def _check(self, cell: Cell) -> Outliers:
        box, loaded = self._loaded[cell.exposure]
        cutout = Cutout(*(np.ascontiguousarray(plane[within(cell.box, box)]) for plane in loaded))
        corner = np.array([cell.box[0].start, cell.box[1].start])
        middle = cell.inner[1].start, cell.inner[0].start
        response = response_near(self._exposures[cell.exposure], *middle)
        witnesses = [self._witness(cell, other, response) for other in cell.others]
        trial = Trial(cutout, response, witnesses, self._threshold, self._tolerance)
        mask, changed, alone = trial.verdicts()
        inner = within(cell.inner, cell.box)
        own = [
            p for p in changed if all(s.start <= n < s.stop for s, n in zip(inner, p, strict=True))
        ]
        return Outliers(
            np.argwhere(mask[inner]) + middle[::-1],
            np.reshape(own, (-1, 2)).astype(np.int64) + corner,
            int(np.count_nonzero(cutout.variance[inner])),
            int(np.count_nonzero(alone[inner])),
        )

    def _witness(self, cell: Cell, other: int, response: Response) -> Witness:
        ours, theirs = self._exposures[cell.exposure], self._exposures[other]
        nodes, (box, cutout) = cell.others[other][0], self._loaded[other]
        middle = len(nodes) // 2
        their_response = response_near(theirs, *nodes[middle, middle])
        tangents = sky_of(ours).central_tangents
        to_ours = np.linalg.solve(
            tangents.T @ tangents, tangents.T @ sky_of(theirs).central_tangents
        )
        gain = self._scales[other] / self._scales[cell.exposure]
        if ours.flux_per_pixel or theirs.flux_per_pixel:
            gain *= _area_ratio(ours, theirs, cell.vectors, nodes)
        levels = [math.ceil(size / LEVEL_SIDE) for size in box_shape(cell.box)]
        return Witness(
            cutout,
            nodes - (box[1].start, box[0].start),
            gain,
            *covariances(response, their_response, tuple(to_ours.ravel().tolist())),
            np.empty(levels),
        )


def _area_ratio(ours: Exposure, theirs: Exposure, vectors: Floats, nodes: Floats) -> float:
    """Return the factor that pixel areas add, in a cell, between the values of two exposures."""
    across, up = (vectors[0, -1] - vectors[0, 0], vectors[-1, 0] - vectors[0, 0])
    area = np.linalg.norm(np.cross(across, up)) * ARCSEC_PER_RADIAN**2
    our_area = area / (NODE * (len(nodes) - 1)) ** 2
    their_area = area / abs(np.linalg.det([nodes[0, -1] - nodes[0, 0], nodes[-1, 0] - nodes[0, 0]]))
    return float(our_area**ours.flux_per_pixel / their_area**theirs.flux_per_pixel)


def _add_spikes(
    image: Image, x: float, y: float, height: float, inner: float, reach: float
) -> None:
    """Add `height` / r² between two distances, for spikes that could lie in any direction."""
    if reach > inner:
        box = intersect(around(x, y, reach), whole(image.shape))
        rows, columns = np.ogrid[box]
        up, across = (rows - y) ** 2, (columns - x) ** 2
        image[box] += height * (np.maximum(up, across) > inner**2) / (up + across + 1e-3)


def _widen(variance: Image, doubt: Image, scale: float) -> None:
    """Add to each good pixel's variance the square of the largest doubt beside it, scaled."""
    rows, columns = divmod(np.flatnonzero(doubt > 1), doubt.shape[1])
    largest = np.zeros(len(rows), np.float32)
    for j, i in np.ndindex(3, 3):
        beside = (
            np.clip(rows + j - 1, 0, len(doubt) - 1),
            np.clip(columns + i - 1, 0, doubt.shape[1] - 1),
        )
        np.maximum(largest, doubt[beside], out=largest)
    variance[rows, columns] += (scale * largest) ** 2 * (variance[rows, columns] > 0)
