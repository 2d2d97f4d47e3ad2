"""From a job and its exposures to a product: the one path that every front door takes."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import Any

from .._core import Quads, common_band, reconstruct, rehearsing, thread_pool
from .._io import (
    choose_grid,
)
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
from .._model import (
    Coverage,
    Exposure,
    NoCoverageError,
    OutputGrid,
    Reconstruction,
    amendments_of,
    sky_of,
)
from .._model.options import (
    PathLike,
)
from .._simulate import with_layers, with_recipes
from .._stages import (
    Context,
    History,
    PSFFit,
    ResponseCache,
    StarSelection,
    apply_histories,
    apply_slopes,
    check_noise,
    check_psf,
    complete_histories,
    correct_in_place,
    require_colors,
    rows_near,
    run_stages,
    wanted_stages,
)
from .job import Job, strip_suffix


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
    #: A product's maps of slope and the record of its correction for colour, likewise
    slopes: tuple[Any, Any, Mapping[str, Any]] | None = None

    #: What earlier jobs have worked out from the PSFs of these exposures
    responses: ResponseCache | None = None

    @classmethod
    def of(cls, job: Job, inputs: Any) -> LoadedJob:
        """Open the inputs and choose the grid."""
        exposures, association = job.read(inputs)
        grid, skycell = choose_grid(Coverage.of(exposures), job.grid_options, association)
        return cls(job.reading_from(inputs), exposures, grid, Origin(association, skycell))

    @property
    def product_name(self) -> str:
        """The association's name for the product, or what the inputs' names share."""
        stems = [strip_suffix(Path(exposure.name).stem) for exposure in self.exposures]
        columns = zip(*(stem.split("_") for stem in stems), strict=False)
        shared = "_".join(words[0] for words in takewhile(lambda w: len(set(w)) == 1, columns))
        name = self.origin.association.product_name or shared or "effortless"
        return strip_suffix(Path(name).name.removesuffix(".asdf"))

    def decided(self, grid: OutputGrid, responses: ResponseCache) -> Sequence[History]:
        """Return what the stages do to each exposure. Only what is not yet decided is decided."""
        context = Context(self.job.stages, self.job.settings, grid, responses)
        if self.format2:
            return complete_histories(self.exposures, *self.format2, context)
        if self.histories is not None or not wanted_stages(self.job.stages):
            return self.histories or [[] for _ in self.exposures]
        rows = rows_near(Quads.of_all(map(sky_of, self.exposures)), grid)
        # With only the sky to match, there is too little to do while the other process works.
        is_long = len(wanted_stages(self.job.stages)) > 1
        with rehearsing(self.job.settings.threads) if is_long else nullcontext():
            staged = run_stages(self.exposures, context, rows)
        if self.job.stages.calibration.save_psfs is not None:  # which is asked of them all
            others = sorted({*range(len(staged))} - {*rows})
            staged = run_stages(staged, context, others, [StarSelection(), PSFFit()])
        pairs = zip(self.exposures, staged, strict=True)
        return [history_of(after)[len(amendments_of(before)) :] for before, after in pairs]

    def staged(self, grid: OutputGrid) -> list[Exposure]:
        """Return the exposures with the stages applied."""
        responses = self.responses or ResponseCache()
        context = Context(self.job.stages, self.job.settings, grid, responses)
        return apply_histories(self.exposures, self.decided(grid, responses), context, grid)

    def storable(self, as_fits: bool) -> LoadedJob:
        """Return the job with the grid that its file will hold, or refuse what none could."""
        if self.job.stages.color.chromatic and self.histories is None:
            require_colors(self.exposures, self.job.stages.color)
        if as_fits:
            fits_header(self.grid)
            return self
        require_calibrated(self.exposures)
        return replace(self, grid=as_gwcs_grid(self.grid))

    def combined(self, progress: bool) -> Reconstruction:
        """Return the image, before it is corrected for colour and checked."""
        job, exposures = self.job, self.staged(self.grid)
        # Layers come last, so that they are drawn through the calibrated PSF and WCS.
        if self.recipes is None:
            exposures = with_layers(exposures, job.layers)
        else:
            exposures = with_recipes(exposures, self.recipes)
        return reconstruct(exposures, self.grid, job.settings, target=job.target, progress=progress)

    def reconstruct(self, as_fits: bool, progress: bool) -> Reconstruction:
        """Reconstruct a single filter, once it is certain that the result can be stored."""
        common_band({exposure.band: exposure.name for exposure in self.exposures})
        (result,) = finished([self.storable(as_fits)], progress)
        if isinstance(result, NoCoverageError):
            raise result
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


def finished(
    parts: Sequence[LoadedJob], progress: bool, has_err: bool = True
) -> Iterator[Reconstruction | NoCoverageError]:
    """Yield each filter's image, corrected and checked, or else why it has no pixel.

    Only the correction for colour needs them all in memory at once.
    """

    def combined(part: LoadedJob) -> Reconstruction | NoCoverageError:
        try:
            return part.combined(progress)
        except NoCoverageError as error:
            return error

    results: Iterable[Reconstruction | NoCoverageError] = map(combined, parts)
    if (color := parts[0].job.stages.color).chromatic:
        results = list(results)
        if covered := [each for each in results if isinstance(each, Reconstruction)]:
            correct_in_place(covered, color)
    for part, result in zip(parts, results, strict=True):
        if isinstance(result, Reconstruction):
            if part.slopes:
                apply_slopes(result, *part.slopes)
            if has_err:
                _make_maps(result)
            if part.job.stages.calibration.check_psf:
                check_psf(result)
            if has_err:
                check_noise(result)
        yield result


def _make_maps(result: Reconstruction) -> None:
    """Make side by side what a product holds and a result makes only on demand."""
    with thread_pool(result.settings.threads) as pool:
        for names in (("filled", "noise_correlation", "psf_derivative"), ("dq", "err")):
            pool.each(partial(getattr, result), names)
