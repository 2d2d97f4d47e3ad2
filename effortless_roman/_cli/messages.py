"""Warnings and errors as the command line shows them."""

from __future__ import annotations

import re
import sys
from collections import Counter
from collections.abc import Iterable
from typing import Any

from .._model import kind_of
from .parser import PROGRAM

#: So many warnings of one kind are shown.
_MOST_ALIKE = 3
#: A word that stands alone, with any verb before it that asks for an option
_WORD = re.compile(r"(?<![^\s(])((?:[Ss]et|[Gg]ive) )?([a-z_]+)(?=[,;.]?(?:\s|$))")


class Messages:
    """Writes each message as one line, in which options are spelled as their flags."""

    def __init__(self, flags: Iterable[str], verbose: bool) -> None:
        self._flags, self._verbose = set(flags), verbose
        self._counts: Counter[str] = Counter()
        self._seen: set[str] = set()

    def warn(self, message: Any, *details: Any) -> None:
        """Show a warning, unless it or several like it have been shown."""
        if str(message) in self._seen:
            return
        self._seen.add(str(message))
        self._counts[kind := kind_of(str(message))] += 1
        if self._verbose or self._counts[kind] <= _MOST_ALIKE:
            self._write("warning", str(message))

    def finish(self) -> None:
        """Say how many warnings were not shown."""
        hidden = sum(max(0, count - _MOST_ALIKE) for count in self._counts.values())
        if hidden and not self._verbose:
            self._write(
                "warning",
                f"{hidden} more warnings differ from those above only in names and numbers; "
                "-v shows them",
            )

    def error(self, message: str) -> None:
        """Show an error."""
        self._write("error", message.replace("ask to overwrite it", "give --overwrite"))

    def _write(self, level: str, message: str) -> None:
        sys.stderr.write(f"{PROGRAM}: {level}: {_WORD.sub(self._as_flag, message)}\n")

    def _as_flag(self, found: re.Match[str]) -> str:
        verb, flag = found[1] or "", "--" + found[2].replace("_", "-")
        return verb + flag if flag in self._flags and (verb or "_" in found[2]) else found[0]
