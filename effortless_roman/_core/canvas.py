"""The output arrays, into which exposures are added one at a time."""

from __future__ import annotations

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import psutil
from numpy.typing import NDArray

from .._values.errors import OutputTooLargeError
from .compiled import jit
from .cutout import Planes
from .threads import Map

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Return the bytes that this process may still take, within a container's limit too."""
    available = psutil.virtual_memory().available
    for name in _CGROUP_LIMITS:
        try:
            available = min(available, int(Path(name).read_text()))
        except (OSError, ValueError):  # no such limit, or "max"
            continue
    return available


def output_bytes(shape: tuple[int, int], images: int, variances: int, exposures: int) -> int:
    """Return the size of a result with its weight, context, err and leakage."""
    return 4 * math.prod(shape) * (images + variances + 3 + math.ceil(exposures / 32))


def require_memory(shape: tuple[int, int], needed: int) -> None:
    """Refuse an output that cannot be held."""
    if needed > (available := available_memory()):
        raise OutputTooLargeError(
            f"an output of {shape[0]} x {shape[1]} pixels needs {needed / 1e9:.3g} GB and "
            f"{available / 1e9:.3g} GB are available; give a smaller shape or a coarser pixel "
            "scale, or make it in blocks with 'effortless-roman mosaic'"
        )


class Brush(NamedTuple):
    """A canvas's arrays, with one exposure's plane of the context, its bit and its weight."""

    images: NDArray[np.float32]
    variances: NDArray[np.float32]
    weights: NDArray[np.float32]
    context: NDArray[np.uint32]
    bit: np.uint32
    weight: float


class Canvas:
    """Weighted sums, which `finish` turns into means. It must be cleared before it is used."""

    def __init__(self, shape: tuple[int, int], planes: Planes, exposures: int) -> None:
        self.images = np.empty((1 + len(planes.layers), *shape), np.float32)
        self.variances = np.empty((len(planes.variances), *shape), np.float32)
        self.weight = np.empty(shape, np.float32)
        self.context = np.empty((math.ceil(exposures / 32), *shape), np.uint32)

    def clear(self) -> Canvas:
        """Set every sum to zero, which is slow enough to be worth a thread of its own."""
        for array in (self.images, self.variances, self.weight, self.context):
            _zero(array.ravel().view(np.uint32))
        return self

    def brush(self, number: int, weight: float) -> Brush:
        """Return what `add` needs for exposure `number`."""
        plane, bit = self.context[number // 32], np.uint32(1 << number % 32)
        return Brush(self.images, self.variances, self.weight, plane, bit, weight)

    def merge(self, other: Canvas, number: int) -> None:
        """Add the sums of a canvas that holds one exposure, as exposure `number`."""
        self.images += other.images
        self.variances += other.variances
        self.weight += other.weight
        self.context[number // 32] |= other.context[0] << np.uint32(number % 32)

    def finish(self, mapper: Map) -> None:
        """Divide by the weight, which leaves NaN where there is none."""

        def divide(start: int) -> None:
            _divide(
                self.images, self.variances, self.weight, start, min(start + 256, len(self.weight))
            )

        for _ in mapper(divide, range(0, len(self.weight), 256)):
            pass


def contributes(context: NDArray[np.uint32], number: int) -> NDArray[np.bool_]:
    """Return where an exposure's bit is set in context planes."""
    return context[number // 32] & np.uint32(1 << number % 32) != 0


@jit
def _zero(array: NDArray[np.uint32]) -> None:
    for i in range(len(array)):  # NumPy's fill would hold the GIL
        array[i] = 0


@jit
def add(
    brush: Brush,
    runs: NDArray[np.int64],
    kept: NDArray[np.bool_],
    values: NDArray[np.float32],
    variances: NDArray[np.float32],
) -> None:
    """Add the kept pixels of some runs. Threads may add different runs at once."""
    images, parts, weights, context, bit = brush[:5]
    weight, zero, done = np.float32(brush.weight), np.float32(0), 0
    for run in range(len(runs)):
        row, start, length = runs[run, 0], runs[run, 1], runs[run, 2]
        for n in range(length):
            i, k = np.uint64(start + n), np.uint64(done + n)
            weights[row, i] += weight if kept[k] else zero
            context[row, i] |= bit if kept[k] else np.uint32(0)
        for layer in range(len(values)):
            for n in range(length):
                i, k = np.uint64(start + n), np.uint64(done + n)
                value = weight * values[layer, k]
                images[layer, row, i] += value if kept[k] else zero
        for part in range(len(variances)):
            for n in range(length):
                i, k = np.uint64(start + n), np.uint64(done + n)
                value = np.float32(brush.weight**2 * variances[part, k])  # the square may overflow
                parts[part, row, i] += value if kept[k] else zero
        done += length


@jit
def _divide(images: NDArray, variances: NDArray, weights: NDArray, start: int, stop: int) -> None:
    for row in range(start, stop):
        weight = weights[row]
        for image in images:
            line = image[row]
            for i in range(len(line)):
                line[i] = line[i] / weight[i] if weight[i] else np.float32(np.nan)
        for part in variances:
            line = part[row]
            for i in range(len(line)):
                line[i] = line[i] / np.float64(weight[i]) ** 2 if weight[i] else np.nan
