"""Checksums, one-line errors for files that cannot be read, and writing that loses nothing."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from .._values.errors import EffortlessError, InputError, OutputError, OutputExistsError

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike) -> Path:
    """Return the absolute path of a file that must exist."""
    full = Path(path).expanduser().absolute()
    if not full.is_file():
        raise InputError(
            f"{path}: {'is a folder, not a file' if full.is_dir() else 'no such file'}"
        )
    return full


def file_kind(path: Path) -> str:
    """Tell "asdf", "fits", "parquet", "json" and "other" apart by a file's first bytes."""
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(64)
    if not start:
        raise InputError(f"{path}: the file is empty")
    marks = {b"#ASDF": "asdf", b"SIMPLE ": "fits", b"\x1f\x8b": "fits", b"PAR1": "parquet"}
    for mark, kind in marks.items():
        if start.startswith(mark):
            return kind
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return "json" if text.startswith(b"{") or path.suffix.lower() == ".json" else "other"


@contextmanager
def reading(path: PathLike, what: str) -> Iterator[None]:
    """Turn whatever a file library raises into one line that names the file."""
    try:
        yield
    except (EffortlessError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"{path}: permission to read it is denied") from error
    except Exception as error:  # damaged files raise anything from KeyError to LZ4BlockError
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:150]
        raise InputError(
            f"{path}: cannot be read as {what}; it may be truncated or damaged ({cause})"
        ) from error


def file_state(path: Path) -> tuple[int, int]:
    """Return what changes when a file does."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def file_checksum(path: Path) -> str:
    """Return a file's SHA-256."""
    with reading(path, "a file"):
        return _checksum(path, file_state(path), path.stat().st_ctime_ns)


@lru_cache(maxsize=4096)
def _checksum(path: Path, *state: Any) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def array_checksum(*arrays: Any) -> str:
    """Return the SHA-256 of some arrays' bytes."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse, before any work is done, an output that could not be written."""
    full = Path(path).expanduser()
    if full.is_dir():
        raise OutputError(f"{path}: is a folder; give the name of a file")
    if os.path.lexists(full) and not overwrite:
        raise OutputExistsError(
            f"{path}: exists already; ask to overwrite it, or give another name"
        )
    folder = next(parent for parent in full.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise OutputError(f"{path}: cannot be written, since {folder} is not a writable folder")
    return full


@contextmanager
def replacing(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder, and move the file into place once whole."""
    final = check_output(path, overwrite)
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=partial_prefix(final), dir=final.parent) as folder:
            temporary = Path(folder) / final.name
            yield temporary
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
            os.replace(temporary, check_output(final, overwrite))
    except OSError as error:
        if isinstance(error, EffortlessError):
            raise
        raise OutputError(f"{path}: cannot be written: {error.strerror or error}") from error


def partial_prefix(path: Path) -> str:
    """Return how the hidden folders begin in which a file is written."""
    return f".{path.name[:100]}.partial-"
