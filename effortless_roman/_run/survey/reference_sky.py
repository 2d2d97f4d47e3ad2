"""Working out once what all new exposures share: the references' stages, and their sky."""

from __future__ import annotations

import dataclasses
import json
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import asdf
import astropy.units as u
import numpy as np

from ..._core import Quads, overlaps, thread_pool
from ..._core.joint import Layout, SkyModel, SolvedTile, solve_sky
from ..._io import Association, array_checksum, open_asdf, replacing
from ..._io.exposure import Entry
from ..._io.product import pack, plain, record_inputs, why_left_out, write_tree
from ..._model import OutputGrid, sky_of
from ..._model.options import GridOptions, SurveyOptions, as_plain
from ..._stages import Context, History, StagedReference, apply_histories, with_shared_stars
from ..._transients import SEARCH_DAMPING, afterimage_traces, with_one_variance
from ..job import Job
from .blocks import plan_blocks
from .fingerprints import fingerprint, outline_of
from .making import remove_partial
from .staging import Run, survey_histories

_FOLDER = ".references"
#: The side in pixels of the blocks in which the sky is solved and kept
_BLOCK = 2160
#: The arrays of a tile
_PLANES = "spectrum", "variance", "point_variance", "depth"


class ReadyReference(NamedTuple):
    """An exposure that is ready to be compared with."""

    entry: Entry
    #: A checksum of its pixels, its PSF and the options
    mark: str
    history: History
    #: What a product says of it, and what could have left afterimages in it
    record: dict[str, Any]
    traces: Any

    @property
    def staged(self) -> StagedReference:
        """What the stages of a new exposure need of it."""
        return StagedReference(self.entry.detector, self.history)


class SkyBlock(NamedTuple):
    """A part of the references' sky, and the file that holds it."""

    grid: OutputGrid
    path: Path

    def load(self) -> SkyModel:
        """Read the model."""
        with open_asdf(self.path, "a part of the references' sky") as saved:
            tiles = [
                SolvedTile(
                    box=(slice(*own["box"][0]), slice(*own["box"][1])),
                    level=own["level"],
                    **{name: np.array(own[name]) for name in _PLANES},
                )
                for own in saved["tiles"]
            ]
            layout: Any = {k: np.array(v) if np.ndim(v) else v for k, v in saved["layout"].items()}
            unit = saved["unit"] and u.Unit(saved["unit"])
        return SkyModel(self.grid, Layout(**layout), unit, tiles)

    def save(self, model: SkyModel) -> None:
        """Write the model."""
        tiles = [e._asdict() | {"box": [[s.start, s.stop] for s in e.box]} for e in model.tiles]
        tree = {"layout": vars(model.layout), "unit": plain(model.unit), "tiles": tiles}
        with replacing(self.path, overwrite=True) as temporary:
            write_tree(asdf.AsdfFile(tree), temporary)


def _as_bytes(tree: Any) -> Any:
    return np.frombuffer(json.dumps(plain(tree)).encode(), np.uint8)


def stage_references(
    job: Job, entries: list[Entry], folder: Path, workers: int, run: Run, errors: dict[str, str]
) -> list[ReadyReference]:
    """Return those of some overlapping references that are usable, and add the others' `errors`."""
    readable = sorted(_successes(run, partial(_mark_of, job), entries, entries, errors))
    entries, marks = [entries[row] for row, _ in readable], [mark for _, mark in readable]
    path = folder / _FOLDER / f"{fingerprint(job, [], marks)[:32]}.json"
    with suppress(OSError, ValueError):
        saved = json.loads(path.read_bytes())
        return [
            ReadyReference(e, m, *rest) for e, m, rest in zip(entries, marks, saved, strict=True)
        ]
    if not entries:
        return []
    histories, failed = survey_histories(job, entries, None, folder, workers, run)
    errors.update({entries[row].path: error for row, error in failed.items()})
    calls = [
        (entry, with_shared_stars(history)) if row not in failed else None
        for row, (entry, history) in enumerate(zip(entries, histories, strict=True))
    ]
    found = dict(_successes(run, partial(_described, job), calls, entries, errors))
    if len(found) == len(entries):
        with replacing(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps([found[row] for row in sorted(found)]))
    return [ReadyReference(entries[row], marks[row], *found[row]) for row in sorted(found)]


def _successes(
    run: Run, function: Any, calls: list[Any], entries: list[Entry], errors: dict[str, str]
) -> Iterator[tuple[int, Any]]:
    """Yield the row and the value of each call that is not None, or else note its entry's error."""
    wanted = [(row, call) for row, call in enumerate(calls) if call]
    for row, outcome in run(function, wanted, len(wanted)):
        if outcome.error:
            errors[entries[row].path] = outcome.error
        else:
            yield row, outcome.value


def _mark_of(job: Job, entry: Entry) -> str:
    stages, catalog = job.stages, Context(job.stages).catalog
    chosen = [*map(as_plain, (stages.calibration, stages.cleaning, stages.sky))]
    listed = catalog and array_checksum(*vars(catalog).values())
    return fingerprint(job, job.read_indexed([entry]), chosen, listed)


def _described(job: Job, call: tuple[Entry, History]) -> list[Any]:
    """Return the last three fields of a `ReadyReference`."""
    entry, history = call
    (exposure,) = apply_histories(job.read_indexed([entry]), [history], Context(job.stages))
    whole = record_inputs([exposure])
    record = {key: whole["inputs"][0][key] for key in ("name", "path", "sha256")}
    # As YAML, the stars of all references would take longer to write than the pixels.
    record |= {"left_out": why_left_out(history), "provenance": pack(_as_bytes(whole))}
    return plain([history, record, afterimage_traces(exposure)])


@dataclasses.dataclass(frozen=True)
class SkyJob:
    """All that a worker needs to solve one block of the sky."""

    job: Job
    entries: list[Entry]
    histories: list[History]
    block: SkyBlock


def plan_sky(
    job: Job, references: list[ReadyReference], wanted: Quads, folder: Path
) -> list[SkyJob]:
    """Return the blocks of some overlapping references' sky that any `wanted` outline reaches."""
    if not (used := [each for each in references if not each.record["left_out"]]):
        return []
    entries, options = [each.entry for each in used], GridOptions(pixel_scale_ratio=1)
    jobs = []
    for block in plan_blocks(entries, options, SurveyOptions(block=_BLOCK), Association()):
        grid, members = block.grid(), [used[n] for n in block.members]
        if len(overlaps(Quads.of(sky_of(grid)), wanted)[0][0]):
            histories = [each.history for each in members]
            mark = fingerprint(job, [], [e.mark for e in members], histories, outline_of(grid))
            stored = SkyBlock(grid, folder / _FOLDER / f"{mark[:32]}.asdf")
            jobs.append(SkyJob(job, [each.entry for each in members], histories, stored))
    return jobs


def solve_block(call: SkyJob) -> None:
    """Solve a block of the sky, and save it."""
    job, grid = call.job, call.block.grid
    remove_partial(call.block.path)
    context = Context(job.stages, job.settings)
    exposures = apply_histories(job.read_indexed(call.entries), call.histories, context, grid)
    with thread_pool(job.settings.threads) as pool:
        exposures = [with_one_variance(each)[0] for each in exposures]
        call.block.save(solve_sky(exposures, grid, SEARCH_DAMPING, pool))
