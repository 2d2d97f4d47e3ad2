"""Turning numbers or quantities into plain floats, once, at the door."""

import math
from typing import Any

from .errors import InputError

ARCSEC_PER_RADIAN = 648000 / math.pi
FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))


def as_number(value: Any, unit: str, name: str, *, positive: bool = False) -> float:
    """Return a finite float in `unit`, from a Quantity or from a number already in it."""
    try:
        number = float(value.to_value(unit) if hasattr(value, "to_value") else value)
    except (TypeError, ValueError) as error:
        in_unit = f" in {unit}" if unit else ""
        raise InputError(f"{name} must be a number{in_unit}, not {value!r}") from error
    if not math.isfinite(number) or (positive and number <= 0):
        kind = "positive" if positive else "finite"
        raise InputError(f"{name} must be {kind}, not {value!r}")
    return number


def as_shape(value: Any, name: str = "shape") -> tuple[int, int]:
    """Return (ny, nx) as two positive integers."""
    try:
        ny, nx = value
        if int(ny) == ny > 0 and int(nx) == nx > 0:
            return int(ny), int(nx)
    except (TypeError, ValueError, OverflowError):
        pass
    raise InputError(f"{name} must be two positive integers (ny, nx), not {value!r}")
