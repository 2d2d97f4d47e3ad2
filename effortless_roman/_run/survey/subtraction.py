"""The driver of subtraction: many new exposures against their references, on many workers."""

from __future__ import annotations

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.table import Table
from scipy.cluster.hierarchy import DisjointSet

from ..._core import Quads, overlaps
from ..._io import check_output, file_identity, file_stem, protect_inputs
from ..._io.catalogs import CANDIDATES, SIGHTINGS, exposures_in, write_table
from ..._io.exposure import Entry, IndexFile, as_quads
from ..._io.product import FORMAT_VERSION, read_provenance
from ..._io.psf import PSFSource
from ..._model import InputError, NoCoverageError, sky_of, warn
from ..._model.options import (
    PathLike,
    PSFOptions,
    ReadOptions,
    ReferenceOptions,
    SubtractionOptions,
    WorkerOptions,
    pick,
    refuse_unknown,
    spells_out,
)
from ..._transients import link
from ..job import Job, strip_suffix
from .differencing import DifferenceJob, make_difference
from .indexing import INDEX, index_inputs
from .reference_sky import ReadyReference, SkyBlock, plan_sky, solve_block, stage_references
from .staging import Run, with_absolute_paths
from .workers import open_runner, require_one_place, share_cores, watched, worker_count

if TYPE_CHECKING:
    from distributed import Client

_GROUPS = SubtractionOptions, ReferenceOptions, WorkerOptions, ReadOptions, PSFOptions
#: The bytes that a worker needs for a whole detector
_MEMORY = 3e9


@spells_out(*_GROUPS)
def subtract(
    inputs: PathLike | Iterable[PathLike],
    reference: PathLike | Iterable[PathLike],
    folder: PathLike,
    psf: PSFSource | None = None,
    *,
    stars: PathLike | Table | SkyCoord | None = None,
    client: Client | None = None,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Table:
    """Subtract the references' sky from each new exposure, and list the sources that changed.

    A second run does only what is missing. :doc:`/transients` describes the method and the files.

    Parameters
    ----------
    inputs, reference : path or list of paths
        The new exposures and the references, or associations of them. Each new exposure is
        compared with the references of its own filter that overlap it.
    folder : path
        Where to write a difference for each new exposure, ``candidates.ecsv`` and
        ``sightings.ecsv``.
    psf : anything that `read_psf` takes
        The PSF of all the exposures, from which each one's own is fitted.
    stars : path, Table or SkyCoord, optional
        Stars for ``self_calibrate`` and ``clean``, in place of finding them.
    client : distributed.Client, optional
        A cluster to run on, in place of local processes. Its workers must see the same files.
    overwrite : bool
        Whether to replace differences that were made from other inputs or settings.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    Table
        The candidates. An exposure that cannot be done raises nothing while another can. It is
        warned of, and listed in ``meta["effortless"]["errors"]``.

    Raises
    ------
    InputError
        If no new exposure can be done.
    OutputError
        If the folder cannot be written.

    Examples
    --------
    >>> from effortless_roman import subtract
    >>> candidates = subtract(demo_files[:1], demo_files[3:], "differences", demo_psf, workers=1)
    >>> int((candidates["flag"] == 0).sum())
    0
    """
    refuse_unknown(options, *_GROUPS)
    values = options | {"stars": stars}
    candidates = run_subtraction(
        inputs, reference, folder, psf, values, client, overwrite, progress
    )
    if errors := candidates.meta["effortless"]["errors"]:
        warn(errors[0] + f" (and {len(errors) - 1} more; see the table's meta)" * bool(errors[1:]))
    return candidates


def run_subtraction(
    inputs: Any,
    reference: Any,
    folder: PathLike,
    psf: Any,
    values: dict[str, Any],
    client: Any,
    overwrite: bool,
    progress: bool,
) -> Table:
    """Do what `subtract` does."""
    options, place = pick(SubtractionOptions, values), pick(WorkerOptions, values)
    require_one_place(place, client)
    folder = Path(folder).expanduser().absolute()
    earlier = exposures_in(check_output(folder / CANDIDATES, overwrite=True), overwrite)
    exposures_in(check_output(folder / SIGHTINGS, overwrite=True), overwrite)
    job = with_absolute_paths(Job.for_references(psf, values))
    job.opened()  # so that a PSF that cannot be read is refused before any work
    index = IndexFile(folder / INDEX, job.reading)
    new, old = (index_inputs(e, index, job, place, client, progress) for e in (inputs, reference))
    paths = _product_paths(new.entries, folder, options.format)
    given = [*job.files, *new.given, *old.given, *(e.path for e in (*new.entries, *old.entries))]
    protect_inputs([*paths, folder / CANDIDATES, folder / SIGHTINGS, folder / INDEX], given)
    errors, references = old.unreadable | new.unreadable, _without(old.entries, new.entries)
    partners = _partners(new.entries, references, errors)
    if not partners:
        raise NoCoverageError(errors[new.entries[0].name])
    index.save()
    most = max(len(new.entries), len(references))
    workers, threads = share_cores(place, client, most, _MEMORY, job.settings.threads)
    job = dataclasses.replace(job, settings=job.settings.replace(threads=threads))
    with open_runner(workers, place.scheduler, client) as runner:
        run = partial(watched, runner, unit="exposure", progress=progress)
        count, outlines = worker_count(place, client, workers), as_quads(new.entries)
        ready: dict[int, ReadyReference] = {}
        blocks: dict[int, list[SkyBlock]] = defaultdict(list)
        for rows in _fields(references, sorted(set().union(*partners.values()))):
            staged = stage_references(
                job, [references[n] for n in rows], folder, count, run, errors
            )
            ready |= {references.index(each.entry): each for each in staged}
            waiting = [n for n, own in partners.items() if not set(own).isdisjoint(rows)]
            for n, block in _solved(job, staged, outlines.take(waiting), folder, run, errors):
                blocks[waiting[n]].append(block)
        new_job = partial(DifferenceJob, job=job, options=options, overwrite=overwrite)
        calls = (
            (n, new_job(entry=new.entries[n], references=own, blocks=blocks[n], path=paths[n]))
            for n, rows in partners.items()
            for own in [[ready[row] for row in rows if row in ready]]
        )
        outcomes = dict(run(make_difference, calls, len(partners)))
    errors |= {new.entries[n].name: own.error for n, own in outcomes.items() if own.error}
    done = {paths[n].name: own.value for n, own in sorted(outcomes.items()) if not own.error}
    if not done:
        raise InputError(errors[new.entries[min(outcomes)].name])
    stems = {path.stem for path in paths}  # so that no exposure counts twice, in two formats
    done = _from_before(folder, [file for file in earlier if Path(file).stem not in stems]) | done
    return _write_tables(done, list(ready.values()), list(errors.values()), folder)


def _product_paths(entries: list[Entry], folder: Path, kind: str) -> list[Path]:
    names = [f"{strip_suffix(file_stem(entry.name))}_diff.{kind}" for entry in entries]
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise InputError(f"{count} new exposures would be saved as {name}; rename all but one")
    return [folder / name for name in names]


def _without(references: list[Entry], new: list[Entry]) -> list[Entry]:
    """Return the references that are not new too, since an exposure would partly cancel itself."""
    own = {(file_identity(entry.file), entry.extension) for entry in new}
    kept = [each for each in references if (file_identity(each.file), each.extension) not in own]
    if not kept:
        raise InputError(f"{references[0].name}: is new too, as is every other reference")
    if both := [each.name for each in references if each not in kept]:
        more = f", like {len(both) - 1} more," * bool(both[1:])
        warn(f"{both[0]}: is{more} a new exposure too, and so is not used as a reference")
    return kept


def _partners(
    new: list[Entry], references: list[Entry], errors: dict[str, str]
) -> dict[int, list[int]]:
    """Return the references of each new exposure that has any, and add the others' `errors`."""
    found, (near, _) = {}, overlaps(as_quads(new), as_quads(references))
    for n, (entry, rows) in enumerate(zip(new, near, strict=True)):
        bands = {references[row].band for row in rows}
        wanted = entry.band if entry.band and None not in bands else None
        if own := [row for row in rows.tolist() if wanted in (None, references[row].band)]:
            found[n] = own
        elif bands:
            errors[entry.name] = (
                f"{entry.name}: is in {entry.band}, but the references that overlap it are in "
                f"{', '.join(sorted(map(str, bands)))}; give references in its own filter"
            )
        else:
            errors[entry.name] = f"{entry.name}: no reference overlaps it, so it is not subtracted"
    return found


def _fields(references: list[Entry], rows: list[int]) -> list[list[int]]:
    """Return some references in groups of one filter, each of which overlaps join."""
    outlines, joined = as_quads([references[row] for row in rows]), DisjointSet(rows)
    for row, others in zip(rows, overlaps(outlines, outlines)[0], strict=True):
        for other in (rows[n] for n in others if references[rows[n]].band == references[row].band):
            joined.merge(row, other)
    return sorted(map(sorted, joined.subsets()))


def _solved(
    job: Job,
    staged: list[ReadyReference],
    wanted: Quads,
    folder: Path,
    run: Run,
    errors: dict[str, str],
) -> Iterator[tuple[int, SkyBlock]]:
    """See that the sky is solved under some outlines, and yield the row of each with its blocks."""
    calls = plan_sky(job, staged, wanted, folder)
    missing = [(call.block.path, call) for call in calls if not call.block.path.exists()]
    for path, outcome in run(solve_block, missing, len(missing), unit="part"):
        if outcome.error:
            errors[path.name] = f"a part of the references' sky failed: {outcome.error}"
    for block in (call.block for call in calls):
        (rows,), _ = overlaps(Quads.of(sky_of(block.grid)), wanted)
        yield from ((row, block) for row in np.asarray(rows).tolist())


def _from_before(folder: Path, files: list[str]) -> dict[str, Any]:
    """Return the sightings of those differences from earlier runs that are still there."""
    found = {}
    for file in files:
        with suppress(InputError, KeyError):
            found[file] = "earlier", read_provenance(folder / file)["findings"]["sightings"]
    return found


def _write_tables(
    done: dict[str, Any], references: list[ReadyReference], errors: list[str], folder: Path
) -> Table:
    tables = link([own for _, own in done.values()], [each.traces for each in references])
    record = {
        "kind": "candidates",
        "format_version": FORMAT_VERSION,
        "version": version("effortless_roman"),
        "exposures": [
            {"name": own["name"], "file": file, "status": status}
            for file, (status, own) in done.items()
        ],
        "left_out": {e.entry.name: why for e in references if (why := e.record["left_out"])},
        "errors": errors,
    }
    for table, name in reversed(list(zip(tables, (CANDIDATES, SIGHTINGS), strict=True))):
        table.meta["effortless"] = record
        write_table(table, folder / name, overwrite=True)
    return tables[0]
