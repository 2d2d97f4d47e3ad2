"""Several filters in one run. They share their grid, their stages and their target."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from .._core import common_band, suggested_fwhm
from .._io.product import product_format, save_product
from .._model import (
    InputError,
    NoCoverageError,
    Reconstruction,
    band_path,
    by_band,
    default_fwhm,
    has_band,
    warn,
)
from .._model.options import PathLike
from .._stages import ResponseCache
from .job import Job
from .loaded import LoadedJob, finished


def require_bands(names: Mapping[str | None, str], output: PathLike, job: Job) -> None:
    """Refuse filters that an output cannot tell apart. Each comes with an exposure's name."""
    if not has_band(output):
        stem, suffix = (name := Path(output).name).partition(".")[0], "".join(Path(name).suffixes)
        common_band(names, f"to make them all, put {{band}} in the name: '{stem}_{{band}}{suffix}'")
    elif None in names:
        raise InputError(f"{names[None]}: its filter is unknown, so {output} has no name for it")
    for folder in filter(None, (job.stages.calibration.save_psfs, job.stages.cleaning.save_masks)):
        if has_band(folder):
            raise InputError(
                f"{folder}: one folder serves all filters, so leave {{band}} out of it"
            )
    if len(names.keys() - {None}) > 1 and job.reading.zeropoint is not None:
        raise InputError("one zeropoint cannot hold for several filters; do each on its own")


def write_filters(
    loaded: LoadedJob, output: PathLike, overwrite: bool, progress: bool
) -> Iterator[tuple[PathLike, Reconstruction]]:
    """Write the product of each filter, and yield it with its name."""
    require_bands({each.band: each.name for each in loaded.exposures}, output, loaded.job)
    bands = by_band([exposure.band for exposure in loaded.exposures])
    paths = [band_path(output, band) for band in bands]
    if len(paths) == 1:
        yield paths[0], loaded.write(paths[0], overwrite, progress)
        return
    for part, path in zip(_split(loaded, bands), paths, strict=True):
        part.job.check_outputs([path], part.exposures, part.product_name, overwrite)
    loaded = loaded.storable(product_format(output) == "fits")
    histories = loaded.decided(loaded.grid, ResponseCache())
    parts = _split(_with_one_target(replace(loaded, histories=histories)), bands)
    empty = []
    for part, path, result in zip(parts, paths, finished(parts, progress), strict=True):
        if isinstance(result, NoCoverageError):
            empty.append((path, result))
            continue
        save_product(result, path, overwrite, part.origin)
        part.job.save_side_files(result.exposures, part.product_name, overwrite)
        yield path, result
    if len(empty) == len(parts):
        raise empty[0][1]
    for path, error in empty:
        if overwrite:  # An earlier product would pass for one of this run's.
            Path(path).expanduser().unlink(missing_ok=True)
        warn(f"{path}: is not written. {error}")


def _with_one_target(loaded: LoadedJob) -> LoadedJob:
    job = loaded.job
    if job.target is not None or job.settings.fwhm is not None:
        return loaded
    fwhm = default_fwhm(exposure.band for exposure in loaded.exposures) or max(
        suggested_fwhm(exposure, job.settings) for exposure in loaded.staged(loaded.grid)
    )
    return replace(loaded, job=replace(job, settings=job.settings.replace(fwhm=fwhm)))


def _split(loaded: LoadedJob, bands: Mapping[str | None, Sequence[int]]) -> list[LoadedJob]:
    parts = []
    for band, rows in bands.items():
        name = f"{loaded.product_name}_{str(band).lower()}"
        association = replace(loaded.origin.association, product_name=name)
        own = replace(
            loaded,
            exposures=[loaded.exposures[row] for row in rows],
            histories=loaded.histories and [loaded.histories[row] for row in rows],
            origin=replace(loaded.origin, association=association),
        )
        parts.append(own)
    return parts
