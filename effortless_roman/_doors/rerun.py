"""Repeating the job that made a product, from its provenance."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any

from .._files.association import Association
from .._files.disk import existing_file, file_checksum
from .._files.exposures import read_exposure
from .._files.grids import read_grid
from .._files.product import open_arrays
from .._files.provenance import Origin, read_provenance
from .._files.psfs import read_psf
from .._science.layers import add_layers
from .._values.errors import EffortlessWarning, InputError
from .._values.settings import Settings
from .._values.target import TargetPSF
from .job import Job, Prepared


def prepare_rerun(
    product: str, folders: Sequence[str], allow_changed: bool, threads: int | None
) -> Prepared:
    """Return the job of a product. Inputs that have moved are sought in `folders` and beside it."""
    path = existing_file(product)
    record = read_provenance(path)
    finder = _Finder(path, [*map(Path, folders), path.parent], allow_changed)
    if (made_by := record["software"]["effortless_roman"]) != version("effortless_roman"):
        message = f"{path}: was made by effortless_roman {made_by}, so the pixels may differ"
        warnings.warn(message, EffortlessWarning, stacklevel=2)

    psfs = [_psf(entry, finder) for entry in record["psfs"]]
    exposures = [
        read_exposure(
            finder.find(entry["path"], entry["sha256"], entry["name"]),
            psfs[entry["psf"]],
            **entry["options"],
        )
        for entry in record["inputs"]
    ]
    for name, recipe in record["layers"].items():
        if recipe is None or not recipe.get(f"inject_{name}"):
            raise InputError(f"{path}: its layer {name!r} came from memory, so it cannot be rerun")
        only = {key: value for key, value in recipe.items() if not isinstance(value, bool)}
        exposures = add_layers(exposures, **only, **{f"inject_{name}": True})
    job = Job(
        psf=None,
        settings=Settings().replace(**record["settings"] | {"threads": threads}),
        target=_target(path, record),
    )
    association = Association(**record.get("association", {}))
    grid = read_grid(path, tuple(record["grid"]["shape"]))
    return Prepared(job, exposures, grid, Origin(association, record["grid"]["skycell"]))


class _Finder:
    """Finds the files of a product's provenance and holds them to their checksums."""

    def __init__(self, product: Path, folders: list[Path], allow_changed: bool) -> None:
        self._product, self._folders, self._allow_changed = product, folders, allow_changed

    def find(self, recorded: str | None, checksum: str, name: str) -> Path:
        if recorded is None:
            raise InputError(
                f"{self._product}: {name} came from memory, not a file, so it cannot be rerun"
            )
        places = [Path(recorded), *(folder / Path(recorded).name for folder in self._folders)]
        found = [place.absolute() for place in places if place.is_file()]
        if not found:
            raise InputError(f"{self._product}: its input {recorded} is missing; give --input-dir")
        same = next((place for place in found if file_checksum(place) == checksum), None)
        if same is None:
            self.changed(str(found[0]))
        return same or found[0]

    def changed(self, name: str) -> None:
        message = f"{name}: its checksum differs from the one recorded in {self._product.name}"
        if not self._allow_changed:
            raise InputError(f"{message}; give --allow-changed to go on with it")
        warnings.warn(message, EffortlessWarning, stacklevel=2)


def _psf(entry: Mapping[str, Any], finder: _Finder) -> Any:
    model = entry["source"] == "galsim"
    source = "galsim" if model else finder.find(entry["source"], entry["sha256"], "a PSF")
    psf: Any = read_psf(
        source, detector=entry.get("detector"), band=entry.get("band"), **entry.get("options", {})
    )
    if model and psf.provenance["sha256"] != entry["sha256"]:
        finder.changed(psf.provenance["format"])
    return psf


def _target(path: Path, record: Mapping[str, Any]) -> TargetPSF | None:
    if record["target"]["kind"] == "gaussian":
        return None
    with open_arrays(path) as arrays:
        return TargetPSF(arrays["target_psf"], record["target"]["pixel_scale"])
