"""The index of where exposures lie, which is made from their headers and kept between runs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._core.overlaps import Quads
from .._values.errors import InputError
from .._values.grid import Coverage
from .._values.options import ReadOptions
from .._values.sky import SkyMap
from .disk import existing_file, file_state, replacing
from .exposures import describe, parts_of

#: Raise this when an entry changes, so that old indexes are made again.
_RECIPE = 1


class Entry(NamedTuple):
    """One exposure in the index."""

    path: str
    extension: int | None
    detector: str | None
    band: str | None
    pixel_scale: float
    corners: Any
    bulge: float


def read_entries(path: Path, options: ReadOptions) -> list[Entry]:
    """Return the exposures in a file, without reading their pixels."""
    entries = []
    for _, part in parts_of(existing_file(path), options):
        found = describe(path, part)
        sky = SkyMap(found["wcs"], found["data"].shape, str(path))
        (corners,), (bulge,) = Quads.of(sky)
        if not np.isfinite(corners).all():
            raise InputError(f"{path}: the WCS is undefined on part of the image")
        labels = part.extension, found["meta"]["detector"], found["band"]
        entries.append(Entry(str(path), *labels, sky.pixel_scale, corners.tolist(), float(bulge)))
    return entries


def as_quads(entries: Sequence[Entry]) -> Quads:
    """Return the exposures' patches of sky."""
    return Quads(np.array([e.corners for e in entries]), np.array([e.bulge for e in entries]))


def coverage(entries: Sequence[Entry], quads: Quads) -> Coverage:
    """Return what a default grid has to cover."""
    return Coverage(quads.corners.reshape(-1, 3), min(entry.pixel_scale for entry in entries))


class IndexFile:
    """Entries from earlier runs, each of which holds until its file changes."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._key = path, [_RECIPE, options.extension]
        self._files: dict[str, Any] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):  # it can always be made again
            saved = json.loads(path.read_bytes())
            self._files = saved["files"] if saved["key"] == self._key else {}

    def get(self, path: Path) -> list[Entry] | None:
        """Return a file's entries if they are known and still true."""
        state, entries = self._files.get(str(path), (None, []))
        with suppress(OSError):
            if state == list(file_state(path)):
                return [Entry(*entry) for entry in entries]
        return None

    def put(self, path: Path, entries: list[Entry]) -> None:
        """Remember a file's entries."""
        self._files[str(path)] = list(file_state(path)), entries

    def save(self) -> None:
        """Write the index."""
        with replacing(self._path, overwrite=True) as temporary:
            temporary.write_text(json.dumps({"key": self._key, "files": self._files}))
