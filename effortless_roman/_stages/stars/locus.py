"""Telling stars from galaxies.

Stars all have one size and one shape, whatever the PSF is, and nothing on the sky is smaller. So
they form a tight clump, the stellar locus, in the space of size and the two ellipticities.
Galaxies differ from each other, and form none.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from . import thresholds


def find_locus(
    shapes: Floats, errors: Floats, scatter: Floats, is_aliased: bool = False
) -> NDArray[np.bool_] | None:
    """Return which sources are on the stellar locus, or None if there is no clear one.

    `shapes` (n, 3) has the size and the ellipticities of sources that are compact enough to be
    stars, the brightest first, and `errors` has their errors from noise. `scatter` (3,) is how
    much stars may differ besides, which is twice as much in an image that `is_aliased`.
    """
    for widening, least in thresholds.WIDENINGS[: None if is_aliased else -1]:
        spread = np.hypot(errors, widening * scatter)
        precise = (errors <= thresholds.MOST_NOISE * widening * scatter).all(axis=1)
        rows = np.flatnonzero(precise)[: thresholds.MOST_TRIED]
        center, found = _brightest_clump(shapes[rows], spread[rows], least), None
        # Galaxies may be alike too, but only stars have no clump of smaller sources below them.
        while center is not None:
            found = center
            rows = rows[shapes[rows, 0] < center[0] - thresholds.SURROUNDINGS * spread[rows, 0]]
            center = _brightest_clump(shapes[rows], spread[rows], least)
        if found is not None:
            return _members(shapes, spread, found)
    return None


def _brightest_clump(shapes: Floats, spread: Floats, least: int) -> Floats | None:
    """Return the centre of the first clear clump among more and more of the brightest sources."""
    count = thresholds.FIRST_TRIED
    while (center := _clear_clump(shapes[:count], spread[:count], least)) is None:
        if count >= len(shapes):
            break
        count *= 2
    return center


def _distance(shapes: Floats, spread: Floats, center: Floats) -> Floats:
    return np.linalg.norm((shapes - center) / spread, axis=-1)


def _clear_clump(shapes: Floats, spread: Floats, least: int) -> Floats | None:
    """Return the centre of the densest clump, if it has so many members and stands out."""
    if len(shapes) < least:
        return None
    near = _distance(shapes, spread, shapes[:, None]) < thresholds.LOCUS_RADIUS / 2
    center = np.median(shapes[near[near.sum(axis=1).argmax()]], axis=0)
    distance, sizes = _distance(shapes, spread, center), ((shapes - center) / spread)[:, 0]
    inside = distance < thresholds.LOCUS_RADIUS
    rivals = ~inside & ((distance < thresholds.SURROUNDINGS) | (sizes < -thresholds.LOCUS_RADIUS))
    members = inside.sum()
    needed = [
        fewest + each * others.sum()
        for (fewest, each), others in (
            (thresholds.OVER_ALL, ~inside),
            (thresholds.OVER_RIVALS, rivals),
        )
    ]
    if members < max(min(needed), least):
        return None
    is_tight = (
        sizes[inside].std(ddof=1) < thresholds.TIGHT_LOCUS[int(members >= thresholds.SURE_LOCUS)]
    )
    return center if is_tight else None


def _members(shapes: Floats, spread: Floats, center: Floats) -> NDArray[np.bool_]:
    """Return the sources about a centre, which is first settled on all of them."""
    for _ in range(3):
        inside = _distance(shapes, spread, center) < thresholds.MEMBER_RADIUS
        center = np.average(shapes[inside], axis=0, weights=spread[inside] ** -2.0)
    return inside


def robust_scatter(values: Floats) -> Floats:
    """Return the standard deviation about zero along the first axis, whatever the outliers."""
    return 1.4826 * np.median(abs(values), axis=0)
