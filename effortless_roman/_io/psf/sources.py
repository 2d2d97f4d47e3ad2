"""Reading a PSF from whatever the user has, or again from a product's provenance."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike

from ..._model import (
    LETTER_NAMES,
    WFI_PIXEL_SCALE,
    InputError,
    PSFProvider,
    TargetPSF,
    band_name,
    detector_name,
    naming,
    warn,
)
from ..._model.options import PSFOptions, spells_out
from ..disk import (
    File,
    FileSource,
    existing_file,
    file_checksum,
    file_kind,
    is_file_source,
    locate,
    reading,
)
from ..fits_file import open_fits
from ..roman_file import lookup, open_asdf, require_kind
from ..survey_names import observation_of_psf
from . import openuniverse, stpsf
from .automatic import automatic_set, galsim_set
from .epsf import from_epsf, from_epsf_file
from .fitted import fitted_for, fitted_name, read_fitted, serves_detector
from .piff_psf import chip_for, from_piff, read_piff
from .providers import build_provider
from .raw import from_array
from .sets import LabelledPSF, Labels, ObservationPSFs, PSFSet, Request, listed, match_psf
from .stdpsf import from_stdpsf, has_two_chips

#: What `read_psf` takes. The models of photutils and roman_datamodels count as array-like.
PSFSource: TypeAlias = FileSource | PSFProvider | Mapping[Any, Any] | ArrayLike
_SUFFIXES = (".fits", ".fit", ".fits.gz", ".asdf", ".piff")


@spells_out(PSFOptions)
def read_psf(
    source: PSFSource | None,
    *,
    detector: str | int | None = None,
    band: str | None = None,
    **options: Any,
) -> PSFProvider:
    """Read a PSF, or a set of PSFs that `read_exposure` matches to each exposure.

    :doc:`/psfs` lists the formats and what is assumed of each.

    Parameters
    ----------
    source : path, URL, "galsim", None, mapping, array, GriddedPSFModel, EpsfRefModel or piff.PSF
        A PSF file, a folder of them, or GalSim's Roman model. None takes the CRDS ``epsf`` that
        each exposure names if it is in the local cache, and otherwise GalSim's model. A mapping's
        keys are detectors, filters, (detector, filter) pairs or the file names of exposures, and
        its values are any other source.
    detector : str or int, optional
        Take the PSF for this detector now, as an `Exposure` of arrays needs.
    band : str, optional
        Take the PSF for this filter now.

    Returns
    -------
    PSFProvider
        The PSF, or a set of them if the source has many and none was chosen.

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
    detector = None if detector is None else detector_name(detector)
    return match_psf(psf, Request("the request", detector, band and band_name(band)))


def open_psf(source: Any, options: PSFOptions) -> Any:
    """Return a provider or a PSFSet."""
    if isinstance(source, PSFProvider) and not hasattr(source, "columns"):
        if options != PSFOptions():
            raise InputError(
                "PSF options apply while a PSF is read; this one is a provider already"
            )
        return source
    if source is None:
        return automatic_set(options)
    if isinstance(source, str) and source.lower() == "galsim":
        return galsim_set(options)
    if isinstance(source, ObservationPSFs):
        return PSFSet(str(source.folder), source.file_of, partial(_open_named, options=options))
    if is_file_source(source):
        place = locate(source)
        if place.is_dir():
            return _open_folder(place, options)
        return _open_file(existing_file(source if isinstance(place, Path) else place), options)
    return _open_object(source, options)


def _open_object(source: Any, options: PSFOptions) -> Any:
    package = type(source).__module__.partition(".")[0]
    if package == "roman_datamodels":
        require_kind(source, "EpsfRef", "the PSF")
        return build_provider(from_epsf(source, options), options)
    if package == "piff":
        return _open_piff(source, None, options)
    if isinstance(source, Mapping):
        entries = [
            LabelledPSF(_parse_key(key), repr(key), partial(open_psf, source[key], options))
            for key in source
        ]
        return listed("the mapping of PSFs", entries)
    if hasattr(source, "grid_xypos"):
        return build_provider(stpsf.from_gridded_model(source, options), options)
    if not hasattr(source, "__array__") and not isinstance(source, list):
        raise InputError(f"a {type(source).__name__} cannot be read as a PSF")
    return build_provider(from_array(source), options)


def _open_file(path: File, options: PSFOptions) -> Any:
    kind = file_kind(path)
    if kind == "asdf":
        return build_provider(from_epsf_file(path, options), options, path)
    if kind != "fits":
        raise InputError(f"{path}: is not a FITS or ASDF file, so it is not a PSF")
    if fitted_for(path):
        return read_fitted(path)
    with open_fits(path, "a PSF") as hdus:
        header, is_piff = hdus[0].header, _is_piff(hdus)
    if is_piff:
        return _open_piff(read_piff(path), path, options)
    if "NXPSFS" in header:
        choose = _chip_in_header if has_two_chips(header) else None
        return _by_chip(str(path), options, partial(_stdpsf_chip, path), choose)
    if detectors := openuniverse.legendre_detectors(path):
        entries = [
            LabelledPSF(Labels(detector_name(n)), f"SCA {n}", partial(_open_cube, path, n, options))
            for n in detectors
        ]
        return listed(str(path), entries)
    raw = stpsf.from_fits(path, options)
    load = partial(build_provider, raw, path=path)
    if raw.oversample is None and raw.sample_scale:
        return PSFSet(str(path), partial(_with_sampling, options, raw.sample_scale), load)
    return load(options)


def _open_named(path: File, options: PSFOptions) -> Any:
    return _open_file(existing_file(path), options)


def _with_sampling(options: PSFOptions, sample_scale: float, request: Request) -> PSFOptions:
    """Return the options for a PSF that gives the size of its samples only in arcseconds."""
    scale = WFI_PIXEL_SCALE if request.sca else request.pixel_scale and request.pixel_scale()
    return options.replace(
        oversample=scale and stpsf.whole_if_close(round(scale / sample_scale, 4))
    )


def _is_piff(hdus: Any) -> bool:
    return "psf" in hdus and "psf_wcs" in hdus


def _by_chip(name: str, options: PSFOptions, load: Any, choose: Any) -> Any:
    """Return the PSF of a source, or its set if an exposure's chip is for `choose` to tell."""
    if choose and options.psf_chip is None:
        return PSFSet(name, partial(_with_chip, options, choose), load)
    return load(options)


def _with_chip(options: PSFOptions, choose: Any, request: Request) -> PSFOptions:
    return options.replace(psf_chip=choose(request))


def _chip_in_header(request: Request) -> int | None:
    return request.meta.get("chip")


def _open_piff(psf: Any, path: File | None, options: PSFOptions) -> Any:
    name = str(path or "the Piff model")
    choose = partial(chip_for, psf, name) if len(psf.wcs) > 1 else None
    return _by_chip(name, options, partial(_piff_chip, psf, path, name), choose)


def _piff_chip(psf: Any, path: File | None, name: str, options: PSFOptions) -> PSFProvider:
    return build_provider(
        from_piff(psf, options.psf_chip, name, file_checksum(path) if path else None), options, path
    )


def _stdpsf_chip(path: File, options: PSFOptions) -> PSFProvider:
    return build_provider(from_stdpsf(path, options.psf_chip), options, path)


def _open_cube(path: File, detector: int, options: PSFOptions) -> PSFProvider:
    return build_provider(openuniverse.from_legendre(path, detector), options, path)


def _open_folder(folder: File, options: PSFOptions) -> PSFSet:
    """Return a folder's set. A survey's has a fitted PSF for each exposure, so none is opened."""
    with reading(folder, "a folder"):
        names = sorted(path.name for path in folder.iterdir())
    names = [n for n in names if n.lower().endswith(_SUFFIXES) and not n.startswith(".")]
    if not names:
        raise InputError(f"{folder}: holds no FITS, ASDF or Piff PSF files")
    choose = partial(_fitted_file, folder, frozenset(names))
    return PSFSet(str(folder), choose, partial(_open_in_folder, folder, names, options))


def _fitted_file(folder: File, names: frozenset[str], request: Request) -> str | None:
    """Return the name of the file that self-calibration saved for an exposure, if there is one."""
    name = fitted_name(request.name)
    return name if name in names and fitted_for(folder / name) == request.name else None


def _open_in_folder(folder: File, names: list[str], options: PSFOptions, fitted: str | None) -> Any:
    """Return a fitted PSF, or else the set of the folder's other PSFs."""
    if fitted:
        return read_fitted(existing_file(folder / fitted))
    entries = [
        LabelledPSF(labels, name, partial(_open_named, folder / name, options))
        for name in names
        for labels in _labels(folder / name)
    ]
    if not entries:
        raise InputError(f"{folder}: holds no FITS, ASDF or Piff PSF files")
    if all(entry.labels.exposure for entry in entries):
        # Wings belong to a detector, so those that a rich field has shown can serve any other.
        saved = (existing_file(folder / entry.name) for entry in reversed(entries))
        lent = {own: path for path in saved if fitted_for(path) and (own := serves_detector(path))}
        entries += [
            LabelledPSF(Labels(*own), path.name, partial(_borrow, path))
            for own, path in lent.items()
        ]
    return listed(str(folder), entries)


def _borrow(path: File) -> PSFProvider:
    warn(
        f"{path}: was fitted to {fitted_for(path)}, and is used for the exposures of its detector "
        "and filter that have no PSF of their own there; --self-calibrate fits their cores again"
    )
    return read_fitted(path)


def _labels(path: File) -> list[Labels]:
    """Return all that a file is for, from its header or else its name; nothing if it is no PSF."""
    if (observation := observation_of_psf(path.name)) is not None:
        return [Labels(observation=observation)]
    path, stem = existing_file(path), Path(path.name).stem
    if file_kind(path) == "asdf":
        with open_asdf(path, "a PSF") as file:
            if lookup(file.tree, "roman.meta.reftype") != "EPSF":
                return []
            keys = ("detector", "optical_element")
            detector, band = (lookup(file.tree, f"roman.meta.instrument.{key}") for key in keys)
    elif exposure := fitted_for(path):
        return [Labels(exposure=exposure)]
    else:
        with open_fits(path, "a PSF") as hdus:
            header = hdus[0].header
            if "SCI" in hdus:
                return []
            if _is_piff(hdus):  # it is fitted to one exposure, and does not say to which
                return [Labels(exposure=stem)]
            detector, band = header.get("DETECTOR", header.get("DET_NAME")), header.get("FILTER")
            band = band or stpsf.spitzer_channel(header)
    words = re.split(r"[^A-Z0-9]+", path.name.upper())
    detector = detector or next((w for w in words if re.fullmatch(r"(WFI|SCA)\d\d?", w)), None)
    band = band or next(filter(_is_band, words), None)
    labels = Labels(detector and detector_name(detector), band and band_name(band))
    # romancal names an epsf after the exposure that it was fitted to.
    return [labels, labels._replace(exposure=stem)] if stem.endswith("_epsf") else [labels]


def _is_band(word: str) -> bool:
    return band_name(word) in LETTER_NAMES or bool(re.fullmatch(r"(?i)F\d{3,4}[A-Z]+\d?", word))


def _parse_key(key: Any) -> Labels:
    if isinstance(key, str | os.PathLike) and re.search(r"\.(asdf|fits?)\b", str(key)):
        return Labels(exposure=Path(key).name)
    words = list(map(str, key)) if isinstance(key, tuple) else re.split("[ ,_/]+", str(key))
    bands = [band_name(word) for word in words if _is_band(word)]
    detectors = [detector_name(word) for word in words if not _is_band(word)]
    if len(bands) > 1 or len(detectors) > 1:
        raise InputError(
            f"the PSF mapping's key {key!r} is not a detector, a filter, one of each, or the name "
            "of an exposure's file"
        )
    return Labels(next(iter(detectors), None), next(iter(bands), None))


def read_recorded_psf(
    source: FileSource, entry: Mapping[str, Any], format_version: int
) -> PSFProvider:
    """Return the PSF of an entry in the provenance of a product of some format."""
    options = dict(entry.get("options", {}))
    if format_version == 1:
        options |= _options_of_format_1(entry)
    elif format_version == 2:
        options |= _options_of_format_2(entry)
    return read_psf(source, detector=entry.get("detector"), band=entry.get("band"), **options)


def _options_of_format_2(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out as options what was assumed of the kinds that are now read in another way."""
    if entry["format"].startswith(("OpenUniverse", "Piff", "CRDS epsf, empirical")):
        keys = "pixel_response", "has_ipc", "stamp_scale"
        return {key: entry["conventions"][key] for key in keys if key in entry["conventions"]}
    return {}


def _options_of_format_1(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out as options what was assumed when products were written in format 1."""
    if entry["source"] == "galsim":
        return {"galsim_frame": "galsim"}
    assumed = entry["conventions"]
    options = {key: assumed[key] for key in ("pixel_response", "has_diffusion", "has_ipc")}
    options["stamp_center"] = assumed["center"]
    if entry["format"].startswith("CRDS epsf"):
        options |= {"epsf_array": "psf", "node_border": 0}
    return options


def read_target(source: FileSource) -> TargetPSF:
    """Return the target PSF in a FITS image, whose PIXELSCL is its arcseconds per sample."""
    path = existing_file(source)
    with open_fits(path, "a target PSF") as hdus:
        image = next((hdu for hdu in hdus if hdu.is_image and len(hdu.shape) == 2), None)
        if image is None or "PIXELSCL" not in image.header:
            raise InputError(f"{path}: a target PSF is a 2-D image with PIXELSCL in arcseconds")
        with naming(path):
            return TargetPSF(image.data, image.header["PIXELSCL"])
