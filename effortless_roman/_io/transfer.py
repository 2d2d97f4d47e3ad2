"""Fetching a remote file's bytes: each of them once, and again only if the transfer fails."""

from __future__ import annotations

import io
import logging
import os
import re
import tempfile
import threading
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from .._model import InputError
from .credentials import without_secrets

log = logging.getLogger(__name__)
T = TypeVar("T")

#: Seconds to wait before each further attempt
PAUSES = (0.5, 2.0, 6.0)
#: The most seconds that are waited when a server asks for that
_LONGEST_WAIT = 600
#: The fewest and the most bytes that one request asks for
_PAGE, _LARGEST_REQUEST = 1 << 15, 1 << 24
#: What the file systems call the mark that changes with a file's content
_VERSION_KEYS = ("ETag", "etag", "Last-Modified", "LastModified", "mtime", "updated", "created")
#: A file's size, and its mark of version
State = tuple[int, str]


@dataclass(frozen=True, repr=False)
class Address:
    """A path in an fsspec file system. Only `label` is free of credentials."""

    system: Any
    path: str
    label: str

    @property
    def origin(self) -> Any:
        """The file system behind any of fsspec's caches, which alone knows what files there are."""
        system = self.system
        while hasattr(system, "cache_check"):
            system = system.fs
        return system

    @property
    def is_http(self) -> bool:
        """Whether it is on a web server, whose paths are whole URLs."""
        return "http" in self.origin.protocol

    def ask(self, request: Callable[[], T]) -> T:
        """Return the answer to a request, trying again if it fails for a cause that may pass.

        A file that is not there raises FileNotFoundError.
        """
        for pause in (*PAUSES, None):
            try:
                return request()
            except Exception as error:  # each file system has errors of its own
                verdict, cause, asked = _verdict(error), self._cause(error), _wait_asked(error)
            # These are raised out here, since the library's error may hold the whole URL.
            if verdict == "missing":
                raise FileNotFoundError(self.label)
            if verdict == "denied":
                raise InputError(f"{self.label}: access is denied ({cause}); {self._advice}")
            if asked > _LONGEST_WAIT:
                raise InputError(
                    f"{self.label}: the server asks to wait {asked:.0f} s ({cause}); try later"
                )
            if pause is not None:
                log.info("%s: the transfer failed (%s), so it is tried again", self.label, cause)
                time.sleep(max(pause, asked))
        raise InputError(f"{self.label}: the transfer failed {len(PAUSES) + 1} times ({cause})")

    @property
    def _advice(self) -> str:
        """S3 refuses a reader who does not offer to pay just as it does any other."""
        if not re.search(r"\bs3a?://", self.label):
            return "give credentials"
        return (
            """give credentials, or set FSSPEC_S3='{"anon": true}' for a public bucket, or """
            """FSSPEC_S3='{"requester_pays": true}' for one whose readers pay"""
        )

    def _cause(self, error: BaseException) -> str:
        if isinstance(error, FileNotFoundError):
            error = error.__cause__ or error
        text = without_secrets(error, self.path, getattr(self.system, "storage_options", {}))
        return f"{type(error).__name__}: {text}"[:200]

    def info(self) -> dict[str, Any]:
        """Return what the file system says of the path now; nothing if it is not there."""
        self.origin.invalidate_cache(self.path)
        try:
            return self.ask(lambda: self.origin.info(self.path))
        except FileNotFoundError:
            return {}

    def state(self) -> State:
        """Return what changes when the file does."""
        info = self.info()
        if not info or info.get("type") == "directory":
            raise InputError(
                f"{self.label}: {'is a folder, not a file' if info else 'no such file'}"
            )
        if info.get("size") is None:
            raise InputError(f"{self.label}: the server does not tell its size; download it first")
        return int(info["size"]), next((str(info[k]) for k in _VERSION_KEYS if info.get(k)), "")


def _verdict(error: BaseException) -> str:
    """Tell "missing", "denied" and "passing" failures apart."""
    # fsspec's HTTP file system reports every failure as a missing file, with the real one behind.
    behind = error.__cause__ if isinstance(error, FileNotFoundError) else None
    status = getattr(behind or error, "status", None)
    refused = isinstance(error, PermissionError) or "Credential" in type(error).__name__
    if refused or status in (401, 403):
        return "denied"
    broken = isinstance(behind, OSError) or "aiohttp" in type(behind).__module__
    if status in (404, 410) or (isinstance(error, FileNotFoundError) and not broken):
        return "missing"
    return "passing"


def _wait_asked(error: BaseException) -> float:
    """Return the seconds in a refusal's Retry-After, which may be a date, or else 0."""
    for each in (error, error.__cause__):
        answer = getattr(each, "response", None)  # as botocore has it
        headers = getattr(each, "headers", None)
        if isinstance(answer, dict):
            headers = answer.get("ResponseMetadata", {}).get("HTTPHeaders")
        if text := (headers or {}).get("retry-after"):
            with suppress(ValueError):
                return float(text)
            with suppress(ValueError):
                return parsedate_to_datetime(text).timestamp() - time.time()
    return 0.0


def temporary_file(owner: object) -> Path:
    """Return a new, empty file that is deleted when its owner is."""
    descriptor, name = tempfile.mkstemp(prefix="effortless-roman-")
    os.close(descriptor)
    weakref.finalize(owner, _remove, Path(name), os.getpid())
    return Path(name)


def _remove(path: Path, process: int) -> None:
    if os.getpid() == process:  # and not a forked child
        path.unlink(missing_ok=True)


class Mirror:
    """A copy of one version of a remote file, filled in as its parts are read if not `whole`."""

    def __init__(self, address: Address, state: State, whole: Path | None = None) -> None:
        self._address, self._state, self.size = address, state, state[0]
        self._held = np.full(-(-self.size // _PAGE), whole is not None)
        self._lock = threading.Lock()
        self._last = range(0)
        self._unverified = False
        self.path = whole or temporary_file(self)

    def fill(self, start: int, stop: int) -> None:
        """Fetch whatever is missing between two offsets."""
        first, end = start // _PAGE, min(-(-stop // _PAGE), len(self._held))
        with self._lock:
            while (missing := np.flatnonzero(~self._held[first:end])).size:
                first += int(missing[0])
                # A reader that goes straight on gets twice as much each time.
                ahead = 2 * len(self._last) if first == self._last.stop else 0
                count = min(max(end - first, ahead), _LARGEST_REQUEST // _PAGE)
                count = int(np.append(self._held[first : first + count], True).argmax())
                self._last = range(first, first + count)
                self._fetch(first * _PAGE, min((first + count) * _PAGE, self.size))

    def _fetch(self, start: int, stop: int) -> None:
        address = self._address

        def request() -> bytes:
            data = address.system.cat_file(address.path, start=start, end=stop)
            if len(data) not in (stop - start, self.size):
                raise OSError(f"{len(data)} bytes came of {stop - start}")
            return data

        try:
            data = address.ask(request)
        except FileNotFoundError:
            raise InputError(f"{address.label}: no such file") from None
        if len(data) == self.size:  # some servers send the whole file, whatever is asked
            start, stop = 0, self.size
        try:
            with self.path.open("rb+") as stream:
                stream.seek(start)
                stream.write(data)
        except OSError as error:
            raise InputError(
                f"{address.label}: cannot be kept in {self.path.parent} ({error.strerror}); "
                "set TMPDIR to a folder with more room"
            ) from None
        self._held[start // _PAGE : -(-stop // _PAGE)] = True
        self._unverified = True

    def verify(self) -> None:
        """Refuse parts that may have come from two versions of the file."""
        with self._lock:
            if self._unverified and self._address.state() != self._state:
                raise InputError(
                    f"{self._address.label}: has changed since it was opened; read it again"
                )
            self._unverified = False


class MirrorStream(io.RawIOBase):
    """A binary file, open for reading, that fetches what it lacks."""

    def __init__(self, mirror: Mirror) -> None:
        self._mirror, self._position = mirror, 0
        #: Why a transfer failed. astropy takes a failed read for the end of the file.
        self.failure: InputError | None = None

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = max(0, offset + (0, self._position, self._mirror.size)[whence])
        return self._position

    def readinto(self, buffer: Any) -> int:
        if self.failure:
            raise self.failure
        size = min(memoryview(buffer).nbytes, self._mirror.size - self._position)
        if size <= 0:
            return 0
        try:
            self._mirror.fill(self._position, self._position + size)
        except InputError as error:
            self.failure = error
            raise
        with self._mirror.path.open("rb") as stream:
            stream.seek(self._position)
            count = stream.readinto(buffer)
        self._position += count
        return count

    def readall(self) -> bytes:
        return self.read(max(0, self._mirror.size - self._position))
