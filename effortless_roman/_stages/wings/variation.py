"""How the near spikes change over a detector, as a linear function of the star's place.

A model's own stamp follows that change in its middle, but its wide stamp is for one place. What is
learned here lies outside the middle, and so serves only the subtraction of stars.
"""

from __future__ import annotations

import numpy as np

from ..._model import Floats
from ..stars import Image
from . import thresholds
from .correction import SAMPLES, Variation
from .pattern import believed
from .stacks import Agreement, distances, fine_stack, middle
from .views import StarView


class VariationFit:
    """Fits two patterns, along axes in which the bright stars' places are uncorrelated."""

    def __init__(self, views: list[StarView], center: Floats, to_axes: Floats) -> None:
        self._views, self._center, self._to_axes = views, center, to_axes
        self._patterns = np.zeros((2, *distances(thresholds.VARIES_TO, SAMPLES).shape), np.float32)

    @classmethod
    def of(cls, witnesses: list[list[StarView]]) -> VariationFit | None:
        """Return a fit, if enough stars are bright and they lie far enough apart."""
        groups = [own for own in witnesses if min(v.half for v in own) >= thresholds.VARIES_TO]
        weights = np.array([sum(view.amount**2 for view in own) for own in groups])
        if weights.sum() ** 2 <= thresholds.LEAST_FOR_VARIATION * (weights @ weights):
            return None
        views = [view for own in groups for view in own]
        places = np.array([(view.x, view.y) for view in views])
        weights = np.square([view.amount for view in views])
        variances, axes = np.linalg.eigh(np.cov(places.T, aweights=weights, bias=True))
        if variances.max() < thresholds.LEAST_SPREAD**2:
            return None
        to_axes = axes / np.sqrt(np.maximum(variances, thresholds.LEAST_SPREAD**2))
        return cls(views, np.average(places, axis=0, weights=weights), to_axes)

    def improved(self, agreement: Agreement) -> Variation | None:
        """Take in the views' residuals, and return the variation if there is any."""
        half = thresholds.VARIES_TO
        part = middle(SAMPLES * half, len(agreement.scatter) // 2)
        levers = ([(view.x, view.y) for view in self._views] - self._center) @ self._to_axes
        outside = np.clip((distances(half, SAMPLES) - thresholds.VARIES_FROM) / 4, 0, 1)
        for pattern, own in zip(self._patterns, levers.T, strict=True):
            stack = fine_stack(self._views, half, own)
            weights = stack.weights / agreement.scatter[part]
            pattern[:] = outside * believed(pattern + stack.mean, weights, agreement.lonely[part])
        slopes: Image = np.tensordot(self._to_axes, self._patterns, 1).astype(np.float32)
        return Variation(slopes, self._center.round(1)) if slopes.any() else None
