"""Finding the faint trails of satellites and asteroids, from sums along every straight line."""

from __future__ import annotations

import math

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._core.kernels import jit
from ..._model import Floats
from ..stars import Image, robust_scatter
from . import thresholds

#: The side in pixels of the bins that are summed, and the parts that a line is cut into
_BIN, _PARTS = 3, 4
#: The parallel lines that give a line its level
_BESIDE = np.isin(abs(np.arange(-7, 8)), (3, 5, 7)).astype(np.float32)


def find_trails(pulls: Image, known: NDArray[np.bool_], threshold: float) -> NDArray[np.bool_]:
    """Return the straight bands along which some residuals are high, and not just in one part."""
    mask = np.zeros(known.shape, bool)
    angles = np.linspace(0, np.pi, 2 * max(known.shape) // _BIN, endpoint=False)
    # These are in bins from the middle.
    y, x = np.ix_(*((np.arange(n) + 0.5) / _BIN - math.ceil(n / _BIN) / 2 for n in known.shape))
    for _ in range(thresholds.MOST_TRAILS):
        whole, rest = _line_sums(_binned(pulls * ~mask), _binned(known & ~mask), angles)
        score = np.minimum(whole / thresholds.TRAIL_LEVEL[0], rest / thresholds.TRAIL_LEVEL[1])
        if score.max() < threshold:
            break
        turn, step = np.unravel_index(score.argmax(), score.shape)
        # The band is as wide as the lines beside the best one are high.
        labels, _count = scipy.ndimage.label(whole[turn] > thresholds.BESIDE * threshold)
        steps = np.flatnonzero(labels == labels[step]) - score.shape[1] // 2
        across = x * np.cos(angles[turn]) + y * np.sin(angles[turn])
        mask |= (across > steps[0] - 1) & (across < steps[-1] + 1)
    return mask


def _binned(image: Image | NDArray[np.bool_]) -> Image:
    padded = np.pad(image.astype(np.float32), [(0, -size % _BIN) for size in image.shape])
    return np.sum([padded[j::_BIN, i::_BIN] for j, i in np.ndindex(_BIN, _BIN)], axis=0)


def _line_sums(values: Image, counts: Image, angles: Floats) -> tuple[Floats, Floats]:
    """Return the significance of each line, by angle and distance, and less its best part."""
    steps = 2 * math.ceil(math.hypot(*values.shape) / 2) + 2
    sums = np.zeros((2, _PARTS, len(angles), steps), np.float32)
    _project(values, counts, angles, sums)
    parts, numbers = sums[..., 1:] + sums[..., :-1]  # Two bins hold a trail wherever it falls.
    # The levels of the skies are matched only roughly, so a line is judged by those beside it.
    beside, known = (
        scipy.ndimage.convolve1d(each, _BESIDE, mode="constant") for each in (parts, numbers)
    )
    parts, numbers = (
        each * (known >= numbers) for each in (parts - numbers * beside / (known + 1), numbers)
    )
    total, number, best = parts.sum(axis=0), numbers.sum(axis=0), parts.argmax(axis=0)
    whole = total / np.sqrt(number + 1)
    rest = (total - best.choose(parts)) / np.sqrt(number - best.choose(numbers) + 1)
    seen = whole[number > 0][::7]
    scatter = max(float(robust_scatter(seen)), 0.8) if seen.size else 1.0
    return whole / scatter, rest / scatter


@jit
def _project(values: Image, counts: Image, angles: Floats, sums: Image) -> None:
    """Add values and counts to `sums`, by part along a line, by angle and by distance."""
    (ny, nx), middle = values.shape, sums.shape[3] // 2
    for n in range(len(angles)):
        cos, sin = math.cos(angles[n]), math.sin(angles[n])
        for j in range(ny):
            for i in range(nx):
                x, y = i - (nx - 1) / 2, j - (ny - 1) / 2
                step = int(x * cos + y * sin + middle)
                part = int(((y * cos - x * sin) / max(nx, ny) + 0.5) * _PARTS)
                part = min(max(part, 0), _PARTS - 1)
                sums[0, part, n, step] += values[j, i]
                sums[1, part, n, step] += counts[j, i]
