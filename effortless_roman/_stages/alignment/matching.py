"""Matching the stars that several exposures and a catalogue have seen."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from ..._model import ARCSEC_PER_RADIAN, Floats, to_angles, to_vectors
from ..stars import MATCH_RADIUS

Indices = NDArray[np.intp]


class Detections(NamedTuple):
    """One row for each time that a star is seen. The catalogue is the last exposure."""

    exposure: Indices
    star: Indices
    #: To the east and the north of the star's first detection, as (n, 2)
    place: Floats
    error: Floats
    #: The derivatives of `place` by the exposure's unknowns, as (n, 2, 4)
    slopes: Floats


def match_stars(findings: Sequence[Mapping[str, Any]], catalog: Floats) -> Detections:
    """Match the stars of all the exposures and of the catalogue."""
    tables = [np.reshape(own["stars"], (-1, 3)) for own in findings]
    ra, dec, error = np.concatenate(tables).T
    vectors = to_vectors(ra, dec)
    if len(catalog) and len(vectors):
        distance, nearest = KDTree(catalog).query(
            vectors, distance_upper_bound=MATCH_RADIUS / ARCSEC_PER_RADIAN
        )
        catalog = catalog[np.unique(nearest[np.isfinite(distance)])]
    vectors, error = np.r_[vectors, catalog], np.r_[error, np.zeros(len(catalog))]
    exposure = np.repeat(np.arange(len(tables) + 1), [*map(len, tables), len(catalog)])
    _, first, star = np.unique(_match(vectors), return_index=True, return_inverse=True)

    star_axes = _axes(vectors[first])[star]
    centers = to_vectors(*np.array([own["center"] for own in findings] + [(0, 0)]).T)
    own_axes = _axes(centers)[exposure]
    place = np.einsum("nij,nj->ni", star_axes, vectors) * ARCSEC_PER_RADIAN
    east, north = np.einsum("nij,nj->in", own_axes, vectors) * ARCSEC_PER_RADIAN
    one, zero = np.ones_like(east), np.zeros_like(east)
    slopes = np.array([[one, zero, north, east], [zero, one, -east, north]]).transpose(2, 0, 1)
    # Near a pole, north at a star is not north at the exposure's centre.
    return Detections(exposure, star, place, error, star_axes @ own_axes.swapaxes(1, 2) @ slopes)


def _axes(vectors: Floats) -> Floats:
    """Return the directions (n, 2, 3) of east and north."""
    ra, dec = to_angles(vectors)
    return np.stack([to_vectors(ra + 90, 0), to_vectors(ra, dec + 90)], axis=1)


def _match(vectors: Floats) -> Indices:
    """Return a label for each vector, which those within the matching radius share."""
    radius = MATCH_RADIUS / ARCSEC_PER_RADIAN
    # A star in a deep field is seen a thousand times, so its detections are first put in cells.
    _, first, cell = np.unique(
        np.floor(vectors / (radius / 4)), axis=0, return_index=True, return_inverse=True
    )
    pairs = KDTree(vectors[first]).query_pairs(radius, output_type="ndarray")
    return components(pairs[:, 0], pairs[:, 1], len(first))[cell.ravel()]


def components(first: Indices, second: Indices, count: int) -> Indices:
    """Return a label for each of so many things, which those that pairs link together share."""
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), shape=(count, count))
    return connected_components(links, directed=False)[1]
