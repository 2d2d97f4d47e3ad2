"""Reading a PSF from whatever the user has, and matching it to an exposure."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .._values.bands import LETTER_NAMES, band_name, detector_name
from .._values.errors import InputError
from .._values.options import PSFOptions
from .._values.psf import PSFProvider, PSFStamp
from . import psf_formats
from .disk import existing_file, file_kind
from .other_images import open_fits
from .psf_providers import build_provider, galsim_provider
from .roman_file import lookup, open_asdf, require_kind

_SUFFIXES = (".fits", ".fit", ".fits.gz", ".asdf")


def read_psf(
    source: Any, *, detector: str | int | None = None, band: str | None = None, **options: Any
) -> PSFProvider:
    """Read a PSF, or a set of PSFs that `read_exposure` matches to each exposure.

    :doc:`/psfs` lists the formats and what is assumed of each.

    Parameters
    ----------
    source : path, "galsim", mapping, array, GriddedPSFModel or EpsfRefModel
        A file from STPSF's ``calc_psf`` or ``psf_grid``, a CRDS ``epsf`` reference, an
        OpenUniverse2024 cube, a folder of such files, or GalSim's Roman model. A mapping's keys
        are detectors, filters or (detector, filter) pairs, and its values any other source.
    detector, band : optional
        Take the PSF for this detector and filter now, as an `Exposure` of arrays needs.
    **options
        What to add, as ``add_diffusion`` and ``add_ipc``, and overrides of each convention,
        such as ``oversample`` and ``pixel_response``; see :doc:`/settings`.

    Raises
    ------
    InputError
        If the PSF is not oversampled, its conventions cannot be told, or it is for another
        detector or filter.

    Examples
    --------
    >>> from effortless_roman import read_psf
    >>> psf = read_psf("galsim", detector="WFI01", band="F158", add_ipc=True)
    >>> psf.at(100, 200).oversample
    4.0
    """
    psf = open_psf(source, PSFOptions().replace(**options))
    if detector is None and band is None:
        return psf
    return match_psf(
        psf,
        "the request",
        None if detector is None else detector_name(detector),
        band and band_name(band),
    )


class _Entry(NamedTuple):
    detector: str | None
    band: str | None
    label: str
    load: Callable[[], Any]


class PSFSet:
    """PSFs for many detectors or filters, each read when it is first matched."""

    def __init__(self, name: str, choose: Callable[[str | None, str | None], Any]) -> None:
        self.name, self._choose = name, choose
        self._chosen: dict[tuple[str | None, str | None], Any] = {}

    def select(self, detector: str | None, band: str | None) -> Any:
        """Return the PSF, or a smaller set, for a detector and filter."""
        if (detector, band) not in self._chosen:
            self._chosen[detector, band] = self._choose(detector, band)
        return self._chosen[detector, band]

    def at(self, x: float, y: float) -> PSFStamp:
        """Refuse, since it is not known which PSF is meant."""
        raise InputError(
            f"{self.name} holds many PSFs; choose one with read_psf(..., detector=..., band=...)"
        )


def open_psf(source: Any, options: PSFOptions) -> Any:
    """Return a provider or a PSFSet."""
    if isinstance(source, PSFProvider) and not hasattr(source, "columns"):
        if options != PSFOptions():
            raise InputError(
                "PSF options apply while a PSF is read; this one is a provider already"
            )
        return source
    if source is None:
        raise InputError("a PSF is needed: give a file, a folder, or 'galsim' for GalSim's model")
    if isinstance(source, str) and source.lower() == "galsim":
        return PSFSet("GalSim's model", partial(galsim_provider, options=options))
    if isinstance(source, str | os.PathLike):
        folder = Path(source).expanduser()
        return (
            _open_folder(folder, options)
            if folder.is_dir()
            else _open_file(existing_file(source), options)
        )
    if type(source).__module__.startswith("roman_datamodels"):
        require_kind(source, "EpsfRef", "the PSF")
        return build_provider(psf_formats.from_epsf(source), options)
    if isinstance(source, Mapping):
        entries = [
            _Entry(*_parse_key(key), repr(key), partial(open_psf, source[key], options))
            for key in source
        ]
        return _listed("the mapping of PSFs", entries)
    if hasattr(source, "grid_xypos"):
        return build_provider(psf_formats.from_gridded_model(source), options)
    if not hasattr(source, "__array__") and not isinstance(source, list):
        raise InputError(f"a {type(source).__name__} cannot be read as a PSF")
    return build_provider(psf_formats.from_array(source), options)


def match_psf(psf: Any, name: str, detector: str | None, band: str | None) -> PSFProvider:
    """Return the PSF for an exposure's detector and filter, and refuse one made for others."""
    try:
        while isinstance(psf, PSFSet):
            psf = psf.select(detector, band)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    record = getattr(psf, "provenance", {})
    for key, what, wanted in (("band", "filter", band), ("detector", "detector", detector)):
        if wanted and record.get(key) and record[key] != wanted:
            raise InputError(
                f"{record.get('source') or 'the PSF'}: is for {what} {record[key]}, but {name} is "
                f"for {wanted}; give a PSF for {wanted}, a folder that has one, or 'galsim'"
            )
    return psf


def _open_file(path: Path, options: PSFOptions) -> Any:
    kind = file_kind(path)
    if kind == "asdf":
        return build_provider(psf_formats.from_epsf_file(path), options, path)
    if kind != "fits":
        raise InputError(f"{path}: is not a FITS or ASDF file, so it is not a PSF")
    entries = [
        _Entry(detector_name(n), None, f"SCA {n}", partial(_open_cube, path, n, options))
        for n in psf_formats.legendre_detectors(path)
    ]
    return (
        _listed(str(path), entries)
        if entries
        else build_provider(psf_formats.from_fits(path, options), options, path)
    )


def _open_cube(path: Path, detector: int, options: PSFOptions) -> PSFProvider:
    return build_provider(psf_formats.from_legendre(path, detector), options, path)


def _open_folder(folder: Path, options: PSFOptions) -> PSFSet:
    files = [
        path.absolute()
        for path in sorted(folder.iterdir())
        if path.name.lower().endswith(_SUFFIXES) and not path.name.startswith(".")
    ]
    entries = [
        _Entry(*labels, path.name, partial(_open_file, path, options))
        for path in files
        if (labels := _labels(path))
    ]
    if not entries:
        raise InputError(f"{folder}: holds no FITS or ASDF PSF files")
    return _listed(str(folder), entries)


def _labels(path: Path) -> tuple[str | None, str | None] | None:
    """Return a file's detector and filter, from its header or else its name; None if no PSF."""
    if file_kind(path) == "asdf":
        with open_asdf(path, "a PSF") as file:
            if lookup(file.tree, "roman.meta.reftype") != "EPSF":
                return None
            keys = ("detector", "optical_element")
            detector, band = (lookup(file.tree, f"roman.meta.instrument.{key}") for key in keys)
    else:
        with open_fits(path, "a PSF") as hdus:
            header = hdus[0].header
            if "SCI" in hdus:
                return None
            detector, band = header.get("DETECTOR", header.get("DET_NAME")), header.get("FILTER")
    words = re.split(r"[^A-Z0-9]+", path.name.upper())
    detector = detector or next(
        (word for word in words if re.fullmatch(r"(WFI|SCA)\d\d?", word)), None
    )
    band = band or next((word for word in words if band_name(word) in LETTER_NAMES), None)
    return detector and detector_name(detector), band and band_name(band)


def _parse_key(key: Any) -> tuple[str | None, str | None]:
    words = [
        str(word) for word in (key if isinstance(key, tuple) else re.split("[ ,_/]+", str(key)))
    ]
    bands = [
        word
        for word in words
        if band_name(word) in LETTER_NAMES or re.fullmatch(r"(?i)F\d{3,4}[A-Z]+\d?", word)
    ]
    detectors = [word for word in words if word not in bands]
    if len(bands) > 1 or len(detectors) > 1:
        raise InputError(
            f"the PSF mapping's key {key!r} is not a detector, a filter or one of each"
        )
    return detector_name(detectors[0]) if detectors else None, band_name(
        bands[0]
    ) if bands else None


def _listed(name: str, entries: list[_Entry]) -> PSFSet:
    return PSFSet(name, partial(_choose, name, entries))


def _choose(name: str, entries: list[_Entry], detector: str | None, band: str | None) -> Any:
    """Load the entry that fits, preferring one that names more."""
    wanted = f"detector {detector or 'unknown'} in filter {band or 'unknown'}"
    fitting = [e for e in entries if e.detector in (None, detector) and e.band in (None, band)]
    if not fitting:
        held = sorted({" ".join(filter(None, (e.detector, e.band))) for e in entries})
        listing = ", ".join(held[:6]) + (", ..." if len(held) > 6 else "")
        raise InputError(f"{name} has no PSF for {wanted}, only for {listing}; add one")
    most = max(bool(e.detector) + bool(e.band) for e in fitting)
    best = [e for e in fitting if bool(e.detector) + bool(e.band) == most]
    if len(best) > 1:
        raise InputError(
            f"{name} has both {best[0].label} and {best[1].label} for {wanted}; keep one"
        )
    return best[0].load()
