"""Fitting the round part of the correction to the mean light in rings around the stars.

Its height times r³ takes a random walk from knot to knot, whose step is chosen to make the data
most probable. So it goes on as it was last measured, out to where no star can show it.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from ..._model import Floats
from ..stars import Image
from . import thresholds
from .correction import Wings
from .stacks import Sums, distances, middle
from .views import StarView

#: Rings between two knots
_RINGS = 2


def fit_halo(
    witnesses: list[list[StarView]], now: Wings, light: Image, lacking: Image, start: float
) -> Wings:
    """Return the halo that the witnesses call for, from `start` pixels outwards.

    Their residuals are those of the correction `now`. The images are on whole pixels, and hold the
    whole PSF and the halo that stands for the light outside the model's stamp.
    """
    half, ratio = len(light) // 2, math.log(thresholds.KNOT_RATIO)
    count = int(_RINGS * math.log(max(_reach(views) for views in witnesses) / start) / ratio)
    if count < _RINGS:
        return Wings()
    rings = _RINGS * np.log(np.maximum(distances(half), 1e-3) / start) / ratio + 1
    rings = rings.clip(0, count + 1).astype(np.intp)
    areas = _ring_sums(np.ones_like(light), rings, count)

    def means(image: Image) -> Floats:
        return _ring_sums(image, rings, count) / areas

    outer = start * np.exp(ratio * np.arange(1, count + 1) / _RINGS)
    residuals, variances = _measure(witnesses, rings, outer)
    added = now.halo(distances(half)) + (now.outside - 1) * lacking
    values = residuals + means(added)
    variances += (thresholds.OWN_ERROR * means(light)) ** 2
    radii = start * np.exp(ratio * np.arange(-1, math.ceil(count / _RINGS) + 1))
    steps = np.triu(np.ones((len(radii),) * 2))[1:]
    steps[0] *= 3
    walks = [means(Wings(radii=radii, heights=step).halo(distances(half))) for step in steps]
    terms = np.array([*walks, means(lacking)]) / np.sqrt(variances)
    *walk, outside = _most_probable(terms, values / np.sqrt(variances))
    heights, outside = walk @ steps, max(1 + outside, 0)
    if not heights.any() and outside == 1:
        return Wings()
    # There is no negative light beyond the last knot.
    rim = abs(distances(half) - 0.9 * half) < 0.1 * half
    rest = (light - added + (outside - 1) * lacking) * distances(half) ** 3
    heights[-1] = max(heights[-1], -rest[rim].mean())
    return Wings(radii=radii, heights=heights, outside=outside)


def _reach(views: list[StarView]) -> float:
    """Return the pixels out to which a star's halo can be told from the sky."""
    lost = [(view.amount / thresholds.FLUX_FOR_HALO) ** (1 / 3) for view in views]
    return min(max(lost), thresholds.SKY_FROM * max(view.half for view in views))


def _ring_sums(image: Image, rings: Floats, count: int) -> Floats:
    own = rings[middle(len(image) // 2, len(rings) // 2)]
    return np.bincount(own.ravel(), image.ravel(), count + 2)[1:-1].astype(float)


def _measure(
    witnesses: list[list[StarView]], rings: Floats, outer: Floats
) -> tuple[Floats, Floats]:
    """Return the mean residual in the rings that end at some radii, and its variance."""
    rows = []
    for views in witnesses:
        sums = Sums.of(views, masked=True)
        values, weights = (_ring_sums(each, rings, len(outer)) for each in sums)
        weights = weights * (outer < _reach(views)) + 1e-6
        rough = thresholds.RING_ROUGHNESS * np.median([view.roughness for view in views])
        variance = 1 / weights + (math.hypot(thresholds.SKY_ERROR, rough) / views[0].amount) ** 2
        rows.append((values / weights * (weights > 1e-6), 1 / variance))
    values, weights = np.array(rows).swapaxes(0, 1)
    own, freedom = weights, np.maximum((weights > 1e-3).sum(axis=0) - 1, 1)
    for _ in range(5):  # A nebula or a large galaxy lies behind some stars.
        mean = np.average(values, axis=0, weights=own)
        squares = weights * (values - mean) ** 2
        scatter = np.maximum((own / weights * squares).sum(axis=0) / freedom, 1)
        own = weights / (1 + squares / (9 * scatter))
    return mean, scatter / own.sum(axis=0)


def _most_probable(terms: Floats, values: Floats) -> Floats:
    """Return the walk's steps and the last term's factor, for values whose errors are 1."""
    best, found = thresholds.HALO_EVIDENCE, np.zeros(len(terms))
    for step, outside in itertools.product(thresholds.HALO_STEPS, (0.0, 1.0)):
        prior = np.r_[np.full(len(terms) - 1, step), outside] ** 2
        covariance = np.eye(len(values)) + (terms.T * prior) @ terms
        solved = np.linalg.solve(covariance, values)
        evidence = (values @ values - values @ solved - np.linalg.slogdet(covariance)[1]) / 2
        if evidence > best:
            best, found = evidence, prior * (terms @ solved)
    return found
