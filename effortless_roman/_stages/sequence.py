"""The one loop that runs the stages, for the Python functions, a job and a survey alike."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import Quads, overlaps, require_one_star_list, thread_pool
from .._io.product import history_of, plain, recipe_of, why_left_out
from .._model import Exposure, Floats, OutputGrid, by_band, sky_of
from .._simulate import with_recipes
from .alignment import Alignment
from .bright_stars import BrightStars
from .landmarks import Landmarks
from .outliers import Outliers
from .psf_fit import PSFFit
from .sky import Destriping, SkyMatching
from .spikes import Spikes
from .stage import Context, History, Record, Stage, StageOptions
from .star_selection import StarSelection
from .verdicts import Verdicts
from .wings import WingFit

#: Every stage, in the order in which they run
STAGES: list[Stage] = [
    StarSelection(),
    PSFFit(),
    Alignment(),
    Verdicts(),
    Landmarks(),
    WingFit(),
    BrightStars(),
    Destriping(),
    SkyMatching(),
    Outliers(),
    Spikes(),
]

#: On exposures of fewer pixels, threads mostly wait for the interpreter, and are slower than one.
_LEAST_FOR_THREADS = 100_000

#: Takes a stage and some rows, and returns the findings of each row that could be examined
Examiner = Callable[[Stage, list[int]], Mapping[int, Any]]


class Subject(NamedTuple):
    """What the loop knows of an exposure, whether that is in memory or on some worker's disk."""

    name: str
    band: str | None
    #: The unit vector of its first corner
    corner: Floats
    history: History


def wanted_stages(options: StageOptions) -> list[Stage]:
    """Return the stages that the options ask for."""
    return [stage for stage in STAGES if stage.wanted(options)]


def stage_named(name: str) -> Stage:
    """Return the stage of a record."""
    return next(stage for stage in STAGES if stage.name == name)


def decide_stages(
    stages: list[Stage], subjects: Mapping[int, Subject], context: Context, examiner: Examiner
) -> Iterator[tuple[Stage, dict[int, Record]]]:
    """Examine and decide each stage in turn, add its records to the histories, and yield them."""
    # The order is that of the sky, so that the order of the inputs changes nothing.
    rows = sorted(subjects, key=lambda row: (*subjects[row].corner.round(12), subjects[row].name))
    for stage in stages:
        due = [stage.is_due(each.name, each.history, context.options) for each in subjects.values()]
        if not all(due):
            continue
        rows = [row for row in rows if not why_left_out(subjects[row].history)]
        records: dict[int, Record] = {}
        bands = [None if stage.across_bands else subjects[row].band for row in rows]
        for members in by_band(bands).values():
            findings = examiner(stage, [rows[n] for n in members])
            if own := [row for row in rows if row in findings]:
                names = [subjects[row].name for row in own]
                decided = stage.decide(names, [findings[row] for row in own], context)
                records |= zip(own, plain(decided), strict=True)
        if not (rows := [row for row in rows if row in records]):
            return
        for row, record in records.items():
            subjects[row].history.append({"name": stage.name, "record": record})
        yield stage, records


def examine(
    stage: Stage, exposures: list[Exposure], subjects: Sequence[int], context: Context
) -> list[Any]:
    """Return the findings of some of the exposures, as a survey gets them back from its files."""
    if stage.cleans:
        require_one_star_list(exposures)
    is_small = all(math.prod(each.shape) < _LEAST_FOR_THREADS for each in exposures)
    with thread_pool(1 if is_small else context.settings.threads) as pool:
        return plain(stage.examine_some(exposures, subjects, context, pool))


def run_stages(
    exposures: list[Exposure],
    context: Context,
    rows: Sequence[int] | None = None,
    stages: list[Stage] | None = None,
) -> list[Exposure]:
    """Decide and apply the stages that are wanted, for all exposures in memory or some `rows`."""
    stages = wanted_stages(context.options) if stages is None else stages
    if not stages:
        return exposures
    exposures, recipes = _without_simulated_layers(exposures)
    subjects = {
        row: Subject(each.name, each.band, sky_of(each).outline(1)[0], history_of(each))
        for row, each in enumerate(exposures)
        if rows is None or row in rows
    }

    def examiner(stage: Stage, chosen: list[int]) -> dict[int, Any]:
        found = examine(stage, [exposures[row] for row in chosen], range(len(chosen)), context)
        return dict(zip(chosen, found, strict=True))

    for stage, records in decide_stages(stages, subjects, context, examiner):
        for row, record in records.items():
            exposures[row] = stage.apply(exposures[row], record, context)
    return with_recipes(exposures, recipes, exactly=False)


def apply_histories(
    exposures: list[Exposure],
    histories: Sequence[History],
    context: Context,
    grid: OutputGrid | None = None,
) -> list[Exposure]:
    """Apply what was decided earlier, or as much of it as bears on a grid."""
    if not any(histories):
        return exposures
    exposures, recipes = _without_simulated_layers(exposures)
    for row, history in enumerate(histories):
        for step in history:
            stage, record = stage_named(step["name"]), step["record"]
            record = stage.cropped(record, exposures[row], grid) if grid else record
            exposures[row] = stage.apply(exposures[row], record, context)
    return with_recipes(exposures, recipes, exactly=False)


def _without_simulated_layers(exposures: list[Exposure]) -> tuple[list[Exposure], dict[str, Any]]:
    """Take off the layers that are to be drawn again, through the calibrated PSF and WCS."""
    recipes = {name: own for name in exposures[0].layers if (own := recipe_of(exposures, name))}
    layers = ({k: v for k, v in each.layers.items() if k not in recipes} for each in exposures)
    return [e.replace(layers=own) for e, own in zip(exposures, layers, strict=True)], recipes


def rows_near(outlines: Quads, region: OutputGrid | None) -> list[int]:
    """Return the exposures that a job stages: those on its region, and their neighbours."""
    own = None if region is None else Quads.of(sky_of(region))
    if own is None or not all(np.isfinite(each.corners).all() for each in (own, outlines)):
        return list(range(len(outlines.corners)))
    (inside,), _ = overlaps(own, outlines)
    if not len(inside):
        return []
    return np.unique(np.concatenate(overlaps(outlines.take(inside), outlines)[0])).tolist()
