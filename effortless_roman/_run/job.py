"""From inputs and options to a product: the one path that every front door takes."""

from __future__ import annotations

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from itertools import takewhile
from pathlib import Path
from typing import Any

from .._core import Quads, reconstruct
from .._io import (
    Association,
    File,
    check_output,
    choose_grid,
    file_checksum,
    files_of,
    is_file_source,
    locate,
    protect_inputs,
)
from .._io.exposure import Entry, expand, read_parts, with_level
from .._io.imcom import ImcomMasks
from .._io.product import (
    Origin,
    as_gwcs_grid,
    build_mosaic,
    fits_header,
    history_of,
    product_format,
    require_calibrated,
    save_product,
)
from .._io.psf import open_psf, read_target
from .._model import (
    Coverage,
    Exposure,
    InputError,
    OutputGrid,
    Reconstruction,
    TargetPSF,
    amendments_of,
    as_exposures,
    as_target,
    sky_of,
)
from .._model.options import (
    CalibrationOptions,
    CleaningOptions,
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
from .._simulate import with_layers, with_recipes
from .._stages import (
    Context,
    History,
    PSFFit,
    StageOptions,
    StarSelection,
    apply_histories,
    check_noise,
    check_psf,
    check_side_files,
    complete_histories,
    rows_near,
    run_stages,
    save_side_files,
    wanted_stages,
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
        own = ((e, self.reading.replace(extension=e.extension)) for e in entries)
        return self._ready([(e.file, with_level(options, e.sky_level)) for e, options in own])

    def _ready(self, parts: list[tuple[Any, ReadOptions]]) -> list[Exposure]:
        exposures = as_exposures(read_parts(parts, self.opened().psf))
        return list(map(self.masks.applied, exposures)) if self.masks else exposures

    def load(self, inputs: Any) -> LoadedJob:
        """Open the inputs and choose the grid."""
        exposures, association = self.read(inputs)
        grid, skycell = choose_grid(Coverage.of(exposures), self.grid_options, association)
        return LoadedJob(self.reading_from(inputs), exposures, grid, Origin(association, skycell))


@dataclass(frozen=True)
class LoadedJob:
    """A job with its exposures and its grid."""

    job: Job
    exposures: list[Exposure]
    grid: OutputGrid
    origin: Origin
    #: What the stages decided for each exposure, if that was done before
    histories: Sequence[History] | None = None
    #: In place of those, the name and the inputs of a product of format 2
    format2: tuple[str, Sequence[Mapping[str, Any]]] | None = None
    #: The recipes of a product's layers, which take the place of the job's options
    recipes: Mapping[str, Any] | None = None

    @property
    def product_name(self) -> str:
        """The association's name for the product, or what the inputs' names share."""
        stems = [strip_suffix(Path(exposure.name).stem) for exposure in self.exposures]
        columns = zip(*(stem.split("_") for stem in stems), strict=False)
        shared = "_".join(words[0] for words in takewhile(lambda w: len(set(w)) == 1, columns))
        name = self.origin.association.product_name or shared or "effortless"
        return strip_suffix(Path(name).name.removesuffix(".asdf"))

    def staged(self, grid: OutputGrid) -> list[Exposure]:
        """Return the exposures with the stages applied. Only what is not yet decided is decided."""
        context = Context(self.job.stages, self.job.settings, grid)
        histories = self.histories or []
        if self.format2:
            histories = complete_histories(self.exposures, *self.format2, context)
        elif self.histories is None and wanted_stages(self.job.stages):
            rows = rows_near(Quads.of_all(map(sky_of, self.exposures)), grid)
            staged = run_stages(self.exposures, context, rows)
            if self.job.stages.calibration.save_psfs is not None:  # which is asked of them all
                others = sorted({*range(len(staged))} - {*rows})
                staged = run_stages(staged, context, others, [StarSelection(), PSFFit()])
            pairs = zip(self.exposures, staged, strict=True)
            histories = [history_of(after)[len(amendments_of(before)) :] for before, after in pairs]
        return apply_histories(self.exposures, histories, context, grid)

    def reconstruct(self, as_fits: bool, progress: bool, has_err: bool = True) -> Reconstruction:
        """Reconstruct, once it is certain that the result can be stored."""
        if as_fits:
            grid = self.grid
            fits_header(grid)
        else:
            grid = as_gwcs_grid(self.grid)
            require_calibrated(self.exposures)
        job, exposures = self.job, self.staged(grid)
        # Layers come last, so that they are drawn through the calibrated PSF and WCS.
        if self.recipes is None:
            exposures = with_layers(exposures, job.layers)
        else:
            exposures = with_recipes(exposures, self.recipes)
        result = reconstruct(exposures, grid, job.settings, target=job.target, progress=progress)
        if job.stages.calibration.check_psf:
            check_psf(result)
        if has_err:
            check_noise(result)
        return result

    def mosaic(self, paths: Sequence[PathLike], overwrite: bool) -> Any:
        """Return the MosaicModel, which the caller is going to save under some `paths`."""
        self.job.check_outputs(paths, self.exposures, self.product_name, overwrite)
        result = self.reconstruct(as_fits=False, progress=False)
        model = build_mosaic(result, self.origin)
        model.meta.filename = f"{self.product_name}_coadd.asdf"
        self.job.save_side_files(result.exposures, self.product_name, overwrite)
        return model

    def write(self, path: PathLike, overwrite: bool, progress: bool = False) -> Reconstruction:
        """Reconstruct and save."""
        self.job.check_outputs([path], self.exposures, self.product_name, overwrite)
        result = self.reconstruct(product_format(path) == "fits", progress)
        save_product(result, path, overwrite, self.origin)
        self.job.save_side_files(result.exposures, self.product_name, overwrite)
        return result
