"""Finding the offset between two lists of places, from a histogram of all their differences."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.special
from scipy.spatial import KDTree

from ..._model import ARCSEC_PER_RADIAN, Floats
from . import thresholds
from .measuring import east_and_north

#: Bins on each side of an offset in which the rate of chance matches is measured
_SURROUNDINGS = 12
#: The most peaks of the histogram that are looked into
_MOST_TRIED = 8


class Offset(NamedTuple):
    """What brings one list onto another."""

    #: What to add to its unit vectors
    shift: Floats
    #: How many of its places then have a match
    votes: int
    #: How probable it is that unrelated lists would show as many votes at no larger an offset
    chance: float


def find_offset(ours: Floats, theirs: Floats, radius: float) -> Offset | None:
    """Return the most probable offset between two lists of unit vectors, if they come near.

    Ours are the brightest first. Places match if they are within `radius` arcseconds.
    """
    if not (len(ours) and len(theirs)):
        return None
    tree, reach = KDTree(theirs), thresholds.FARTHEST_OFFSET
    near = np.isfinite(tree.query(ours, distance_upper_bound=reach / ARCSEC_PER_RADIAN)[0])
    if not len(ours := ours[near][: thresholds.MOST_VOTERS]):
        return None
    pairs = KDTree(ours).sparse_distance_matrix(
        tree, reach / ARCSEC_PER_RADIAN, output_type="ndarray"
    )
    axes = east_and_north(ours.mean(axis=0))
    steps = (theirs[pairs["j"]] - ours[pairs["i"]]) @ axes.T * ARCSEC_PER_RADIAN
    half = int(reach / radius) + 2
    bins = np.floor(steps / radius).astype(int) + half
    counts = np.bincount(bins @ (2 * half, 1), minlength=4 * half**2).reshape(2 * half, -1)
    # Four bins together hold a peak wherever it falls.
    sums = counts[1:, 1:] + counts[1:, :-1] + counts[:-1, 1:] + counts[:-1, :-1]
    rates = scipy.ndimage.uniform_filter(sums.astype(float), 2 * _SURROUNDINGS + 1)
    excess = np.where(sums == scipy.ndimage.maximum_filter(sums, 3), sums - rates, 0)
    tops = np.argwhere(excess >= max(excess.max() / 2, 1e-9))
    order = np.lexsort((np.hypot(*(tops + 1 - half).T), -sums[*tops.T]))
    found = [
        _refined(steps, (top + 1 - half) * radius, radius) for top in tops[order[:_MOST_TRIED]]
    ]
    if not found:
        return None
    most = max(votes for _, votes, _ in found)
    enough = [each for each in found if each[1] >= thresholds.NEARLY_AS_MANY * most]
    step, votes, expected = min(enough, key=lambda each: np.hypot(*each[0]))
    # A larger offset had more places in which to come about by chance.
    trials = 1 + (step @ step) / radius**2
    chance = trials * scipy.special.pdtrc(votes - 1, expected)
    return Offset(step @ axes / ARCSEC_PER_RADIAN, votes, float(chance))


def _refined(steps: Floats, step: Floats, radius: float) -> tuple[Floats, int, float]:
    """Return the middle of a peak, its votes, and how many of those chance would give."""
    distance = np.hypot(*(steps - step).T)
    wide = _SURROUNDINGS * radius
    overall = len(steps) / thresholds.FARTHEST_OFFSET**2
    steps = steps[distance < wide]
    for reach in (1.5, 1.0, 1.0):
        inside = np.hypot(*(steps - step).T) < reach * radius
        step = np.median(steps[inside], axis=0) if inside.any() else step
    votes = max(int(inside.sum()), 1)
    return step, votes, max((len(steps) - votes) / wide**2, overall) * radius**2
