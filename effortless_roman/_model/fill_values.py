"""Reading the fill values that a file leaves unflagged, such as -1e30 or -9999, as NaN.

The FFTs are in single precision, so one such value would spoil its whole tile. A fill value is
told by the gap between it and all real values. That is judged on the whole exposure, so every
rectangle of it loses the same pixels.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from .boxes import Box, whole
from .caching import cached
from .errors import warn
from .pixels import Pixels, WrappedPixels, sample_box

#: The whole exposure is read only if a pixel is this many times its read noise, or without a
#: variance its typical value. Roman's pixels saturate at a tenth of that.
_SUSPECT = 1e5
#: The least ratio of a fill value to every real one. The pixels of a source leave no such gap.
_GAP = 1e4
#: This is a fill value in any image, since the sums of a tile would overflow.
_OVERFLOWING = 1e30
#: Rows on each side of the middle one in which the typical value is measured
_SAMPLE_ROWS = 16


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
        scale = math.sqrt(pixels.typical_variance or 0) or self._typical_value
        return min(_SUSPECT * scale or math.inf, _OVERFLOWING)

    @cached
    def _typical_value(self) -> float:
        ny, nx = self.shape
        rows = slice(max(0, ny // 2 - _SAMPLE_ROWS), min(ny, ny // 2 + _SAMPLE_ROWS))
        return self._median_size(self.source.read((rows, slice(0, nx))))

    def _median_size(self, pixels: Pixels) -> float:
        every = sample_box(pixels.data.shape)
        sample = abs(pixels.data[every][self._usable(pixels)[every]])
        return float(np.median(sample)) if sample.size else 0.0

    @cached
    def _limits(self) -> tuple[float, float]:
        """The negative and the positive fill value that are nearest to zero."""
        pixels = self.source.read(whole(self.shape))
        usable = self._usable(pixels)
        start = max(self._suspect(pixels), _SUSPECT * self._median_size(pixels) or math.inf) / _GAP
        values = pixels.data[usable & (abs(pixels.data) > min(start, _OVERFLOWING / _GAP))]
        highest = _above_gap(values[values > 0], start)
        # No source is negative, so a pit need only be deeper than the brightest source is high.
        brightest = float(values[values < highest].max(initial=0))
        lowest = -_above_gap(-values[values < 0], start, brightest)
        found = np.argwhere(usable & ((pixels.data <= lowest) | (pixels.data >= highest)))
        for y, x in found[:1]:
            warn(
                f"{self.name}: {len(found)} unflagged pixel(s) hold values that no source could "
                f"give, such as {pixels.data[y, x]:.3g} at x={x}, y={y}; they are taken as bad, so "
                "flag them to silence this"
            )
        return lowest, highest


def _above_gap(sizes: NDArray[np.float32], start: float, least: float = 0.0) -> float:
    """Return the smallest of some sizes above `least` that has a gap below it, down to `start`."""
    ladder = np.r_[start, np.sort(sizes).astype(float)]
    after_gap = (ladder[1:] >= _GAP * ladder[:-1]) & (ladder[1:] > least)
    return float(ladder[1:][after_gap].min(initial=_OVERFLOWING))
