"""Running the stages once for each exposure of a survey, and keeping what they find."""

from __future__ import annotations

import dataclasses
import json
import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core import Quads, overlaps, suggested_fwhm
from ..._io import array_checksum, existing_file, is_file_source, locate, replacing
from ..._io.exposure import Entry, as_quads
from ..._model import InputError, OutputGrid, pixels_of, whole
from ..._model.options import as_plain, removes_wings
from ..._stages import (
    Context,
    History,
    Stage,
    Subject,
    apply_histories,
    decide_stages,
    examine,
    pools_of,
    rows_near,
    wanted_stages,
)
from ..job import Job
from .fingerprints import fingerprint, outline_of
from .holding import holding
from .workers import Outcome

_FOLDER = ".stages"

#: Takes a function, its calls and their number, and yields each call's key and outcome
Run = Callable[..., Iterator[tuple[Any, Outcome]]]


@dataclass(frozen=True)
class Examination:
    """All that a worker needs to examine some exposures for one stage."""

    job: Job
    stage: Stage
    region: OutputGrid | None
    folder: Path
    #: The subjects and their neighbours, in the order of the loop
    entries: list[Entry]
    histories: list[History]
    #: For the row of each subject, the rows that its findings depend on, its own among them
    subjects: dict[int, list[int]]


def examine_entries(call: Examination) -> list[Any]:
    """Return a stage's findings in some exposures, from an earlier run if nothing has changed."""
    job, stage, held = call.job, call.stage, holding(call.job)
    exposures, context = held.read(job, call.entries), held.context(job, call.region)
    reading = Job(psf=None, reading=job.reading, psf_options=job.psf_options)
    marks = [
        fingerprint(reading, [e], own) for e, own in zip(exposures, call.histories, strict=True)
    ]
    shared = [
        *map(_bearing, (job.stages.calibration, job.stages.cleaning, job.stages.sky)),
        context.catalog and array_checksum(*vars(context.catalog).values()),
        stage.local and call.region and outline_of(call.region),
        job.stages.color.psf_slope,
        stage.cleans and removes_wings(job.settings),
    ]
    paths, findings = {}, {}
    for row, needed in call.subjects.items():
        mark = fingerprint(reading, [], shared, marks[row], [marks[n] for n in needed])
        paths[row] = call.folder / _FOLDER / f"{stage.name}-{mark[:32]}.json"
        with suppress(OSError, ValueError):
            findings[row] = json.loads(paths[row].read_bytes())
    if missing := [row for row in paths if row not in findings]:
        missing = list(paths) if stage.pools else missing
        staged = apply_histories(exposures, call.histories, context)
        for row, own in zip(missing, examine(stage, staged, missing, context), strict=True):
            findings[row] = own
            with replacing(paths[row], overwrite=True) as temporary:
                temporary.write_text(json.dumps(own))
    return [findings[row] for row in paths]


def _bearing(options: Any) -> dict[str, Any]:
    """Return the options that can change what is found, which those for saving it cannot."""
    return {name: value for name, value in as_plain(options).items() if not name.startswith("save")}


def with_absolute_paths(job: Job) -> Job:
    """Return a job as a worker in another working directory needs it."""
    psf, options = job.psf, job.stages
    if is_file_source(psf) and ((found := locate(psf)).is_file() or found.is_dir()):
        psf = psf if psf == "galsim" else found

    def absolute(group: Any) -> Any:
        folders = {name: path for name, path in vars(group).items() if name.startswith("save")}
        return group.replace(
            **{n: Path(p).expanduser().absolute() for n, p in folders.items() if p}
        )

    stars = existing_file(options.stars) if is_file_source(options.stars) else options.stars
    calibration, cleaning = absolute(options.calibration), absolute(options.cleaning)
    stages = dataclasses.replace(options, calibration=calibration, cleaning=cleaning, stars=stars)
    return dataclasses.replace(job, psf=psf, stages=stages)


def survey_histories(
    job: Job, entries: list[Entry], region: OutputGrid | None, folder: Path, workers: int, run: Run
) -> tuple[list[History], dict[int, str]]:
    """Return what the stages decide for each entry, and by its row why each that failed did."""
    histories: list[History] = [[] for _ in entries]
    errors: dict[int, str] = {}
    if not (stages := wanted_stages(job.stages)):
        return histories, errors
    outlines = as_quads(entries)

    def examiner(stage: Stage, rows: list[int]) -> dict[int, Any]:
        def call(batch: dict[int, list[int]]) -> Examination:
            place = {n: i for i, n in enumerate(sorted(set().union(*batch.values())))}
            chosen = [entries[rows[n]] for n in place], [histories[rows[n]] for n in place]
            own = {place[n]: [place[m] for m in needed] for n, needed in batch.items()}
            return Examination(job, stage, region, folder, *chosen, own)

        batches = [{n: [n]} for n in range(len(rows))]
        if stage.compares:
            size = min(stage.together, math.ceil(len(rows) / workers))
            batches = _with_neighbours(outlines.take(rows), size)
        if stage.pools:
            pools = pools_of([(entries[row].detector, entries[row].band) for row in rows])
            batches = [dict.fromkeys(pool, pool) for pool in pools]
        found: dict[int, Any] = {}
        failed: dict[int, str] = {}
        suspects: set[int] = set()
        calls = ((batch, call(batch)) for batch in batches)
        for batch, outcome in run(examine_entries, calls, len(batches)):
            if outcome.error:
                failed.update({rows[n]: outcome.error for n in batch})
                suspects.update(rows[n] for needed in batch.values() for n in needed)
            else:
                found.update(zip((rows[n] for n in batch), outcome.value, strict=True))
        # One damaged file must not fail all the exposures that were to be examined with it.
        tried = run(partial(_read_through, job), ((n, entries[n]) for n in suspects), len(suspects))
        damaged = {row: outcome.error for row, outcome in tried if outcome.error}
        errors.update(damaged or failed)
        sound = [row for row in rows if row not in damaged]
        return examiner(stage, sound) if damaged and sound else found

    subjects = {
        row: Subject(entries[row].name, entries[row].band, outlines.corners[row, 0], histories[row])
        for row in rows_near(outlines, region)
    }
    for _ in decide_stages(stages, subjects, Context(job.stages, job.settings, region), examiner):
        pass
    return histories, errors


def _read_through(job: Job, entry: Entry) -> None:
    (exposure,) = job.read_indexed([entry])
    pixels_of(exposure).read(whole(exposure.shape))


def _with_neighbours(outlines: Quads, size: int) -> list[dict[int, list[int]]]:
    """Return batches of exposures that lie close together, each with those that it overlaps."""
    neighbours, centers = overlaps(outlines, outlines)[0], outlines.centers()[0]
    waiting, batches = np.ones(len(centers), bool), []
    for row, others in enumerate(neighbours):
        if waiting[row]:
            others = others[waiting[others]]
            distance = np.linalg.norm(centers[others] - centers[row], axis=1) - (others == row)
            waiting[chosen := others[np.argsort(distance)[:size]]] = False
            batches.append({n: neighbours[n].tolist() for n in chosen.tolist()})
    return batches


def _suggested_fwhm(job: Job, call: tuple[Entry, History]) -> float:
    entry, history = call
    exposures = holding(job).read(job, [entry])
    return suggested_fwhm(apply_histories(exposures, [history], Context())[0], job.settings)


def common_target(job: Job, entries: list[Entry], histories: list[History], run: Run) -> float:
    """Return the width that a single run would choose from the fitted PSFs."""
    calls = enumerate(zip(entries, histories, strict=True))
    outcomes = [outcome for _, outcome in run(partial(_suggested_fwhm, job), calls, len(entries))]
    if not (widths := [outcome.value for outcome in outcomes if not outcome.error]):
        raise InputError(outcomes[0].error)
    return max(widths)
