"""Finding a catalogue's stars among the sources of some exposures that are tied together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._model import ARCSEC_PER_RADIAN, Floats
from . import thresholds
from .matching import Indices
from .offsets import find_offset

#: The numbers of the brightest sources that are tried. Few of them seldom match by chance.
_BRIGHTEST = 8, 32, 128, None


class Listed(NamedTuple):
    """The sources that a catalogue has."""

    #: What to add to the exposures' unit vectors to bring them onto the catalogue
    shift: Floats
    #: Each source's label, and its row in the catalogue
    labels: Indices
    rows: Indices


def find_listed(
    vectors: Sequence[Floats], labels: Sequence[Indices], catalog: Floats, radius: float
) -> Listed | None:
    """Match a catalogue as a whole, or return None if no offset does better than chance.

    Each exposure gives its sources' unit vectors, the strongest first, and their labels.
    """
    own, inverse, counts = np.unique(
        np.concatenate(labels), return_inverse=True, return_counts=True
    )
    ranks = np.bincount(inverse, np.concatenate([np.arange(len(each)) for each in labels])) / counts
    means = np.transpose([np.bincount(inverse, x) / counts for x in np.concatenate(vectors).T])
    order = np.argsort(ranks, kind="stable")
    own, means = own[order], means[order]
    tried = (find_offset(means[:count], catalog, radius) for count in _BRIGHTEST)
    if not (best := min(filter(None, tried), key=lambda each: each.chance, default=None)):
        return None
    is_small = np.linalg.norm(best.shift) * ARCSEC_PER_RADIAN < thresholds.SMALL_OFFSET
    if best.chance > (thresholds.FALSE_SMALL_OFFSET if is_small else thresholds.FALSE_CATALOG):
        return None
    reach = radius / ARCSEC_PER_RADIAN
    distance, rows = KDTree(catalog).query(means + best.shift, distance_upper_bound=reach)
    found = np.flatnonzero(np.isfinite(distance))
    found = found[np.unique(rows[found], return_index=True)[1]]
    return Listed(best.shift, own[found], rows[found])
