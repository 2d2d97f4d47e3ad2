"""An exposure's pixels beside what a sky model gives them, through its own PSF."""

from __future__ import annotations

import copy
import dataclasses
import threading
from collections.abc import Iterable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import (
    Box,
    Exposure,
    OutputGrid,
    PSFStamp,
    box_shape,
    brightness_unit,
    hat_weights,
    pixel_areas,
    sky_of,
    stamp_at,
    unit_ratio,
    with_samples,
    within,
)
from ..prepare import read_cutout
from ..threads import Pool
from ..weights import WeightField
from .forward import Observed
from .layout import Tile
from .members import Member
from .placement import place
from .sky_model import SkyModel, SolvedTile, plan_for
from .sky_patch import Singles, SkyPatch
from .smooth_map import SmoothMap

#: Grid pixels by which a tile predicts beyond its box, so that no pixel falls between two tiles
_OVERLAP = 0.25


class Prediction(NamedTuple):
    """A box of an exposure, in its own unit."""

    #: Its pixels without the halo that lies beyond its PSF, their variance, and which are good
    data: Singles
    data_variance: Singles
    good: NDArray[np.bool_]
    #: What the model gives them, with the maps of a `SolvedTile`
    image: Singles
    variance: Singles
    point_variance: Singles
    depth: NDArray[np.uint8]


def predict(models: Iterable[SkyModel], exposure: Exposure, box: Box, pool: Pool) -> Prediction:
    """Predict a box of an exposure that has one variance, from the models of some grids."""
    plan, (field,) = plan_for([exposure], OutputGrid(exposure.wcs, exposure.shape))
    cutout = read_cutout(field, box, plan.planes)
    part = within(box, cutout.box)
    data, variance = (each[0][part].copy() for each in (cutout.images, cutout.variances))
    good = cutout.good[part].copy()
    planes, depth = np.zeros((3, *box_shape(box)), np.float32), np.zeros(box_shape(box), np.uint8)
    found = Prediction(data, variance, good, planes[0], planes[1], planes[2], depth)
    # Bad pixels are predicted too.
    cutout = dataclasses.replace(
        cutout, box=box, good=np.ones_like(found.good), images=planes, variances=planes
    )
    between, patches = copy.copy(field.exposure), _Patches()
    between.psf = _BetweenNodes(field)
    member = Member(0, field.on(between), cutout, SmoothMap(sky_of(exposure), box))
    for model in models:
        factor = unit_ratio(model.unit, brightness_unit(exposure))
        for done in filter(None, pool.map(partial(_predict, model, member, patches), model.tiles)):
            pixels, values, variance, point_variance, depth = done
            found.image.put(pixels, values * factor)
            found.variance.put(pixels, variance * factor**2)
            found.point_variance.put(pixels, point_variance * factor**2)
            found.depth.put(pixels, depth)
    if exposure.flux_per_pixel:
        areas = pixel_areas(exposure, box).astype(np.float32)
        variances = found.data_variance, found.variance, found.point_variance
        for plane in (found.data, found.image, *variances, *variances):
            plane *= areas
    return found


class _Patches(threading.local):
    """The latest patches of each thread, since most tiles have the same shape."""

    def __init__(self) -> None:
        self.of = lru_cache(4)(SkyPatch)


class _BetweenNodes:
    """A PSF that is interpolated between a field's nodes, since a fitted one is slow to ask."""

    def __init__(self, field: WeightField) -> None:
        self.nodes, self._exact = (field.x, field.y), cache(partial(stamp_at, field.exposure))

    def at(self, x: float, y: float) -> PSFStamp:
        across, up = self.nodes
        shares = np.outer(hat_weights(across, x), hat_weights(up, y))
        near = [(shares[i, j], self._exact(across[i], up[j])) for i, j in np.argwhere(shares)]
        if len({(each.data.shape, each.center, each.oversample) for _, each in near}) > 1:
            return self._exact(x, y)
        return with_samples(near[0][1], np.sum([share * e.data for share, e in near], axis=0))


def _predict(
    model: SkyModel, member: Member, patches: _Patches, solved: SolvedTile
) -> tuple[NDArray, ...] | None:
    """Return the flat indices of the pixels that a tile covers, their values and its maps there."""
    tile = Tile(sky_of(model.grid), model.layout, solved.box, patches.of)
    if not (placed := place(member, tile)):
        return None
    (ny, nx), corner = tile.x.shape, np.array([tile.x[0, 0], tile.y[0, 0]])
    axes = np.array([[each[0, -1], each[-1, 0]] for each in (tile.x, tile.y)]) - corner[:, None]
    if min(ny, nx) == 1:  # which is too narrow to show its axes
        return None
    x, y = np.linalg.inv(axes / (nx - 1, ny - 1)) @ [placed.x - corner[0], placed.y - corner[1]]
    inside = np.flatnonzero(
        (abs(x - (nx - 1) / 2) < nx / 2 + _OVERLAP) & (abs(y - (ny - 1) / 2) < ny / 2 + _OVERLAP)
    )
    nearest = np.rint(y[inside]).clip(0, ny - 1) * nx + np.rint(x[inside]).clip(0, nx - 1)
    covered = solved.depth.take(nearest := nearest.astype(np.intp)) > 0
    if not covered.any():
        return None
    inside, nearest = inside[covered], nearest[covered]
    names = "x", "y", "rows", "columns"
    placed = dataclasses.replace(placed, **{n: getattr(placed, n)[inside] for n in names})
    seen, (rows, columns) = Observed(placed, tile), member.cutout.box
    values = seen.view.forward(solved.spectrum) + seen.view.variation(solved.spectrum)
    pixels = (placed.rows - rows.start) * (columns.stop - columns.start)
    pixels += placed.columns - columns.start
    maps = (each.take(nearest) for each in (solved.variance, solved.point_variance, solved.depth))
    return pixels, (values + np.float32(solved.level)) * seen.enclosed, *maps
