"""The joint coadd: the one sky that best explains every exposure, convolved with the target."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..._model import Box, Floats, Reconstruction, box_shape, sky_of, warn
from ..canvas import Canvas
from ..mean import combine_mean
from ..methods import Method
from ..plan import Plan
from ..threads import Advance, Pool
from ..weights import WeightField
from .depth import check_depth
from .layout import Layout, choose_layout
from .members import Member, Reader
from .sky_patch import Singles
from .tile import Report, TileSolver


def combine_joint(plan: Plan, pool: Pool, advance: Advance) -> Reconstruction:
    """Solve tile by tile."""
    grid, settings = plan.grid, plan.settings
    fields = [
        WeightField(exposure, plan.target, sky_of(grid).axes, settings)
        for exposure in plan.exposures
    ]
    layout = choose_layout(plan, fields)
    reader = Reader(plan, layout, fields)
    canvas = Canvas(grid.shape, plan.planes, len(fields))
    leakage = np.empty(grid.shape, np.float32)
    for array in (canvas.images, canvas.variances, leakage):
        array.fill(np.nan)

    tiles: list[Report] = []
    correlation = np.zeros((len(layout.lags),) * 2)
    solve = partial(_solve, plan, layout, canvas, leakage)
    for members, boxes in reader.tiles():
        for box, done in zip(boxes, pool.map(partial(solve, members), boxes), strict=True):
            advance(math.prod(box_shape(box)) / math.prod(grid.shape))
            if done:
                tiles.append(done[0])
                correlation += done[0].usable * done[1]
        members.clear()  # with their cutouts, before the next are read

    result = plan.result(
        canvas,
        {number: weight for tile in tiles for number, weight in tile.weights.items()},
        partial(np.asarray, leakage),
        partial(np.asarray, correlation / (correlation.max() or 1), np.float32),
    )
    if tiles:
        result.convergence = _convergence(tiles) | check_depth(plan, layout, reader, canvas, tiles)
    if settings.keep_individual:
        result.individual = combine_mean(plan, pool, lambda done: None).individual
    return result


def _solve(
    plan: Plan, layout: Layout, canvas: Canvas, leakage: Singles, members: list[Member], box: Box
) -> tuple[Report, Floats] | None:
    solver = TileSolver.of(plan, layout, members, box)
    return solver.solve(canvas, leakage) if solver else None


def _convergence(tiles: list[Report]) -> dict[str, Any]:
    """Sum up how the iterations went, and warn if they ran out."""
    counts, change = [tile.iterations for tile in tiles], max(tile.change for tile in tiles)
    if stuck := sum(not tile.converged for tile in tiles):
        warn(
            f"the joint solution did not converge in {stuck} of {len(tiles)} tiles: after "
            f"{max(counts)} iterations it still changed by {change:.1e}; raise "
            "max_iterations or regularization"
        )
    return {
        "tiles": len(tiles),
        "unconverged_tiles": stuck,
        "most_iterations": max(counts),
        "mean_iterations": sum(counts) / len(counts),
        "largest_change": change,
    }


METHOD = Method(combine_joint, margin=lambda settings: 2, cost=lambda settings: (3.2, 0.1))
