"""How much brighter and more blurred the same sources are in one exposure than in another."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._model import Floats
from ..stars import robust_scatter
from . import thresholds
from .matching import Indices, Matches
from .measuring import SourceList


class Difference(NamedTuple):
    """The mean difference of the four `values` of the sources that two exposures share."""

    values: Floats
    errors: Floats
    #: The rows of those sources in each of the two lists
    ours: Indices
    theirs: Indices


def difference(
    lists: Sequence[SourceList], matches: Matches, ours: int, theirs: int
) -> Difference | None:
    """Return how one exposure differs from another, or None if they share too few sources."""
    _, *rows = np.intersect1d(matches.labels[ours], matches.labels[theirs], return_indices=True)
    if matches.groups[ours] != matches.groups[theirs] or len(rows[0]) < thresholds.LEAST_SHARED:
        return None
    first, second = lists[ours], lists[theirs]
    steps = first.values[rows[0]] - second.values[rows[1]]
    errors = np.hypot(first.errors[rows[0]], second.errors[rows[1]])
    total = first.width**2 + np.maximum(first.values[rows[0], 1], 0)
    errors = np.hypot(
        errors, thresholds.LEAST_ERROR * np.c_[total / first.width**2, total, total, total]
    )
    weights = errors**-2.0
    mean = np.array([_weighted_median(*each) for each in zip(steps.T, weights.T, strict=True)])
    for _ in range(3):
        pulls = (steps - mean) / errors
        scatter = np.maximum(robust_scatter(pulls), 1)
        used = weights * (abs(pulls) <= thresholds.CLIP * scatter)
        mean = (used * steps).sum(axis=0) / used.sum(axis=0)
    return Difference(mean, scatter / np.sqrt(used.sum(axis=0)), *rows)


def _weighted_median(values: Floats, weights: Floats) -> float:
    """Return a median in which no source has more than a few times the usual say."""
    capped = np.minimum(weights, np.percentile(weights, 75))
    return float(np.quantile(values, 0.5, weights=capped, method="inverted_cdf"))
