"""The index of where exposures lie, which is made from their headers and kept between runs."""

from __future__ import annotations

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..._core import Quads
from ..._model import Coverage, InputError, SkyMap
from ..._model.options import ReadOptions, as_plain
from ..disk import File, existing_file, file_state, locate, replacing
from .describing import describe
from .members import parts_of

#: Raise this when an entry changes, so that old indexes are made again.
_RECIPE = 4


class Entry(NamedTuple):
    """One exposure in the index."""

    #: The path, or the URL without its credentials
    path: str
    extension: int | None
    detector: str | None
    band: str | None
    pixel_scale: float
    corners: Any
    bulge: float
    #: The exposure time, if the pixels' scale depends on it
    unscaled_time: float | None = None
    variance_names: Sequence[str] = ()
    #: What the exposure is called once it is read
    name: str = ""
    #: What the reader multiplies its values by
    factor: float = 1.0
    #: The matched level that an association gives it
    sky_level: float | None = None
    #: The file as it was given, with any credentials. It is never saved.
    source: File | None = None

    @property
    def file(self) -> File:
        """The file to read."""
        return self.source or locate(self.path)


def read_entries(path: File, options: ReadOptions) -> list[Entry]:
    """Return the exposures in a file, without reading their pixels."""
    entries = []
    for file, part in parts_of(existing_file(path), options):
        found = describe(file, part)
        sky = SkyMap(found["wcs"], found["data"].shape, str(path))
        (corners,), (bulge,) = Quads.of(sky)
        if not np.isfinite(corners).all():
            raise InputError(f"{path}: the WCS is undefined on part of the image")
        labels = part.extension, found["meta"]["detector"], found["band"]
        outline = sky.pixel_scale, corners.tolist(), float(bulge)
        seconds = found["meta"]["conventions"].get("unscaled_time")
        entries.append(
            Entry(
                str(path),
                *labels,
                *outline,
                seconds,
                found["data"].variance_names,
                found["name"],
                found["meta"]["conventions"]["factor"],
                source=path,
            )
        )
    return entries


def as_quads(entries: Sequence[Entry]) -> Quads:
    """Return the exposures' outlines on the sky."""
    return Quads(np.array([e.corners for e in entries]), np.array([e.bulge for e in entries]))


def coverage(entries: Sequence[Entry], quads: Quads) -> Coverage:
    """Return what a default grid has to cover."""
    return Coverage(quads.corners.reshape(-1, 3), min(entry.pixel_scale for entry in entries))


class IndexFile:
    """Entries from earlier runs, each of which holds until its file changes."""

    def __init__(self, path: Path, options: ReadOptions) -> None:
        self._path, self._key = path, [_RECIPE, as_plain(options)]
        self._files: dict[str, Any] = {}
        with suppress(OSError, ValueError, KeyError, TypeError):  # it can always be made again
            saved = json.loads(path.read_bytes())
            self._files = saved["files"] if saved["key"] == self._key else {}

    def get(self, path: File) -> list[Entry] | None:
        """Return a file's entries if they are known and still true."""
        state, entries = self._files.get(str(path), (None, []))
        with suppress(OSError, InputError):
            # A server that gives no mark of a file's version could change it unnoticed.
            if state and state[1] != "" and state == list(file_state(path)):
                return [Entry(*entry)._replace(source=path) for entry in entries]
        return None

    def put(self, path: File, entries: list[Entry]) -> None:
        """Remember a file's entries."""
        with suppress(OSError, InputError):
            self._files[str(path)] = list(file_state(path)), [entry[:-1] for entry in entries]

    def save(self) -> None:
        """Write the index."""
        with replacing(self._path, overwrite=True) as temporary:
            temporary.write_text(json.dumps({"key": self._key, "files": self._files}))
