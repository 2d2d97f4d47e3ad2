"""What a mosaic is to make in each of its filters, and the checks that can come before the work."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..._core import resolve
from ..._io import Association
from ..._io.exposure import Entry
from ..._io.imcom import ImcomConfig
from ..._io.product import require_calibrated
from ..._model import (
    DEFAULT_FWHM,
    EffortlessWarning,
    InputError,
    NoCoverageError,
    OutputGrid,
    band_path,
    by_band,
    default_fwhm,
    sky_of,
    warn,
)
from ..._model.options import PathLike, SurveyOptions
from ..._simulate import with_layers
from ..._stages import require_colors
from ..filters import require_bands
from ..job import Job
from .blocks import Block, plan_blocks, plan_imcom_blocks
from .imcom_blocks import ImcomWriter, rows_of_configs
from .indexing import FEW_FILES
from .staging import with_absolute_paths


@dataclass(frozen=True)
class FilterPlan:
    """One filter of a mosaic. The members of its blocks are rows among all filters' exposures."""

    band: str | None
    job: Job
    #: As the user named it
    folder: str
    blocks: list[Block]
    imcom: ImcomWriter | None = None

    @property
    def path(self) -> Path:
        """Where its blocks go."""
        return absolute(self.folder)


def absolute(folder: PathLike) -> Path:
    """Return a folder as a worker in another working directory needs it."""
    return Path(folder).expanduser().absolute()


def plan_filters(
    job: Job,
    entries: list[Entry],
    folder: PathLike,
    options: SurveyOptions,
    grid: OutputGrid | None,
    association: Association,
) -> list[FilterPlan]:
    """Return the plans of a mosaic in our own format, which share one grid and one target."""
    require_bands({entry.band: entry.path for entry in entries}, folder, job)
    bands = by_band([entry.band for entry in entries])
    if job.target is None:
        fwhm = job.settings.fwhm or default_fwhm(bands)
        job = dataclasses.replace(job, settings=job.settings.replace(fwhm=fwhm))
    jobs = {b: _checked(job, b, [entries[n] for n in rows], False) for b, rows in bands.items()}
    wanted, exposures = job.grid_options, []
    if len(entries) < FEW_FILES and not (
        grid or options.skycells or (wanted.center and wanted.shape)
    ):
        with suppress(InputError):  # which the blocks of that exposure report
            exposures = job.read_indexed(entries)
    blocks = plan_blocks(entries, grid or wanted, options, association, exposures)
    plans = [
        FilterPlan(band, jobs[band], band_path(folder, band), _own_blocks(blocks, rows))
        for band, rows in bands.items()
    ]
    return _with_colors_checked(plans, entries)


def plan_imcom_filters(
    jobs: Sequence[Job],
    configs: Sequence[ImcomConfig],
    entries: list[Entry],
    folder: PathLike | None,
) -> list[FilterPlan]:
    """Return the plan of each pyimcom configuration, which comes with its job."""
    bands, plans = rows_of_configs(configs, entries), []
    for job, config in zip(jobs, configs, strict=True):
        own = [entries[row] for row in bands[config.band]]
        imcom, job = ImcomWriter.prepare(config, job, own)
        blocks = _own_blocks(plan_imcom_blocks(entries, config), bands[config.band])
        if not blocks:
            raise NoCoverageError(f"{config.path}: no exposure in {config.band} reaches its mosaic")
        place = band_path(folder or config.folder, config.band)
        plans.append(
            FilterPlan(config.band, _checked(job, config.band, own, True), place, blocks, imcom)
        )
    stems = [
        plan.path / config.file_name(0, 0) for plan, config in zip(plans, configs, strict=True)
    ]
    for stem in (stem for stem in stems if stems.count(stem) > 1):
        raise InputError(f"{stem}: is named for two filters; put {{band}} in the folder's name")
    return _with_colors_checked(plans, entries)


def _own_blocks(blocks: list[Block], rows: list[int]) -> list[Block]:
    """Return the blocks that some rows reach, with only those as members."""
    is_own = np.zeros(max(rows[-1], *(block.members.max() for block in blocks)) + 1, bool)
    is_own[rows] = True
    shares = ((block, block.members[is_own[block.members]]) for block in blocks)
    return [
        block._replace(members=own, depth=block.depth * len(own) / len(block.members))
        for block, own in shares
        if len(own)
    ]


def _with_colors_checked(plans: list[FilterPlan], entries: list[Entry]) -> list[FilterPlan]:
    """Drop the filters that reach no block, and refuse any that could not be corrected."""
    for plan in (plan for plan in plans if not plan.blocks):
        warn(f"no exposure in {plan.band} reaches the output, so that filter is not written")
    plans = [plan for plan in plans if plan.blocks]
    if (color := plans[0].job.stages.color).chromatic:
        examples = (plan.job.read_indexed([entries[plan.blocks[0].members[0]]]) for plan in plans)
        require_colors([exposure for (exposure,) in examples], color)
    return plans


def joint_job(plans: Sequence[FilterPlan]) -> Job:
    """Return the job that can read the exposures of every filter, for the stages."""
    jobs = {plan.band: plan.job for plan in plans}
    has_own = plans[0].imcom and len(plans) > 1
    return dataclasses.replace(plans[0].job, per_band=jobs if has_own else {})


def _checked(job: Job, band: str | None, entries: list[Entry], as_fits: bool) -> Job:
    """Refuse what every block would refuse, and fix what all blocks must share."""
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
    kinds = {frozenset(entry.variance_names): entry.name for entry in entries}
    if "ivm" in settings.weight_type and len(kinds) > 1:
        settings = settings.replace(weight_type="uniform")
        warn(
            f"{' and '.join(kinds.values())} differ in their variances, so no exposure is weighted "
            "by them; leave out those that lack some, or set weight_type"
        )
    return dataclasses.replace(with_absolute_paths(job), settings=settings)
