"""Cutting exposures into cells, and finding where each cell lies in the other exposures.

Cells are fixed on the detector. So a cell is judged in the same way whatever the output grid is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ..._model import (
    ARCSEC_PER_RADIAN,
    Box,
    Exposure,
    Floats,
    OutputGrid,
    box_shape,
    enclosing,
    grow,
    intersect,
    on_image,
    sky_of,
    split,
    whole,
)
from ..stage import BEYOND_GRID
from .kriging import NODE

#: The side of a cell, and of the margin that it is judged with, in pixels
_CELL, _MARGIN = 256, 8
#: The most pixels of all exposures that are held at once, at 8 bytes each
_MOST_PIXELS = 110_000_000


@dataclass(frozen=True)
class Cell:
    """A square of one exposure."""

    exposure: int
    inner: Box
    #: `inner` with its margin
    box: Box
    #: The unit vectors of every `NODE`th pixel of `box`
    vectors: Floats
    #: For each other exposure that overlaps it, the (x, y) of those nodes and the box around them
    others: dict[int, tuple[Floats, Box]] = field(default_factory=dict)


def cells_near(exposure: Exposure, number: int, grid: OutputGrid | None) -> list[Cell]:
    """Return the cells of an exposure that can bear on a grid."""
    inners = split(whole(exposure.shape), (_CELL, _CELL))
    boxes = [intersect(grow(inner, _MARGIN), whole(exposure.shape)) for inner in inners]
    steps = NODE * np.arange((_CELL + 2 * _MARGIN) // NODE + 2)
    y, x = np.array([[s.start + steps for s in box] for box in boxes]).swapaxes(0, 1)
    vectors = sky_of(exposure).vectors(x[:, None, :], y[:, :, None])
    wanted = np.ones(len(boxes), bool)
    if grid is not None:
        margin = (BEYOND_GRID + NODE) * sky_of(exposure).pixel_scale / grid.pixel_scale
        wanted &= on_image(sky_of(grid).guess(vectors), grid.shape, margin).any(axis=(1, 2))
    return [Cell(number, inners[n], boxes[n], vectors[n]) for n in np.flatnonzero(wanted)]


def find_others(cells: list[Cell], exposures: list[Exposure]) -> None:
    """Fill in the `others` of the cells of one exposure, starting with the exposure after it."""
    if not cells:
        return
    number, vectors = cells[0].exposure, np.array([cell.vectors for cell in cells])
    for other in (*range(number + 1, len(exposures)), *range(number)):
        sky = sky_of(exposures[other])
        distances = np.linalg.norm(vectors[:, 0, 0] - sky.center, axis=1) * ARCSEC_PER_RADIAN
        reach = 0.6 * np.hypot(*sky.shape) * sky.pixel_scale
        reach += 2 * _CELL * sky_of(exposures[number]).pixel_scale
        near = np.flatnonzero(distances < reach)
        for n, nodes in zip(near, sky.guess(vectors[near]) if near.size else [], strict=True):
            if not np.isfinite(nodes).all():
                continue
            (left, bottom), (right, top) = nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1))
            box = slice(int(bottom) - 4, int(top) + 5), slice(int(left) - 4, int(right) + 5)
            if all(box_shape(box := intersect(box, whole(sky.shape)))):
                cells[n].others[other] = nodes, box


def batches(cells: list[Cell]) -> Iterator[tuple[list[Cell], dict[int, Box]]]:
    """Yield groups of cells, each with the boxes of the exposures that must be read for it."""
    needs: dict[int, list[Box]] = {}
    for cell in cells:
        needs.setdefault(cell.exposure, []).append(cell.box)
        for other, (_, box) in cell.others.items():
            needs.setdefault(other, []).append(box)
    boxes = {number: enclosing(parts) for number, parts in needs.items()}
    if len(cells) < 2 or sum(np.prod(box_shape(b)) for b in boxes.values()) <= _MOST_PIXELS:
        yield cells, boxes
        return
    places = np.array([cell.vectors[0, 0] for cell in cells])
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()])
    for half in np.array_split(order, 2):
        yield from batches([cells[n] for n in half])
