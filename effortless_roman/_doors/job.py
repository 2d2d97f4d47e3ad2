"""From inputs and options to a product: the one path that every front door takes."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

from .._core.reconstruct import as_exposures, reconstruct
from .._files import product
from .._files.association import Association
from .._files.disk import PathLike, check_output
from .._files.exposures import expand, parts_of, read_parts
from .._files.grids import choose_grid
from .._files.provenance import Origin
from .._files.psf_formats import read_target
from .._files.psfs import open_psf
from .._files.wcs_forms import as_gwcs_grid, fits_header
from .._science.layers import with_layers
from .._values.choices import pick
from .._values.errors import InputError
from .._values.exposure import Exposure
from .._values.grid import Coverage, OutputGrid
from .._values.options import GridOptions, LayerOptions, PSFOptions, ReadOptions
from .._values.result import Reconstruction
from .._values.settings import Settings
from .._values.target import TargetPSF, as_target

#: The options that every front door offers
GROUPS = (Settings, GridOptions, ReadOptions, PSFOptions, LayerOptions)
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
            target=read_target(target) if isinstance(target, str | Path) else as_target(target),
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

    def read_parts(self, parts: list[tuple[Path, int | None]]) -> list[Exposure]:
        """Open some extensions of files."""
        return self._ready([(path, self.reading.replace(extension=n)) for path, n in parts])

    def _ready(self, parts: list[tuple[Any, ReadOptions]]) -> list[Exposure]:
        return with_layers(as_exposures(read_parts(parts, self.opened().psf)), self.layers)

    def prepare(self, inputs: Any) -> Prepared:
        """Open the inputs and choose the grid."""
        exposures, association = self.read(inputs)
        grid, skycell = choose_grid(Coverage.of(exposures), self.grid_options, association)
        return Prepared(self, exposures, grid, Origin(association, skycell))


@dataclass(frozen=True)
class Prepared:
    """A job with its exposures and its grid."""

    job: Job
    exposures: list[Exposure]
    grid: OutputGrid
    origin: Origin

    @property
    def product_name(self) -> str:
        """The association's name for the product, or what the inputs' names share."""
        stems = [strip_suffix(Path(exposure.name).stem) for exposure in self.exposures]
        columns = zip(*(stem.split("_") for stem in stems), strict=False)
        shared = "_".join(words[0] for words in takewhile(lambda w: len(set(w)) == 1, columns))
        name = self.origin.association.product_name or shared or "effortless"
        return strip_suffix(Path(name).name.removesuffix(".asdf"))

    def _run(self, as_fits: bool, progress: bool) -> Reconstruction:
        """Reconstruct, once it is certain that the result can be stored."""
        if as_fits:
            grid = self.grid
            fits_header(grid)
        else:
            grid = as_gwcs_grid(self.grid)
            product.require_calibrated(self.exposures)
        return reconstruct(
            self.exposures, grid, self.job.settings, target=self.job.target, progress=progress
        )

    def mosaic(self) -> Any:
        """Return the MosaicModel."""
        model = product.build_mosaic(self._run(False, False), self.origin)
        model.meta.filename = f"{self.product_name}_coadd.asdf"
        return model

    def write(self, path: PathLike, overwrite: bool, progress: bool = False) -> Reconstruction:
        """Reconstruct and save."""
        protect_inputs(check_output(path, overwrite), self.exposures)
        result = self._run(product.product_format(path) == "fits", progress)
        product.save(result, path, overwrite, self.origin)
        return result


def protect_inputs(output: Path, exposures: list[Exposure], *others: PathLike) -> None:
    """Refuse to overwrite an exposure, a PSF or another file that is being read."""
    sources = [exposure.meta.get("path") for exposure in exposures]
    sources += [getattr(exposure.psf, "provenance", {}).get("source") for exposure in exposures]
    for source in [*sources, *others] if output.exists() else []:
        if source and os.path.exists(source) and output.samefile(source):
            raise InputError(f"{output}: is one of the inputs; give the output another name")
