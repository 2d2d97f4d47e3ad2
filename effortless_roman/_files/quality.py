"""From data-quality flags to a mask."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.nddata.bitmask import interpret_bit_flags
from numpy.typing import NDArray

from .._values.errors import InputError

ROMAN_GOOD_BITS = "~DO_NOT_USE"


def bad_bits(good_bits: str) -> int:
    """Return the flags that make a pixel bad. Names are Roman's; "None" ignores every flag."""
    from roman_datamodels.dqflags import pixel

    names = {name: int(flag) for name, flag in pixel.__members__.items()}
    try:
        good = interpret_bit_flags(good_bits.upper(), flag_name_map=names)
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"good_bits {good_bits!r} is not understood; give numbers or flag names, "
            "such as '~DO_NOT_USE+SATURATED' or '4,8'"
        ) from error
    return 0 if good is None else ~good & 0xFFFF_FFFF_FFFF_FFFF


def flagged(dq: Any, bits: int) -> NDArray[np.bool_]:
    """Return where any of the bits is set, in flags of any integer type and byte order."""
    flags = np.asarray(dq)
    size = flags.dtype.itemsize
    return flags.astype(f"u{size}", copy=False) & (bits & (1 << 8 * size) - 1) != 0
