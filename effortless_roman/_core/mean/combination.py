"""The weighted mean of the exposures' own images, accumulated one exposure at a time."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._model import Reconstruction, cached, sky_of
from ..canvas import Canvas
from ..machine import return_free_memory
from ..methods import Method
from ..plan import Plan
from ..threads import Advance, Pool, thread_pool
from ..weights import Weights
from .added import Added
from .contribution import Contribution
from .correlation import noise_correlation
from .direct import run_direct
from .filled import Fills
from .fourier import run_fourier
from .leakage import leakage_and_filled
from .pixel_map import PixelMapMaker

#: Pixels from which an image leaves enough free memory behind to be worth handing back
_LARGE = 5_000_000


def combine_mean(plan: Plan, pool: Pool, advance: Advance) -> Reconstruction:
    """Reconstruct each exposure and average them."""
    count, shape = len(plan.exposures), plan.grid.shape
    canvas = Canvas(shape, plan.planes, count)
    prepare = partial(Contribution.of, plan, PixelMapMaker(sky_of(plan.grid)))
    coming = pool.one_ahead(prepare, plan.exposures)
    add_next = partial(_add, pool=pool, advance=lambda done: advance(done / count))
    all_added, individual = [], []
    for number, exposure in enumerate(plan.exposures):
        if not plan.settings.keep_individual:
            all_added += add_next(next(coming), canvas, number)
            continue
        own = Canvas(shape, plan.planes, 1)
        alone = add_next(next(coming), own, 0)
        canvas.merge(own, number)
        all_added += [dataclasses.replace(added, number=number) for added in alone]
        individual.append(
            _finish(dataclasses.replace(plan, exposures=(exposure,)), own, alone, pool)
        )
    result = _finish(plan, canvas, all_added, pool)
    result.individual = tuple(individual)
    return result


def _add(
    work: Contribution | None, canvas: Canvas, number: int, pool: Pool, advance: Advance
) -> list[Added]:
    """Add an exposure to a canvas under a number; return its record if it gave any pixel."""
    if work is None:
        advance(1)
        return []
    engine = run_direct if work.field.settings.uses_direct else run_fourier
    if not engine(work, canvas.accumulator(number, work.cutout.weight), pool, advance):
        return []
    work.cutout.checked_weight()
    if work.cutout.good.size > _LARGE:
        return_free_memory()
    return [work.added(number)]


@dataclass(eq=False)
class _MeanMaps:
    """The maps of a mean, which are made when they are first asked for."""

    plan: Plan
    canvas: Canvas
    all_added: list[Added]

    @cached
    def _both(self) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        def part(added: Added) -> tuple[Added, Weights, Fills]:
            weights = added.weights(self.plan.target, self.plan.settings)
            return added, weights, Fills.of(added, weights, self.plan)

        with thread_pool(self.plan.settings.threads) as pool:
            parts = list(pool.map(part, self.all_added))
            if is_large := self.canvas.weight.size > _LARGE:
                return_free_memory()
            both = leakage_and_filled(self.plan, self.canvas, parts, pool)
        if is_large:
            return_free_memory()
        return both

    def leakage(self) -> NDArray[np.float32]:
        return self._both[0]

    def filled(self) -> NDArray[np.float32]:
        return self._both[1]

    def noise_correlation(self) -> NDArray[np.float32]:
        return noise_correlation(self.plan, self.canvas, self.all_added)


def _finish(plan: Plan, canvas: Canvas, all_added: list[Added], pool: Pool) -> Reconstruction:
    canvas.finish(pool)
    maps, weights = _MeanMaps(plan, canvas, all_added), {a.number: a.weight for a in all_added}
    return plan.result(canvas, weights, maps.leakage, maps.noise_correlation, maps.filled)


def unpainted(plan: Plan) -> Reconstruction:
    """Return a blank image of one exposure, made with every kernel but those of the engine."""
    work = Contribution.of(plan, PixelMapMaker(sky_of(plan.grid)), plan.exposures[0])
    assert work is not None
    canvas = Canvas(plan.grid.shape, plan.planes, 1)
    canvas.weight[:], canvas.context[:] = work.cutout.weight, 1
    return _finish(plan, canvas, [work.added(0)], Pool())


METHOD = Method(
    combine_mean,
    margin=lambda settings: settings.accept_radius,
    cost=lambda settings: (0.0, 12.0) if settings.uses_direct else (0.08, 0.035),
)
