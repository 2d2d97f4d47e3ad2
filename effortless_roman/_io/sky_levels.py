"""Reading the table of matched sky levels that an association may name."""

from __future__ import annotations

import math
import re
from pathlib import PurePosixPath

from .._model import InputError
from .catalogs import read_table
from .disk import File, existing_file

#: What romancal drops from a file's name in that table
_ENDING = re.compile(r"(_(cal|cat|crf|i2d|segm|skymatch))?(\.\w+)?$", re.IGNORECASE)


def read_sky_levels(path: File, names: list[str]) -> list[float]:
    """Return the level in MJy/sr for each of some files' names."""
    table = read_table(existing_file(path), {"filename", "level"}.issubset, "filename and level")
    try:
        numbers = table["level"].astype(float).tolist()
        levels = dict(zip(map(_stem, table["filename"]), numbers, strict=True))
    except (KeyError, ValueError):
        raise InputError(
            f"{path}: is no table of sky levels, with the columns filename and level"
        ) from None
    found = [levels.get(_stem(name)) for name in names]
    for name, level in zip(names, found, strict=True):
        if level is None or not math.isfinite(level):
            raise InputError(
                f"{path}: has no sky level for {name}; add one, or take skymatch_offsets_file out "
                "of the association"
            )
    return found  # type: ignore[return-value]


def _stem(name: str) -> str:
    return _ENDING.sub("", PurePosixPath(name).name, count=1)
