"""Finding the faint trails of satellites and asteroids, from sums along every straight line."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._core.kernels import inline, jit
from ..stars import Image, robust_scatter
from . import thresholds

#: The side in pixels of the bins that are summed, and the parts that a line is cut into
_BIN, _PARTS = 3, 4
#: How far away the parallel lines are that give a line its level
_BESIDE = 3, 5, 7
_RIM = max(_BESIDE) * _PARTS
#: Bins are added this many apart, so that one sum need not wait for the last.
_APART = 7


def find_trails(pulls: Image, known: NDArray[np.bool_], threshold: float) -> NDArray[np.bool_]:
    """Return the straight bands along which some residuals are high, and not just in one part."""
    mask = np.zeros(known.shape, bool)
    angles = np.linspace(0, np.pi, 2 * max(known.shape) // _BIN, endpoint=False)
    # These are in bins from the middle.
    y, x = np.ix_(*((np.arange(n) + 0.5) / _BIN - math.ceil(n / _BIN) / 2 for n in known.shape))
    for _ in range(thresholds.MOST_TRAILS):
        whole, rest = _line_sums(_binned(pulls * ~mask), _binned(known & ~mask), len(angles))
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
    rows: Any = sum(padded[j::_BIN] for j in range(_BIN))
    return sum(rows[:, i::_BIN] for i in range(_BIN))  # type: ignore[return-value]


@lru_cache(maxsize=9)  # A cell is cut short on an exposure's sides and corners.
def _lines(shape: tuple[int, int], turns: int) -> NDArray[np.uint16]:
    """Return for each angle each bin's index among the distances and parts of the lines."""
    angles = np.linspace(0, np.pi, turns, endpoint=False)[:, None]
    y, x = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    cos, sin = np.cos(angles), np.sin(angles)
    steps = (x * cos + y * sin + math.ceil(math.hypot(*shape) / 2) + 1).astype(int)
    parts = (((y * cos - x * sin) / max(shape) + 0.5) * _PARTS).astype(int).clip(0, _PARTS - 1)
    return (steps * _PARTS + parts).astype(np.uint16)


def _line_sums(values: Image, counts: Image, turns: int) -> tuple[Image, Image]:
    """Return the significance of each line, by angle and distance, and less its best part."""
    steps = 2 * math.ceil(math.hypot(*values.shape) / 2) + 1
    whole, rest, number = found = np.empty((3, turns, steps), np.float32)
    _project((values + 1j * counts).ravel(), _lines(values.shape, turns), found)
    seen = whole[number > 0][::7]
    scatter = max(float(robust_scatter(seen)), 0.8) if seen.size else 1.0
    return whole / scatter, rest / scatter


@jit
def _project(bins: NDArray[np.complex64], lines: NDArray[np.uint16], found: Image) -> None:
    """Fill in each line's two significances and its count. A bin's count is its imaginary part."""
    steps, size = found.shape[2], (found.shape[2] + 1) * _PARTS
    sums, rim = np.empty(size + 2 * _RIM, np.complex64), np.uint64(_RIM)
    for turn in range(len(lines)):
        for n in range(len(sums)):
            sums[n] = 0
        for first in range(_APART):
            for n in range(first, len(bins), _APART):
                sums[rim + lines[turn, np.uint64(n)]] += bins[np.uint64(n)]
        for n in range(_RIM, _RIM + size):  # Two bins hold a trail wherever it falls.
            sums[n] = sums[n] + sums[n + _PARTS] if n < _RIM + size - _PARTS else 0
        for step in range(steps):
            total, number, best, best_number = 0.0, 0.0, -np.inf, 0.0
            for at in range(_RIM + step * _PARTS, _RIM + (step + 1) * _PARTS):
                part, count = _above_neighbours(sums, at)
                total, number = total + part, number + count
                best, best_number = (part, count) if part > best else (best, best_number)
            found[0, turn, step], found[2, turn, step] = total / math.sqrt(number + 1), number
            found[1, turn, step] = (total - best) / math.sqrt(number - best_number + 1)


@inline
def _above_neighbours(sums: NDArray[np.complex64], at: int) -> tuple[float, float]:
    """Return a part's sum above those beside it, as skies match only roughly, and its count."""
    own, beside = sums[np.uint64(at)], np.complex64(0)
    for apart in _BESIDE:
        beside += sums[np.uint64(at - apart * _PARTS)] + sums[np.uint64(at + apart * _PARTS)]
    if beside.imag < own.imag:
        return 0.0, 0.0
    return own.real - own.imag * beside.real / (beside.imag + 1), own.imag
