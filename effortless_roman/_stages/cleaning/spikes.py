"""Flagging the diffraction spikes that are left in an exposure.

They are measured and not predicted, so it does not matter why the PSF failed to remove them. A
spike is a narrow ray from a star that has a twin on the star's other side. No galaxy is that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import (
    Box,
    Exposure,
    Floats,
    OutputGrid,
    Reconstruction,
    box_shape,
    contributes,
    grow,
    intersect,
    sky_of,
    whole,
    within,
)
from .levels import Cutout, read
from .overlaps import enclosing
from .response import response_at
from .star_fit import around
from .star_models import StarModel, Stars

#: Rays start so many pixels outside a star's core, and are measured in pieces of this length.
_START, _PIECE = 4, 20
#: A piece is flagged if it and its twin stand out by this, in units of one pixel's noise.
_FAINTEST = 0.7
#: A piece without a twin on the detector must stand out by this.
_FAINTEST_ALONE = 2.0
#: A star whose spikes are lost in the noise within so many pixels can leave none worth a flag.
_LEAST_REACH = 40
#: A spike has fallen to half its height so many pixels to either side.
_ASIDE = 5
#: The flags reach so many pixels beyond a piece: to each side, and along the ray.
_WIDER, _LONGER = 2.5, 10


def spikes_of(result: Reconstruction, number: int) -> list[tuple[Box, NDArray[np.bool_]]]:
    """Return boxes of a result, each with where one exposure has left a star's spikes in it."""
    exposure = result.exposures[number]
    stars = Stars.in_staged(exposure)
    spiky = [
        (row.get("core", 0), model)
        for row, model in zip(stars.rows, stars.models, strict=True)
        # A galaxy that is seen edge on has twin rays of its own.
        if model.spike_reach > _LEAST_REACH and (row["kind"] != "extended" or row["saturated"])
    ]
    boxes = _surroundings(exposure, [model for _, model in spiky], result.grid)
    if not boxes:
        return []
    all_boxes = enclosing(boxes.values())
    cutout = read(exposure, all_boxes, stars.noise)
    for row, model in [] if stars.subtracted else stars.near(all_boxes):
        if row["kind"] != "extended" and not row["saturated"]:
            _remove_middle(cutout, all_boxes, model)
    found = []
    for n, box in boxes.items():
        (core, model), (data, variance) = spiky[n], (c[within(box, all_boxes)] for c in cutout)
        if pieces := list(_pieces(data, variance, box, model, _START + core)):
            found += _paint(result, number, model, np.concatenate(pieces))
    return found


def _reach(model: StarModel) -> float:
    """Return how far a star's spikes could be high enough to be flagged, in pixels."""
    return min(math.sqrt(model.spike / _FAINTEST), model.spike_reach) + 1.5 * _PIECE


def _remove_middle(cutout: Cutout, box: Box, model: StarModel) -> None:
    """Subtract the part of a star that the core will divide out, spikes and all."""
    x, y = model.x - box[1].start, model.y - box[0].start
    response_at(model.exposure, model.x, model.y).add_to(cutout.data, x, y, -model.amount)


def _surroundings(exposure: Exposure, models: list[StarModel], grid: OutputGrid) -> dict[int, Box]:
    """Return the pixels around those of some stars whose spikes can reach a grid."""
    if not models:
        return {}
    ratio, boxes = sky_of(exposure).pixel_scale / grid.pixel_scale, dict[int, Box]()
    vectors = sky_of(exposure).vectors([each.x for each in models], [each.y for each in models])
    for n, (model, center) in enumerate(zip(models, sky_of(grid).guess(vectors), strict=True)):
        reach = _reach(model) + _LONGER
        box = intersect(around(model.x, model.y, reach), whole(exposure.shape))
        if np.isfinite(center).all() and all(box_shape(box)):
            on_grid = intersect(
                around(center[0], center[1], 1.1 * reach * ratio), whole(grid.shape)
            )
            boxes |= {n: box} if all(box_shape(on_grid)) else {}
    return boxes


def _pieces(
    data: Floats, variance: Floats, box: Box, model: StarModel, start: float
) -> Iterator[Floats]:
    """Yield (angle, first distance, last distance) of the pieces of rays that stand out."""
    good = (variance > 0).astype(np.float32)
    for near, far in pairwise(np.arange(start, _reach(model), _PIECE)):
        angles = np.linspace(0, 2 * np.pi, 2 * math.ceil(np.pi * far), endpoint=False)
        distances = np.arange(near, far)[:, None]
        places = [
            model.y - box[0].start + distances * np.sin(angles),
            model.x - box[1].start + distances * np.cos(angles),
        ]
        cover, values, noise = (
            scipy.ndimage.map_coordinates(plane, places, order=1)
            for plane in (good, data * good, variance)
        )
        known = cover > 0.5
        measured = known.sum(axis=0) > 0.7 * _PIECE
        if not measured.any():
            continue
        values, noise = (np.where(known, each / (cover + 1e-9), np.nan) for each in (values, noise))
        # What is the same all around the star, at each distance, is its halo or the sky.
        values -= _median(values.T)[:, None]
        height = np.where(measured, _median(values / np.sqrt(noise)), 0)
        height = _narrow(height)
        twin, has_twin = (np.roll(each, len(angles) // 2) for each in (height, measured))
        paired = (np.minimum(abs(height), abs(twin)) > _FAINTEST) & (height * twin > 0)
        found = angles[np.where(has_twin, paired, abs(height) > _FAINTEST_ALONE)]
        if found.size:
            yield np.c_[found, np.full((len(found), 2), (near, far))]


def _narrow(height: Floats) -> Floats:
    """Return the heights around a circle that are those of narrow ridges or valleys, and else 0."""
    sides = np.sign(height) * np.array([np.roll(height, n) for n in (-_ASIDE, _ASIDE)])
    return np.where(sides.max(axis=0) < 0.5 * abs(height), height, 0)


def _median(values: Floats) -> Floats:
    """Return the median of each column's finite values, or 0 if it has none."""
    count = np.isfinite(values).sum(axis=0)
    return np.nan_to_num(np.sort(values, axis=0)[count // 2 % len(values), np.arange(len(count))])


def _paint(
    result: Reconstruction, number: int, model: StarModel, pieces: Floats
) -> list[tuple[Box, NDArray[np.bool_]]]:
    """Return the output pixels near some pieces of rays, in a list that may be empty."""
    sky, own = sky_of(result.grid), sky_of(model.exposure)
    ratio = own.pixel_scale / sky.pixel_scale
    angles, near, far = pieces.T[..., None]
    distances = np.linspace(np.maximum(near - _LONGER, 0), far + _LONGER, 2 * _PIECE, axis=1)[
        ..., 0
    ]
    vectors = own.vectors(
        model.x + distances * np.cos(angles), model.y + distances * np.sin(angles)
    )
    width = (_WIDER + 0.5) * ratio
    places = sky.locate(vectors.reshape(-1, 3), width)
    columns, rows = np.rint(places[np.isfinite(places[:, 0])]).astype(int).T
    if not rows.size:
        return []
    around_all = slice(rows.min(), rows.max() + 1), slice(columns.min(), columns.max() + 1)
    box = grow(around_all, math.ceil(width))
    clear = np.ones(box_shape(box), bool)
    clear[rows - box[0].start, columns - box[1].start] = False
    shared = intersect(box, whole(sky.shape))
    flagged = scipy.ndimage.distance_transform_edt(clear)[within(shared, box)] <= width
    return [(shared, flagged & contributes(result.context[:, *shared], number))]
