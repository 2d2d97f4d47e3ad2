"""Describing one file or model by the reader for its format, without its PSF."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from astropy.nddata import NDData

from ..._model import (
    Box,
    InputError,
    Pixels,
    WrappedPixels,
    band_name,
    detector_name,
)
from ..._model.options import ReadOptions, as_plain
from ..disk import (
    File,
    array_checksum,
    existing_file,
    file_checksum,
    file_kind,
    file_state,
    is_file_source,
    require_unchanged,
)
from ..roman_file import lookup, open_roman_tree, require_kind
from .fits_images import describe_fits
from .lensing_survey import with_survey_mask
from .level2 import NOT_IMAGES, describe_level2
from .level2_pixels import ARRAYS, FileArrays, ModelArrays, Opener
from .members import Borrowed
from .nddata import describe_nddata
from .subarrays import without_padding


@dataclass(frozen=True)
class _Unchanged(WrappedPixels):
    """A file's pixels, which are refused if it is no longer the file that was opened."""

    path: File
    state: tuple[int, int | str]

    def read(self, box: Box) -> Pixels:
        self._check()
        return self.source.read(box)

    def checksum(self) -> str:
        self._check()
        return file_checksum(self.path)

    def _check(self) -> None:
        require_unchanged(self.path, self.state)


def describe(source: Any, options: ReadOptions) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF."""
    if is_file_source(source):
        found = _describe_file(existing_file(source), options)
    elif isinstance(source, NDData):
        found = describe_nddata(source, "NDData", options)
        found["meta"]["identity"] = id(source)
    else:
        found = _describe_model(
            source if isinstance(source, Borrowed) else partial(nullcontext, source), options
        )
    meta = found["meta"]
    meta["detector"] = meta["detector"] and detector_name(meta["detector"])
    meta["options"] = as_plain(options)
    if options.detector_origin is not None:
        meta["conventions"]["detector_origin"] = list(options.detector_origin)
    found["band"] = found["band"] and band_name(found["band"])
    if found["band"] in NOT_IMAGES:
        raise InputError(f"{found['name']}: is a {found['band']} exposure, not an image of the sky")
    return found


def _array_names(options: ReadOptions) -> tuple[str, ...]:
    return ARRAYS + ("dumo",) * options.add_dumo


def _describe_file(path: File, options: ReadOptions) -> dict[str, Any]:
    kind, state = file_kind(path), file_state(path)
    if kind == "asdf":
        with open_roman_tree(path, "WfiImage") as tree:
            arrays = FileArrays(path, _array_names(options))
            found = _describe_roman(tree["roman"], tree, arrays, path, str(path), options)
        found |= {"name": path.name, "part": None}
    elif kind == "fits":
        found = describe_fits(path, options)
    elif kind == "json":
        raise InputError(f"{path}: is an association, not one exposure; use read_exposures")
    else:
        raise InputError(f"{path}: is not an ASDF or FITS file")
    place = (path.stat().st_dev, path.stat().st_ino) if isinstance(path, Path) else (str(path),)
    found["meta"] |= {"path": path, "identity": (*place, found.pop("part"))}
    return found | {"data": _Unchanged(found["data"], path, state)}


def _describe_model(opener: Opener, options: ReadOptions) -> dict[str, Any]:
    with opener() as model:
        if not type(model).__module__.startswith("roman_datamodels"):
            hint = (
                "wrap an array as Exposure(data, wcs, psf)"
                if hasattr(model, "shape")
                else "give a list"
            )
            raise InputError(
                f"an exposure must be a file, an ImageModel or an NDData, not a "
                f"{type(model).__name__}{'' if isinstance(model, Mapping) else f'; {hint}'}"
            )
        name = str(lookup(model["meta"], "filename") or "ImageModel")
        require_kind(model, "WfiImage", name)
        held = getattr(getattr(model, "_asdf", None), "tree", {})
        names, path = _array_names(options), _first_file(opener, held)
        with open_roman_tree(path, "WfiImage") if path else nullcontext(held) as tree:
            found = _describe_roman(model, tree, ModelArrays(opener, names), path, name, options)
        identity = opener if isinstance(opener, Borrowed) else id(model)
        checksum = array_checksum(*(model[key] for key in names if key in model))
        found["meta"] |= {"sha256": checksum, "identity": identity}
    return found | {"name": name}


def _first_file(opener: Opener, tree: Any) -> File | None:
    """Return the file that a model came from, if that may hold more than the model does.

    A library on disk saves each changed model again, without the keys beside ``roman``. And the
    lensing survey may keep a mask beside the file.
    """
    if isinstance(opener, Borrowed) and (opener.is_on_disk or "processinfo" in tree):
        return opener.file
    return None


def _describe_roman(
    model: Any, tree: Any, arrays: Opener, path: File | None, name: str, options: ReadOptions
) -> dict[str, Any]:
    """Describe a Level-2 model, whose `tree` is that of the file at `path` if there is one."""
    found = without_padding(describe_level2(model, tree, arrays, name, options), model)
    if "processing" in found["meta"]["conventions"]:
        return with_survey_mask(found, tree, path, name)
    return found
