"""Continuing a PSF beyond its stamp with the wings of a larger one."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import PSFStamp

#: Pixels at the rim of the small stamp over which it gives way to the large one
_BLEND = 4


class Winged:
    """A provider that also has ``wide_at``, for subtracting bright stars.

    `wings` returns a large stamp with the same sampling and conventions, and is called only when
    it is needed. One such stamp serves the whole detector.
    """

    def __init__(self, core: Any, wings: Callable[[], NDArray[Any]]) -> None:
        self._core, self._wings = core, wings
        self.nodes, self.provenance = core.nodes, core.provenance

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y)."""
        return self._core.at(x, y)

    def wide_at(self, x: float, y: float) -> PSFStamp:
        """Return the largest stamp at hand, whose middle is that of `at`."""
        core = self.at(x, y)
        data = np.array(self._wings(), float)
        margins = np.subtract(data.shape, core.data.shape) // 2
        middle = data[tuple(map(slice, margins, margins + core.data.shape))]
        if not (np.isfinite(data.sum()) and middle.sum() > 0):  # a placeholder
            return core
        data *= core.data.sum() / middle.sum()
        share = np.outer(*(_fade(size, _BLEND * core.oversample) for size in middle.shape))
        middle += share * (core.data - middle)
        return dataclasses.replace(core, data=data, center=core.center + margins[::-1])


def _fade(size: int, width: float) -> NDArray[np.float64]:
    """Return ones that fall smoothly to zero over some samples at each end."""
    inward = size / 2 - abs(np.arange(size) - (size - 1) / 2)
    return np.sin(np.pi / 2 * np.minimum(inward / width, 1)) ** 2
