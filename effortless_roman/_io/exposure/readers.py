"""Making exposures from whatever the user has, each matched with its PSF."""

from __future__ import annotations

import io
import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from astropy.io import fits
from astropy.nddata import NDData

from ..._model import (
    FOREIGN,
    Box,
    Exposure,
    InputError,
    Pixels,
    Reading,
    SkyMap,
    WrappedPixels,
    band_name,
    detector_name,
    mark_as_read,
    reading_of,
    sky_of,
)
from ..._model.options import PSFOptions, ReadOptions, as_plain, spells_out
from ..association import Association, read_association, science_members, sky_levels_in
from ..disk import (
    File,
    FileSource,
    array_checksum,
    existing_file,
    expanded,
    file_checksum,
    file_kind,
    file_state,
    is_file_source,
    locate,
    require_unchanged,
)
from ..psf import (
    PSFSource,
    Request,
    match_psf,
    read_psf,
    warn_of_capacitance,
    warn_of_shared_fits,
    with_jitter,
)
from ..roman_file import lookup, open_roman_tree, require_kind
from .fits_images import chip_numbers, describe_fits
from .lensing_survey import with_survey_mask
from .level2 import NOT_IMAGES, describe_level2
from .level2_pixels import ARRAYS, FileArrays, ModelArrays, Opener
from .nddata import describe_nddata
from .subarrays import ShiftedPSF, placed, without_padding

if TYPE_CHECKING:
    from roman_datamodels.datamodels import ImageModel

    #: One exposure, or in a list also an association or a romancal ModelLibrary
    ExposureSource: TypeAlias = FileSource | ImageModel | fits.HDUList | NDData | Exposure

log = logging.getLogger(__name__)


@spells_out(ReadOptions)
def read_exposure(source: ExposureSource, psf: PSFSource | None = None, **options: Any) -> Exposure:
    """Read one exposure. Its pixels stay on disk until an output needs some of them.

    Level-2 data are put in MJy/sr, with ``meta.background.level`` subtracted if that is still
    to do. :doc:`/inputs` gives the rules for each format.

    Parameters
    ----------
    source : path, URL, open file, ImageModel, HDUList or NDData
        A Roman Level-2 ASDF file or a FITS file, or the same in memory. It is not changed.
    psf : PSFProvider, or anything that `read_psf` takes
        A set of PSFs is matched to the exposure by detector and filter.

    Returns
    -------
    Exposure
        It holds the WCS and the PSF, and knows where its pixels are.

    Raises
    ------
    InputError
        If the file is not a usable exposure, or the PSF is for another detector or filter.

    Examples
    --------
    >>> from effortless_roman import read_exposure
    >>> read_exposure(demo_files[0], "galsim", good_bits="~DO_NOT_USE+SATURATED")
    <Exposure 'demo_1_cal.asdf' (256, 256) F158>
    """
    chosen = _read_options(options)
    return _exposure(_as_file(source), read_psf(psf), chosen)


@spells_out(ReadOptions)
def read_exposures(
    sources: ExposureSource | Sequence[ExposureSource],
    psf: PSFSource | None = None,
    **options: Any,
) -> list[Exposure]:
    """Read many exposures, as `read_exposure` reads one.

    Parameters
    ----------
    sources : path, URL, open file, ImageModel, HDUList, NDData, ModelLibrary, or a list of them
        A path may also be an association, or a FITS file with several chips.
    psf : PSFProvider, or anything that `read_psf` takes
        A set of PSFs is matched to each exposure by detector and filter.

    Returns
    -------
    list of Exposure
        In the order given.

    Raises
    ------
    InputError
        If a file is not a usable exposure or is given twice, or no PSF fits it.

    Examples
    --------
    >>> from effortless_roman import read_exposures
    >>> len(read_exposures(demo_files, "galsim"))
    6
    """
    return read_parts(expand(sources, _read_options(options))[0], read_psf(psf))


def _read_options(options: Mapping[str, Any]) -> ReadOptions:
    if misplaced := sorted(options.keys() & as_plain(PSFOptions()).keys()):
        raise InputError(
            f"{misplaced[0]} is an option of read_psf; give read_psf(psf, {misplaced[0]}=...) "
            "as the PSF"
        )
    return ReadOptions().replace(**options)


def _as_file(source: Any) -> Any:
    """Return an HDUList, with any edits, as a file in memory, and any other source as it is."""
    if not isinstance(source, fits.HDUList):
        return source
    source.writeto(stream := io.BytesIO(), output_verify="ignore")
    stream.seek(0)
    return stream


def read_parts(parts: list[tuple[Any, ReadOptions]], psf: Any) -> list[Exposure]:
    """Read what `parts_of` found."""
    exposures = [_exposure(member, psf, options) for member, options in parts]
    _refuse_copies(exposures)
    warn_of_shared_fits(exposures)
    return exposures


def recorded_options(entry: Mapping[str, Any], format_version: int) -> dict[str, Any]:
    """Return the options that read an input of a product's provenance as it was read then."""
    then: dict[str, Any] = {"add_jitter": False, "use_ancillary": False}
    if format_version > 1:
        options = then | dict(entry["options"])
        # Later versions know the sky's level in more kinds of file.
        kept_sky = format_version == 2 and lookup(entry, "conventions.background") == 0
        return options | {"subtract_sky": False} if kept_sky else options
    then |= {"detector_origin": (0, 0), "wcs_source": "header"}
    if entry["conventions"].get("format") == "Roman Level 2":
        return dict(entry["options"]) | then | {"flux_per_pixel": False}
    return dict(entry["options"]) | then | {"subtract_sky": False}


def _refuse_copies(exposures: list[Exposure]) -> None:
    """Refuse one file under two names. Only files that lie at the same place are checksummed."""
    places: dict[Any, list[File]] = {}
    for exposure in exposures:
        if (reading := reading_of(exposure)) and (path := exposure.meta.get("path")):
            others = places.setdefault((*sky_of(exposure).center, reading.identity[-1]), [])
            if twin := next((p for p in others if file_checksum(p) == file_checksum(path)), None):
                raise InputError(
                    f"{path}: is the same as {twin}; using it twice would understate the errors"
                )
            others.append(path)


def parts_of(member: Any, options: ReadOptions) -> list[tuple[Any, ReadOptions]]:
    """Return a member with the options of each exposure in it; a FITS file may hold several."""
    if not is_file_source(member):
        return [(member, options)]
    member = existing_file(member)
    if options.extension is None and file_kind(member) == "fits":
        numbers = chip_numbers(member)
        if len(numbers) > 1:
            return [(member, options.replace(extension=number)) for number in numbers]
    return [(member, options)]


@dataclass(frozen=True)
class _Borrowed:
    """A member of a ModelLibrary, which may keep it on disk between uses."""

    library: Any
    index: int

    @property
    def is_on_disk(self) -> bool:
        return getattr(self.library, "_on_disk", False)

    @property
    def file(self) -> File | None:
        """The association's member, unless the library was made of models."""
        folder = getattr(self.library, "_asn_dir", None)
        name = self.library.asn["products"][0]["members"][self.index]["expname"]
        return path if folder and (path := Path(folder, name)).is_file() else None

    @contextmanager
    def __call__(self) -> Iterator[Any]:
        with FOREIGN, self.library:  # which is open or closed for all threads at once
            model = self.library.borrow(self.index)
            try:
                yield model
            finally:
                self.library.shelve(model, self.index, modify=False)
                if self.is_on_disk:  # it opens the file anew each time
                    model.close()


def expand(sources: Any, options: ReadOptions) -> tuple[list[tuple[Any, ReadOptions]], Association]:
    """Return the `parts_of` all files and models in some inputs, and their association if any."""
    sources = _as_file(sources)
    if isinstance(sources, str) and (files := expanded(sources)) != [sources]:
        sources = files
    if isinstance(sources, list | tuple):
        each = [expand(source, options) for source in sources]
        if not each:
            raise InputError("there are no inputs")
        return [part for own, _ in each for part in own], Association() if each[1:] else each[0][1]
    members: list[tuple[Any, float | None]] = [(sources, None)]
    association = Association()
    if hasattr(sources, "borrow"):
        table, folder = sources.asn, getattr(sources, "_asn_dir", None) or "."
        rows = science_members(table, table.get("table_name") or "the library")
        levels = sky_levels_in(table, locate(f"{folder}/asn.json"), list(rows.values()))
        members = [(_Borrowed(sources, n), level) for n, level in zip(rows, levels, strict=True)]
        association = Association.of(table, table.get("table_name"))
    elif is_file_source(sources):
        members = [(path := existing_file(sources), None)]
        if file_kind(path) == "json":
            association, members = read_association(path)
    return [p for m, level in members for p in parts_of(m, with_level(options, level))], association


def with_level(options: ReadOptions, level: float | None) -> ReadOptions:
    """Return the options for a member to which an association may give a sky level."""
    return (
        options
        if level is None or options.sky_level is not None
        else options.replace(sky_level=level)
    )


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
            source if isinstance(source, _Borrowed) else partial(nullcontext, source), options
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


def _exposure(source: Any, psf: Any, options: ReadOptions) -> Exposure:
    if isinstance(source, Exposure):
        return source
    found = describe(source, options)
    log.info("%s: read as %s", found["name"], found["meta"]["conventions"])
    meta = found["meta"]
    scale = partial(_pixel_scale, found)
    psf = match_psf(psf, Request(found["name"], meta["detector"], found["band"], meta, scale))
    warn_of_capacitance(psf, meta, found["name"])
    origin = meta["conventions"]["detector_origin"]
    psf = psf.on_detector if isinstance(psf, ShiftedPSF) else psf
    psf = with_jitter(psf, meta, found["name"], options.add_jitter)
    exposure = Exposure(psf=placed(psf, origin, options.detector_origin is not None), **found)
    reading = Reading(
        path=None if getattr(meta.get("path"), "is_stream", False) else meta.get("path"),
        checksum=found["data"].checksum if "path" in meta else partial(str, meta["sha256"]),
        identity=meta["identity"],
        options=dict(meta["options"]),
        conventions=dict(meta["conventions"]),
        ancillary=meta.get("ancillary", ()),
    )
    mark_as_read(exposure, reading)
    return exposure


def _pixel_scale(found: dict[str, Any]) -> float:
    return SkyMap(found["wcs"], found["data"].shape, found["name"]).pixel_scale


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
        names, path = _array_names(options), _first_file(opener, model)
        held = getattr(getattr(model, "_asdf", None), "tree", {})
        with open_roman_tree(path, "WfiImage") if path else nullcontext(held) as tree:
            found = _describe_roman(model, tree, ModelArrays(opener, names), path, name, options)
        identity = opener if isinstance(opener, _Borrowed) else id(model)
        checksum = array_checksum(*(model[key] for key in names if key in model))
        found["meta"] |= {"sha256": checksum, "identity": identity}
    return found | {"name": name}


def _first_file(opener: Opener, model: Any) -> File | None:
    """Return the file that a model came from, if that may hold more than the model does.

    A library on disk saves each changed model again, without the keys beside ``roman``. And the
    lensing survey may keep a mask beside the file.
    """
    tree = getattr(getattr(model, "_asdf", None), "tree", {})
    if isinstance(opener, _Borrowed) and (opener.is_on_disk or "processinfo" in tree):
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
