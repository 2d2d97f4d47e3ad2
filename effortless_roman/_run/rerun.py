"""Repeating the job that made a product, from its provenance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from .._io import Association, File, existing_file, file_checksum, is_cutout, locate, read_grid
from .._io.exposure import read_exposure, recorded_options
from .._io.imcom import ImcomMasks
from .._io.product import (
    Origin,
    ancillary_of,
    is_difference,
    open_arrays,
    read_provenance,
    target_image,
)
from .._io.psf import read_recorded_psf
from .._model import Exposure, InputError, OutputGrid, TargetPSF, warn
from .._model.options import Settings
from .job import Job
from .loaded import LoadedJob

#: How products of format 1 were made, in the settings that came later
_FORMAT_1 = {"fill": "diffusion", "psf_radius": 0}


def load_rerun(
    product: str, folders: Sequence[str], allow_changed: bool, threads: int | None
) -> LoadedJob:
    """Return the job of a product. Inputs that have moved are sought in `folders` and beside it."""
    path = existing_file(product)
    if is_difference(record := read_provenance(path)):
        raise InputError(f"{path}: is a difference image; run subtract again to repeat it")
    locator = _InputLocator(path, [*map(locate, folders), path.parent], allow_changed)
    if (made_by := record["software"]["effortless_roman"]) != version("effortless_roman"):
        message = f"{path}: was made by effortless_roman {made_by}, so the pixels may differ"
        warn(message)

    psfs = [_psf(entry, record["format_version"], locator) for entry in record["psfs"]]
    exposures = [
        _exposure(entry, psfs[entry["psf"]], record["format_version"], locator)
        for entry in record["inputs"]
    ]
    for name, recipe in record["layers"].items():
        if recipe is None:
            raise InputError(f"{path}: its layer {name!r} came from memory, so it cannot be rerun")
    job = Job(
        psf=None,
        settings=Settings().replace(**_FORMAT_1 | record["settings"] | {"threads": threads}),
        target=_target(path, record),
        files=(path,),
    )
    association = Association(**record.get("association", {}))
    shape, centered = tuple(record["grid"]["shape"]), record.get("centered_grid")
    # A FITS header rounds the WCS, which would change the last digit of some pixels.
    grid = OutputGrid.centered(**centered, shape=shape) if centered else read_grid(path, shape)
    skycell = record["grid"]["skycell"]
    with open_arrays(path) as arrays:
        if is_cutout(arrays):
            grid, skycell = read_grid(path), None
        slopes = _slopes(path, arrays, record.get("findings", {}).get("chromatic"))
    origin = Origin(association, skycell, fill_value=record.get("fill_value"))
    histories = [entry.get("stages", []) for entry in record["inputs"]]
    old = (str(path), record["inputs"]) if record["format_version"] == 2 else None
    return LoadedJob(job, exposures, grid, origin, histories, old, record["layers"], slopes)


def _slopes(path: File, arrays: Mapping[str, Any], record: Mapping[str, Any] | None) -> Any:
    if not record:
        return None
    names = ["slope", "slope_residual"][: 1 + bool(record["filters"])]
    if not all(name in arrays for name in names):
        raise InputError(f"{path}: has lost its maps of slope, so it cannot be rerun")
    slope, *residual = (np.array(arrays[name], np.float32) for name in names)
    return slope, next(iter(residual), None), record


class _InputLocator:
    """Finds the files of a product's provenance and holds them to their checksums."""

    def __init__(self, product: File, folders: list[File], allow_changed: bool) -> None:
        self._product, self._folders, self._allow_changed = product, folders, allow_changed

    def find(self, recorded: str | None, checksum: str, name: str) -> File:
        if recorded is None:
            raise InputError(
                f"{self._product}: {name} came from memory, not a file, so it cannot be rerun"
            )
        # The folders come first, since a recorded URL has lost its credentials.
        places = [folder / Path(recorded).name for folder in self._folders]
        places.insert(len(places) if "://" in recorded else 0, recorded)  # type: ignore[arg-type]
        other = None
        for place in map(locate, places):
            if place.is_file():
                found = existing_file(place)
                if file_checksum(found) == checksum:
                    return found
                other = other or found
        if other is None:
            raise InputError(f"{self._product}: its input {recorded} is missing; give --input-dir")
        self.changed(str(other))
        return other

    def changed(self, name: str, how: str = "its checksum differs from the one") -> None:
        message = f"{name}: {how} recorded in {self._product.name}"
        if not self._allow_changed:
            raise InputError(f"{message}; give --allow-changed to go on with it")
        warn(message)


def _exposure(
    entry: Mapping[str, Any], psf: Any, format_version: int, locator: _InputLocator
) -> Exposure:
    path = locator.find(entry["path"], entry["sha256"], entry["name"])
    exposure = read_exposure(path, psf, **recorded_options(entry, format_version))
    exposure = exposure.replace(name=entry["name"])  # which seeds its noise layers
    if masks := ImcomMasks.recorded(entry, locator.find):
        exposure = masks.applied(exposure)
    then, now = (
        {file["sha256"]: file["path"] for file in files}
        for files in (entry.get("ancillary", ()), ancillary_of(exposure))
    )
    if then.keys() != now.keys():
        names = {Path((then | now)[checksum]).name for checksum in then.keys() ^ now.keys()}
        locator.changed(", ".join(sorted(names)), f"beside {path} it is not as")
    return exposure


def _psf(entry: Mapping[str, Any], format_version: int, locator: _InputLocator) -> Any:
    model = entry["source"] == "galsim"
    source = "galsim" if model else locator.find(entry["source"], entry["sha256"], "a PSF")
    psf: Any = read_recorded_psf(source, entry, format_version)
    if model and psf.provenance["sha256"] != entry["sha256"]:
        locator.changed(psf.provenance["format"])
    return psf


def _target(path: File, record: Mapping[str, Any]) -> TargetPSF | None:
    if record["target"]["kind"] == "gaussian":
        return None
    with open_arrays(path) as arrays:
        return target_image(arrays, record["target"], path)
