"""What a worker keeps from one call to the next, since the next mostly needs the same exposures."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Hashable, Sequence
from typing import Any

from ..._io.exposure import Entry, checked_together
from ..._model import Exposure, OutputGrid, as_exposures
from ..._stages import Context, ResponseCache
from ..job import Job

#: Exposures that stay open, unless one call needs more. Their pixels stay on disk.
_OPEN = 12


class Holding:
    """The latest exposures of one job, and what has been worked out from them."""

    def __init__(self) -> None:
        self.responses = ResponseCache()
        self._kept: dict[Hashable, Any] = {}
        self._jobs: dict[str | None, Job] = {}
        #: Each exposure with the warnings that opening it gave, the latest last
        self._exposures: dict[Any, Any] = {}
        self._lock = threading.Lock()

    def _opened(self, job: Job, band: str | None) -> Job:
        if band not in self._jobs:
            self._jobs[band] = job.per_band.get(band, job).opened()
        return self._jobs[band]

    def read(self, job: Job, entries: Sequence[Entry]) -> list[Exposure]:
        """Return what `Job.read_indexed` would, with the same warnings."""
        found = []
        with self._lock:
            for entry in entries:
                key = entry.path, entry.extension
                found.append(self._exposures.pop(key, None) or self._open(job, entry))
                self._exposures[key] = found[-1]
            for key in list(self._exposures)[: -max(_OPEN, len(entries))]:
                del self._exposures[key]
                self._kept = {}
        for message in (message for _, own in found for message in own):
            warnings.warn(message, stacklevel=1)
        return as_exposures(checked_together([exposure for exposure, _ in found]))

    def _open(self, job: Job, entry: Entry) -> tuple[Exposure, list[Any]]:
        with warnings.catch_warnings(record=True) as caught:
            (exposure,) = self._opened(job, entry.band).read_indexed([entry])
        return exposure, [each.message for each in caught]

    def context(self, job: Job, region: OutputGrid | None) -> Context:
        """Return the context of a stage, with what earlier stages have left in it."""
        return Context(job.stages, job.settings, region, self.responses, self._kept)


_HELD: dict[str, Holding] = {}


def holding(job: Job) -> Holding:
    """Return what this process holds for a job, and let go of what it held for any other."""
    if (held := _HELD.get(job.run)) is None:
        release()
        held = _HELD[job.run] = Holding()
    return held


def release() -> None:
    """Let go of all that this process holds."""
    _HELD.clear()
