"""The errors and the warning that the package raises on purpose."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any


class EffortlessError(Exception):
    """Base of every error that names its cause and is meant to be shown as one line."""


class InputError(EffortlessError, ValueError):
    """An argument or a file cannot be used as it is."""


class NoCoverageError(InputError):
    """No exposure gives the output a usable pixel."""


class OutputError(EffortlessError, OSError):
    """The output cannot be written."""


class OutputExistsError(OutputError, FileExistsError):
    """The output exists, and overwriting was not asked for."""


class OutputTooLargeError(EffortlessError, MemoryError):
    """The output would not fit in memory."""


class EffortlessWarning(UserWarning):
    """The result was made, but may not be what was wanted."""


def warn(message: str) -> None:
    """Give an `EffortlessWarning` that points to the caller's own line, and not to one of ours."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("effortless_roman"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, EffortlessWarning, stacklevel=level)


@contextmanager
def naming(name: Any) -> Iterator[None]:
    """Put the name of a file or an exposure before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def missing_extra(extra: str, *packages: str) -> str | None:
    """Return a remark that names the first of an extra's packages that is not installed, if any."""
    missing = next((name for name in packages if find_spec(name) is None), None)
    return missing and f"needs {missing}; install effortless_roman with its '{extra}' extra"


def one_line(error: Exception) -> str:
    """Return an error's message, with its type if it was not foreseen."""
    message = " ".join(str(error).split())
    foreseen = isinstance(error, EffortlessError | OSError)
    return message if foreseen else f"{type(error).__name__}: {message}"


def kind_of(message: str) -> str:
    """Return what a message shares with those that differ from it only in names and numbers."""
    return re.sub(r"^\S+:|\S*\d\S*", "", message)
