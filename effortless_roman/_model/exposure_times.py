"""When exposures were taken, and whether their lengths let their numbers be compared."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Any

from astropy.time import Time

from .errors import InputError, warn

#: Exposure times this close, as a fraction, count as equal.
_TOLERANCE = 1e-3
_ISOT = re.compile(r"\d{4}-\d\d-\d\dT[\d:.]+")


def year_of(exposure: Any) -> float | None:
    """Return the Julian year in which an exposure began, if its file says."""
    start = _start_of(exposure)
    return None if start is None else float(start.jyear)


def mjd_of(exposure: Any) -> float | None:
    """Return the Modified Julian Date, in UTC, of the middle of an exposure, if its file says."""
    if (start := _start_of(exposure)) is None:
        return None
    return float(start.mjd + (exposure.exposure_time or 0) / 2 / 86400)


def _start_of(exposure: Any) -> Time | None:
    times = exposure.meta.get("times")
    start = (
        times[0] if times else exposure.meta.get("roman", {}).get("exposure", {}).get("start_time")
    )
    # Labelled TAI, which needs no table of leap seconds. Its numbers stay those of UTC.
    if not start:
        return None
    # A guess at the format leaves exceptions behind, which keep every caller's arrays in memory.
    return Time(str(start), format="isot" if _ISOT.fullmatch(str(start)) else None, scale="tai")


def require_one_scale(exposures: Iterable[Any]) -> None:
    """Refuse counts from exposures of different lengths that were given the same zeropoint.

    Data without a unit may be counts or rates, so they get a warning.
    """
    first: dict[Any, tuple[str, float]] = {}
    for exposure in exposures:
        conventions, options = (exposure.meta.get(key, {}) for key in ("conventions", "options"))
        if not (seconds := conventions.get("unscaled_time")):
            continue
        has_unit = conventions["input_unit"] is not None
        name, known = first.setdefault((options["zeropoint"], has_unit), (exposure.name, seconds))
        if abs(seconds / known - 1) <= _TOLERANCE:
            continue
        facts = f"{name} and {exposure.name} have exposure times of {known:g} s and {seconds:g} s"
        if has_unit:
            raise InputError(
                f"{facts}, so one zeropoint cannot hold for the counts of both; set "
                "zeropoint_time to the time for which it holds, which is 1 for counts per second"
            )
        warn(
            f"{facts} but no unit, so they are taken to be rates; set input_unit to say whether "
            "they are, such as 'count/s' or 'count'"
        )
        return
