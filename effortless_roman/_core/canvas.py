"""The output arrays, into which exposures are added one at a time."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._model import OutputTooLargeError, cached
from .kernels import jit
from .machine import available_memory
from .planes import Planes
from .threads import Pool


def output_bytes(shape: tuple[int, int], images: int, variances: int, exposures: int) -> int:
    """Return the size of a result with its weight, context, err, leakage, filled and dq."""
    return 4 * math.prod(shape) * (images + variances + 5 + math.ceil(exposures / 32))


def require_memory(shape: tuple[int, int], needed: int) -> None:
    """Refuse an output that cannot be held."""
    if needed > (available := available_memory()):
        raise OutputTooLargeError(
            f"an output of {shape[0]} x {shape[1]} pixels needs {needed / 1e9:.3g} GB and "
            f"{available / 1e9:.3g} GB are available; give a smaller shape or a coarser pixel "
            "scale, or make it in blocks with 'effortless-roman mosaic'"
        )


class Accumulator(NamedTuple):
    """A canvas's arrays, with one exposure's plane of the context, its bit and its weight."""

    images: NDArray[np.float32]
    variances: NDArray[np.float32]
    weights: NDArray[np.float32]
    context: NDArray[np.uint32]
    bit: np.uint32
    weight: float
    #: False while more layers of the same pixels are to come, for which the weights must wait
    completes: bool = True


class Canvas:
    """Running weighted means, with their variances and their summed weight."""

    def __init__(self, shape: tuple[int, int], planes: Planes, exposures: int) -> None:
        self.images = np.zeros((1 + len(planes.layers), *shape), np.float32)
        self.variances = np.zeros((len(planes.variances), *shape), np.float32)
        self.weight = np.zeros(shape, np.float32)
        self.context = np.zeros((math.ceil(exposures / 32), *shape), np.uint32)

    @cached
    def filled(self) -> NDArray[np.float32]:
        """The share of each pixel that rests on bad ones, for a method that records it here."""
        return np.zeros(self.weight.shape, np.float32)

    @cached
    def dq(self) -> NDArray[np.uint32]:
        """The flags that a method sets."""
        return np.zeros(self.weight.shape, np.uint32)

    def accumulator(self, number: int, weight: float) -> Accumulator:
        """Return what `add` needs for exposure `number`."""
        plane, bit = self.context[number // 32], np.uint32(1 << number % 32)
        return Accumulator(self.images, self.variances, self.weight, plane, bit, weight)

    def merge(self, other: Canvas, number: int) -> None:
        """Add a canvas that holds one exposure and is not yet finished, as exposure `number`."""
        self.weight += other.weight
        share = np.divide(
            other.weight, self.weight, np.zeros_like(self.weight), where=self.weight > 0
        )
        self.images += share * (other.images - self.images)
        self.variances *= (1 - share) ** 2
        self.variances += share**2 * other.variances
        self.context[number // 32] |= other.context[0] << np.uint32(number % 32)

    def finish(self, pool: Pool) -> None:
        """Put NaN where there is no weight."""

        def blank(start: int) -> None:
            _blank(
                self.images, self.variances, self.weight, start, min(start + 256, len(self.weight))
            )

        pool.each(blank, range(0, len(self.weight), 256))


@jit
def add(
    accumulator: Accumulator,
    runs: NDArray[np.int64],
    shares: NDArray[np.float32],
    values: NDArray[np.float32],
    variances: NDArray[np.float32],
) -> None:
    """Add some runs of pixels, each with a share of the weight. Threads may add different runs."""
    images, parts, sums, context, bit = accumulator[:5]
    weight, zero, done = np.float32(accumulator.weight), np.float32(0), 0
    fractions = np.empty(len(shares), np.float32)
    for run in range(len(runs)):
        row, start, length = np.uint64(runs[run, 0]), runs[run, 1], runs[run, 2]
        for n in range(length):
            i, own = np.uint64(start + n), weight * shares[np.uint64(done + n)]
            fractions[n] = own / (sums[row, i] + own) if own != 0 else zero
        for n in range(length if accumulator.completes else 0):
            i, k = np.uint64(start + n), np.uint64(done + n)
            sums[row, i] += weight * shares[k]
            context[row, i] |= bit if shares[k] > 0 else np.uint32(0)
        for layer in range(len(values)):
            for n in range(length):
                i, k = np.uint64(start + n), np.uint64(done + n)
                images[layer, row, i] += fractions[n] * (values[layer, k] - images[layer, row, i])
        for part in range(len(variances)):
            for n in range(length):
                i, k = np.uint64(start + n), np.uint64(done + n)
                new, old = fractions[n], np.float32(1) - fractions[n]
                parts[part, row, i] = (
                    old * old * parts[part, row, i] + new * new * variances[part, k]
                )
        done += length


@jit
def _blank(images: NDArray, variances: NDArray, weights: NDArray, start: int, stop: int) -> None:
    for row in range(start, stop):
        weight, empty = weights[row], 0
        for i in range(len(weight)):
            empty += weight[i] == 0
        for planes in (images, variances):
            for plane in range(len(planes) if empty else 0):
                line = planes[plane, row]
                for i in range(len(line)):
                    line[i] = line[i] if weight[i] else np.float32(np.nan)
