"""What differs when a mosaic's blocks are pyimcom's."""

from __future__ import annotations

import dataclasses
import statistics
from collections.abc import Sequence
from pathlib import Path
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
    write_block,
)
from ..._io.psf import ObservationPSFs
from ..._model import InputError, OutputGrid, warn
from ..._model.options import GridOptions, LayerOptions, SurveyOptions
from ..job import Job, LoadedJob


def open_config(job: Job, options: SurveyOptions, grid: OutputGrid | None) -> ImcomConfig:
    """Read the configuration, refuse options that compete with it, and list what it ignores."""
    assert options.imcom_config is not None
    config = read_imcom_config(options.imcom_config)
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
        if other := next((e for e in entries if e.band not in (None, config.band)), None):
            raise InputError(
                f"{config.path}: its FILTER {config.values['FILTER']} is {config.band}, but "
                f"{other.path} is in {other.band}"
            )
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

    def write(self, loaded: LoadedJob, place: tuple[int, int], path: Path, overwrite: bool) -> None:
        """Reconstruct and save the block (ix, iy)."""
        # The stages come first, so that they see the exposures' own variances.
        exposures = [with_unit_variance(each, self.unit) for each in loaded.staged(loaded.grid)]
        ready = dataclasses.replace(loaded, exposures=exposures, histories=[])
        result = ready.reconstruct(as_fits=True, progress=False, has_err=False)
        write_block(result, self.config, place, self.unit, loaded.origin, path, overwrite)
