"""Where an exposure's pixels fall on a tile's fine grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats, box_shape, cached, intersect, sky_of, within
from .layout import Tile
from .members import Member, input_box
from .sampling import visiting_order
from .sky_patch import KERNEL_SUM, Singles, scatter


@dataclass
class Placed:
    """An exposure's good pixels in a tile and its halo, in no particular order."""

    member: Member
    x: Floats
    y: Floats
    #: Their rows and columns in the exposure
    rows: NDArray[np.int32]
    columns: NDArray[np.int32]
    #: The x and y of the bad pixels
    bad: tuple[Floats, Floats]
    #: Whether an edge of the detector crosses the tile or its halo
    has_edge: bool
    #: The area of a pixel in fine samples, and the exposure's weight
    area: float
    weight: float
    tile: Tile

    @cached
    def _in_cutout(self) -> NDArray[np.intp]:
        rows, columns = self.member.cutout.box
        width = columns.stop - columns.start
        return (self.rows.astype(np.intp) - rows.start) * width + (self.columns - columns.start)

    def values(self, plane: Singles) -> Singles:
        """Return a plane of the cutout at the good pixels."""
        return plane.ravel().take(self._in_cutout)

    def spread(self, values: Singles | None = None, bad: bool = False) -> Singles:
        """Spread the good pixels, or the bad, onto the fine grid so that all would give 1."""
        x, y = self.bad if bad else (self.x, self.y)
        values = np.ones(len(x), np.float32) if values is None else values
        fine = scatter(self.tile.patch.shape, x, y, values * np.float32(self.area / KERNEL_SUM))
        # The kernel is about as wide as the finest pixels, and would leave gaps between coarser.
        layout = self.tile.layout
        coarser = self.area * (layout.step / layout.pixel) ** 2 - 1
        return np.maximum(self.tile.smooth(fine, 0.5 * coarser**0.5), 0) if coarser > 0.2 else fine


def place(member: Member, tile: Tile) -> Placed | None:
    """Return an exposure's pixels in a tile, or None if it has next to no good pixel there."""
    field, cutout = member.field, member.cutout
    box = input_box(sky_of(field.exposure), tile.around)
    if box is None or not min(box_shape(box := intersect(box, cutout.box))):
        return None
    x, y = tile.place_box(member.sky, box)
    inside = (abs(x - tile.middle[0]) < tile.half[0]) & (abs(y - tile.middle[1]) < tile.half[1])
    good = cutout.good[within(box, cutout.box)]
    chosen, bad = np.flatnonzero(inside & good), np.flatnonzero(inside & ~good)
    if len(chosen) < 4:
        return None
    chosen = chosen[visiting_order(x.take(chosen), y.take(chosen), tile.patch.shape[0])]
    rows, columns = np.divmod(chosen.astype(np.int32), np.int32(x.shape[1]))
    rows += box[0].start
    columns += box[1].start
    jacobian = field.jacobian_near(float(columns.mean()), float(rows.mean()))
    return Placed(
        member,
        x.take(chosen),
        y.take(chosen),
        rows,
        columns,
        (x.take(bad), y.take(bad)),
        bool(inside[[0, -1]].any() or inside[:, [0, -1]].any()),
        float(abs(np.linalg.det(jacobian))) / tile.layout.step**2,
        cutout.checked_weight(),
        tile,
    )
