"""Files that have no path on this machine: URLs, and files that are open already."""

from __future__ import annotations

import hashlib
import io
import logging
import os
import posixpath
import re
import shutil
import threading
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote, unquote

from .._model import InputError
from .credentials import USER_PART, clean_record, public_url, without_credentials, without_secrets
from .transfer import Address, Mirror, MirrorStream, State, temporary_file

_MIRRORS: weakref.WeakValueDictionary[Any, Mirror] = weakref.WeakValueDictionary()
_LOCK = threading.Lock()


class RemoteFile:
    """A file or folder behind fsspec, with the methods of `pathlib.Path` that the readers use.

    As text it is its URL without credentials. Pickled for a worker, it takes them along.

    The object that `pinned` returns stands for one version of the file, and keeps what it has
    fetched for as long as it lives. Any other keeps nothing, so a survey can list thousands.
    """

    def __init__(
        self, address: Address, state: State | None = None, copy: Path | None = None
    ) -> None:
        self._address, self._state, self._copy = address, state, copy
        self._mirror: Mirror | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return RemoteFile, (self._address, self._state, self._copy)

    def __str__(self) -> str:
        return self._address.label

    def __repr__(self) -> str:
        return f"<RemoteFile {self}>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RemoteFile) and str(self) == str(other)

    def __hash__(self) -> int:
        return hash(str(self))

    @property
    def is_stream(self) -> bool:
        """Whether this was an open file, which cannot be found again by its name."""
        return isinstance(self._address.system, _Copied)

    @property
    def name(self) -> str:
        """The last part of the path."""
        return posixpath.basename(unquote(_links(str(self))[1]).rstrip("/"))

    @property
    def suffix(self) -> str:
        """The name's last extension, with its dot."""
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> RemoteFile | Path:
        """The folder. For an open file it is the working directory."""
        return Path.cwd() if self.is_stream else self / ".."

    def __truediv__(self, name: str) -> RemoteFile:
        address = self._address
        if address.is_http:
            place, mark, query = address.path.partition("?")
            path = _joined(place, quote(name))
            label = _links(address.label)[0] + public_url(path)
            path += mark + query
        else:
            caches, own, rest = _links(address.label)
            path, label = _joined(address.path, name), caches + _joined(own, name) + rest
        return RemoteFile(Address(address.system, path, label))

    def neighbor(self, url: str) -> RemoteFile | None:
        """Return another URL with this one's storage options, if it has the same host or bucket."""
        if _links(str(self))[1].split("/")[:3] != url.split("/")[:3]:
            return None
        system = self._address.system
        path = url if self._address.is_http else url.partition("://")[2]
        return RemoteFile(Address(system, path, public_url(url)))

    def is_file(self) -> bool:
        """Return whether it exists and is a file."""
        return self._state is not None or self._address.info().get("type") == "file"

    def is_dir(self) -> bool:
        """Return whether it is a folder. A web server's folder is told by its final slash."""
        if self._address.is_http:
            return str(self).endswith("/")
        return self._address.info().get("type") == "directory"

    def iterdir(self) -> list[RemoteFile]:
        """Return what a folder holds."""
        address = self._address
        try:
            paths = address.ask(lambda: address.origin.ls(address.path, detail=False))
        except FileNotFoundError:
            raise InputError(f"{self}: no such folder") from None
        names = {posixpath.basename(path.partition("?")[0].rstrip("/")) for path in paths}
        return [self / (unquote(n) if address.is_http else n) for n in sorted(names) if n]

    def matches(self) -> list[RemoteFile]:
        """Return the files that a name with ``*`` stands for, in order."""
        if "*" not in _links(str(self))[1].partition("?")[0]:
            return [self]
        folders, found = self.parent, []
        assert isinstance(folders, RemoteFile)
        for folder in folders.matches():
            if folder != folders and not (self._address.is_http or folder.is_dir()):
                continue
            if "*" in self.name:
                found += [file for file in folder.iterdir() if fnmatchcase(file.name, self.name)]
            else:
                found.append(folder / self.name)
        return found

    def state(self) -> State:
        """Return what changes when the file does."""
        return self._state or self._address.state()

    def pinned(self) -> RemoteFile:
        """Return the file as it is now, which must exist."""
        return self if self._state else RemoteFile(self._address, self._address.state())

    def copied_to(self, path: Path) -> RemoteFile:
        """Fetch it into a file, and return the object that reads from there while that exists."""
        file = self.pinned()
        with file.downloaded() as copy:
            shutil.copyfile(copy, path)
        return RemoteFile(file._address, file._state, path)

    def _mirrored(self) -> Mirror:
        state = self.state()
        if self._copy and self._copy.exists():
            return Mirror(self._address, state, self._copy)
        with _LOCK:
            key = str(self), self._address.path, state
            mirror = _MIRRORS.get(key) or _MIRRORS.setdefault(key, Mirror(self._address, state))
        if self._state:
            self._mirror = mirror
        return mirror

    @contextmanager
    def open(self, mode: str = "rb") -> Iterator[Any]:
        """Yield a binary stream, which fetches only the parts that are read."""
        mirror = self._mirrored()
        with MirrorStream(mirror) as stream:
            try:
                yield stream
            finally:
                if stream.failure:
                    raise stream.failure from None
        mirror.verify()

    @contextmanager
    def downloaded(self) -> Iterator[Path]:
        """Yield the path of a whole copy."""
        mirror = self._mirrored()
        mirror.fill(0, mirror.size)
        mirror.verify()
        yield mirror.path

    def read_bytes(self) -> bytes:
        """Return the whole content."""
        with self.downloaded() as copy:
            return copy.read_bytes()


def _links(url: str) -> tuple[str, str, str]:
    """Split a chain of URLs into its caches, the link that names the file, and the rest."""
    found = re.fullmatch(r"((?:\w*cached?(?:://)?::)*)(.*?)(::.*)?", url, re.DOTALL)
    assert found is not None
    return found[1], found[2], found[3] or ""


def _joined(folder: str, name: str) -> str:
    scheme, mark, path = folder.rpartition("://")
    path = posixpath.normpath(posixpath.join(path, name))
    return scheme + mark + ("" if path == "." else path)


def from_url(url: str, **options: Any) -> RemoteFile | Path:
    """Return the file at a URL, in the file system that fsspec's configuration gives."""
    label = public_url(url)
    if url.startswith("s3://") and (user := USER_PART.search(url)):  # which s3fs does not parse
        key, _, secret = user[0][:-1].partition(":")
        options |= {"key": unquote(key), "secret": unquote(secret), "anon": False}
        url = url.replace(user[0], "", 1)
    try:
        import fsspec

        system, path = fsspec.url_to_fs(url, **options)
    except Exception as error:
        cause = without_secrets(error, url, options)
        if isinstance(error, ImportError):
            cause += "; install effortless_roman with its 'remote' extra"
        raise InputError(f"{label}: cannot be opened: {cause}") from None
    return _in_system(system, path, label)


def _in_system(system: Any, path: str, label: str) -> RemoteFile | Path:
    if "local" in system.protocol:
        return Path(path)
    logging.getLogger("fsspec.http").addFilter(clean_record)  # it logs each URL that it asks for
    return RemoteFile(Address(system, path, label))


def from_open_file(stream: Any) -> RemoteFile | Path:
    """Return a file that can still be read after the caller has closed it."""
    system, path = getattr(stream, "fs", None), getattr(stream, "path", None)
    if system is not None and isinstance(path, str) and not getattr(stream, "compression", None):
        return _in_system(system, path, public_url(system.unstrip_protocol(path)))
    stream = getattr(stream, "buffer", stream)  # of a file that is open as text
    # A file that is open for writing may be unfinished on disk, or temporary.
    if isinstance(getattr(stream, "raw", stream), io.FileIO) and not _may_change(stream):
        with suppress(OSError, TypeError, ValueError):
            if os.path.samestat(os.stat(os.fspath(stream.name)), os.fstat(stream.fileno())):
                return Path(stream.name)
    if not hasattr(stream, "read"):  # fsspec's OpenFile, which is opened by entering it
        with stream as opened:
            return from_open_file(opened)
    name = posixpath.basename(public_url(str(getattr(stream, "name", ""))))
    try:
        copied = _Copied(stream)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(
            f"{name or 'an open file'}: cannot be read ({without_credentials(str(error))}); "
            "it must be open, in binary mode"
        ) from None
    label = f"open file {copied.checksum[:8]}" + (f"/{name}" if name else "")
    return RemoteFile(Address(copied, copied.checksum, label))


def _may_change(stream: Any) -> bool:
    return not stream.closed and stream.writable()


class _Copied:
    """A file system of one file: a temporary copy of a stream."""

    protocol = ()

    def __init__(self, stream: Any) -> None:
        self._path = temporary_file(self)
        with suppress(AttributeError, io.UnsupportedOperation):
            stream.seek(0)
        with self._path.open("rb+") as copy:
            shutil.copyfileobj(stream, copy)
            copy.seek(0)
            self.checksum = hashlib.file_digest(copy, "sha256").hexdigest()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Copied, (io.BytesIO(self._path.read_bytes()),)

    def invalidate_cache(self, path: str) -> None:
        """Do nothing, since nothing is cached."""

    def info(self, path: str) -> dict[str, Any]:
        return {"type": "file", "size": self._path.stat().st_size, "etag": self.checksum}

    def cat_file(self, path: str, start: int, end: int) -> bytes:
        with self._path.open("rb") as stream:
            stream.seek(start)
            return stream.read(end - start)
