"""Making exposures from whatever the user has, each matched with its PSF."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from astropy.nddata import NDData

from .._values.bands import band_name, detector_name
from .._values.choices import as_plain
from .._values.errors import InputError
from .._values.exposure import Box, Exposure, Pixels, PixelSource
from .._values.options import ReadOptions
from .association import Association, read_association
from .disk import existing_file, file_checksum, file_kind, file_state
from .level2 import Opener, describe_level2, model_checksum
from .other_images import describe_fits, describe_nddata, science_versions
from .psfs import match_psf, read_psf
from .roman_file import lookup, open_roman, require_kind

log = logging.getLogger(__name__)


def read_exposure(source: Any, psf: Any, **options: Any) -> Exposure:
    """Read one exposure. Its pixels stay on disk until an output needs some of them.

    Level-2 data are put in MJy/sr, with ``meta.background.level`` subtracted if that is still
    to do. :doc:`/inputs` gives the rules for each format.

    Parameters
    ----------
    source : path, ImageModel or NDData
        A Roman Level-2 ASDF file or a FITS file, or the same in memory. It is not changed.
    psf : PSFProvider, or anything that `read_psf` takes
        A set of PSFs is matched to the exposure by detector and filter.
    **options
        ``good_bits``, ``include_var_flat``, and for other telescopes ``flux_per_pixel``,
        ``zeropoint`` and ``extension``; see :doc:`/settings`.

    Raises
    ------
    InputError
        If the file is not a usable exposure, or the PSF is for another detector or filter.

    Examples
    --------
    >>> from effortless_roman import read_exposure
    >>> read_exposure(demo_files[0], "galsim", good_bits="~DO_NOT_USE+SATURATED")
    <Exposure 'demo_1_cal.asdf' (128, 128) F158>
    """
    return _exposure(source, read_psf(psf), ReadOptions().replace(**options))


def read_exposures(sources: Any, psf: Any, **options: Any) -> list[Exposure]:
    """Read many exposures, as `read_exposure` reads one.

    `sources` may also be an association file, a romancal ``ModelLibrary``, a FITS file with
    several SCI extensions, or a list of any of these.

    Examples
    --------
    >>> from effortless_roman import read_exposures
    >>> len(read_exposures(demo_files, "galsim"))
    4
    """
    chosen = ReadOptions().replace(**options)
    parts = [part for member in expand(sources)[0] for part in parts_of(member, chosen)]
    return read_parts(parts, read_psf(psf))


def read_parts(parts: list[tuple[Any, ReadOptions]], psf: Any) -> list[Exposure]:
    """Read what `parts_of` found."""
    exposures = [_exposure(member, psf, options) for member, options in parts]
    _refuse_copies(exposures)
    return exposures


def _refuse_copies(exposures: list[Exposure]) -> None:
    """Refuse one file under two names. Only files that lie at the same place are checksummed."""
    places: dict[Any, list[Path]] = {}
    for exposure in exposures:
        if path := exposure.meta.get("path"):
            others = places.setdefault((*exposure._sky.center, exposure.meta["identity"][-1]), [])
            if twin := next((p for p in others if file_checksum(p) == file_checksum(path)), None):
                raise InputError(
                    f"{path}: is the same as {twin}; using it twice would understate the errors"
                )
            others.append(path)


def parts_of(member: Any, options: ReadOptions) -> list[tuple[Any, ReadOptions]]:
    """Return a member with the options of each exposure in it; a FITS file may hold several."""
    if isinstance(member, Path) and options.extension is None and file_kind(member) == "fits":
        versions = science_versions(member)
        if len(versions) > 1:
            return [(member, options.replace(extension=version)) for version in versions]
    return [(member, options)]


@dataclass(frozen=True)
class _Borrowed:
    """A member of a ModelLibrary, which may keep it on disk between uses."""

    library: Any
    index: int

    @contextmanager
    def __call__(self) -> Iterator[Any]:
        with self.library:
            model = self.library.borrow(self.index)
            try:
                yield model
            finally:
                self.library.shelve(model, self.index, modify=False)
                if getattr(self.library, "_on_disk", False):  # it opens the file anew each time
                    model.close()


def expand(sources: Any) -> tuple[list[Any], Association]:
    """Return the single files and models in some inputs, and their association if they are one."""
    if isinstance(sources, list | tuple):
        parts = [expand(source) for source in sources]
        if not parts:
            raise InputError("there are no inputs")
        members = [member for part in parts for member in part[0]]
        return members, parts[0][1] if len(parts) == 1 else Association()
    if hasattr(sources, "borrow"):
        table = sources.asn
        kinds = [member.get("exptype", "science") for member in table["products"][0]["members"]]
        members = [
            _Borrowed(sources, i) for i, kind in enumerate(kinds) if kind.lower() == "science"
        ]
        return members, Association.of(table, table.get("table_name"))
    if isinstance(sources, str | os.PathLike):
        path = existing_file(sources)
        if file_kind(path) == "json":
            association, files = read_association(path)
            return files, association
        return [path], Association()
    return [sources], Association()


@dataclass(frozen=True)
class _Unchanged:
    """A file's pixels, which are refused if it is no longer the file that was opened."""

    source: PixelSource
    path: Path
    state: tuple[int, int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.source.shape

    @property
    def variance_names(self) -> tuple[str, ...]:
        return self.source.variance_names

    def read(self, box: Box) -> Pixels:
        if file_state(existing_file(self.path)) != self.state:
            raise InputError(f"{self.path}: has changed since it was opened; read it again")
        return self.source.read(box)


def describe(source: Any, options: ReadOptions) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF."""
    if isinstance(source, str | os.PathLike):
        found = _describe_file(existing_file(source), options)
    elif isinstance(source, NDData):
        found = describe_nddata(source, "NDData", options) | {"name": "NDData"}
        found["meta"]["identity"] = id(source)
    else:
        found = _describe_model(
            source if isinstance(source, _Borrowed) else partial(nullcontext, source), options
        )
    meta = found["meta"]
    meta["detector"] = meta["detector"] and detector_name(meta["detector"])
    meta["options"] = as_plain(options)
    found["band"] = found["band"] and band_name(found["band"])
    if found["band"] in ("GRISM", "PRISM", "DARK"):
        raise InputError(f"{found['name']}: is a {found['band']} exposure, not an image of the sky")
    return found


def _exposure(source: Any, psf: Any, options: ReadOptions) -> Exposure:
    if isinstance(source, Exposure):
        return source
    found = describe(source, options)
    log.info("%s: read as %s", found["name"], found["meta"]["conventions"])
    return Exposure(
        psf=match_psf(psf, found["name"], found["meta"]["detector"], found["band"]), **found
    )


def _describe_file(path: Path, options: ReadOptions) -> dict[str, Any]:
    kind, state = file_kind(path), file_state(path)
    if kind == "asdf":
        opener = partial(open_roman, path, "WfiImage")
        with opener() as model:
            found = describe_level2(model, opener, str(path), options)
    elif kind == "fits":
        found = describe_fits(path, options)
    elif kind == "json":
        raise InputError(f"{path}: is an association, not one exposure; use read_exposures")
    else:
        raise InputError(f"{path}: is not an ASDF or FITS file")
    status = path.stat()
    found["meta"] |= {"path": path, "identity": (status.st_dev, status.st_ino, options.extension)}
    name = path.name if options.extension is None else f"{path.name}[SCI,{options.extension}]"
    return found | {"name": name, "data": _Unchanged(found["data"], path, state)}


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
        found = describe_level2(model, opener, name, options)
        identity = opener if isinstance(opener, _Borrowed) else id(model)
        found["meta"] |= {"sha256": model_checksum(model), "identity": identity}
    return found | {"name": name}
