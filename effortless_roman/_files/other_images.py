"""Reading exposures from other telescopes: FITS files and astropy's NDData."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, VarianceUncertainty
from astropy.utils.exceptions import AstropyWarning
from astropy.wcs import WCS

from .._values.errors import EffortlessWarning, InputError
from .._values.exposure import Box, Pixels, as_float32, sample_box, typical_variance
from .._values.options import ReadOptions
from .._values.sky import SkyMap
from .disk import array_checksum, reading
from .level2 import BRIGHTNESS
from .quality import ROMAN_GOOD_BITS, bad_bits, flagged

_COUNTS = {"ELECTRONS": u.electron, "ELECTRON": u.electron, "E-": u.electron, "COUNTS": u.ct,
           "COUNT": u.ct, "DN": u.DN, "ADU": u.adu}  # fmt: skip


@contextmanager
def open_fits(path: Path, what: str) -> Iterator[fits.HDUList]:
    """Yield an open FITS file; failures in the block name it, and truncation is one of them."""
    with reading(path, what), warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # mended cards and dates
        warnings.filterwarnings("error", "(?s).*(truncated|Error validating header)")
        with path.open("rb") as stream, fits.open(stream, lazy_load_hdus=False) as hdus:
            yield hdus


@dataclass(frozen=True)
class FitsPixels:
    """The pixels of a FITS file's science, error and quality extensions, times a factor."""

    path: Path
    shape: tuple[int, int]
    science: int
    error: int | None
    quality: int | None
    factor: float
    bits: int

    @property
    def variance_names(self) -> tuple[str, ...]:
        """The one part of the variance, if there are errors."""
        return () if self.error is None else ("variance",)

    def read(self, box: Box) -> Pixels:
        """Return a rectangle."""
        with (
            open_fits(self.path, "a FITS image") as hdus,
            np.errstate(over="ignore", invalid="ignore"),
        ):
            data = as_float32(hdus[self.science].data[box]) * np.float32(self.factor)
            pixels = Pixels(data, np.zeros(data.shape, bool))
            if self.quality is not None:
                pixels.mask = flagged(hdus[self.quality].data[box], self.bits)
            if self.error is not None:
                variance, sample = (
                    np.square(as_float32(hdus[self.error].data[part]) * np.float32(self.factor))
                    for part in (box, sample_box(self.shape))
                )
                pixels.variances["variance"] = variance
                pixels.typical_variance = typical_variance(sample)
        return pixels


def science_versions(path: Path) -> list[int]:
    """Return the EXTVER of each SCI extension."""
    with open_fits(path, "a FITS image") as hdus:
        return [hdu.ver for hdu in hdus if hdu.name == "SCI"]


def describe_fits(path: Path, options: ReadOptions) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF, for a FITS file."""
    with open_fits(path, "a FITS image") as hdus:
        if "EFFFMT" in hdus[0].header:
            raise InputError(f"{path}: is a mosaic, but an exposure is needed")
        science = _science_hdu(hdus, path, options.extension)
        header = {**hdus[0].header, **science.header}
        wcs, shape = WCS(science.header, hdus), science.shape
        if not wcs.has_celestial:
            raise InputError(f"{path}: its image has no celestial WCS")
        companions = [_companion(hdus, name, science, path) for name in ("ERR", "DQ")]
        index = hdus.index(science)
    flagged_by_name = _telescope(header) in ("ROMAN", "JWST")
    good_bits = options.good_bits or (ROMAN_GOOD_BITS if flagged_by_name else "0")
    found = _describe(
        header, _parse_unit(header.get("BUNIT"), path), wcs, shape, str(path), options
    )
    conventions = found["meta"]["conventions"]
    conventions.update(format="FITS", good_bits=good_bits)
    pixels = FitsPixels(path, shape, index, *companions, conventions["factor"], bad_bits(good_bits))  # type: ignore[call-arg,arg-type]
    return found | {"data": pixels}


def describe_nddata(image: NDData, name: str, options: ReadOptions) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF, for an NDData or CCDData."""
    if image.wcs is None or np.ndim(image.data) != 2:
        raise InputError(f"{name}: an NDData must be a 2-D image with a WCS")
    wcs = getattr(image.wcs, "low_level_wcs", image.wcs)
    header = {str(key).upper(): value for key, value in image.meta.items()}
    found = _describe(header, image.unit, wcs, image.data.shape, name, options)
    factor = found["meta"]["conventions"]["factor"]
    found["meta"]["conventions"]["format"] = "NDData"
    found["meta"]["sha256"] = array_checksum(image.data)
    variance = None
    if image.uncertainty is not None:
        if not hasattr(image.uncertainty, "_convert_to_variance"):
            raise InputError(f"{name}: its uncertainty is of unknown type; use StdDevUncertainty")
        wide = type(image.uncertainty)(
            image.uncertainty.array.astype(float), unit=image.uncertainty.unit
        )
        with np.errstate(divide="ignore"):
            squared = wide.represent_as(VarianceUncertainty)
        own = 1.0 if squared.unit is None else squared.unit.to(u.Unit(image.unit or "") ** 2)
        variance = squared.array * (own * factor**2)
    mask = None if image.mask is None else np.broadcast_to(image.mask, image.data.shape)
    data = image.data if factor == 1 else as_float32(image.data) * np.float32(factor)
    return found | {"data": data, "mask": mask, "variance": variance}


def _science_hdu(hdus: fits.HDUList, path: Path, version: int | None) -> Any:
    images = [hdu for hdu in hdus if hdu.is_image and len(hdu.shape) == 2]
    named = [hdu for hdu in images if hdu.name == "SCI"]
    chosen = [hdu for hdu in named or images[:1] if version in (None, hdu.ver)]
    if not chosen:
        raise InputError(f"{path}: has no 2-D image{f' with EXTVER {version}' if version else ''}")
    if len(chosen) > 1:
        raise InputError(f"{path}: has {len(chosen)} SCI extensions; choose one with 'extension'")
    return chosen[0]


def _companion(hdus: fits.HDUList, name: str, science: Any, path: Path) -> int | None:
    for index, hdu in enumerate(hdus):
        if hdu.name == name and hdu.ver == science.ver and hdu.shape:
            if hdu.shape != science.shape:
                raise InputError(
                    f"{path}: {name} has shape {hdu.shape}, but the image {science.shape}"
                )
            return index
    return None


def _telescope(header: Mapping[str, Any]) -> str:
    return str(header.get("TELESCOP", "")).strip().upper()


def _parse_unit(text: Any, path: Path) -> Any:
    if not text or not str(text).strip():
        return None
    counted, _, per = str(text).upper().replace(" ", "").partition("/")
    if counted in _COUNTS and per in ("", "S", "SEC", "SECOND"):
        return _COUNTS[counted] / u.s if per else _COUNTS[counted]
    for spelling in (text, str(text).upper().replace("MJY/SR", "MJy/sr")):
        unit = u.Unit(spelling, parse_strict="silent")
        if not isinstance(unit, u.UnrecognizedUnit):
            return unit
    raise InputError(f"{path}: BUNIT {text!r} is not a unit that astropy knows; correct the header")


def _describe(
    header: Mapping[str, Any],
    unit: Any,
    wcs: Any,
    shape: tuple[int, int],
    name: str,
    options: ReadOptions,
) -> dict[str, Any]:
    """Work out what the numbers mean, and the factor that makes exposures comparable."""
    open_universe = "SCA_NUM" in header
    given = u.ct if unit is None and open_universe else unit
    per_pixel, unit = _is_per_pixel(header, given, name, options.flux_per_pixel)
    seconds = header.get("EXPTIME", header.get("EFFEXPTM"))
    seconds = seconds if isinstance(seconds, int | float) and seconds > 0 else None
    factor = 1.0
    if options.zeropoint is not None:
        if unit is not None and (unit.is_equivalent(BRIGHTNESS) or unit.is_equivalent(u.Jy)):
            raise InputError(f"{name}: is calibrated already, in {unit}, so it takes no zeropoint")
        factor, unit = (options.zeropoint * u.ABmag).to_value(u.Jy), u.Jy
    elif unit in _COUNTS.values() and seconds:
        factor, unit = 1 / seconds, unit / u.s
    if unit is not None and unit.is_equivalent(u.Jy) and not per_pixel:
        # Flat-fielded data: each value is the flux of a pixel as large as the central one.
        factor, unit = factor / SkyMap(wcs, shape).pixel_scale ** 2, unit / u.arcsec**2
    bands = [str(header.get(key, "")).strip() for key in ("FILTER", "FILTER1", "FILTER2")]
    return {
        "wcs": wcs,
        "unit": unit,
        "flux_per_pixel": per_pixel,
        "band": next(
            (band for band in bands if band and not band.upper().startswith("CLEAR")), None
        ),
        "exposure_time": seconds,
        "meta": {
            "detector": header.get("SCA_NUM", header.get("DETECTOR")),
            "conventions": {
                "input_unit": None if given is None else str(given),
                "flux_per_pixel": per_pixel,
                "factor": float(factor),
            },
        },
    }


def _is_per_pixel(
    header: Mapping[str, Any], unit: Any, name: str, told: bool | None
) -> tuple[bool, Any]:
    """Return whether the data are flux per pixel, and their unit without any "/ pix"."""
    bases = [] if unit is None else unit.bases
    if any(base.is_equivalent(u.sr) or base.is_equivalent(u.rad) for base in bases):
        if told:
            raise InputError(f"{name}: is in {unit}, a surface brightness, and not flux per pixel")
        return False, unit
    if u.pix in bases:
        return told is not False, unit * u.pix
    if told is not None:
        return told, unit
    if "SCA_NUM" in header or (unit is not None and unit.is_equivalent(u.Jy)):
        return True, unit
    if _telescope(header) not in ("HST", "JWST", "ROMAN"):
        warnings.warn(
            f"{name}: its unit does not tell flux per pixel from surface brightness, so it is "
            "taken as flat-fielded surface brightness; set flux_per_pixel to say which",
            EffortlessWarning,
            stacklevel=2,
        )
    return False, unit
