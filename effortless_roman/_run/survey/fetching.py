"""Fetching each remote exposure of a mosaic once, for all its stages and blocks."""

from __future__ import annotations

import hashlib
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from ..._io import RemoteFile
from ..._io.exposure import Entry
from .staging import Run

_FOLDER = ".fetched"


def _fetch(folder: Path, reserve: float, file: RemoteFile) -> RemoteFile | None:
    """Return the file as it is copied into a folder, unless that would leave too few bytes."""
    file = file.pinned()
    if shutil.disk_usage(folder).free - file.state()[0] < reserve:
        return None
    return file.copied_to(folder / hashlib.sha256(str(file).encode()).hexdigest()[:32])


@contextmanager
def fetched(
    entries: list[Entry], rows: Iterable[int], folder: Path, products: float, run: Run
) -> Iterator[list[Entry]]:
    """Yield the entries, with the remote files of some rows copied to where all workers see them.

    The copies take at most half of the room that some bytes of `products` leave. A file that does
    not fit, or fails, stays remote, and whatever needs it fetches it or reports why it cannot.
    """
    files = {file for row in rows if isinstance(file := entries[row].file, RemoteFile)}
    if not files:
        yield entries
        return
    shutil.rmtree(folder := folder / _FOLDER, ignore_errors=True)  # of a run that was killed
    try:
        folder.mkdir(parents=True)
        fetch = partial(_fetch, folder, (shutil.disk_usage(folder).free + products) / 2)
        outcomes = run(fetch, ((file, file) for file in sorted(files, key=str)), len(files))
        copies = {file: outcome.value for file, outcome in outcomes if outcome.value}
        yield [entry._replace(source=copies.get(entry.file, entry.source)) for entry in entries]
    finally:
        shutil.rmtree(folder, ignore_errors=True)
