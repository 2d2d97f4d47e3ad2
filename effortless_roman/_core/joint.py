"""The joint coadd: the one sky that best explains every exposure, convolved with the target."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

from .._values.errors import EffortlessWarning
from .._values.exposure import Box
from .._values.result import Reconstruction
from .boxes import box_shape, even_parts, split, whole
from .canvas import Canvas
from .correlation import correlation_lags
from .cutout import read_cutout
from .joint_tile import Layout, Member, input_box, solve_tile, surroundings
from .mean import combine_mean
from .plan import Plan
from .threads import Map, in_background
from .weight_field import WeightField, central_stamp

#: The side of a tile, and of the squares of tiles that are read together, in input pixels
_TILE, _GROUP = 230, 1000
#: The sky is solved for out to where the PSF's transform falls below this, or to the limit
#: in cycles per pixel.
_FAINTEST, _BAND_LIMIT = 5e-4, 1.2


def combine_joint(
    plan: Plan, cleared: Callable[[], Canvas], mapper: Map, advance: Callable[[float], None]
) -> Reconstruction:
    """Solve tile by tile. The arguments are those of `combine_mean`."""
    grid, settings = plan.grid, plan.settings
    fields = [
        WeightField(exposure, plan.target, grid._sky.axes, settings) for exposure in plan.exposures
    ]
    layout = _layout(plan, fields)
    canvas = cleared()
    leakage = np.empty(grid.shape, np.float32)
    for array in (canvas.images, canvas.variances, leakage):
        array.fill(np.nan)

    wanted = settings.tile_size or _TILE
    side = max(1, round(wanted * layout.pixel / grid.pixel_scale))
    ny, nx = even_parts(grid.shape, side)
    across = max(1, _GROUP // wanted)
    weights: dict[int, float] = {}
    correlation, counts, changes = np.zeros((len(layout.lags),) * 2), [], []
    stuck = 0
    for group in split(whole(grid.shape), (ny * across, nx * across)):
        solve = partial(
            solve_tile, plan, layout, _members(plan, layout, fields, group), canvas, leakage
        )
        boxes = split(group, (ny, nx))
        for box, report in zip(boxes, mapper(solve, boxes), strict=True):
            advance(math.prod(box_shape(box)) / math.prod(grid.shape))
            if report:
                weights |= report.weights
                correlation += report.usable * report.correlation
                counts.append(report.iterations)
                changes.append(report.change)
                stuck += not report.converged
        del solve  # with its cutouts, before the next are read

    result = plan.result(
        canvas,
        weights,
        lambda: leakage,
        lambda: (correlation / correlation.max()).astype(np.float32),
    )
    result.convergence = {
        "tiles": len(counts),
        "unconverged_tiles": stuck,
        "most_iterations": max(counts, default=0),
        "mean_iterations": sum(counts) / max(1, len(counts)),
        "largest_change": max(changes, default=0.0),
    }
    if stuck:
        warnings.warn(
            f"the joint solution did not converge in {stuck} of {len(counts)} tiles: after "
            f"{max(counts)} iterations it still changed by {max(changes):.1e}; raise "
            "max_iterations or regularization",
            EffortlessWarning,
            stacklevel=3,
        )
    if settings.keep_individual:
        spare = in_background(map, Canvas(grid.shape, plan.planes, len(fields)).clear)
        result.individual = combine_mean(plan, spare, mapper, lambda done: None).individual
    return result


def _layout(plan: Plan, fields: list[WeightField]) -> Layout:
    scales = [exposure._sky.pixel_scale for exposure in plan.exposures]
    k = np.arange(-60, 61) / 60 * _BAND_LIMIT
    radius, band = np.hypot(k, k[:, None]), 0.0
    for exposure, scale in zip(plan.exposures, scales, strict=True):
        felt = radius[abs(central_stamp(exposure).transfer(k, k)) > _FAINTEST].max() + 0.04
        band = max(band, min(felt, _BAND_LIMIT) / scale)
    halo = max(field.reach * scale for field, scale in zip(fields, scales, strict=True))
    return Layout(min(scales), halo, band, correlation_lags(max(scales), plan.grid.pixel_scale))


def _members(plan: Plan, layout: Layout, fields: list[WeightField], group: Box) -> list[Member]:
    around = surroundings(plan.grid._sky, group, layout.halo)
    boxes = [input_box(field.exposure._sky, around) for field in fields]
    return [
        Member(number, field, read_cutout(field, box, plan.planes))
        for number, (field, box) in enumerate(zip(fields, boxes, strict=True))
        if box
    ]
