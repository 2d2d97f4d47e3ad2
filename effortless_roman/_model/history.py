"""Where an exposure's pixels came from, and what the stages have done to them since."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What a reader made an exposure from. Only a reader attaches one, so it can be trusted."""

    #: The file, or None for an object in memory
    path: Any
    #: Returns the SHA-256 of the file or of the object's arrays
    checksum: Callable[[], str]
    #: Equal for two readings of the same pixels
    identity: Any
    options: Mapping[str, Any]
    conventions: Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Amendment:
    """What one stage did to an exposure."""

    stage: str
    #: Plain values for the provenance, from which the stage can do the same again
    record: Mapping[str, Any]
    #: Completes a reconstruction in place, as by putting back what the stage took out. It is
    #: called once for each image, however many exposures share it, and must be picklable.
    finish: Callable[[Any], None] | None = None
