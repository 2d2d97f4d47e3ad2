"""What an engine is given to reconstruct one exposure, and what is kept of that afterwards."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from numpy.typing import NDArray

from .._values.exposure import Box, Exposure
from .._values.settings import Settings
from .._values.sky import Floats
from .._values.target import Target
from .cutout import Cutout
from .pixel_map import PixelMap
from .selection import Patches
from .threads import Map
from .weight_field import WeightField, stamp_at
from .weights import Weights


@dataclass(frozen=True)
class Task:
    """One exposure's share of an output that is `width` pixels wide.

    Output pixels fall in the input `cells`. The engine hands `deliver` their flat indices,
    values (images, n) and variances (parts, n), each pixel once and from any thread. `map`
    spreads work over the threads, and `advance` is told each fraction of the work that is done.
    """

    field: WeightField
    cutout: Cutout
    pixel_map: PixelMap
    patches: Patches
    cells: Box
    width: int
    deliver: Callable[[NDArray, NDArray, NDArray], None]
    map: Map
    advance: Callable[[float], None]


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
