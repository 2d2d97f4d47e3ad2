"""Finding files wherever they are, checksums, one-line errors, and writing that loses nothing."""

from __future__ import annotations

import filecmp
import glob
import hashlib
import io
import os
import re
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeGuard

import numpy as np

from .._model import (
    EffortlessError,
    Exposure,
    InputError,
    OutputError,
    OutputExistsError,
    given_psf,
)
from .._model.options import PathLike
from .remote import RemoteFile, from_open_file, from_url

#: A file that has been located
File: TypeAlias = Path | RemoteFile
#: What a user may give for a file: a path, a URL or an open file
FileSource: TypeAlias = PathLike | RemoteFile | IO[bytes]

_URL = re.compile(r"(\w+::)*[A-Za-z][\w+.-]+://")
#: The first bytes of each kind of file. astropy unpacks gzip, bzip2 and xz for FITS.
_MARKS = {
    b"#ASDF": "asdf",
    b"SIMPLE": "fits",
    b"\x1f\x8b": "fits",
    b"BZh": "fits",
    b"\xfd7zXZ": "fits",
    b"\x1f\x9d": "fits",
    b"PAR1": "parquet",
}
_CHECKSUMS: dict[Any, str] = {}
_MOST_CHECKSUMS = 4096
#: Bytes that are handed to the system at a time. Few enough that it can use the same pages again.
_PIECE = 1 << 22


def is_file_source(source: Any) -> TypeGuard[FileSource]:
    """Return whether something is a path, a URL or an open file, and not data in memory."""
    if isinstance(source, str | os.PathLike | RemoteFile):
        return True
    # Tables and NDData have a method named read too, but no readinto or readline.
    if hasattr(source, "readinto") or hasattr(source, "readline"):
        return True
    return hasattr(source, "fs") and hasattr(source, "path")  # as what fsspec.open returns has


def locate(source: FileSource) -> File:
    """Return the absolute path or the remote file that a source names; it need not exist."""
    if isinstance(source, RemoteFile):
        return source
    if not is_file_source(source):
        raise InputError(f"a file must be a path, a URL or open, not a {type(source).__name__}")
    if isinstance(source, str) and _URL.match(source):
        found = from_url(source)
    elif isinstance(source, str | os.PathLike) and not hasattr(source, "fs"):
        found = Path(source)
    else:
        found = from_open_file(source)
    return found.expanduser().absolute() if isinstance(found, Path) else found


def existing_file(source: FileSource) -> File:
    """Locate a file that must exist. What is fetched of a remote one is kept with the result."""
    full = locate(source)
    if isinstance(full, RemoteFile):
        return full.pinned()
    if not full.is_file():
        name = source if isinstance(source, str | Path) else full
        raise InputError(
            f"{name}: {'is a folder, not a file' if full.is_dir() else 'no such file'}"
        )
    return full


def expanded(source: Any) -> list[Any]:
    """Return the files that a URL with ``*`` stands for, which no shell can list, or else it."""
    if not (isinstance(source, str) and _URL.match(source) and "*" in source.partition("?")[0]):
        return [source]
    place = locate(source)
    if isinstance(place, Path):
        files: list[Any] = sorted(glob.glob(str(place)))
    else:
        files = [file for file in place.matches() if "*" in place.name or file.is_file()]
    if not files:
        raise InputError(f"{place}: matches no file")
    return files


def file_identity(path: File) -> str:
    """Return a text that is equal for two names of one file."""
    return os.path.realpath(path) if isinstance(path, Path) else str(path)


def on_disk(path: File) -> AbstractContextManager[Path]:
    """Yield a path on this machine, for which a remote file is fetched whole."""
    return path.downloaded() if isinstance(path, RemoteFile) else nullcontext(path)


def file_kind(path: File) -> str:
    """Tell "asdf", "fits", "parquet", "json" and "other" apart by a file's first bytes."""
    with reading(path, "a file"), path.open("rb") as stream:
        start = stream.read(64)
    if not start:
        raise InputError(f"{path}: the file is empty")
    for mark, kind in _MARKS.items():
        if start.startswith(mark):
            return kind
    if start.startswith(b"PK\3\4") and path.suffix.lower() == ".zip":  # unlike a spreadsheet
        return "fits"
    text = start.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    return "json" if text.startswith(b"{") or path.suffix.lower() == ".json" else "other"


@contextmanager
def reading(path: PathLike | File, what: str) -> Iterator[None]:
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


def file_state(path: File) -> tuple[int, int | str]:
    """Return a file's size, and what else changes when it does."""
    if isinstance(path, RemoteFile):
        return path.state()
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def file_checksum(path: File) -> str:
    """Return a file's SHA-256."""
    with reading(path, "a file"):
        state = file_state(path)
        key = str(path), state, isinstance(path, Path) and path.stat().st_ctime_ns
        if known := _CHECKSUMS.get(key):
            return known
        with on_disk(path) as copy, copy.open("rb") as stream:
            checksum = hashlib.file_digest(stream, "sha256").hexdigest()
    if len(_CHECKSUMS) >= _MOST_CHECKSUMS:
        _CHECKSUMS.clear()
    if state[1] != "":  # a server that gives no mark of version may change a file unnoticed
        _CHECKSUMS[key] = checksum
    return checksum


def array_checksum(*arrays: Any) -> str:
    """Return the SHA-256 of some arrays' bytes."""
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


def check_output(path: PathLike, overwrite: bool) -> Path:
    """Refuse, before any work is done, an output that could not be written."""
    full = Path(path).expanduser()
    # A URL that has been made a path has lost a slash, so it is told by its scheme alone.
    for place in full.parents:
        if re.fullmatch(r"[a-z][a-z0-9+]+:", place.name) and not place.exists():
            raise OutputError(
                f"the output cannot be a URL ({place.name}//...); write it to disk and copy it"
            )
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


def protect_inputs(outputs: Iterable[PathLike], inputs: Iterable[Any]) -> None:
    """Refuse to overwrite a file that is being read. Inputs that are no paths are passed over."""
    existing = {key: path for path in outputs if (key := _inode(path))}
    for source in inputs if existing else ():
        if path := existing.get(_inode(source)):
            raise InputError(f"{path}: is one of the inputs; give the output another name")


def _inode(source: Any) -> Any:
    """Return what is equal for all names of one file on disk, or None if there is no such file."""
    if isinstance(source, str) and source.startswith("file://"):
        source = locate(source)
    with suppress(OSError, TypeError, ValueError):
        is_open = hasattr(source, "fileno")
        status = os.stat(source.fileno() if is_open else os.path.expanduser(source))
        return status.st_dev, status.st_ino
    return None


def files_of(exposure: Exposure) -> list[Any]:
    """Return the files that an exposure, its PSF and its layers were read from, and some None."""
    psf = getattr(given_psf(exposure), "provenance", {}).get("source")
    layers = (getattr(layer, "path", None) for layer in exposure.layers.values())
    return [exposure.meta.get("path"), *exposure.meta.get("ancillary", ()), psf, *layers]


@contextmanager
def replacing(path: PathLike, overwrite: bool, *, unless_same: bool = False) -> Iterator[Path]:
    """Yield a path of the same name in a hidden folder, and move the file into place once whole.

    With `unless_same`, a file that holds the same bytes already is left alone and is no error.
    """
    final = check_output(path, overwrite or unless_same)
    try:
        final.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=partial_prefix(final), dir=final.parent) as folder:
            temporary = Path(folder) / final.name
            yield temporary
            with temporary.open("rb+") as stream:
                os.fsync(stream.fileno())
            try:
                os.replace(temporary, check_output(final, overwrite))
            except OutputExistsError:  # Another block of a mosaic may have written it just now.
                if not (unless_same and filecmp.cmp(temporary, final, shallow=False)):
                    raise
    except OSError as error:
        if isinstance(error, EffortlessError):
            raise
        raise OutputError(f"{path}: cannot be written: {error.strerror or error}") from error


class PassingFile(io.FileIO):
    """A new file whose large arrays go on to the disk as they come, and do not stay in memory.

    The disk then works while the rest is copied, and the system need not find room for it all.
    """

    def __init__(self, path: Path) -> None:
        super().__init__(path, "w")

    def write(self, content: Any) -> int:
        view, done = memoryview(content).cast("B"), 0
        while done < len(view):
            done += super().write(view[done : done + _PIECE])
            if len(view) > _PIECE and hasattr(os, "posix_fadvise"):
                with suppress(OSError):  # it is only advice
                    os.posix_fadvise(self.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        return done


def partial_prefix(path: Path) -> str:
    """Return how the hidden folders begin in which a file is written."""
    return f".{path.name[:100]}.partial-"


def require_unchanged(path: File, state: Any) -> None:
    """Refuse a file that no longer has some `file_state`."""
    if file_state(existing_file(path)) != state:
        raise InputError(f"{path}: has changed since it was opened; read it again")


def file_stem(exposure_name: str) -> str:
    """Return how the name of a file that belongs to an exposure begins."""
    stem = re.sub(r"(?i)\.(asdf|fits?)(\.gz)?(?=$|\[)", "", exposure_name)
    return re.sub(r"[^\w.+-]+", "_", stem).strip("_.")
