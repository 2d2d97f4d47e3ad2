"""From data-quality flags to a mask."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.nddata.bitmask import interpret_bit_flags
from numpy.typing import NDArray

from ..._model import InputError

ROMAN_GOOD_BITS = "~DO_NOT_USE"
#: The flag of a pixel that saturated in any read, for Roman and for JWST
SATURATED = 2
EVERY_BIT = (1 << 64) - 1


def bad_bits(good_bits: str, names: Mapping[str, int] | None = None) -> int:
    """Return the flags that make a pixel bad. "None" ignores every flag.

    The flags' `names` are by default Roman's.
    """
    if names is None and re.search("[A-Za-z]", good_bits):  # the import takes seconds
        from roman_datamodels.dqflags import pixel

        names = {name: int(flag) for name, flag in pixel.__members__.items()}
    try:
        good = interpret_bit_flags(good_bits.upper(), flag_name_map=names)
    except (KeyError, ValueError, TypeError) as error:
        example = "+".join(
            name for name in ("DO_NOT_USE", "SATURATED") if name in (names or [name])
        )
        raise InputError(
            f"good_bits {good_bits!r} is not understood; give numbers, such as '4,8', or the "
            f"names of this telescope's flags, such as '~{example}'"
        ) from error
    return 0 if good is None else ~good & EVERY_BIT


def flagged(dq: Any, bits: int) -> NDArray[np.bool_]:
    """Return where any of the bits is set, in flags of any type and byte order."""
    flags = np.asarray(dq)
    if flags.dtype.kind == "f":  # what is not a whole number counts as every flag
        with np.errstate(invalid="ignore"):
            whole = flags.astype(np.int64)
        flags = np.where(whole == flags, whole, -1)
    size = flags.dtype.itemsize
    return flags.astype(f"u{size}", copy=False) & (bits & (1 << 8 * size) - 1) != 0
