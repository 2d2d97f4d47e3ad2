"""The mosaic driver: a large region as many blocks, on many workers."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astropy.coordinates import SkyCoord
from astropy.table import Table

from ..._io import (
    Association,
    protect_inputs,
)
from ..._io.exposure import Entry, IndexFile, as_quads
from ..._io.imcom import listed_exposures
from ..._io.product import Origin, why_left_out
from ..._io.psf import PSFSource
from ..._model import (
    InputError,
    OutputGrid,
    TargetPSF,
    band_path,
    one_line,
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
from ..._stages import History, check_side_files, rows_near, wanted_stages
from ..job import GROUPS, Job
from .blocks import Block, plan_imcom_blocks
from .fetching import fetched
from .imcom_blocks import open_configs, with_config
from .indexing import INDEX, index_inputs
from .making import BlockJob, make_blocks, tidied
from .manifest import MANIFEST, Manifest, check_manifest, follow, planned
from .planning import FilterPlan, absolute, joint_job, plan_filters, plan_imcom_filters
from .staging import common_target, survey_histories
from .workers import open_runner, require_one_place, share_cores, watched, worker_count

if TYPE_CHECKING:
    from distributed import Client

#: Blocks that one worker makes together, each with its filter's plan and its row of the manifest
_Group = list[tuple[FilterPlan, Block, dict[str, Any]]]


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
        the folder of its ``OUT``. For several filters its name must hold ``{band}``, and each
        gets its own folder.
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
    configs = open_configs(job, options, grid)
    from_config = configs and inputs is None
    jobs = [with_config(job, config, not from_config) for config in configs] or [job]
    if from_config:
        inputs = [file for config in configs for file in listed_exposures(config)]
    if inputs is None or not (folder or configs):
        raise InputError("a mosaic needs its inputs and a folder, or else a pyimcom configuration")
    # What all filters share has a folder of its own, unless they are all in one.
    shared = absolute(band_path(folder or configs[0].folder, "shared"))
    check_manifest(shared, overwrite)
    for each in jobs:
        each.opened()  # so that a PSF that cannot be read is refused before any work
    index = IndexFile(shared / INDEX, job.reading)
    inputs, entries, association, unreadable = index_inputs(
        inputs, index, job, options, client, progress
    )
    if from_config:  # whose folder may hold a whole survey, with PSFs for only this part
        reached = {n for b in plan_imcom_blocks(entries, configs[0]) for n in b.members.tolist()}
        entries = [entries[n] for n in sorted(reached)]
    if configs:
        plans = plan_imcom_filters(jobs, configs, entries, folder)
    else:
        plans = plan_filters(job, entries, folder or "", options, grid, association)
    manifest = planned(plans, entries, unreadable)
    if dry_run:
        return manifest
    for plan in plans:
        _check_outputs(plan, plans, inputs, entries, shared / INDEX, overwrite)
    index.save()
    memory, calls = manifest.estimate["memory_bytes"], len(manifest.blocks)
    workers, threads = share_cores(options, client, calls, memory, job.settings.threads)
    plans = _with_settings(plans, threads=threads)
    job, region = joint_job(plans), plans[0].blocks[0].region
    members = {row for block in manifest.blocks for row in block["exposures"]}
    near = rows_near(as_quads(entries), region) if wanted_stages(job.stages) else []
    with ExitStack() as stack:
        stack.enter_context(tidied(plan.path / b.file for plan in plans for b in plan.blocks))
        copies = stack.enter_context(ExitStack())  # which must outlive the workers
        run = stack.enter_context(open_runner(workers, options.scheduler, client))
        watch = partial(watched, run, unit="exposure", progress=progress)
        room = manifest.estimate["disk_bytes"]
        entries = copies.enter_context(fetched(entries, {*members, *near}, shared, room, watch))
        count = worker_count(options, client, workers)
        staged = histories, errors = survey_histories(job, entries, region, shared, count, watch)
        reasons = zip(entries, map(why_left_out, histories), strict=True)
        manifest.left_out = {entry.name: reason for entry, reason in reasons if reason}
        unreadable |= {entries[row].path: errors[row] for row in errors.keys() - members}
        if job.target is None and job.settings.fwhm is None:
            plans = _with_settings(plans, fwhm=common_target(job, entries, histories, watch))
        groups = _groups(plans, manifest)
        made = _block_jobs(groups, len(plans) > 1, entries, staged, association, overwrite)
        follow(manifest, watched(run, make_blocks, made, len(groups), "block", progress))
    return manifest


def _with_settings(plans: list[FilterPlan], **changes: Any) -> list[FilterPlan]:
    jobs = (replace(plan.job, settings=plan.job.settings.replace(**changes)) for plan in plans)
    return [replace(plan, job=job) for plan, job in zip(plans, jobs, strict=True)]


def _product_name(plan: FilterPlan, block: Block, is_one_of_several: bool) -> str:
    return f"{block.name}_{str(plan.band).lower()}" if is_one_of_several else block.name


def _check_outputs(
    plan: FilterPlan,
    plans: list[FilterPlan],
    given: list[Any],
    entries: list[Entry],
    index: Path,
    overwrite: bool,
) -> None:
    """Refuse, before the work, a file that could not be written or that is an input."""
    job, blocks, folder = plan.job.reading_from(given), plan.blocks, plan.path
    check_manifest(folder, overwrite)
    products = (
        (_product_name(plan, block, len(plans) > 1), [entries[n] for n in block.members])
        for block in blocks
    )
    outputs = check_side_files(products, job.stages, job.mark, overwrite, resuming=True)
    # Only its worker can tell whether a block that exists is the right one.
    existing = {path.name for path in folder.glob("*")}
    outputs += [folder / block.file for block in blocks if block.file in existing]
    fitted = job.psf.glob("*_psf.fits") if isinstance(job.psf, Path) else ()
    inputs = [*job.files, *fitted, *(entry.path for entry in entries)]
    protect_inputs([*outputs, folder / MANIFEST, index], inputs)


def _groups(plans: list[FilterPlan], manifest: Manifest) -> list[_Group]:
    """Return the blocks that are made together, which are a place's filters with ``chromatic``."""
    every, groups = ((plan, block) for plan in plans for block in plan.blocks), defaultdict(list)
    for (plan, block), row in zip(every, manifest.blocks, strict=True):
        apart = None if plan.job.stages.color.chromatic else plan.band
        groups[block.place, block.skycell, apart].append((plan, block, row))
    return list(groups.values())


def _block_jobs(
    groups: list[_Group],
    has_several: bool,
    entries: list[Entry],
    staged: tuple[list[History], dict[int, str]],
    association: Association,
    overwrite: bool,
) -> Iterator[tuple[list[dict[str, Any]], list[BlockJob]]]:
    histories, errors = staged
    for group in groups:
        rows = [row for _, _, row in group]
        try:
            for failed in (n for _, block, _ in group for n in block.members if n in errors):
                raise InputError(errors[failed])
            grid = group[0][1].grid()
        except InputError as error:
            for row in rows:
                row.update(status="failed", error=one_line(error))
            continue
        jobs = [
            BlockJob(
                job=plan.job,
                entries=[entries[n] for n in block.members],
                histories=[histories[n] for n in block.members],
                grid=grid,
                place=block.place,
                origin=Origin(
                    replace(association, product_name=_product_name(plan, block, has_several)),
                    block.skycell,
                ),
                path=plan.path / block.file,
                overwrite=overwrite,
                imcom=plan.imcom,
            )
            for plan, block, _ in group
        ]
        yield rows, jobs
