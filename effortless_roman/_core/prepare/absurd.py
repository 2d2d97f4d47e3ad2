"""Finding fill values, such as -1e30, that a file leaves unflagged.

The FFTs are in single precision, so one such value would spoil its whole tile.
"""

from __future__ import annotations

import math
import warnings

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, EffortlessWarning, sample_box
from ..kernels import jit

#: A value is absurd if it is this many times the median magnitude, and if it stands this many
#: times above all that is not absurd. The pixels of a source leave no such gap.
_ABOVE_MEDIAN, _GAP = 1e6, 1e4
#: This is absurd in any image, since the sums of a tile would overflow.
_OVERFLOWING = 1e30


def drop_absurd(data: NDArray[np.float32], good: NDArray[np.bool_], box: Box, name: str) -> None:
    """Take absurd values out of `good`, with a warning. The arrays hold a box of an exposure."""
    every = sample_box(data.shape)
    sample = abs(data[every][good[every]])
    least = _ABOVE_MEDIAN * float(np.median(sample)) if sample.size else 0.0
    start = min(least / _GAP or math.inf, _OVERFLOWING)
    if not (places := _beyond(data.ravel(), good.ravel(), start)).size:
        return
    sizes = abs(data.ravel()[places]).astype(float)
    ladder = np.r_[start, np.sort(sizes)]
    after_gaps = ladder[1:][ladder[1:] >= _GAP * ladder[:-1]]
    absurd = places[sizes >= after_gaps.min(initial=_OVERFLOWING)]
    if absurd.size:
        good.ravel()[absurd] = False
        row, column = divmod(int(absurd[0]), data.shape[1])
        warnings.warn(
            f"{name}: {absurd.size} unflagged pixel(s) hold values that no source could give, such "
            f"as {data[row, column]:.3g} at x={box[1].start + column}, y={box[0].start + row}; "
            "they are taken as bad, so flag them to silence this",
            EffortlessWarning,
            stacklevel=2,
        )


@jit
def _beyond(
    values: NDArray[np.float32], good: NDArray[np.bool_], limit: float
) -> NDArray[np.int64]:
    count, bound = 0, np.float32(limit)
    for n in range(len(values)):
        count += good[n] & (abs(values[n]) >= bound)
    places, found = np.empty(count, np.int64), 0
    for n in range(len(values) if count else 0):
        if good[n] and abs(values[n]) >= bound:
            places[found], found = n, found + 1
    return places
