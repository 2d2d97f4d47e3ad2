"""What differs when a mosaic's blocks are pyimcom's."""

from __future__ import annotations

import dataclasses
import itertools
import statistics
from collections.abc import Sequence
from typing import Any

from ..._io.exposure import Entry
from ..._io.imcom import (
    IN_FOLDERS,
    BlockUnit,
    ImcomConfig,
    ImcomMasks,
    listed_psfs,
    read_imcom_config,
    require_sampling,
    stored_file,
    with_unit_variance,
)
from ..._io.psf import ObservationPSFs
from ..._model import InputError, OutputGrid, by_band, warn
from ..._model.options import GridOptions, LayerOptions, SurveyOptions
from ..job import Job
from ..loaded import LoadedJob

_GRID_KEYS = "CTR", "LONPOLE", "BLOCK", "OUTSIZE", "PAD"


def open_configs(job: Job, options: SurveyOptions, grid: OutputGrid | None) -> list[ImcomConfig]:
    """Read any configurations, which must be of different filters on the same blocks."""
    configs = [_open_config(name, job, options, grid) for name in options.imcom_configs]
    for one, other in itertools.combinations(configs, 2):
        if one.band == other.band:
            raise InputError(f"{one.path} and {other.path} are both for {one.band}; give one")
        if keys := [key for key in _GRID_KEYS if one.values[key] != other.values[key]]:
            raise InputError(
                f"{one.path} and {other.path} differ in {' and '.join(keys)}, so their blocks do "
                "not match; make these the same, or do each filter on its own"
            )
    return configs


def _open_config(
    name: str, job: Job, options: SurveyOptions, grid: OutputGrid | None
) -> ImcomConfig:
    """Read a configuration, refuse options that compete with it, and list what it ignores."""
    config = read_imcom_config(name)
    rivals = {
        "the grid": grid is not None or job.grid_options != GridOptions(),
        "the blocks": options.skycells or options.block != SurveyOptions.block,
        "the target PSF": job.settings.fwhm or job.target is not None,
        "the layers": job.layers != LayerOptions(),
        "what a block holds": job.settings.keep_individual,
    }
    if rival := next((name for name, given in rivals.items() if given), None):
        raise InputError(f"{config.path}: sets {rival}, so leave out the options for that")
    if config.ignored:
        warn(
            f"{config.path}: these keys have no effect, since they are for pyimcom's own methods: "
            f"{', '.join(config.ignored)}"
        )
    return config


def rows_of_configs(
    configs: Sequence[ImcomConfig], entries: Sequence[Entry]
) -> dict[str | None, list[int]]:
    """Return the rows of each configuration's filter, and refuse any that is in another."""
    bands = [entry.band or (None if configs[1:] else configs[0].band) for entry in entries]
    rows = by_band(bands)
    for band in rows.keys() - {config.band for config in configs}:
        first, other = configs[0], entries[rows[band][0]]
        raise InputError(
            f"{first.path}: its FILTER {first.values['FILTER']} is {first.band}, but {other.path} "
            f"is in {band or 'no known filter'}; give a configuration for each filter"
        )
    for config in (config for config in configs if config.band not in rows):
        raise InputError(f"{config.path}: no exposure of its filter, {config.band}, is at hand")
    return rows


def with_config(job: Job, config: ImcomConfig, has_inputs: bool) -> Job:
    """Return the job with the configuration's masks, and with its PSFs if none was given."""
    masks = ImcomMasks.of(config)
    files = (*job.files, *([masks.permanent] if masks and masks.permanent else []))
    job = dataclasses.replace(job, masks=masks, files=files)
    if job.psf is not None or "INPSF" not in config.values:
        return job
    try:
        psf, sampling = listed_psfs(config)
    except InputError as error:
        if not has_inputs:
            raise
        warn(f"{error}. The default PSF is used")  # for exposures that are not the configuration's
        return job
    options = job.psf_options.replace(oversample=job.psf_options.oversample or sampling)
    return dataclasses.replace(job, psf=psf, psf_options=options)


@dataclasses.dataclass(frozen=True)
class ImcomWriter:
    """Makes the blocks of one configuration."""

    config: ImcomConfig
    unit: BlockUnit

    @classmethod
    def prepare(
        cls, config: ImcomConfig, job: Job, entries: Sequence[Entry]
    ) -> tuple[ImcomWriter, Job]:
        """Return the writer, and the job with the configuration's target and layers."""
        for kind in {asked.kind for asked in config.layers.named_layers()} & {*IN_FOLDERS}:
            for entry in entries:
                stored_file(entry.file, kind)
        if isinstance(job.psf, ObservationPSFs) and job.psf_options.oversample:
            require_sampling(config, job.read_indexed(entries[:1])[0].psf)
        factors = {entry.detector: entry.factor for entry in reversed(entries)}
        target, enclosed = config.airy_target()
        settings = job.settings.replace(fwhm=config.fwhm)
        sky = job.stages.sky.replace(match_sky=bool(job.stages.sky.match_sky))
        stages = dataclasses.replace(job.stages, sky=sky)
        job = dataclasses.replace(
            job, settings=settings, target=target, layers=config.layers, stages=stages
        )
        return cls(config, BlockUnit(statistics.median(factors.values()), enclosed)), job

    @property
    def mark(self) -> list[Any]:
        """What a block's fingerprint has to cover, beyond its job."""
        return [self.config.followed, self.unit.factor]

    def ready(self, loaded: LoadedJob) -> LoadedJob:
        """Return a block's job with the further variance from which its map of noise is made."""
        # The stages come first, so that they see the exposures' own variances.
        exposures = [with_unit_variance(each, self.unit) for each in loaded.staged(loaded.grid)]
        return dataclasses.replace(loaded, exposures=exposures, histories=[])
