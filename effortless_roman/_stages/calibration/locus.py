"""Telling stars from galaxies.

Stars all have one size and one shape, whatever the PSF is, and nothing on the sky is smaller. So
they form a tight clump, the stellar locus, in the space of size and the two ellipticities.
Galaxies differ from each other, and form none.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats

#: The fewest sources that can show a locus
LEAST_MEMBERS = 5
#: So many do not form one by chance.
_MANY = 12
#: The radii of a locus and of its surroundings, in units of the expected scatter
_RADIUS, _SURROUNDINGS = 3.0, 9.0
#: A locus is sought among the 8 brightest sources, then the 16 brightest, and so on.
_FIRST, _MOST = 8, 512


def find_locus(shapes: Floats, errors: Floats, scatter: Floats) -> NDArray[np.bool_] | None:
    """Return which sources are on the stellar locus, or None if there is no clear one.

    `shapes` (n, 3) has the size and the ellipticities of sources that are compact enough to be
    stars, the brightest first, and `errors` has their errors from noise. `scatter` (3,) is how
    much stars may differ besides.
    """
    spread = np.hypot(errors, scatter)
    precise = np.flatnonzero((errors <= scatter).all(axis=1))[:_MOST]
    count = _FIRST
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
    if len(shapes) < LEAST_MEMBERS:
        return None
    near = _distance(shapes, spread, shapes[:, None]) < _RADIUS
    center = np.median(shapes[near[near.sum(axis=1).argmax()]], axis=0)
    distance = _distance(shapes, spread, center)
    inside = distance < _RADIUS
    rivals = ~inside & ((distance < _SURROUNDINGS) | (shapes[:, 0] < center[0]))
    members = inside.sum()
    # It holds most of the compact sources, or it is rich and has empty surroundings.
    stands_out = members >= 3 + 2 * (~inside).sum() or members >= 10 + 4 * rivals.sum()
    # A few round galaxies can fall together by chance, but seldom this closely in size.
    pulls = ((shapes - center) / spread)[inside, 0]
    tight = members >= _MANY or (members >= LEAST_MEMBERS and pulls.std(ddof=1) < 0.9)
    return center if stands_out and tight else None


def _members(shapes: Floats, spread: Floats, center: Floats) -> NDArray[np.bool_]:
    """Return the sources about a centre, which is first settled on all of them."""
    for _ in range(3):
        inside = _distance(shapes, spread, center) < _RADIUS + 0.5
        center = np.average(shapes[inside], axis=0, weights=spread[inside] ** -2.0)
    return inside


def robust_scatter(values: Floats) -> Floats:
    """Return the standard deviation about zero along the first axis, whatever the outliers."""
    return 1.4826 * np.median(abs(values), axis=0)
