"""From inputs and options to a product: the one path that every front door takes."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from .._core import reconstruct
from .._io import Association, File, check_output, choose_grid, is_file_source
from .._io.exposure import expand, parts_of, read_parts
from .._io.product import (
    Origin,
    as_gwcs_grid,
    build_mosaic,
    fits_header,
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
    as_exposures,
    as_target,
)
from .._model.options import (
    CalibrationOptions,
    CleaningOptions,
    GridOptions,
    LayerOptions,
    PathLike,
    PSFOptions,
    ReadOptions,
    Settings,
    pick,
)
from .._simulate import with_layers, with_recipes
from .._stages import Destination, Records, StageOptions, apply_records, finish_stages, run_stages

#: The options that every front door offers
GROUPS = (
    Settings,
    GridOptions,
    ReadOptions,
    PSFOptions,
    LayerOptions,
    CalibrationOptions,
    CleaningOptions,
)
#: The suffixes of Roman's pipeline products, which a new suffix replaces
_SUFFIX = re.compile(
    r"[_-](cal|crf|coadd|flux|skymatch|tweakreg|tweakregstep|outlier_detection|asn)$"
)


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

    @classmethod
    def from_options(cls, psf: Any, values: Mapping[str, Any]) -> Job:
        """Sort a flat mapping of options into their groups; other keys are passed over."""
        target = values.get("target_psf")
        return cls(
            psf=psf,
            settings=pick(Settings, values),
            reading=pick(ReadOptions, values),
            psf_options=pick(PSFOptions, values),
            grid_options=pick(GridOptions, values),
            layers=pick(LayerOptions, values),
            stages=StageOptions(
                calibration=pick(CalibrationOptions, values),
                cleaning=pick(CleaningOptions, values),
                stars=values.get("stars"),
            ),
            target=read_target(target) if is_file_source(target) else as_target(target),
        )

    def opened(self) -> Job:
        """Return the job with its PSF read, so that it is read only once."""
        psf = open_psf(self.psf, self.psf_options)
        return replace(self, psf=psf, psf_options=PSFOptions())

    def read(self, inputs: Any) -> tuple[list[Exposure], Association]:
        """Open the inputs, without reading their pixels."""
        members, association = expand(inputs)
        return self._ready(
            [part for m in members for part in parts_of(m, self.reading)]
        ), association

    def read_parts(self, parts: list[tuple[File, int | None]]) -> list[Exposure]:
        """Open some extensions of files."""
        return self._ready([(path, self.reading.replace(extension=n)) for path, n in parts])

    def _ready(self, parts: list[tuple[Any, ReadOptions]]) -> list[Exposure]:
        return as_exposures(read_parts(parts, self.opened().psf))

    def load(self, inputs: Any) -> LoadedJob:
        """Open the inputs and choose the grid."""
        exposures, association = self.read(inputs)
        grid, skycell = choose_grid(Coverage.of(exposures), self.grid_options, association)
        return LoadedJob(self, exposures, grid, Origin(association, skycell))


@dataclass(frozen=True)
class LoadedJob:
    """A job with its exposures and its grid."""

    job: Job
    exposures: list[Exposure]
    grid: OutputGrid
    origin: Origin
    #: What the stages decided for each exposure, if that was done before
    records: Sequence[Records] | None = None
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

    def reconstruct(self, as_fits: bool, overwrite: bool, progress: bool) -> Reconstruction:
        """Reconstruct, once it is certain that the result can be stored."""
        if as_fits:
            grid = self.grid
            fits_header(grid)
        else:
            grid = as_gwcs_grid(self.grid)
            require_calibrated(self.exposures)
        job = self.job
        destination = Destination(grid=grid, settings=job.settings, target=job.target)
        if self.records is None:
            exposures = run_stages(self.exposures, job.stages, destination)
        else:
            exposures = apply_records(self.exposures, self.records, destination)
        # Layers come last, so that they are drawn through the calibrated PSF and WCS.
        if self.recipes is None:
            exposures = with_layers(exposures, job.layers)
        else:
            exposures = with_recipes(exposures, self.recipes)
        result = reconstruct(exposures, grid, job.settings, target=job.target, progress=progress)
        finish_stages(result, job.stages, self.product_name, overwrite)
        return result

    def mosaic(self, overwrite: bool) -> Any:
        """Return the MosaicModel."""
        model = build_mosaic(self.reconstruct(False, overwrite, False), self.origin)
        model.meta.filename = f"{self.product_name}_coadd.asdf"
        return model

    def write(self, path: PathLike, overwrite: bool, progress: bool = False) -> Reconstruction:
        """Reconstruct and save."""
        protect_inputs(check_output(path, overwrite), self.exposures, self.job.stages.stars)
        result = self.reconstruct(product_format(path) == "fits", overwrite, progress)
        save_product(result, path, overwrite, self.origin)
        return result


def protect_inputs(output: Path, exposures: list[Exposure], *others: Any) -> None:
    """Refuse to overwrite an exposure, a PSF or another file that is being read."""
    sources = [exposure.meta.get("path") for exposure in exposures]
    sources += [getattr(exposure.psf, "provenance", {}).get("source") for exposure in exposures]
    for source in [*sources, *others] if output.exists() else []:
        if (
            isinstance(source, str | os.PathLike)
            and os.path.exists(source)
            and output.samefile(source)
        ):
            raise InputError(f"{output}: is one of the inputs; give the output another name")
