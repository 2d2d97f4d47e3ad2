"""The output arrays, into which exposures are added one at a time."""

from __future__ import annotations

import math
from pathlib import Path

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


class Canvas:
    """Weighted sums, which `finish` turns into means."""

    def __init__(self, shape: tuple[int, int], planes: Planes, exposures: int) -> None:
        self.images = np.zeros((1 + len(planes.layers), *shape), np.float32)
        self.variances = np.zeros((len(planes.variances), *shape), np.float32)
        self.weight = np.zeros(shape, np.float32)
        self.context = np.zeros((math.ceil(exposures / 32), *shape), np.uint32)

    def add(
        self,
        number: int,
        weight: float,
        flat: NDArray[np.int64],
        values: NDArray,
        variances: NDArray,
    ) -> None:
        """Add some pixels of exposure `number`. Threads may add different pixels at once."""
        size = self.weight.size
        sums = self.images.reshape(-1, size), self.variances.reshape(-1, size), self.weight.ravel()
        context = self.context[number // 32].ravel()
        _add(*sums, context, np.uint32(1 << number % 32), weight, flat, values, variances)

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
def _add(
    image_sums: NDArray[np.float32],
    variance_sums: NDArray[np.float32],
    weights: NDArray[np.float32],
    context: NDArray[np.uint32],
    bit: np.uint32,
    weight: float,
    flat: NDArray[np.int64],
    values: NDArray[np.float32],
    variances: NDArray[np.float32],
) -> None:
    for n in range(len(flat)):
        index = np.uint64(flat[n])
        weights[index] += np.float32(weight)
        context[index] |= bit
        image_sums[0, index] += np.float32(weight) * values[0, n]
    for layer in range(1, len(values)):
        for n in range(len(flat)):
            image_sums[layer, np.uint64(flat[n])] += np.float32(weight) * values[layer, n]
    for part in range(len(variances)):
        for n in range(len(flat)):
            variance_sums[part, np.uint64(flat[n])] += weight**2 * variances[part, n]


@jit
def _divide(images: NDArray, variances: NDArray, weights: NDArray, start: int, stop: int) -> None:
    for row in range(start, stop):
        weight = weights[row]
        for image in images:
            line = image[row]
            for i in range(len(line)):
                line[i] /= weight[i]
        for part in variances:
            line = part[row]
            for i in range(len(line)):
                line[i] /= np.float64(weight[i]) ** 2
