"""The regularised least-squares sky of one patch, by preconditioned conjugate gradients.

It solves (Σ Aᵀ W A + κ) s = Σ Aᵀ W I. Each exposure also has a free sky level, which is
projected out, so that levels that differ cannot be mistaken for structure.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._values.settings import Settings
from .sky_patch import Singles, SkyPatch, Spectrum, View, dot

#: After these iterations the variation of the PSF over the patch is worked out from the sky so
#: far and taken off the data. It is a part in 1000, so it need not be in every iteration.
_CORRECT_AT = (6, 12)
#: The share of the aliased power in the preconditioner before, between and after those. With all
#: of it, light goes to the likeliest of the frequencies that one exposure cannot tell apart.
#: With none, those that the dithers do tell apart converge fast, and the others stay put.
_ALIAS_SHARES = (1, 0.03, 0)
#: The change of the output is measured over this many iterations.
_STRIDE = 3
#: A change below this fraction of the remaining error is not worth more iterations.
_FUTILE = 0.04


class Solution(NamedTuple):
    """A sky, each exposure's level, and how the iterations went."""

    sky: Spectrum
    levels: list[float]
    iterations: int
    change: float
    converged: bool


class Solver:
    """The normal equations of a patch, of which `covered` is the fraction that has data.

    Convergence is judged on the fine samples `watched`, since the halo around them, which the
    data constrain from one side only, settles far more slowly and is thrown away.
    """

    def __init__(
        self,
        patch: SkyPatch,
        views: list[View],
        target: Spectrum,
        covered: float,
        watched: NDArray[np.int64],
        settings: Settings,
    ) -> None:
        self._views, self._settings = views, settings
        total = sum(view.weight * len(view.x) for view in views)
        self.weights = [view.weight * covered / total for view in views]
        #: What the normal matrix would be without aliasing or masks
        self.power: Any = sum(
            view.weight * len(view.x) / total * abs(view.transfer / patch.sharpen) ** 2
            for view in views
        )
        folded: Any = sum(view.weight * len(view.x) / total * view.folded for view in views)
        self._preconditioners = [
            (
                (patch.k < patch.band)
                / (self.power + share * (folded - self.power).clip(0) + settings.regularization)
            ).astype(np.float32)
            for share in _ALIAS_SHARES
        ]
        self._patch, self._target, self._watched = patch, target, watched

    def _back(self, images: list[Singles]) -> Spectrum:
        total = np.zeros(self._target.shape, np.complex64)
        for view, weight, values in zip(self._views, self.weights, images, strict=True):
            view.add_adjoint((values - values.mean()) * np.float32(weight), total)
        return total

    def _normal(self, sky: Spectrum) -> Spectrum:
        result = self._back([view.forward(sky) for view in self._views])
        result += np.float32(self._settings.regularization) * sky
        return result

    def _output(self, sky: Spectrum) -> Singles:
        return self._patch.image(sky, self._target).ravel()[self._watched]

    def solve(
        self, images: list[Singles], tolerance: float, least: int = 0, truth: Spectrum | None = None
    ) -> Solution:
        """Iterate until the output changes by less than a tolerance, at least `least` times.

        Given the `truth`, it also stops once the change is small beside the error that remains.
        Where the exposures cannot give the target, going on would gain little.
        """
        means = [values.mean(dtype=float) for values in images]
        # Scaled to order 1, so that no unit of the data can overflow the float32 products.
        scale = max(float(abs(v - m).max()) for v, m in zip(images, means, strict=True))
        sky: Any = np.zeros(self._target.shape, np.complex64)
        if not scale:
            return Solution(sky, means, 0, 0.0, True)
        images = [((v - m) / scale).astype(np.float32) for v, m in zip(images, means, strict=True)]
        # An empty tile beside a bright source is judged against that source.
        faint = 0.1 * max(float(values.std()) for values in images)
        varying = [np.zeros_like(values) for values in images]
        residual = self._back(images)
        latest, direction = np.zeros_like(sky), np.zeros_like(sky)
        previous, pooled = math.inf, 0.0
        output, change = np.zeros(len(self._watched), np.float32), 1.0
        converged = False
        goal = None if truth is None else self._output(truth) / np.float32(scale)
        for iteration in range(1, self._settings.max_iterations + 1):
            stage = sum(iteration > last for last in _CORRECT_AT)
            guess = self._preconditioners[stage] * residual
            size = dot(residual, guess)
            if not size > 1e-30:
                sky, change, converged = latest, 0.0, True
                break
            # The iterates jitter while the halo's weak modes converge. Their mean, weighted by
            # the inverse squared residual, is the iterate of least residual, and does not.
            pooled += 1 / size
            sky += np.float32(1 / size / pooled) * (latest - sky)
            direction = guess + np.float32(size / previous) * direction
            pushed = self._normal(direction)
            length, previous = np.float32(size / dot(direction, pushed)), size
            latest += length * direction
            residual -= length * pushed
            if iteration in _CORRECT_AT:
                old, varying = varying, [view.variation(sky) for view in self._views]
                residual -= self._back([new - was for new, was in zip(varying, old, strict=True)])
                previous, pooled = math.inf, 0.0  # start afresh
            if iteration % _STRIDE == 0:
                before, output = output, self._output(sky)
                size = max(float(output.std()), faint)
                change = float((output - before).std()) / size
                futile = 0 if goal is None else _FUTILE * float((output - goal).std()) / size
                converged = iteration > _CORRECT_AT[-1] and change < max(tolerance, futile)
                if converged and iteration >= least:
                    break
        levels = [
            mean + scale * (values - view.forward(sky) - extra).mean(dtype=float)
            for view, mean, values, extra in zip(self._views, means, images, varying, strict=True)
        ]
        return Solution(sky * np.float32(scale), levels, iteration, change, converged)
