"""What a FITS header says of its data: their scale, filter, detector, place and time."""

from __future__ import annotations

import datetime
import math
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import astropy.units as u

from ..._model import InputError, SkyMap, warn
from ..._model.options import ReadOptions
from .level2 import BRIGHTNESS
from .observatories import CLEAR, Observatory, first_text, matching, observatory_of, text_of
from .unit_names import is_total_of_counts, parse_unit

_MJD_ZERO, _JD_OF_MJD_ZERO = datetime.datetime(1858, 11, 17), 2400000.5
#: Dates before this one, when UTC began, are placeholders.
_EARLIEST = datetime.datetime(1960, 1, 1)


def describe_header(
    header: Mapping[str, Any],
    unit: Any,
    wcs: Any,
    shape: tuple[int, int],
    name: str,
    options: ReadOptions,
) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its pixels and its PSF.

    The pixels, less ``background`` and times ``factor`` of the conventions, are in the unit that
    is returned. `unit` is the data's own, if they carry one.
    """
    observatory = observatory_of(header)
    given = input_unit(header, unit, name, options)
    per_pixel, unit = _is_per_pixel(observatory, given, name, options.flux_per_pixel)
    seconds = _first_number(header, (observatory.read_time, *observatory.exposure_time))
    seconds = seconds if seconds and seconds > 0 else None
    # These numbers are comparable only between exposures of one length.
    unscaled = unit is None or (
        is_total_of_counts(unit) and options.zeropoint is not None and not options.zeropoint_time
    )
    factor, unit = _scale(unit, seconds, name, options)
    if unit is not None and unit.is_equivalent(u.Jy) and not per_pixel:
        # Flat-fielded data: each value is the flux of a pixel as large as the central one.
        factor, unit = factor / SkyMap(wcs, shape).pixel_scale ** 2, unit / u.arcsec**2
    background = _sky_level(header, observatory, name) if options.subtract_sky else 0.0
    channel = "".join(text_of(header, keyword) for keyword in observatory.channel)
    meta: dict[str, Any] = {
        "sky_matched": bool(background) or _is_subtracted(header, observatory),
        "detector": channel or first_text(header, observatory.detector),
        "times": _times(header, seconds),
        "conventions": {
            "format": observatory.format,
            "input_unit": None if given is None else str(given),
            "flux_per_pixel": per_pixel,
            "factor": float(factor),
            "background": background,
            "detector_origin": _origin(header, observatory),
            "unscaled_time": seconds if unscaled else None,
        },
    }
    if (chip := _first_number(header, ["CCDCHIP"])) is not None:
        meta["chip"] = int(chip)
    return {
        "wcs": wcs,
        "unit": unit,
        "flux_per_pixel": per_pixel,
        "band": channel or _band(header, observatory, name),
        "exposure_time": seconds,
        "meta": meta,
    }


def require_image(header: Mapping[str, Any], name: str) -> None:
    """Refuse a spectrum or a dark."""
    for key in matching(header, observatory_of(header).not_an_image):
        raise InputError(
            f"{name}: has {key} = {header[key]}, so it is not an image of the sky; leave it out"
        )


def input_unit(header: Mapping[str, Any], unit: Any, name: str, options: ReadOptions) -> Any:
    """Return the unit of the numbers as they are stored, or None."""
    if options.input_unit is None and isinstance(unit, u.UnitBase):
        return parse_unit(unit.name, name) if isinstance(unit, u.UnrecognizedUnit) else unit
    text = options.input_unit or unit or header.get("BUNIT")
    return parse_unit(text, name) or parse_unit(observatory_of(header).unit, name)


def _first_number(header: Mapping[str, Any], keywords: Iterable[str | None]) -> float | None:
    for keyword in filter(None, keywords):
        with suppress(ValueError):
            if math.isfinite(number := float(text_of(header, keyword))):
                return number
    return None


def _is_per_pixel(
    observatory: Observatory, unit: Any, name: str, told: bool | None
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
    if unit is not None and unit.is_equivalent(u.Jy):
        return True, unit
    if observatory.flux_per_pixel is None:
        warn(
            f"{name}: its unit does not tell flux per pixel from surface brightness, so it is "
            "taken as flat-fielded surface brightness; set flux_per_pixel to say which"
        )
    return bool(observatory.flux_per_pixel), unit


def _scale(unit: Any, seconds: float | None, name: str, options: ReadOptions) -> tuple[float, Any]:
    """Return the factor that makes exposures comparable, and the unit that it leads to."""
    if options.zeropoint is None:
        if options.zeropoint_time:
            raise InputError("zeropoint_time needs a zeropoint")
        return (1 / seconds, unit / u.s) if is_total_of_counts(unit) and seconds else (1.0, unit)
    if unit is not None and (unit.is_equivalent(BRIGHTNESS) or unit.is_equivalent(u.Jy)):
        raise InputError(f"{name}: is calibrated already, in {unit}, so it takes no zeropoint")
    factor = (options.zeropoint * u.ABmag).to_value(u.Jy)
    if options.zeropoint_time:
        if unit is None or (is_total_of_counts(unit) and not seconds):
            raise InputError(
                f"{name}: zeropoint_time needs its {'EXPTIME' if unit else 'BUNIT or input_unit'}"
            )
        factor *= options.zeropoint_time / (seconds if seconds and is_total_of_counts(unit) else 1)
    return factor, u.Jy


def _is_subtracted(header: Mapping[str, Any], observatory: Observatory) -> bool:
    return text_of(header, observatory.sky_subtracted or "") in ("TRUE", "T", "1")


def _sky_level(header: Mapping[str, Any], observatory: Observatory, name: str) -> float:
    """Return the matched sky level that is still to be subtracted, in the data's own unit."""
    keyword = observatory.sky_level
    if not keyword or not text_of(header, keyword) or _is_subtracted(header, observatory):
        return 0.0
    if matching(header, observatory.resampled):  # drizzling subtracts it
        return 0.0
    level = _first_number(header, [keyword])
    if level is None:
        raise InputError(
            f"{name}: {keyword} is {header[keyword]!r}; match the sky again, "
            "or turn subtract_sky off"
        )
    return level


def _origin(header: Mapping[str, Any], observatory: Observatory) -> list[int]:
    """Return the 0-based detector (x, y) of the first pixel. LTV is IRAF's record of a cut."""
    start = observatory.subarray_start
    return [
        round(
            (_first_number(header, [start and f"{start}{axis}"]) or 1)
            - 1
            - (_first_number(header, [f"LTV{axis}"]) or 0)
        )
        for axis in "12"
    ]


def _band(header: Mapping[str, Any], observatory: Observatory, name: str) -> str | None:
    """Return the filter. Two filters that are crossed make one band, with both names."""
    for wheels in observatory.wheels:
        elements = [text_of(header, keyword) for keyword in wheels]
        if elements := [*dict.fromkeys(e for e in elements if not re.fullmatch(CLEAR, e))]:
            break
    optics = [element for element in elements if re.fullmatch(observatory.optics, element)]
    if optics:
        warn(
            f"{name}: has {optics[0]} in the beam; combine it only with exposures that have it "
            "too, and give a PSF that was made with it"
        )
    filters = [element for element in elements if element not in optics]
    return "+".join(filters[:1] if observatory.first_wheel_wins else filters) or None


def _times(header: Mapping[str, Any], seconds: float | None) -> tuple[str, str] | None:
    """Return when the exposure began and ended, as ISO dates, if the header says."""
    start = _moment(header, ("EXPSTART", "MJD-BEG", "MJD-OBS", "MJD_OBS"), ("DATE-BEG", "DATE-OBS"))
    if start is None:
        return None
    end = _moment(header, ("EXPEND", "MJD-END"), ("DATE-END",))
    if end is None or end < start:
        end = start + datetime.timedelta(seconds=seconds or 0)
    return start.isoformat(timespec="milliseconds"), end.isoformat(timespec="milliseconds")


def _moment(
    header: Mapping[str, Any], days: Iterable[str], dates: Iterable[str]
) -> datetime.datetime | None:
    moments = []
    for keyword in days:
        with suppress(OverflowError):
            day = (_first_number(header, [keyword]) or 0) % _JD_OF_MJD_ZERO
            moments.append(_MJD_ZERO + datetime.timedelta(days=day, microseconds=500))
    for keyword in dates:
        date, time = text_of(header, keyword), text_of(header, keyword.replace("DATE", "TIME"))
        with suppress(ValueError):
            text = f"{date}T{time}" if time and "T" not in date else date
            moments.append(datetime.datetime.fromisoformat(text).replace(tzinfo=None))
    return next((moment for moment in moments if moment >= _EARLIEST and moment.year < 2200), None)
