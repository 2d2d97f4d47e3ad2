"""The mosaic driver: a large region as many blocks, on many workers."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..._core import common_band, resolve
from ..._io import (
    Association,
    protect_inputs,
)
from ..._io.exposure import Entry, IndexFile
from ..._io.imcom import listed_exposures
from ..._io.product import Origin, require_calibrated, why_left_out
from ..._io.psf import PSFSource
from ..._model import (
    DEFAULT_FWHM,
    EffortlessWarning,
    InputError,
    OutputGrid,
    TargetPSF,
    one_line,
    sky_of,
    warn,
)
from ..._model.options import (
    GridOptions,
    PathLike,
    Settings,
    SurveyOptions,
    as_plain,
    pick,
    refuse_unknown,
    spells_out,
)
from ..._simulate import with_layers
from ..._stages import History, check_side_files
from ..job import GROUPS, Job
from .blocks import Block, plan_blocks, plan_imcom_blocks
from .imcom_blocks import ImcomWriter, open_config, with_config
from .indexing import FEW_FILES, INDEX, index_inputs
from .making import BlockJob, make_block
from .manifest import MANIFEST, Manifest, check_manifest, follow, planned
from .staging import survey_histories, with_absolute_paths, with_target
from .workers import open_runner, require_one_place, share_cores, watched, worker_count

if TYPE_CHECKING:
    from distributed import Client


@spells_out(SurveyOptions, *GROUPS)
def mosaic(
    inputs: PathLike | Iterable[PathLike] | None = None,
    psf: PSFSource | None = None,
    folder: PathLike | None = None,
    grid: OutputGrid | None = None,
    settings: Settings | None = None,
    *,
    client: Client | None = None,
    dry_run: bool = False,
    overwrite: bool = False,
    progress: bool = False,
    target_psf: PathLike | TargetPSF | None = None,
    stars: PathLike | Table | SkyCoord | None = None,
    **options: Any,
) -> Manifest:
    """Reconstruct a region in blocks, with a product for each. A second run does what is missing.

    Parameters
    ----------
    inputs : path or list of paths
        Exposures and associations. Workers must see the files under the same paths. With
        ``imcom_config`` they are by default those of its ``INDATA``.
    psf : anything that `read_psf` takes
        A PSF in memory is sent to the workers with each block. With ``imcom_config`` it is by
        default that of its ``INPSF``.
    folder : path
        Where to write the blocks and ``manifest.json``. With ``imcom_config`` it is by default
        the folder of its ``OUT``.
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
    target_psf : path, TargetPSF or galsim.GSObject, optional
        The PSF that the output is to have, in place of the Gaussian.
    stars : path, Table or SkyCoord, optional
        Stars for ``self_calibrate`` and ``clean``, in place of finding them.

    Returns
    -------
    Manifest
        An unreadable exposure or a failed block raises nothing: it is warned of, and listed in
        ``errors``.

    Raises
    ------
    InputError
        If no input can be read, or the options or the PSF would fail in every block.
    NoCoverageError
        If no exposure reaches the grid.
    OutputError
        If the folder cannot be written.

    Examples
    --------
    >>> from effortless_roman import mosaic
    >>> manifest = mosaic(demo_files, demo_psf, "blocks", block=200, workers=1)
    >>> manifest.blocks[0]["file"], manifest.blocks[0]["status"], manifest.errors
    ('block_x000_y000_coadd.asdf', 'made', [])
    """
    refuse_unknown(options, SurveyOptions, *GROUPS)
    job = Job.from_options(
        psf, as_plain(settings or Settings()) | options | {"target_psf": target_psf, "stars": stars}
    )
    if grid is not None and job.grid_options != GridOptions():
        raise InputError("give either a grid or grid options, not both")
    chosen = pick(SurveyOptions, options)
    manifest = run_survey(inputs, job, folder, chosen, grid, client, dry_run, overwrite, progress)
    if errors := manifest.errors:
        more = f" (and {len(errors) - 1} more; see the manifest)" if errors[1:] else ""
        warn(errors[0] + more)
    return manifest


def run_survey(
    inputs: Any,
    job: Job,
    folder: PathLike | None,
    options: SurveyOptions,
    grid: OutputGrid | None,
    client: Any,
    dry_run: bool,
    overwrite: bool,
    progress: bool,
) -> Manifest:
    """Do what `mosaic` does."""
    require_one_place(options, client)
    config = None if options.imcom_config is None else open_config(job, options, grid)
    from_config = config and inputs is None
    if config:
        job, folder = with_config(job, config, not from_config), folder or config.folder
        inputs = listed_exposures(config) if from_config else inputs
    if inputs is None or folder is None:
        raise InputError("a mosaic needs its inputs and a folder, or else a pyimcom configuration")
    folder = Path(folder).expanduser().absolute()
    check_manifest(folder, overwrite)
    job.opened()  # so that a PSF that cannot be read is refused before any work
    index = IndexFile(folder / INDEX, job.reading)
    inputs, entries, association, unreadable = index_inputs(
        inputs, index, job, options, client, progress
    )

    imcom = None
    if config:
        if from_config:  # whose folder may hold a whole survey, with PSFs for only this part
            reached = {n for b in plan_imcom_blocks(entries, config) for n in b.members.tolist()}
            entries = [entries[n] for n in sorted(reached)]
        imcom, job = ImcomWriter.prepare(config, job, entries)
        job, blocks = _checked(job, entries, as_fits=True), plan_imcom_blocks(entries, config)
    else:
        job = _checked(job, entries, as_fits=False)
        wanted, few = job.grid_options, len(entries) < FEW_FILES
        fixed = grid or options.skycells or (wanted.center and wanted.shape)
        exposures = []
        if few and not fixed:
            with suppress(InputError):  # which the blocks of that exposure report
                exposures = job.read_indexed(entries)
        blocks = plan_blocks(entries, grid or wanted, options, association, exposures)
    manifest = planned(blocks, entries, job, unreadable)
    if dry_run:
        return manifest
    _check_outputs(job.reading_from(inputs), blocks, entries, folder, overwrite)
    index.save()
    memory = manifest.estimate["memory_bytes"]
    workers, threads = share_cores(options, client, len(blocks), memory, job.settings.threads)
    job = dataclasses.replace(job, settings=job.settings.replace(threads=threads))
    with open_runner(workers, options.scheduler, client) as run:
        watch = partial(watched, run, unit="exposure", progress=progress)
        count = worker_count(options, client, workers)
        staged = histories, errors = survey_histories(
            job, entries, blocks[0].region, folder, count, watch
        )
        reasons = zip(entries, map(why_left_out, histories), strict=True)
        manifest.left_out = {entry.name: reason for entry, reason in reasons if reason}
        members = {row for block in blocks for row in block.members.tolist()}
        unreadable |= {entries[row].path: errors[row] for row in errors.keys() - members}
        job = with_target(job, entries, histories, watch)
        new_job = partial(BlockJob, job=job, overwrite=overwrite, imcom=imcom)
        jobs = _block_jobs(manifest, blocks, entries, staged, association, folder, new_job)
        follow(manifest, folder, watched(run, make_block, jobs, len(blocks), "block", progress))
    return manifest


def _check_outputs(
    job: Job, blocks: list[Block], entries: list[Entry], folder: Path, overwrite: bool
) -> None:
    """Refuse, before the work, a file that could not be written or that is an input."""
    products = ((block.name, [entries[n] for n in block.members]) for block in blocks)
    outputs = check_side_files(products, job.stages, job.mark, overwrite, resuming=True)
    # Only its worker can tell whether a block that exists is the right one.
    existing = {path.name for path in folder.glob("*")}
    outputs += [folder / block.file for block in blocks if block.file in existing]
    fitted = job.psf.glob("*_psf.fits") if isinstance(job.psf, Path) else ()
    inputs = [*job.files, *fitted, *(entry.path for entry in entries)]
    protect_inputs([*outputs, folder / MANIFEST, folder / INDEX], inputs)


def _checked(job: Job, entries: list[Entry], as_fits: bool) -> Job:
    """Refuse what every block would refuse, and fix what all blocks must share."""
    band = common_band({entry.band: entry.path for entry in entries})
    examples: dict[Any, Entry] = (
        {entry.detector: entry for entry in entries}
        if band not in DEFAULT_FWHM
        else {0: entries[0]}
    )
    if job.reading.zeropoint is not None:  # which holds for only one length of exposure
        timed = sorted((e for e in entries if e.unscaled_time), key=lambda e: e.unscaled_time or 0)
        chosen = [*examples.values(), *timed[:1], *timed[-1:]]
        examples = {(entry.path, entry.extension): entry for entry in chosen}
    exposures = job.read_indexed(examples.values())
    if not as_fits:
        require_calibrated(exposures)
    with warnings.catch_warnings(action="ignore", category=EffortlessWarning):  # the blocks warn
        with_layers(exposures, job.layers)
    resolve(exposures, job.settings, job.target, sky_of(exposures[0]).axes)
    settings = job.settings
    if job.target is None:
        settings = settings.replace(fwhm=settings.fwhm or DEFAULT_FWHM.get(band or ""))
    kinds = {frozenset(entry.variance_names): entry.name for entry in entries}
    if "ivm" in settings.weight_type and len(kinds) > 1:
        settings = settings.replace(weight_type="uniform")
        warn(
            f"{' and '.join(kinds.values())} differ in their variances, so no exposure is weighted "
            "by them; leave out those that lack some, or set weight_type"
        )
    return dataclasses.replace(with_absolute_paths(job), settings=settings)


def _block_jobs(
    manifest: Manifest,
    blocks: list[Block],
    entries: list[Entry],
    staged: tuple[list[History], dict[int, str]],
    association: Association,
    folder: Path,
    new_job: Callable[..., BlockJob],
) -> Iterator[tuple[dict[str, Any], BlockJob]]:
    histories, errors = staged
    for block, row in zip(blocks, manifest.blocks, strict=True):
        if failed := [errors[n] for n in block.members if n in errors]:
            row.update(status="failed", error=failed[0])
            continue
        try:
            grid = block.grid()
        except InputError as error:
            row.update(status="failed", error=one_line(error))
            continue
        block_job = new_job(
            entries=[entries[n] for n in block.members],
            histories=[histories[n] for n in block.members],
            grid=grid,
            place=block.place,
            origin=Origin(dataclasses.replace(association, product_name=block.name), block.skycell),
            path=folder / block.file,
        )
        yield row, block_job
