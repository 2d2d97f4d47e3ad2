"""Tying the exposures to each other, and then each group of them to a catalogue."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._model import ARCSEC_PER_RADIAN, Floats
from ..catalog import StarCatalog, mean_year
from ..sources import (
    Indices,
    Matches,
    SourceList,
    east_and_north,
    find_listed,
    members,
    shared_labels,
)
from . import thresholds
from .detections import Detections, moved_vectors
from .solution import Offsets, solve_offsets

#: The most times that the sources are matched, and the share by which matches must grow to go on
_ROUNDS, _GROWTH = 4, 1.05


def tie(lists: Sequence[SourceList], matches: Matches, catalog: StarCatalog | None) -> Offsets:
    """Return the offsets of exposures whose sources have been roughly matched."""
    start = _east_and_north_of(np.array([each.center for each in lists]), matches.shifts)
    vectors = [each.vectors for each in lists]
    for _ in range(_ROUNDS):
        solution = _solved(lists, vectors, matches.labels, start)
        pairs = zip(lists, solution.offsets, strict=True)
        moved = [moved_vectors(each.vectors, each.center, own) for each, own in pairs]
        # A rotation keeps the outer sources apart until it is known.
        labels = shared_labels(moved, matches.groups, matches.radius)
        if _repeats(labels) <= _GROWTH * _repeats(matches.labels):
            break
        matches = matches._replace(labels=labels)
    if catalog is None:
        return solution
    return _anchored(lists, matches, moved, solution, catalog)


def _repeats(labels: list[Indices]) -> int:
    return sum(map(len, labels)) - len(np.unique(np.concatenate(labels)))


def _east_and_north_of(centers: Floats, shifts: Floats) -> Floats:
    """Return in arcseconds the shifts that are to be added to some exposures' unit vectors."""
    return (east_and_north(centers) @ shifts[..., None])[..., 0] * ARCSEC_PER_RADIAN


def _solved(
    lists: Sequence[SourceList],
    vectors: list[Floats],
    labels: list[Indices],
    start: Floats,
    listed: Sequence[Any] = (),
) -> Offsets:
    """Solve, with any pairs of a catalogue's unit vectors and their labels."""
    places = np.concatenate([np.empty((0, 3)), *(each[0] for each in listed)])
    names = np.concatenate([np.empty(0, int), *(each[1] for each in listed)])
    errors = [*(each.place_error for each in lists), np.zeros(len(places))]
    centers = np.array([each.center for each in lists])
    seen = Detections.of(centers, [*vectors, places], errors, [*labels, names], start)
    solution = solve_offsets(seen, np.array([each.radius for each in lists]) * ARCSEC_PER_RADIAN)
    solution.offsets[:, :2] += start
    return solution


def _anchored(
    lists: Sequence[SourceList],
    matches: Matches,
    moved: list[Floats],
    solution: Offsets,
    catalog: StarCatalog,
) -> Offsets:
    """Move each group as one, and solve again with the catalogue where it has stars enough."""
    start, vectors, listed = solution.offsets[:, :2].copy(), [each.vectors for each in lists], []
    shifted = np.zeros(len(lists), int)
    for rows in members(matches.groups):
        year = mean_year(lists[n].year for n in rows)
        places, labels = catalog.at(year), [matches.labels[n] for n in rows]
        if not (found := find_listed([moved[n] for n in rows], labels, places, matches.radius)):
            continue
        start[rows] += _east_and_north_of(
            np.array([lists[n].center for n in rows]), found.shift[None]
        )
        shifted[rows] = len(found.rows)
        if len(found.rows) < thresholds.LEAST_FOR_ROTATION:
            continue
        listed.append((places[found.rows], found.labels))
        for n in rows:
            years = (lists[n].year or year or 0) - (year or 0)
            _, own, stars = np.intersect1d(matches.labels[n], found.labels, return_indices=True)
            vectors[n] = vectors[n].copy()
            vectors[n][own] -= years * catalog.motions[found.rows[stars]]
    solution = _solved(lists, vectors, matches.labels, start, listed)
    alone = (shifted > 0) & (solution.freedom == 0)
    return solution._replace(
        freedom=np.where(alone, 2, solution.freedom),
        stars=np.where(alone, shifted, solution.stars),
        error=np.where(alone, np.nan, solution.error),
        listed=shifted,
    )
