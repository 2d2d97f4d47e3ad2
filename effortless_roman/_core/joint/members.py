"""Reading the exposures that reach a group of tiles."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._model import (
    Box,
    Floats,
    SkyMap,
    box_shape,
    even_parts,
    intersect,
    sky_of,
    split,
    whole,
    within,
)
from ..plan import Plan
from ..prepare import Cutout, read_cutout
from ..weights import WeightField
from .layout import Layout, surroundings
from .smooth_map import SmoothMap

#: A group whose pixels would take more bytes than this is read in parts.
_MOST_BYTES = 4e8
#: The largest side of a tile in input pixels. Tiles bear on the noise, so no setting moves them.
_TILE = 270
#: The side of the squares of tiles that are read together, unless ``tile_size`` gives it
_GROUP = 1100


class Member(NamedTuple):
    """An exposure that reaches a group, with the cutout that it needs and its place on the sky."""

    number: int
    field: WeightField
    cutout: Cutout
    sky: SmoothMap


def input_box(source: SkyMap, vectors: Floats) -> Box | None:
    """Return the box of an exposure that holds a region with room to spare, or None."""
    rough = source.guess(vectors).reshape(-1, 2)
    if not np.isfinite(rough).all():
        return None
    slack = 3 + 0.02 * np.ptp(rough, axis=0)
    (x0, y0), (x1, y1) = (
        (rough.min(axis=0) - slack).astype(int).tolist(),
        (rough.max(axis=0) + slack).astype(int).tolist(),
    )
    box = intersect((slice(y0, y1), slice(x0, x1)), whole(source.shape))
    return box if min(box_shape(box)) else None


class Reader:
    """Reads the members of any box of a plan's output."""

    def __init__(self, plan: Plan, layout: Layout, fields: list[WeightField]) -> None:
        self._plan, self._layout, self._fields = plan, layout, fields

    def _boxes(self, group: Box) -> dict[int, Box]:
        around = surroundings(sky_of(self._plan.grid), group, self._layout.halo)
        boxes = (input_box(sky_of(field.exposure), around) for field in self._fields)
        return {number: box for number, box in enumerate(boxes) if box}

    def tiles(self) -> Iterator[tuple[list[Member], list[Box]]]:
        """Yield the exposures that reach each group of tiles, and those tiles."""
        grid, side = self._plan.grid, self._plan.settings.tile_size or _GROUP
        shape = even_parts(grid.shape, max(1, round(_TILE * self._layout.pixel / grid.pixel_scale)))
        for group in self._groups(whole(grid.shape), shape, max(1, side // _TILE)):
            yield self.members(group), split(group, shape)

    def _groups(self, region: Box, tile: tuple[int, int], across: int) -> Iterator[Box]:
        """Yield squares of up to `across` tiles a side, or fewer where the exposures lie deep."""
        planes = 1 + len(self._plan.planes.layers) + len(self._plan.planes.variances)
        for group in split(region, (tile[0] * across, tile[1] * across)):
            pixels = sum(math.prod(box_shape(box)) for box in self._boxes(group).values())
            if across > 1 and pixels * (4 * planes + 1) > _MOST_BYTES:
                yield from self._groups(group, tile, across // 2)
            else:
                yield group

    def members(self, group: Box) -> list[Member]:
        """Read the exposures that reach a box of the output."""
        return [self._member(number, box) for number, box in self._boxes(group).items()]

    def _member(self, number: int, box: Box) -> Member:
        field = self._fields[number]
        cutout = read_cutout(field, box, self._plan.planes)
        # A cutout has a wide margin for the PSF's wings, which is let go.
        part = (..., *within(box, cutout.box))
        names = "images", "variances", "good", "bad"
        arrays = {name: getattr(cutout, name)[part].copy() for name in names}
        cutout = dataclasses.replace(cutout, box=box, fade=None, **arrays)
        return Member(number, field, cutout, SmoothMap(sky_of(field.exposure), box))
