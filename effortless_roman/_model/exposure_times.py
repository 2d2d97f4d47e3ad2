"""Holding exposures whose numbers were not divided by their exposure times to one such time."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .errors import InputError, warn

#: Exposure times this close, as a fraction, count as equal.
_TOLERANCE = 1e-3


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
