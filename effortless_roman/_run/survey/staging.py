"""Running the stages once for each exposure of a survey, and keeping what they find."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._io import array_checksum, existing_file, is_file_source, replacing
from ..._io.catalogs import read_catalog
from ..._io.exposure import Entry
from ..._model.options import as_plain
from ..._stages import (
    Destination,
    Records,
    Stage,
    StageOptions,
    apply_records,
    decide,
    examine,
    wanted_stages,
)
from ..job import Job
from .fingerprints import fingerprint
from .workers import Outcome

_FOLDER = ".stages"


@dataclass(frozen=True)
class Examination:
    """All that a worker needs to examine one exposure for one stage."""

    job: Job
    stage: Stage
    entry: Entry
    earlier: Records
    folder: Path


def examine_entry(call: Examination) -> Any:
    """Return a stage's findings in one exposure, from an earlier run if nothing has changed."""
    job, options = call.job, call.job.stages
    exposures = job.read_parts([(call.entry.file, call.entry.extension)])
    stars = options.stars is not None and array_checksum(
        *read_catalog(options.stars)["ra", "dec"].itercols()
    )
    mark = fingerprint(
        Job(psf=None, reading=job.reading, psf_options=job.psf_options),
        exposures,
        call.earlier,
        [_bearing(options.calibration), _bearing(options.cleaning), stars],
    )
    path = call.folder / _FOLDER / f"{call.stage.name}-{mark[:32]}.json"
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    (exposure,) = apply_records(exposures, [call.earlier], Destination(settings=job.settings))
    findings = examine(call.stage, options, exposure)
    with replacing(path, overwrite=True) as temporary:
        temporary.write_text(json.dumps(findings))
    return findings


def _bearing(options: Any) -> dict[str, Any]:
    """Return the options that can change what is found, which those for saving it cannot."""
    return {name: value for name, value in as_plain(options).items() if not name.startswith("save")}


def with_absolute_paths(options: StageOptions) -> StageOptions:
    """Return the options as a worker in another working directory needs them."""

    def absolute(group: Any) -> Any:
        folders = {name: path for name, path in vars(group).items() if name.startswith("save")}
        return group.replace(
            **{n: Path(p).expanduser().absolute() for n, p in folders.items() if p}
        )

    stars = existing_file(options.stars) if is_file_source(options.stars) else options.stars
    return StageOptions(
        calibration=absolute(options.calibration), cleaning=absolute(options.cleaning), stars=stars
    )


def decide_stages(
    job: Job,
    entries: Mapping[int, Entry],
    folder: Path,
    run: Callable[..., Iterator[tuple[Any, Outcome]]],
) -> tuple[dict[int, Records], dict[int, str]]:
    """Return the records of some entries by their row, and why each that failed did.

    `run` takes a function, its calls and their number.
    """
    records: dict[int, Records] = {row: {} for row in entries}
    errors = {}
    for stage in wanted_stages(job.stages):
        findings = dict.fromkeys(records)
        if stage.examines:
            calls = [
                (n, Examination(job, stage, entries[n], own, folder)) for n, own in records.items()
            ]
            for row, outcome in run(examine_entry, calls, len(calls)):
                findings[row] = outcome.value
                if outcome.error:
                    errors[row] = outcome.error
                    del records[row], findings[row]
        decided = decide(stage, job.stages, list(findings.values())) if findings else []
        for row, record in zip(findings, decided, strict=True):
            records[row][stage.name] = record
    return records, errors
