"""What an engine is given to reconstruct one exposure."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._model import Box, Exposure, box_shape, grow, intersect, sky_of, within
from ..plan import Plan
from ..prepare import Cutout, read_cutout
from ..weights import WeightField
from .added import MASK_MARGIN, Added
from .pixel_map import PixelMap, PixelMapMaker
from .selection import Swaths, mask_reach, usable_cells


@dataclass(frozen=True)
class Contribution:
    """One exposure's share of an output, ready for an engine. It falls in the input `cells`."""

    field: WeightField
    cutout: Cutout
    pixel_map: PixelMap
    swaths: Swaths
    cells: Box

    @classmethod
    def of(cls, plan: Plan, maps: PixelMapMaker, exposure: Exposure) -> Contribution | None:
        """Find where an exposure falls and read that part; return None if it misses the output."""
        settings = plan.settings
        usable = usable_cells(exposure.shape, settings)
        pixel_map = maps.map(sky_of(exposure)) if min(box_shape(usable)) else None
        if pixel_map is None:
            return None
        swaths = Swaths.of(pixel_map).touching(usable)
        if not len(swaths.corners):
            return None
        cells = swaths.extent(usable)
        field = WeightField(exposure, plan.target, sky_of(plan.grid).axes, settings)
        if not settings.uses_direct:
            field.nodes(field.span(grow(cells, field.reach)))  # while the last exposure is painted
        cutout = read_cutout(
            field, grow(cells, max(field.reach, mask_reach(settings))), plan.planes
        )
        return cls(field, cutout, pixel_map, swaths, cells)

    def added(self, number: int) -> Added:
        """Return what is to be kept of it."""
        y, x = ((s.start + s.stop) / 2 for s in self.cells)
        cutout = self.cutout
        bad = cutout.bad[within(self.cells, cutout.box)]
        box = intersect(grow(self.cells, MASK_MARGIN), cutout.box)
        return Added(
            number=number,
            exposure=self.field.exposure,
            pixel_map=self.pixel_map,
            center=(x, y),
            jacobian=self.field.jacobian_near(x, y),
            reach=self.field.reach,
            weight=self.cutout.weight,
            variance=self.cutout.typical_variance or 1.0,
            bad_fraction=np.count_nonzero(bad) / bad.size,
            kriging=cutout.kriging,
            box=box,
            packed_bad=np.packbits(cutout.bad[within(box, cutout.box)], axis=1),
        )
