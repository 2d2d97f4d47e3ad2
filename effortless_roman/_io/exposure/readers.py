"""Making exposures from whatever the user has, each matched with its PSF."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

from astropy.io import fits
from astropy.nddata import NDData

from ..._model import (
    Exposure,
    InputError,
    Reading,
    SkyMap,
    mark_as_read,
    reading_of,
    sky_of,
)
from ..._model.options import PSFOptions, ReadOptions, as_plain, spells_out
from ..disk import (
    File,
    FileSource,
    file_checksum,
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
from ..roman_file import lookup
from .describing import describe
from .members import as_file, expand
from .subarrays import ShiftedPSF, placed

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
    return _exposure(as_file(source), read_psf(psf), chosen)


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


def read_parts(parts: list[tuple[Any, ReadOptions]], psf: Any) -> list[Exposure]:
    """Read what `parts_of` found."""
    return checked_together([_exposure(member, psf, options) for member, options in parts])


def checked_together(exposures: list[Exposure]) -> list[Exposure]:
    """Return some exposures that were read, after the checks that no single one can fail."""
    refuse_copies(exposures)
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


def refuse_copies(exposures: list[Exposure]) -> None:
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
