"""Reading the fill values that a file leaves unflagged, such as -1e30 or -9999, as NaN.

The FFTs are in single precision, so one such value would spoil its whole tile. A fill value is
told by the gap between it and all real values. That is judged on the whole exposure, so every
rectangle of it loses the same pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .boxes import Box, whole
from .caching import cached
from .errors import warn
from .pixels import Pixels, WrappedPixels

#: The whole exposure is read only if a pixel is this many times its noise. Roman's pixels saturate
#: at a tenth of that.
_SUSPECT = 1e5
#: The least ratio of a fill value to every real one, and to the typical one. The pixels of a source
#: leave no such gap. No source is negative, so less will do there.
_ABOVE, _BELOW = (1e4, 1e5), (1e2, 1e3)
#: This is a fill value in any image, since the sums of a tile would overflow.
_OVERFLOWING = 1e30
#: The rows in which the noise is measured if there is no variance
_SAMPLE_ROWS = 5


@dataclass(frozen=True)
class WithoutFillValues(WrappedPixels):
    """Another source's pixels, with NaN for the fill values among those that would be used."""

    name: str
    ignore_mask: bool = False

    def read(self, box: Box) -> Pixels:
        pixels = self.source.read(box)
        data, suspect = pixels.data, self._suspect(pixels)
        if all(abs(bound.reduce(data, None, initial=0)) < suspect for bound in (np.fmin, np.fmax)):
            return pixels
        usable = self._usable(pixels)
        if (usable & (abs(data) >= suspect)).any():
            lowest, highest = self._limits
            data[usable & ((data <= lowest) | (data >= highest))] = np.nan
        return pixels

    def _usable(self, pixels: Pixels) -> NDArray[np.bool_]:
        return np.isfinite(pixels.data) & (self.ignore_mask | ~pixels.mask)

    def _suspect(self, pixels: Pixels) -> float:
        return min(
            _SUSPECT * (math.sqrt(pixels.typical_variance or 0) or self._noise), _OVERFLOWING
        )

    @cached
    def _noise(self) -> float:
        """The typical step between neighbouring pixels, or 0 if none was seen."""
        (ny, nx), steps = self.shape, []
        for row in ((np.arange(_SAMPLE_ROWS) + 0.5) * ny / _SAMPLE_ROWS).astype(int).tolist():
            pixels = self.source.read((slice(row, row + 1), slice(0, nx)))
            steps.append(np.diff(pixels.data[self._usable(pixels)].astype(float)))
        return _typical_size(np.concatenate(steps), least_count=nx // 4)

    @cached
    def _limits(self) -> tuple[float, float]:
        """The negative and the positive fill value that are nearest to zero."""
        pixels = self.source.read(whole(self.shape))
        usable, suspect = self._usable(pixels), self._suspect(pixels)
        values = pixels.data[usable]
        sample = values[:: max(1, len(values) // 40_000)]
        # A value that fills much of the image, as padding does, must not count as the typical one.
        typical = _typical_size(np.unique(sample)) or math.inf
        highest = _beyond_gap(values, _ABOVE[0], max(suspect, _ABOVE[1] * typical))
        least = max(suspect, _BELOW[1] * typical, float(values[values < highest].max(initial=0)))
        lowest = -_beyond_gap(-values, _BELOW[0], least)
        found = np.argwhere(usable & ((pixels.data <= lowest) | (pixels.data >= highest)))
        for y, x in found[:1]:
            warn(
                f"{self.name}: {len(found)} unflagged pixel(s) hold values that no source could "
                f"give, such as {pixels.data[y, x]:.3g} at x={x}, y={y}; they are taken as bad, so "
                "flag them to silence this"
            )
        return lowest, highest


def _typical_size(values: NDArray[Any], least_count: int = 0) -> float:
    """Return the median size of the values that are not zero, as padding is; 0 if they are few."""
    sizes = abs(values[values != 0])
    return float(np.quantile(sizes, 0.5, method="lower")) if sizes.size > least_count else 0.0


def _beyond_gap(values: NDArray[np.float32], gap: float, least: float) -> float:
    """Return the smallest value of at least `least` that is `gap` times all below it."""
    start = min(least, _OVERFLOWING) / gap
    ladder = np.r_[start, np.sort(values[values > start]).astype(float)]
    return float(ladder[1:][ladder[1:] >= gap * ladder[:-1]].min(initial=_OVERFLOWING))
