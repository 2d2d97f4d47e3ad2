"""Deciding which parts of the spikes an exposure at another roll shows clean sky for."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._core import Quads, insets, overlaps
from ..._model import Floats

#: Pixels by which the sky must lie off another exposure's spikes, and inside its edges. Its
#: weights then rest on no masked pixel.
_CLEAR = 9.0
#: Pixels between the masks of two rolls. An exposure fades out around each, and would leave a hole.
_BETWEEN = 14.0
#: Pixels within which two exposures' spikes lie on each other
_SAME = 2.0


class SpikeMap(NamedTuple):
    """The spikes of one exposure. Angles are in radians."""

    #: The unit vectors of points along them, and how many pixels each is from its star
    places: Floats
    distances: Floats
    corners: Floats
    pixel: float
    roll: float

    def apart(self, other: SpikeMap) -> Floats:
        """Return the pixels by which each point is off the same spike in another exposure."""
        return self.distances * abs(math.sin(self.roll - other.roll))

    def covers(self, places: Floats) -> Any:
        """Return which places are well inside the exposure."""
        return insets(places, self.corners) > _CLEAR * self.pixel


def share_rolls(maps: list[SpikeMap]) -> list[tuple[Floats, Any]]:
    """Return for each exposure the places to mask, and which of its own points are among them.

    A spike that one exposure shows is masked in all that have its roll, even if noise hid it there.
    """
    outlines = Quads(np.array([each.corners for each in maps]), np.zeros(len(maps)))
    neighbours, trees = overlaps(outlines, outlines)[0], [KDTree(each.places) for each in maps]
    covered = []
    for own, others in zip(maps, neighbours, strict=True):
        crossed = {m: trees[m].query(own.places)[0] < _BETWEEN * own.pixel for m in others}
        clean = np.zeros(len(own.places), bool)
        for witness in (maps[m] for m in others):
            sees = witness.covers(own.places) & (own.apart(witness) > _CLEAR)
            for m in others:
                turn = abs(math.sin(maps[m].roll - witness.roll))
                sees &= ~crossed[m] | (own.distances * turn > _CLEAR)
            clean |= sees
        covered.append(clean)
    shared = []
    for n, own in enumerate(maps):
        masked = [maps[m].places[covered[m] & (maps[m].apart(own) < _SAME)] for m in neighbours[n]]
        shared.append((np.concatenate(masked), covered[n]))
    return shared
