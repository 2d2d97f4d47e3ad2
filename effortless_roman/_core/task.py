"""What an engine is given to reconstruct one exposure, and what is kept of that afterwards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from .._values.exposure import Box, Exposure
from .._values.settings import Settings
from .._values.sky import Floats
from .._values.target import Target
from .canvas import Brush, Canvas
from .cutout import Cutout, Planes
from .pixel_map import PixelMap
from .selection import Patches
from .threads import Map
from .weight_field import WeightField, stamp_at
from .weights import Weights


@dataclass(frozen=True)
class Task:
    """One exposure's share of an output, whose pixels fall in the input `cells`.

    The pixels are read and the canvas is cleared while the weights are solved; `cutout` and
    `canvas` wait for them. `map` spreads work over the threads, and `advance` is told each
    fraction of the work that is done.
    """

    field: WeightField
    planes: Planes
    cutout: Callable[[], Cutout]
    pixel_map: PixelMap
    patches: Patches
    cells: Box
    canvas: Callable[[], Canvas]
    number: int
    map: Map
    advance: Callable[[float], None]

    def brush(self) -> Brush:
        """Return where the pixels go."""
        return self.canvas().brush(self.number, self.cutout().checked_weight())


@dataclass(frozen=True, eq=False)
class Footprint:
    """The little that is kept of an exposure once it is added, for the maps made on demand."""

    number: int
    exposure: Exposure
    pixel_map: PixelMap
    center: tuple[float, float]
    jacobian: Floats
    reach: int
    weight: float
    variance: float
    bad_fraction: float

    def weights(self, target: Target, settings: Settings) -> Weights:
        """Return the weights at the centre of the part that was used."""
        stamp = stamp_at(self.exposure, *self.center)
        return Weights.divide(stamp, self.jacobian, target, self.reach, settings)
