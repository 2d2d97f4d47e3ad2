"""The first fill of bad pixels and of the space beyond a detector's edge.

Both get the local mean of the good pixels. With ``fill="diffusion"``, bad pixels are then swept
with the mean of their four neighbours, which is the transpose of the paper's weight diffusion.
The fill is linear in the data and of finite reach, so layers and blocks agree.
"""

from __future__ import annotations

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..kernels import inline, jit

#: The local mean is taken over bins of this side; a filled array starts on a multiple of it.
BIN = 8
_SMOOTHING = np.array([1, 3, 9, 27, 40, 27, 9, 3, 1], float)
#: Pixels within this distance bear on the fill, the sweeps aside.
FILL_REACH = BIN * (len(_SMOOTHING) // 2 + 2)


@jit
def bin_sums(image: NDArray, side: int) -> NDArray[np.float64]:
    """Return the sums over square bins of an image whose sides are multiples of theirs."""
    sums = np.zeros((image.shape[0] // side, image.shape[1] // side))
    columns = np.zeros(image.shape[1])
    for j in range(sums.shape[0]):
        for i in range(len(columns)):
            columns[i] = 0
        for row in range(j * side, (j + 1) * side):
            for i in range(len(columns)):
                columns[i] += image[row, i]
        for i in range(sums.shape[1]):
            for n in range(side):
                sums[j, i] += columns[i * side + n]
    return sums


@inline
def from_bins(bins: NDArray[np.float64], side: int, row: int, column: int) -> float:
    """Interpolate bilinearly between the centres of bins, at one pixel."""
    y = min(max((row + 0.5) / side - 0.5, 0.0), bins.shape[0] - 1.000001)
    x = min(max((column + 0.5) / side - 0.5, 0.0), bins.shape[1] - 1.000001)
    j, i = int(y), int(x)
    below = bins[j, i] + (x - i) * (bins[j, i + 1] - bins[j, i])
    above = bins[j + 1, i] + (x - i) * (bins[j + 1, i + 1] - bins[j + 1, i])
    return below + (y - j) * (above - below)


def _smooth(bins: NDArray[np.float64]) -> NDArray[np.float64]:
    for axis in (0, 1):
        bins = scipy.ndimage.correlate1d(bins, _SMOOTHING, axis, mode="constant")
    return bins


class Filler:
    """Fills images that share one set of good and of bad pixels; the rest is off the detector."""

    def __init__(self, good: NDArray[np.bool_], bad: NDArray[np.bool_], sweeps: int) -> None:
        self._missing = np.flatnonzero(~good)
        self._bad = np.flatnonzero(bad[1:-1]) + bad.shape[1]
        self._sweeps = sweeps
        self.counts = bin_sums(good, BIN)
        self._cover = _smooth(self.counts)

    def fill(self, image: NDArray[np.float32]) -> None:
        """Overwrite the pixels that are not good."""
        if not self._missing.size:
            return
        image.ravel()[self._missing] = 0
        known = self._cover > 0
        level = _smooth(bin_sums(image, BIN)) / np.where(known, self._cover, 1)
        _fill(image, self._missing, self._bad, level, known.astype(float), self._sweeps)


@jit
def _fill(
    image: NDArray[np.float32],
    missing: NDArray[np.int64],
    bad: NDArray[np.int64],
    level: NDArray[np.float64],
    known: NDArray[np.float64],
    sweeps: int,
) -> None:
    width = image.shape[1]
    flat = image.ravel()
    for index in missing:
        row, column = divmod(index, width)
        share = from_bins(known, BIN, row, column)
        if share > 0:
            flat[index] = from_bins(level, BIN, row, column) / share
    swept = np.empty(len(bad), np.float32)
    for _ in range(sweeps):
        for n, i in enumerate(bad):
            swept[n] = (flat[i - 1] + flat[i + 1] + flat[i - width] + flat[i + width]) / 4
        for n, i in enumerate(bad):
            flat[i] = swept[n]
