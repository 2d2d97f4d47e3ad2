"""Fitting one correction to the stars of several exposures, and their fluxes to it, in turns."""

from __future__ import annotations

import dataclasses
import math
import operator
from functools import partial
from typing import Any

import numpy as np

from ..._core import Pool
from ..._model import Exposure
from ..stars import STEPS, Image, Response, ResponseCache
from . import thresholds
from .correction import SAMPLES, Variation, Wings, beyond_stamp, table_sampling
from .halo import fit_halo
from .pattern import believed
from .stacks import distances, fine_stack, mask_sources, same_stars, witnesses_of
from .variation import VariationFit
from .views import Island, StarView, read_islands


def fit_wings(exposures: list[Exposure], responses: ResponseCache, pool: Pool) -> dict[str, Any]:
    """Return the record that some exposures share, whose models are alike."""
    found = pool.map(lambda exposure: read_islands(exposure, responses), exposures)
    islands = [island for own in found for island in own]
    views = [view for island in islands for view in island.views]
    stars = same_stars(views) if views else []
    record = {"exposures": len(exposures), "stars": len(stars)}
    if len(stars) < thresholds.LEAST_STARS:
        return record
    half = max(view.half for view in views)
    ny, nx = exposures[0].shape
    model = _Model(responses.at(exposures[0], nx / 2, ny / 2, half), half)
    wings, witnesses = Wings(), witnesses_of(stars)
    varying = VariationFit.of(witnesses)
    for turn in range(thresholds.MOST_ROUNDS):
        table = model.table(wings)
        pool.each(partial(_subtract, table, wings.variation), islands)
        light, added = model.on_pixels(table)
        scatter, lonely = agreement = mask_sources(witnesses, light, added, pool)
        pool.each(StarView.remove_sky, views)  # now without the faint rims of the sources
        moved = _fit_stars(views)
        jobs: list[Any] = [
            partial(fit_halo, witnesses, wings, light, model.lacking, model.halo_from),
            partial(fine_stack, views, half),
        ]
        halo, stack = pool.map(operator.call, jobs)
        values = stack.mean + table.table[model.on_samples] - model.smooth(halo)
        pattern = believed(values, stack.weights / scatter, lonely)
        variation = varying.improved(agreement) if varying and turn else None
        wings = dataclasses.replace(halo, pattern=pattern, variation=variation)
        if turn and (not wings or (turn >= 3 and moved < thresholds.SETTLED)):
            break
    if not abs(wings.total(1 - model.missing) - 1) < thresholds.MOST_GAIN:
        return record | {"diverged": True}
    # The pattern is kept to a quarter of the least noise that it has anywhere.
    step = float(f"{0.25 / math.sqrt(max(stack.weights.max(), 1)):.2g}")
    return record | (wings.to_record(step) if wings else {})


def _subtract(table: Response, variation: Variation | None, island: Island) -> None:
    island.subtract(table, variation)
    for view in island.views:
        view.remove_sky()
        view.allow_for_rough_sky()


def _fit_stars(views: list[StarView]) -> float:
    """Fit each view, and return the share by which the brighter stars' fluxes moved."""
    before = np.array([view.changes[0] for view in views])
    for view in views:
        view.fit()
    # A saturated star's flux can be traded for the wings. So the fluxes are solved for together
    # with a free factor on each ring, and the rings that fainter stars share tie them to the core.
    count = max(view.fit_half for view in views)
    sums, weights = np.array([view.excess_in_rings(count) for view in views]).swapaxes(0, 1)
    own = 1 / (weights.sum(axis=1) + 1)
    matrix = np.diag(weights.sum(axis=0) + 1) - (weights.T * own) @ weights
    rings = np.linalg.solve(matrix, sums.sum(axis=0) - (own * sums.sum(axis=1)) @ weights)
    steps = np.outer((own * (sums.sum(axis=1) - weights @ rings)).clip(-0.2, 0.2), np.eye(6)[0])
    # What all stars share belongs to the PSF. Otherwise it could grow, move or widen at will.
    usual = [n for n, view in enumerate(views) if not view.core] or range(len(views))
    changes = [views[n].changes + steps[n] for n in usual]
    shares = np.minimum([views[n].amount for n in usual], thresholds.WELL_MEASURED) ** 2
    steps -= np.quantile(changes, 0.5, axis=0, weights=shares, method="inverted_cdf")
    for view, step in zip(views, steps, strict=True):
        view.change(step)
    moved = np.array([view.changes[0] for view in views]) - before
    return abs(float(np.average(moved, weights=[view.amount for view in views])))


class _Model:
    """The PSF that is being corrected, on a square of some half side."""

    def __init__(self, response: Response, half: int) -> None:
        self._half, self.missing = half, response.missing
        self.halo_from = thresholds.HALO_FROM * math.sqrt(
            response.within(thresholds.HALF_SIDES[0]).variance
        )
        offsets = np.arange(-STEPS * (half + 2), STEPS * (half + 2) + 1) / STEPS
        self._beyond = max(response.missing, 0) * beyond_stamp(offsets, offsets, response.radius)
        self._beyond = self._beyond.astype(np.float32)
        self._sampling = table_sampling(half)
        #: The parts of a table that lie on whole pixels, and on the samples of a pattern
        self._on_pixels, self.on_samples = (
            (slice(2 * STEPS, -2 * STEPS, step),) * 2 for step in (STEPS, STEPS // SAMPLES)
        )
        #: The halo that stands for the light outside the stamp
        self.lacking = self._beyond[self._on_pixels]
        (self._light,) = response.stars(2 * half + 1, np.full((1, 2), half))

    def table(self, wings: Wings) -> Response:
        """Return all that a star has beyond the model's stamp, with some correction."""
        table = np.float32(wings.outside) * self._beyond
        if wings:
            table += STEPS**2 * wings.samples(self._sampling)
        return Response(table, self._half, 0.0, 0.0)

    def smooth(self, wings: Wings) -> Image:
        """Return the same without the pattern, and on that one's samples."""
        halo = wings.halo(distances(self._half, SAMPLES)) if wings.heights.any() else 0
        return (wings.outside * self._beyond[self.on_samples] + halo).astype(np.float32)

    def on_pixels(self, table: Response) -> tuple[Image, Image]:
        """Return the whole PSF on whole pixels, and the correction within that."""
        beyond = table.table[self._on_pixels]
        return self._light + beyond, beyond - self.lacking
