"""Finding each source again in the other exposures, whose WCSs may be off by arcseconds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.cluster.hierarchy import DisjointSet
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

from ..._core import Quads, overlaps
from ..._model import ARCSEC_PER_RADIAN, Floats
from . import thresholds
from .measuring import SourceList
from .offsets import find_offset

Indices = NDArray[np.intp]

#: The weight that holds each exposure where it is, beside the votes that tie it to others
_WEAK = 1e-6
#: Times the typical offset beyond which an exposure is mispointed, and does not move the others
_MISPOINTED = 5.0


class Matches(NamedTuple):
    """What ties some exposures together. Each field has an entry for each exposure."""

    #: What to add to its unit vectors so that it roughly agrees with the others
    shifts: Floats
    #: A label that the exposures share if a chain of sources ties them together
    groups: Indices
    #: A label for each of its sources, which is the same in every exposure
    labels: list[Indices]
    #: The exposures that overlap it, tied to it or not, and up to `MOST_PARTNERS` of those
    neighbours: list[Indices]
    partners: list[Indices]
    #: The arcseconds within which places were taken to be of one source
    radius: float


def match_sources(lists: Sequence[SourceList]) -> Matches:
    """Match the sources of all the exposures."""
    radius = thresholds.SAME_SOURCE * max(each.width for each in lists)
    outlines = Quads(np.array([each.corners for each in lists]), np.zeros(len(lists)))
    neighbours = [own[own != n] for n, own in enumerate(overlaps(outlines, outlines)[0])]
    partners = [_spread(own) for own in neighbours]
    tied, tried, links = DisjointSet(range(len(lists))), set(), []
    for is_first, chosen in ((True, partners), (False, neighbours)):
        for ours, own in enumerate(chosen):
            for theirs in own.tolist():
                pair = min(ours, theirs), max(ours, theirs)
                if pair in tried or (not is_first and tied.connected(*pair)):
                    continue
                tried.add(pair)
                offset = find_offset(lists[ours].vectors, lists[theirs].vectors, radius)
                if (
                    offset
                    and offset.votes >= thresholds.LEAST_SHARED
                    and offset.chance < thresholds.FALSE_MATCH
                ):
                    tied.merge(*pair)
                    links.append((ours, theirs, offset.votes, *offset.shift))
    shifts, groups = _shifts(np.reshape(links, (-1, 6)), len(lists), radius / ARCSEC_PER_RADIAN)
    vectors = [each.vectors + shift for each, shift in zip(lists, shifts, strict=True)]
    return Matches(
        shifts, groups, shared_labels(vectors, groups, radius), neighbours, partners, radius
    )


def _spread(rows: Indices) -> Indices:
    """Return `MOST_PARTNERS` of some rows, taken evenly so that they are not all of one visit."""
    count = min(len(rows), thresholds.MOST_PARTNERS)
    return rows[np.linspace(0, len(rows) - 1, count).astype(int)]


def _shifts(links: Floats, count: int, radius: float) -> tuple[Floats, Indices]:
    """Return each exposure's shift and group, from rows of two exposures, votes and an offset."""
    ends, votes, offsets = links[:, :2].astype(int), links[:, 2], links[:, 3:]
    rows = np.arange(len(links)).repeat(2)
    design = scipy.sparse.csr_array(
        (np.tile([1.0, -1], len(links)), (rows, ends.ravel())), (len(links), count)
    )
    weights = votes
    for _ in range(6):  # A wrong link loses its weight.
        weighted = design.T * weights
        matrix = weighted @ design + _WEAK * scipy.sparse.eye_array(count)
        shifts = splu(matrix.tocsc()).solve(weighted @ offsets)
        weights = votes / (1 + np.square((design @ shifts - offsets) / radius).sum(axis=1))
    groups = components(ends[:, 0], ends[:, 1], count)
    for own in members(groups):
        distance = np.linalg.norm(shifts[own] - np.median(shifts[own], axis=0), axis=1)
        usual = distance <= max(_MISPOINTED * np.median(distance), radius)
        shifts[own] -= shifts[own][usual].mean(axis=0)
    return shifts, groups


def shared_labels(lists: Sequence[Floats], groups: Indices, radius: float) -> list[Indices]:
    """Return a label for each vector of some lists, which those within some arcseconds share.

    Two vectors never share theirs if they are of one list, or of lists in different `groups`.
    """
    vectors, sizes, reach = np.concatenate(lists), [*map(len, lists)], radius / ARCSEC_PER_RADIAN
    # A source in a deep field is seen a thousand times, so its places are first put in cells.
    _, first, cell = np.unique(
        np.floor(vectors / (reach / 4)), axis=0, return_index=True, return_inverse=True
    )
    pairs = KDTree(vectors[first]).query_pairs(reach, output_type="ndarray")
    labels = components(pairs[:, 0], pairs[:, 1], len(first))[cell.ravel()]
    rows, keys = np.arange(len(lists)).repeat(sizes), labels.astype(np.int64) * len(lists)
    _, inverse, counts = np.unique(keys + rows, return_inverse=True, return_counts=True)
    labels = np.where(counts[inverse] > 1, -1 - np.arange(len(labels)), keys + groups[rows])
    return np.split(np.unique(labels, return_inverse=True)[1], np.cumsum(sizes)[:-1])


def components(first: Indices, second: Indices, count: int) -> Indices:
    """Return a label for each of so many things, which those that pairs link together share."""
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]


def members(groups: Indices) -> list[list[int]]:
    """Return the rows that have each label."""
    order = np.argsort(groups, kind="stable")
    return [rows.tolist() for rows in np.split(order, np.cumsum(np.bincount(groups))[:-1])]
