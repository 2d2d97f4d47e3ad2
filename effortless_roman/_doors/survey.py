"""The mosaic driver: a large region as many blocks, on many workers."""

from __future__ import annotations

import dataclasses
import os
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

from tqdm.auto import tqdm

from .._core.canvas import available_memory
from .._core.plan import common_band, resolve
from .._core.threads import usable_cores
from .._files.association import Association, read_association
from .._files.disk import PathLike, existing_file, file_kind
from .._files.footprints import Entry, IndexFile, read_entries
from .._files.product import require_calibrated
from .._files.provenance import Origin
from .._values.bands import DEFAULT_FWHM
from .._values.choices import as_plain, pick, refuse_unknown
from .._values.errors import (
    EffortlessWarning,
    InputError,
    NoCoverageError,
    one_line,
)
from .._values.grid import OutputGrid
from .._values.options import GridOptions, SurveyOptions
from .._values.settings import Settings
from .blocks import Block, Order, make_block, plan_blocks
from .job import GROUPS, Job
from .manifest import Manifest, check_manifest, follow, planned
from .workers import Outcome, Runner, open_runner

_INDEX = ".footprints.json"
#: Fewer headers than this are read before a worker could start.
_FEW_FILES = 100


def mosaic(
    inputs: Any,
    psf: Any,
    folder: PathLike,
    grid: OutputGrid | None = None,
    settings: Settings | None = None,
    *,
    client: Any = None,
    dry_run: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    **options: Any,
) -> Manifest:
    """Reconstruct a region in blocks, with a product for each. A second run does what is missing.

    Parameters
    ----------
    inputs : path or list of paths
        Exposures and associations. Workers must see the files under the same paths.
    psf : anything that `read_psf` takes
        A PSF in memory is sent to the workers with each block.
    folder : path
        Where to write the blocks and ``manifest.json``.
    grid : OutputGrid, optional
        The whole region. By default it follows the grid options, or covers the inputs.
    settings : Settings, optional
        How to reconstruct.
    client : distributed.Client, optional
        A cluster to run on, in place of local processes.
    dry_run : bool
        Whether only to plan, and write nothing.
    overwrite : bool
        Whether to replace blocks that were made from other inputs or settings.
    progress : bool
        Whether to show a progress bar.
    **options
        ``block``, ``skycells``, ``workers``, ``scheduler``, ``target_psf``, and any other option
        in :doc:`/settings`.

    Returns
    -------
    Manifest
        An unreadable exposure or a failed block raises nothing: it is warned of, and listed in
        ``errors``.

    Examples
    --------
    >>> from effortless_roman import mosaic
    >>> manifest = mosaic(demo_files, demo_psf, "blocks", block=200, workers=1)
    >>> manifest.blocks[0]["file"], manifest.blocks[0]["status"], manifest.errors
    ('block_x000_y000_coadd.asdf', 'made', [])
    """
    refuse_unknown(options.keys() - {"target_psf"}, SurveyOptions, *GROUPS)
    job = Job.from_options(psf, as_plain(settings or Settings()) | options)
    if grid is not None and job.grid_options != GridOptions():
        raise InputError("give either a grid or grid options, not both")
    chosen = pick(SurveyOptions, options)
    manifest = run_survey(
        inputs, job, Path(folder), chosen, grid, client, dry_run, overwrite, progress
    )
    if errors := manifest.errors:
        more = f" (and {len(errors) - 1} more; see the manifest)" if errors[1:] else ""
        warnings.warn(errors[0] + more, EffortlessWarning, stacklevel=2)
    return manifest


def run_survey(
    inputs: Any,
    job: Job,
    folder: Path,
    options: SurveyOptions,
    grid: OutputGrid | None,
    client: Any,
    dry_run: bool,
    overwrite: bool,
    progress: bool,
) -> Manifest:
    """Do what `mosaic` does."""
    remote = client is not None or options.scheduler is not None
    if [client, options.scheduler, options.workers].count(None) < 2:
        raise InputError("give only one of workers, a scheduler and a client")
    folder = folder.expanduser().absolute()
    check_manifest(folder, overwrite)
    job.opened()  # so that a PSF that cannot be read is refused before any work
    paths, association, unreadable = _list_files(inputs)
    index = IndexFile(folder / _INDEX, job.reading)
    known = {path: index.get(path) for path in paths}
    unknown = [path for path in paths if known[path] is None]
    workers = options.workers or usable_cores()
    shared = (workers, options.scheduler, client) if len(unknown) >= _FEW_FILES else (1, None, None)
    with open_runner(*shared) as run:
        read = partial(read_entries, options=job.reading)
        calls = zip(unknown, unknown, strict=True)
        for path, outcome in _watched(run, read, calls, len(unknown), "file", progress):
            if outcome.error:
                unreadable[str(path)] = outcome.error
            else:
                known[path] = outcome.value
                index.put(path, outcome.value)
    entries = [entry for path in paths for entry in known[path] or []]
    if not entries:
        raise InputError(next(iter(unreadable.values()), "there are no inputs"))

    job = _checked(job, entries)
    blocks = plan_blocks(entries, grid or job.grid_options, options, association)
    if not blocks:
        raise NoCoverageError(
            f"{entries[0].path}: neither it nor any other input reaches the output"
        )
    manifest = planned(blocks, entries, job, unreadable)
    if dry_run:
        return manifest
    index.save()
    if not options.workers:
        workers = max(1, min(workers, int(available_memory() // manifest.estimate["memory_bytes"])))
    workers = min(workers, len(blocks))
    threads = job.settings.threads or (1 if remote else max(1, usable_cores() // workers))
    job = dataclasses.replace(job, settings=job.settings.replace(threads=threads))
    with open_runner(workers, options.scheduler, client) as run:
        orders = _orders(manifest, blocks, entries, job, association, folder, overwrite)
        follow(manifest, folder, _watched(run, make_block, orders, len(blocks), "block", progress))
    return manifest


def _list_files(inputs: Any) -> tuple[list[Path], Association, dict[str, str]]:
    """Return the exposures' files, their association if they are one, and what is unreadable."""
    sources = [inputs] if isinstance(inputs, str | os.PathLike) else list(inputs)
    paths: dict[str, Path] = {}
    association, unreadable = Association(), {}
    for source in sources:
        if not isinstance(source, str | os.PathLike):
            raise InputError(f"a mosaic's inputs must be files, not a {type(source).__name__}")
        try:
            files = [existing_file(source)]
            if file_kind(files[0]) == "json":
                found, files = read_association(files[0], must_exist=False)
                association = found if len(sources) == 1 else association
        except InputError as error:
            unreadable[str(source)] = one_line(error)
            continue
        # Associations of neighbouring skycells share members, which are each taken once.
        for file in files:
            paths.setdefault(os.path.realpath(file), file)
    return sorted(paths.values(), key=lambda path: (path.name, path)), association, unreadable


def _checked(job: Job, entries: list[Entry]) -> Job:
    """Refuse what every block would refuse, and fix the target so that all blocks share it."""
    band = common_band({entry.band: entry.path for entry in entries})
    examples = (
        {entry.detector: entry for entry in entries}
        if band not in DEFAULT_FWHM
        else {0: entries[0]}
    )
    exposures = job.read_parts([(Path(e.path), e.extension) for e in examples.values()])
    require_calibrated(exposures)
    resolved, _ = resolve(exposures, job.settings, job.target, exposures[0]._sky.axes)
    psf = job.psf
    if (
        isinstance(psf, str | os.PathLike)
        and os.path.exists(os.path.expanduser(psf))
        and psf != "galsim"
    ):
        psf = Path(psf).expanduser().absolute()
    return dataclasses.replace(job, psf=psf, settings=job.settings.replace(fwhm=resolved.fwhm))


def _orders(
    manifest: Manifest,
    blocks: list[Block],
    entries: list[Entry],
    job: Job,
    association: Association,
    folder: Path,
    overwrite: bool,
) -> Iterator[tuple[dict[str, Any], Order]]:
    for block, row in zip(blocks, manifest.blocks, strict=True):
        try:
            grid = block.grid()
        except InputError as error:
            row.update(status="failed", error=one_line(error))
            continue
        origin = Origin(dataclasses.replace(association, product_name=block.name), block.skycell)
        members = [entries[n] for n in block.members]
        yield row, Order(job, members, grid, origin, folder / row["file"], overwrite)


def _watched(
    run: Runner, function: Any, calls: Any, count: int, unit: str, progress: bool
) -> Iterator[tuple[Any, Outcome]]:
    """Yield outcomes under a progress bar, and repeat each of the workers' warnings once."""
    seen = set()
    with tqdm(total=count, unit=unit, disable=not progress, delay=1) as bar:
        for key, outcome in run(function, calls):
            for message in (text for text in outcome.warnings if text not in seen):
                seen.add(message)
                warnings.warn(message, EffortlessWarning, stacklevel=2)
            bar.update()
            yield key, outcome
