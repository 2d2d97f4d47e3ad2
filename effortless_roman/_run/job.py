"""The options of every front door, gathered into a job that can open its inputs."""

from __future__ import annotations

import hashlib
import json
import os
import re
import uuid
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

from .._io import (
    Association,
    File,
    check_output,
    file_checksum,
    files_of,
    is_file_source,
    locate,
    protect_inputs,
)
from .._io.exposure import Entry, expand, read_parts, with_level
from .._io.imcom import ImcomMasks
from .._io.psf import open_psf, read_target
from .._model import (
    Exposure,
    InputError,
    TargetPSF,
    as_exposures,
    as_target,
    by_band,
)
from .._model.options import (
    CalibrationOptions,
    CleaningOptions,
    ColorOptions,
    GridOptions,
    LayerOptions,
    PathLike,
    PSFOptions,
    ReadOptions,
    ReferenceOptions,
    Settings,
    SkyOptions,
    as_plain,
    pick,
)
from .._stages import (
    StageOptions,
    check_side_files,
    save_side_files,
)

#: The options that every front door offers
GROUPS = (
    Settings,
    GridOptions,
    ReadOptions,
    PSFOptions,
    LayerOptions,
    CalibrationOptions,
    CleaningOptions,
    SkyOptions,
    ColorOptions,
)
#: The options, besides the PSF, that name a file to read
_FILE_OPTIONS = ("target_psf", "stars", "catalog", "output_wcs", "skymap", "imcom_config")
#: The suffixes of Roman's pipeline products, which a new suffix replaces
_SUFFIX = re.compile(
    r"[_-](cal|crf|coadd|flux|skymatch|tweakreg|tweakregstep|outlier_detection|asn)$"
)


def paths_in(sources: Any) -> Iterator[File]:
    """Yield the files that are given by name in an option or in some inputs."""
    if isinstance(sources, list | tuple | Mapping):
        for each in sources.values() if isinstance(sources, Mapping) else sources:
            yield from paths_in(each)
    elif isinstance(sources, str | os.PathLike) and "://" not in str(sources).removeprefix(
        "file://"
    ):
        yield locate(sources)


def strip_suffix(name: str) -> str:
    """Return a file's stem without its Roman suffix."""
    return _SUFFIX.sub("", name)


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything about a reconstruction but its inputs."""

    psf: Any
    settings: Settings = field(default_factory=Settings)
    reading: ReadOptions = field(default_factory=ReadOptions)
    psf_options: PSFOptions = field(default_factory=PSFOptions)
    grid_options: GridOptions = field(default_factory=GridOptions)
    layers: LayerOptions = field(default_factory=LayerOptions)
    stages: StageOptions = field(default_factory=StageOptions)
    target: TargetPSF | None = None
    #: What a pyimcom configuration masks in every exposure
    masks: ImcomMasks | None = None
    #: The files that the options name, none of which may be overwritten
    files: tuple[File, ...] = ()
    #: A checksum of the options from which a PSF is fitted, for the files that the stages save
    mark: str = ""
    #: The job of each filter that has its own, as from a pyimcom configuration
    per_band: Mapping[str | None, Job] = field(default_factory=dict)
    #: Tells this run's calls from any other's, so that a worker can keep exposures open for it
    run: str = field(default_factory=lambda: uuid.uuid4().hex, compare=False)

    @classmethod
    def from_options(cls, psf: Any, values: Mapping[str, Any]) -> Job:
        """Sort a flat mapping of options into their groups; other keys are passed over."""
        target = values.get("target_psf")
        named = [psf, *map(values.get, _FILE_OPTIONS), os.environ.get("SKYMAP_PATH")]
        job = cls(
            psf=psf,
            settings=pick(Settings, values),
            reading=pick(ReadOptions, values),
            psf_options=pick(PSFOptions, values),
            grid_options=pick(GridOptions, values),
            layers=pick(LayerOptions, values),
            stages=StageOptions(
                calibration=pick(CalibrationOptions, values),
                cleaning=pick(CleaningOptions, values),
                sky=pick(SkyOptions, values),
                color=pick(ColorOptions, values),
                stars=values.get("stars"),
            ),
            target=read_target(target) if is_file_source(target) else as_target(target),
            files=tuple(paths_in(named)),
        )
        if not job.stages.saves:
            return job
        files = paths_in([psf, job.stages.stars])
        sources = [file_checksum(path) if path.is_file() else path.name for path in files]
        chosen = [
            version("effortless_roman"),
            sources,
            *map(as_plain, (job.reading, job.psf_options)),
        ]
        return replace(job, mark=hashlib.sha256(json.dumps(chosen).encode()).hexdigest()[:16])

    @classmethod
    def for_references(cls, psf: Any, values: Mapping[str, Any]) -> Job:
        """Return the job that prepares exposures for others to be compared with them."""
        # Spikes are not flagged in the references, but doubted wherever they could lie.
        chosen = as_plain(pick(ReferenceOptions, values)) | {"flag_spikes": False}
        job = cls.from_options(psf, {**values, **chosen})
        return replace(job, stages=replace(job.stages, as_references=True))

    def reading_from(self, inputs: Any) -> Job:
        """Return the job with some more files that it must not overwrite, such as associations."""
        return replace(self, files=(*self.files, *paths_in(inputs)))

    def check_outputs(
        self,
        paths: Sequence[PathLike],
        exposures: Sequence[Exposure],
        product: str,
        overwrite: bool,
        resuming: bool = False,
    ) -> None:
        """Refuse, before the work, any of some files or of a product's side files.

        A file is refused if it cannot be written, is an input, or is asked for twice.
        """
        outputs = [check_output(path, overwrite) for path in paths]
        outputs += check_side_files(
            [(product, exposures)], self.stages, self.mark, overwrite, resuming
        )
        protect_inputs(outputs, [*self.files, *(f for each in exposures for f in files_of(each))])
        counts = Counter(path.resolve() for path in outputs)
        counts.update({folder for path in counts for folder in path.parents})
        for path in (path for path, count in counts.items() if count > 1):
            raise InputError(f"{path}: is named for two outputs; give one another name")

    def save_side_files(self, exposures: Sequence[Exposure], product: str, overwrite: bool) -> None:
        """Write the files that the options ask of the stages."""
        save_side_files(list(exposures), self.stages, product, self.mark, overwrite)

    def opened(self) -> Job:
        """Return the job with its PSF read, so that it is read only once."""
        psf = open_psf(self.psf, self.psf_options)
        return replace(self, psf=psf, psf_options=PSFOptions())

    def read(self, inputs: Any) -> tuple[list[Exposure], Association]:
        """Open the inputs, without reading their pixels."""
        parts, association = expand(inputs, self.reading)
        return self._ready(parts), association

    def read_indexed(self, entries: Iterable[Entry]) -> list[Exposure]:
        """Open some exposures of a survey."""
        if self.per_band:
            listed, found = list(entries), dict[int, Exposure]()
            for band, rows in by_band([entry.band for entry in listed]).items():
                read = self.per_band[band].read_indexed(listed[row] for row in rows)
                found |= zip(rows, read, strict=True)
            return [found[row] for row in range(len(listed))]
        own = ((e, self.reading.replace(extension=e.extension)) for e in entries)
        return self._ready([(e.file, with_level(options, e.sky_level)) for e, options in own])

    def _ready(self, parts: list[tuple[Any, ReadOptions]]) -> list[Exposure]:
        exposures = as_exposures(read_parts(parts, self.opened().psf))
        return list(map(self.masks.applied, exposures)) if self.masks else exposures
