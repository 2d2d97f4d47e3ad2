"""The weighted mean of the exposures' own images, accumulated one exposure at a time."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .._values.exposure import Exposure
from .._values.result import Reconstruction
from .boxes import grow, within
from .canvas import Canvas
from .correlation import noise_correlation
from .cutout import cutout_reader
from .direct import run_direct
from .fourier import run_fourier
from .leakage import leakage_map
from .pixel_map import Mapper
from .plan import Plan
from .selection import Patches, mask_reach, usable_cells
from .task import Footprint, Task
from .threads import Map, in_background, thread_map
from .weight_field import WeightField


def combine_mean(
    plan: Plan, canvas: Callable[[], Canvas], mapper: Map, advance: Callable[[float], None]
) -> Reconstruction:
    """Reconstruct each exposure and average them.

    `canvas` waits for a clear one, and `advance` hears of each fraction done.
    """
    count = len(plan.exposures)
    maps = Mapper(plan.grid._sky)
    footprints, individual = [], []
    for number, exposure in enumerate(plan.exposures):
        own = None
        if plan.settings.keep_individual:
            own = in_background(mapper, Canvas(plan.grid.shape, plan.planes, 1).clear)
        where = (own, 0) if own else (canvas, number)
        footprint = _add_exposure(
            plan, exposure, maps, *where, mapper, lambda f: advance(f / count)
        )
        if footprint:
            footprints.append(dataclasses.replace(footprint, number=number))
        if own:
            canvas().merge(own(), number)
            alone = [footprint] if footprint else []
            individual.append(
                _finish(dataclasses.replace(plan, exposures=(exposure,)), own(), alone, mapper)
            )
    result = _finish(plan, canvas(), footprints, mapper)
    result.individual = tuple(individual)
    return result


def _add_exposure(
    plan: Plan,
    exposure: Exposure,
    maps: Mapper,
    canvas: Callable[[], Canvas],
    number: int,
    mapper: Map,
    advance: Callable[[float], None],
) -> Footprint | None:
    """Add an exposure to a canvas under a number; return None if it gives no pixel."""
    settings = plan.settings
    usable = usable_cells(exposure.shape, settings)
    pixel_map = maps.map(exposure._sky) if all(s.start < s.stop for s in usable) else None
    patches = Patches.of(pixel_map).touching(usable) if pixel_map else None
    if pixel_map is None or patches is None or not len(patches.corners):
        advance(1)
        return None
    cells = patches.extent(usable)
    field = WeightField(exposure, plan.target, plan.grid._sky.axes, settings)
    needed = grow(cells, max(field.reach, mask_reach(settings)))
    cutout = in_background(mapper, cutout_reader(field, needed, plan.planes))
    task = Task(
        field, plan.planes, cutout, pixel_map, patches, cells, canvas, number, mapper, advance
    )
    if not (run_direct if settings.uses_direct else run_fourier)(task):
        return None
    y, x = ((s.start + s.stop) / 2 for s in cells)
    bad = cutout().bad[within(cells, cutout().box)]
    return Footprint(
        number=number,
        exposure=exposure,
        pixel_map=pixel_map,
        center=(x, y),
        jacobian=field.jacobian_near(x, y),
        reach=field.reach,
        weight=cutout().weight,
        variance=cutout().typical_variance or 1.0,
        bad_fraction=np.count_nonzero(bad) / bad.size,
    )


def _leakage(plan: Plan, canvas: Canvas, footprints: list[Footprint]) -> NDArray[np.float32]:
    with thread_map(plan.settings.threads) as mapper:
        return leakage_map(
            footprints, canvas.context, canvas.weight, plan.target, plan.settings, mapper
        )


def _finish(plan: Plan, canvas: Canvas, footprints: list[Footprint], mapper: Map) -> Reconstruction:
    canvas.finish(mapper)
    return plan.result(
        canvas,
        {footprint.number: footprint.weight for footprint in footprints},
        partial(_leakage, plan, canvas, footprints),
        partial(
            noise_correlation,
            footprints,
            canvas.context,
            canvas.weight,
            plan.grid.pixel_scale,
            plan.target,
            plan.settings,
        ),
    )
