"""What differs when a mosaic's blocks are pyimcom's."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ..._io.exposure import Entry
from ..._io.imcom import (
    BlockUnit,
    ImcomConfig,
    read_imcom_config,
    truth_file,
    with_unit_variance,
    write_block,
)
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
            f"{config.path}: these keys have no effect, since the exposures, their masks, the "
            f"PSFs and the method are given by the usual options: {', '.join(config.ignored)}"
        )
    return config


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
        if any(asked.kind == "truth" for asked in config.layers.named_layers()):
            for entry in entries:
                truth_file(entry.file)
        first = entries[0].file
        if (mask := first.parent / f"{Path(first.name).stem}_mask.fits").is_file():
            warn(
                f"{mask}: is not read, nor are the other masks beside the exposures; bad pixels "
                "are taken from each exposure's dq array, so set good_bits to mask the same flags"
            )
        examples = {entry.detector: entry for entry in reversed(entries)}.values()
        exposures = job.read_indexed(examples)
        target, enclosed = config.airy_target()
        settings = job.settings.replace(fwhm=config.fwhm)
        sky = job.stages.sky.replace(match_sky=bool(job.stages.sky.match_sky))
        stages = dataclasses.replace(job.stages, sky=sky)
        job = dataclasses.replace(
            job, settings=settings, target=target, layers=config.layers, stages=stages
        )
        return cls(config, BlockUnit.of(exposures, enclosed)), job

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
