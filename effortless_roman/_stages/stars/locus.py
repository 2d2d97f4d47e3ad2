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


def find_locus(shapes: Floats, errors: Floats, scatter: Floats) -> NDArray[np.bool_] | None:
    """Return which sources are on the stellar locus, or None if there is no clear one.

    `shapes` (n, 3) has the size and the ellipticities of sources that are compact enough to be
    stars, the brightest first, and `errors` has their errors from noise. `scatter` (3,) is how
    much stars may differ besides.
    """
    spread = np.hypot(errors, scatter)
    precise = np.flatnonzero((errors <= thresholds.MOST_NOISE * scatter).all(axis=1))
    precise = precise[: thresholds.MOST_TRIED]
    count = thresholds.FIRST_TRIED
    while True:
        bright = precise[:count]
        center = _clear_clump(shapes[bright], spread[bright])
        if center is not None:
            return _members(shapes, spread, center)
        if count >= len(precise):
            return None
        count *= 2


def _distance(shapes: Floats, spread: Floats, center: Floats) -> Floats:
    return np.linalg.norm((shapes - center) / spread, axis=-1)


def _clear_clump(shapes: Floats, spread: Floats) -> Floats | None:
    """Return the centre of the densest clump, if it stands out from all else."""
    if len(shapes) < thresholds.LEAST_ON_LOCUS:
        return None
    near = _distance(shapes, spread, shapes[:, None]) < thresholds.LOCUS_RADIUS
    center = np.median(shapes[near[near.sum(axis=1).argmax()]], axis=0)
    distance = _distance(shapes, spread, center)
    inside = distance < thresholds.LOCUS_RADIUS
    rivals = ~inside & ((distance < thresholds.SURROUNDINGS) | (shapes[:, 0] < center[0]))
    members = inside.sum()
    needed = [
        least + each * others.sum()
        for (least, each), others in (
            (thresholds.OVER_ALL, ~inside),
            (thresholds.OVER_RIVALS, rivals),
        )
    ]
    if members < max(min(needed), thresholds.LEAST_ON_LOCUS):
        return None
    scatter = ((shapes - center) / spread)[inside, 0].std(ddof=1)
    return center if members >= thresholds.SURE_LOCUS or scatter < thresholds.TIGHT_LOCUS else None


def _members(shapes: Floats, spread: Floats, center: Floats) -> NDArray[np.bool_]:
    """Return the sources about a centre, which is first settled on all of them."""
    for _ in range(3):
        inside = _distance(shapes, spread, center) < thresholds.MEMBER_RADIUS
        center = np.average(shapes[inside], axis=0, weights=spread[inside] ** -2.0)
    return inside


def robust_scatter(values: Floats) -> Floats:
    """Return the standard deviation about zero along the first axis, whatever the outliers."""
    return 1.4826 * np.median(abs(values), axis=0)
