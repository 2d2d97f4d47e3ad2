"""The little that is kept of an exposure once it is added, for the maps that are made on demand."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Exposure, Floats, Target, box_shape, intersect, stamp_at, whole, within
from ..._model.options import Settings
from ..prepare import Kriging
from ..weights import Weights
from .pixel_map import PixelMap

#: Bad pixels are remembered this far around those that were used. That covers a hole's fade, and
#: the window of each filled pixel that bears on the output.
MASK_MARGIN = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class Added:
    """An exposure that has given the output some pixels."""

    number: int
    exposure: Exposure
    pixel_map: PixelMap
    #: The middle of the part that was used, and the arcseconds per pixel there
    center: tuple[float, float]
    jacobian: Floats
    reach: int
    weight: float
    variance: float
    bad_fraction: float
    kriging: Kriging | None
    #: The bad pixels over a box, eight to a byte
    box: Box
    packed_bad: NDArray[np.uint8]

    def weights(self, target: Target, settings: Settings) -> Weights:
        """Return the weights at the centre of the part that was used."""
        stamp = stamp_at(self.exposure, *self.center)
        return Weights.divide(stamp, self.jacobian, target, self.reach, settings)

    def masks(self) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
        """Return the good and the bad pixels over `box`; the rest of it is off the detector."""
        bad = np.unpackbits(self.packed_bad, axis=1, count=box_shape(self.box)[1]).view(bool)
        good = np.zeros_like(bad)
        on_detector = within(intersect(self.box, whole(self.exposure.shape)), self.box)
        good[on_detector] = ~bad[on_detector]
        return good, bad
