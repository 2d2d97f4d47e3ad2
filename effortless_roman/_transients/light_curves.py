"""Measuring a group of nearby targets in all exposures, from the pixels around them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core import Pool
from .._io.exposure import cut_out
from .._io.product import history_of, why_left_out
from .._model import (
    DifferenceFlag,
    Exposure,
    Floats,
    around,
    box_shape,
    enclosing,
    intersect,
    on_image,
    sky_of,
    whole,
)
from .._stages import (
    Context,
    StagedReference,
    apply_histories,
    calibrate_against,
    run_stages,
    wanted_stages,
    with_shared_stars,
)
from .._stages.outliers import Outliers
from . import thresholds
from .difference import DifferenceImage
from .forced import measure_target, refine_place
from .scenes import covers, difference_around, sky_around, to_flux, without_changes


class Point(NamedTuple):
    """One target in one exposure. Fluxes are in the unit of tables."""

    target: int
    exposure: Exposure
    #: The target's unit vector, and its error in arcseconds if it was refined
    vector: Floats
    place_error: float
    flag: int
    #: Its (x, y) in the whole exposure
    pixel: Floats
    flux: float = math.nan
    flux_err: float = math.nan
    reference_err: float = math.nan
    reference_flux: float = math.nan
    area: float = math.nan
    sky_rms: float = math.nan
    chi2: float = math.nan


@dataclass
class _Epoch:
    """An exposure as it was given, and as it is around some targets."""

    given: Exposure
    corner: Floats
    part: Exposure


def neighbourhood_side(context: Context) -> int:
    """Return the pixels around a target that are read, which the stages need more of."""
    staged = any(stage.cleans for stage in wanted_stages(context.options))
    staged |= context.options.calibration.self_calibrate
    return thresholds.STAGED_SIDE if staged else thresholds.PLAIN_SIDE


def measure_group(
    new: Sequence[Exposure],
    references: Sequence[Exposure] | None,
    vectors: Floats,
    context: Context,
    refine: bool,
    pool: Pool,
) -> Iterator[Point]:
    """Yield each target's points. Without references, fluxes count from their mean in a filter."""
    by_band = defaultdict(list)
    for epoch in _epochs(new, vectors, context):
        by_band[epoch.given.band].append(epoch)
    scenes = []
    for band, epochs in by_band.items():
        if references is None:
            scenes.append((epochs, _as_own_references(epochs, context)))
        else:
            own = [each for each in references if None in (band, each.band) or each.band == band]
            parts = [each.part for each in _epochs(own, vectors, context)]
            scenes.append((epochs, _against(epochs, parts, context, pool)))
    for number, vector in enumerate(vectors):
        target = _Target(vector, scenes, context, pool)
        if refine:
            target.refine()
        if references is None:
            target.settle(refine)
        yield from target.points(number, relative=references is None)


def _epochs(exposures: Sequence[Exposure], vectors: Floats, context: Context) -> list[_Epoch]:
    """Return the exposures that show any of some targets, cut down to the pixels around those."""
    found, half = [], neighbourhood_side(context) // 2
    for each in exposures:
        places, every = sky_of(each).guess(vectors), whole(each.shape)
        if not len(places := places[on_image(places, each.shape, thresholds.TARGET_SIDE / 2)]):
            continue
        # Beside an edge, the square is moved inwards so that it still holds stars enough.
        places = np.minimum(np.maximum(places, half), np.array(each.shape[::-1]) - 1 - half)
        box = intersect(enclosing(around(x, y, half) for x, y in places), every)
        if math.prod(box_shape(box)) > thresholds.MOST_CUT_OUT:
            found.append(_Epoch(each, np.zeros(2), each))
        else:
            found.append(_Epoch(each, np.array([box[1].start, box[0].start]), cut_out(each, box)))
    return found


def _against(
    epochs: list[_Epoch], parts: list[Exposure], context: Context, pool: Pool
) -> list[Exposure]:
    """Return some references once they are staged, and calibrate the epochs against them."""
    if not parts:
        return []
    histories = [with_shared_stars(history_of(each)) for each in run_stages(parts, context)]
    used = [n for n, history in enumerate(histories) if not why_left_out(history)]
    staged = [StagedReference(parts[n].meta.get("detector"), histories[n]) for n in used]
    for epoch in epochs:
        epoch.part = calibrate_against(epoch.part, staged, context)
    return apply_histories([parts[n] for n in used], [histories[n] for n in used], context)


def _as_own_references(epochs: list[_Epoch], context: Context) -> list[Exposure]:
    """Stage the epochs together, and return them as references, with their outliers masked."""
    parts = [each.part for each in epochs]
    histories = [with_shared_stars(history_of(each), True) for each in run_stages(parts, context)]
    # A faint target's brightest pixel can pass for a hit, so the epochs themselves keep theirs.
    unmasked = [[step for step in own if step["name"] != Outliers.name] for own in histories]
    for epoch, part in zip(epochs, apply_histories(parts, unmasked, context), strict=True):
        epoch.part = part
    return apply_histories(parts, histories, context)


class _Target:
    """One target's differences, for each filter's epochs and references."""

    def __init__(
        self,
        vector: Floats,
        scenes: list[tuple[list[_Epoch], list[Exposure]]],
        context: Context,
        pool: Pool,
    ) -> None:
        self._given = self._vector = vector
        self._scenes, self._context, self._pool, self._error = scenes, context, pool, math.nan
        self._differences = [self._subtracted(*scene) for scene in scenes]

    def _subtracted(self, epochs: list[_Epoch], references: list[Exposure]) -> list[Any]:
        kept = [each for each in references if not why_left_out(history_of(each))]
        sky = sky_around(kept, self._given, self._pool)
        subtract = partial(difference_around, sky, self._given, self._context.responses)

        def of_epoch(epoch: _Epoch) -> DifferenceImage | None:
            usable = covers(epoch.part, self._given) and not why_left_out(history_of(epoch.part))
            return subtract(epoch.part) if usable and sky else None

        return list(self._pool.map(of_epoch, epochs))

    def refine(self) -> None:
        """Fit the place, in all filters at once."""
        if every := [each for own in self._differences for each in own if each]:
            self._vector, self._error = refine_place(every, self._given)

    def settle(self, refine: bool) -> None:
        """Solve for the sky and for the target's changes in turns, until they agree."""
        before: list[Any] = [0.0] * len(self._scenes)
        for _ in range(thresholds.MOST_REPEATS):
            settled = True
            for n, (epochs, references) in enumerate(self._scenes):
                steady, changes = without_changes(references, self._differences[n], self._vector)
                if abs(changes - before[n]).max() > thresholds.SETTLED:
                    self._differences[n] = self._subtracted(epochs, steady)
                    before[n], settled = changes, False
            if settled:
                return
            if refine:
                self.refine()

    def points(self, number: int, relative: bool) -> Iterator[Point]:
        """Yield a point for each epoch that the target lies on."""
        for (epochs, _), differences in zip(self._scenes, self._differences, strict=True):
            pairs = zip(epochs, differences, strict=True)
            points = [self._point(number, *p) for p in pairs if covers(p[0].part, self._given)]
            yield from _from_mean(points) if relative else points

    def _point(self, number: int, epoch: _Epoch, difference: DifferenceImage | None) -> Point:
        labels = number, epoch.given, self._vector, self._error
        if difference is None:
            is_bad = why_left_out(history_of(epoch.part))
            flag = DifferenceFlag.BAD_PIXEL if is_bad else DifferenceFlag.NO_REFERENCE
            return Point(*labels, flag, epoch.corner + sky_of(epoch.part).locate(self._vector))
        fit = measure_target(difference, self._vector)
        scale = to_flux(difference, fit.place)
        return Point(
            *labels,
            fit.flag,
            epoch.corner + fit.place,
            flux=scale * fit.flux,
            flux_err=scale * fit.error,
            reference_err=scale * fit.reference_error,
            reference_flux=scale * fit.reference_flux,
            area=fit.area,
            sky_rms=scale,
            chi2=fit.chi2,
        )


def _from_mean(points: list[Point]) -> list[Point]:
    """Return points whose weighted mean is 0, and whose errors leave out what they all share."""
    if not (known := [each for each in points if np.isfinite(each.flux)]):
        return points
    mean = np.average([e.flux for e in known], weights=[e.sky_rms**-2 for e in known])
    return [
        each._replace(
            flux=each.flux - mean,
            flux_err=math.sqrt(each.flux_err**2 - each.reference_err**2),
            reference_err=0 * each.reference_err,
        )
        for each in points
    ]
