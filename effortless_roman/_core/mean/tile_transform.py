"""From a tile's pixels to their weighted sum on a grid twice as fine, in one pass through memory.

The tile's spectrum repeats every cycle per pixel, and the weights reach out to 1 cycle. So each
strip of the spectrum is used twice: as it is, and mirrored, for the frequencies as far below 1
cycle along y as its own are above 0.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box
from ..kernels import (
    ELEMENT,
    LANES,
    Schedule,
    aligned,
    get,
    give_strip,
    inline,
    jit,
    join_columns,
    kernel_transform,
    load_wide,
    prefetch_lines,
    put,
    schedule,
    scratch,
    splat,
    splat_wide,
    split_columns,
    store,
    take_strip,
    times,
    transform,
)
from ..threads import Pool
from ..weights import Weights

#: Fine samples per input pixel
FINE = 2
#: The fields are too large for the near caches, so they are asked for this many floats early.
_AHEAD = 1024


class Strips(NamedTuple):
    """The weights' transform for tiles of one shape, as fixed fields in the order of their use."""

    #: The transforms along x and y of the tile, and of its fine grid
    across: Schedule
    up: Schedule
    fine_across: Schedule
    fine_up: Schedule
    #: The highest frequency along x in each strip, and the modes before that strip
    widths: NDArray[np.int64]
    starts: NDArray[np.int64]
    #: [mode, field, element]
    fields: NDArray[np.float32]

    @classmethod
    def of(cls, fields: list[Weights], shape: tuple[int, int], pool: Pool) -> Strips:
        """Transform the fields' half-pixel samples, with the interpolation kernel divided out."""
        (ny, nx), reach = shape, fields[0].reach
        own = np.arange(ny // 2 + LANES).reshape(-1, LANES)
        ky = np.stack([own, ny - own], axis=1).reshape(-1, LANES)[:-1]
        widths = np.minimum(nx * np.sqrt(1 - (ky.min(axis=1) / ny) ** 2), nx - 1).astype(np.int64)
        starts = np.r_[0, np.cumsum(2 * widths + 1)]
        schedules = schedule(nx), schedule(ny), schedule(FINE * nx), schedule(FINE * ny)
        strips = cls(*schedules, widths, starts, aligned((starts[-1], len(fields), ELEMENT)))

        steps = np.arange(-FINE * reach, FINE * reach + 1)
        k = ky.ravel() / (FINE * ny)
        turns = np.exp(-2j * np.pi * np.arange(FINE * ny) / (FINE * ny))
        waves = turns[np.outer(steps, ky) % (FINE * ny)] / (kernel_transform(k) * 8 * ny * nx)
        waves[:, 0] /= 2  # each other row stands for its mirror image too
        waves = waves.reshape(len(steps), -1, LANES)
        parts = np.concatenate([waves.real, waves.imag], axis=-1).reshape(len(steps), -1)
        singles = parts.astype(np.float32)
        sharpen = (1 / kernel_transform(np.arange(nx) / (FINE * nx))).astype(np.float32)

        def along_y(field: Weights, out: NDArray[np.float32]) -> None:
            samples = field.sample(steps / FINE, steps / FINE).astype(np.float32, copy=False)
            np.matmul(samples.T, singles, out=out)

        halves = np.empty((len(fields), *singles.shape), np.float32)
        pool.each(along_y, fields, halves)
        pool.each(partial(_transform_strip, strips, halves, sharpen), range(len(widths)))
        return strips


@jit
def _transform_strip(strips: Strips, halves: NDArray, sharpen: NDArray, strip: int) -> None:
    """Finish one strip of the fields, from [field, centred x, strip and element]."""
    (count, side, row), slots = halves.shape, strips.fine_across.slots
    size, width = len(slots), strips.widths[strip]
    buffer = scratch(size * ELEMENT)
    for field in range(count):
        buffer[:] = 0
        for x in range(side):
            slot = slots[(x - side // 2) % size]
            put(buffer, slot, get(halves, (field * side + x) * row + strip * ELEMENT))
        transform(buffer, strips.fine_across)
        for k in range(-width, width + 1):
            real, imaginary = get(buffer, (size - k if k > 0 else -k) * ELEMENT)
            factor, mode = splat(sharpen[abs(k)]), strips.starts[strip] + k + width
            put(
                strips.fields, (mode * count + field) * ELEMENT, (real * factor, imaginary * factor)
            )


class Ramps(NamedTuple):
    """Smooth factors over a tile, each with the mixture of fixed fields that goes with it."""

    #: Each row's share of the rows of nodes, and [ramp, row of nodes, x]
    up: NDArray[np.float32]
    across: NDArray[np.float32]
    mixtures: NDArray[np.float32]


def fine_images(
    strips: Strips, ramps: Ramps, images: NDArray[np.float32], part: Box
) -> NDArray[np.float32]:
    """Return the rows of a box of the fine grid, ready to interpolate within its columns."""
    ny, nx, (rows, columns) = len(strips.up.slots), len(strips.across.slots), part
    ramped = aligned((len(images), len(ramps.across), nx // LANES, ny // 2 + LANES, ELEMENT))
    for image, out in zip(images, ramped, strict=True):
        _ramp_columns(strips, ramps, image, out)
    blocks = 2 * (columns.start // ELEMENT), 2 * -(-columns.stop // ELEMENT)
    counts = np.array([np.flatnonzero(row)[-1:].sum() + 1 for row in ramps.mixtures])
    halfway = aligned((len(images), FINE * nx // LANES, ny + 1, ELEMENT))
    _weigh_strips(strips, ramps.mixtures, counts, ramped, blocks, halfway)
    # The padding keeps rows from lying a power of two apart, where they would share cache lines.
    fine = aligned((len(images), rows.stop - rows.start, FINE * nx + ELEMENT))
    for half, out in zip(halfway, fine, strict=True):
        _finish_columns(strips.fine_up, half, blocks, rows.start, out)
    return fine


@jit
def _ramp_columns(strips: Strips, ramps: Ramps, image: NDArray, out: NDArray) -> None:
    """Transform along y the image times each ramp, padded with zeros."""
    (terms, blocks, rows, _), (height, width), slots = out.shape, image.shape, strips.up.slots
    nx, nodes, zero = blocks * LANES, ramps.up.shape[1], splat(0)
    stride = nx + ELEMENT
    padded = scratch(height * stride)
    across = np.zeros((terms * nodes, nx), np.float32)
    for line in range(len(across)):
        for i in range(width):
            across[line, i] = ramps.across[line // nodes, line % nodes, i]
    below = np.empty(height, np.int64)
    for j in range(height):
        below[j] = 0
        while below[j] < nodes - 2 and not ramps.up[j, below[j]] > 0:
            below[j] += 1
        for i in range(stride - width):
            padded[np.uint64(j * stride + width + i)] = 0
        for i in range(width):
            padded[np.uint64(j * stride + i)] = image[np.uint64(j), np.uint64(i)]
    buffer = scratch(len(slots) * ELEMENT)
    for block in range(0, blocks, 2):
        for term in range(terms):
            for j in range(height):
                node, at = np.uint64(below[j]), (term * nodes + below[j]) * nx + block * LANES
                p, q = splat(ramps.up[j, node]), splat(ramps.up[j, node + np.uint64(1)])
                a, b, pixels = (
                    get(across, at),
                    get(across, at + nx),
                    get(padded, j * stride + block * LANES),
                )
                put(
                    buffer,
                    slots[j],
                    (pixels[0] * (p * a[0] + q * b[0]), pixels[1] * (p * a[1] + q * b[1])),
                )
            for j in range(height, len(slots)):
                put(buffer, slots[j], (zero, zero))
            split_columns(buffer, strips.up, out, (term * blocks + block) * rows * ELEMENT, rows)


@jit
def _weigh_strips(
    strips: Strips,
    mixtures: NDArray,
    counts: NDArray,
    ramped: NDArray,
    blocks: tuple[int, int],
    halfway: NDArray,
) -> None:
    """Take each strip along x, multiply it by the weights, and take it back on the fine grid."""
    layers, terms, columns, rows, _ = ramped.shape
    nx, ny = columns * LANES, halfway.shape[2] - 1
    spectra = scratch(layers * terms * nx * ELEMENT).reshape(layers * terms, nx * ELEMENT)
    mixed = scratch(terms * FINE * nx * ELEMENT).reshape(terms, FINE * nx * ELEMENT)
    buffer = scratch(FINE * nx * ELEMENT)
    for strip in range(len(strips.widths)):
        row, mirrored = strip // 2 * LANES, strip % 2 == 1
        for n in range(0 if mirrored else len(spectra)):
            take_strip(
                ramped, (n * columns * rows + row) * ELEMENT, rows, strips.across, spectra[n]
            )
        _mix(strips, strip, mixtures, counts, mixed)
        for layer in range(layers):
            own = spectra[layer * terms : (layer + 1) * terms]
            _multiply(own, mixed, strips.widths[strip], mirrored, strips.fine_across.slots, buffer)
            transform(buffer, strips.fine_across)
            first = (ny - row if mirrored else row) * ELEMENT
            give_strip(buffer, blocks, halfway[layer], first, ny + 1, -1 if mirrored else 1)


@inline
def _mix(strips: Strips, strip: int, mixtures: NDArray, counts: NDArray, mixed: NDArray) -> None:
    """Work out one strip of each ramp's own weights from the fixed fields."""
    fields, first = strips.fields, strips.starts[strip]
    count, modes = fields.shape[1], strips.starts[strip + 1] - first
    for mode in range(0, modes, 2):
        at, other = (first + mode) * count * ELEMENT, min(1, modes - 1 - mode) * count * ELEMENT
        prefetch_lines(fields, at + _AHEAD, 2 * count)
        for term in range(len(mixtures)):
            a = b = splat_wide(0.0)
            for field in range(counts[term]):
                amount = splat_wide(mixtures[np.uint64(term), np.uint64(field)])
                a = a + amount * load_wide(fields, at + field * ELEMENT)
                b = b + amount * load_wide(fields, at + other + field * ELEMENT)
            store(mixed, term * mixed.shape[1] + mode * ELEMENT, a)
            store(mixed, term * mixed.shape[1] + (mode + 1) * ELEMENT, b)


@inline
def _multiply(
    spectra: NDArray, mixed: NDArray, width: int, mirrored: bool, slots: NDArray, buffer: NDArray
) -> None:
    """Put the sum of the ramps' spectra times their weights into the slots of a fine strip."""
    nx, zero, sign = len(slots) // FINE, splat(0), splat(-1 if mirrored else 1)
    for k in range(width + 1, FINE * nx - width):
        put(buffer, slots[np.uint64(k)], (zero, zero))
    for k in range(-width, width + 1):
        place = k if mirrored else -k
        source = (place + nx if place < 0 else place) * ELEMENT
        real = imaginary = zero
        for term in range(len(mixed)):
            a, b = get(spectra, term * nx * ELEMENT + source)
            p, q = times((a, b * sign), get(mixed, term * mixed.shape[1] + (k + width) * ELEMENT))
            real, imaginary = real + p, imaginary + q
        put(buffer, slots[np.uint64(k + FINE * nx if k < 0 else k)], (real, imaginary))


@jit
def _finish_columns(
    up: Schedule, halfway: NDArray, blocks: tuple[int, int], top: int, out: NDArray
) -> None:
    rows, buffer = halfway.shape[1], scratch(len(up.slots) * ELEMENT)
    for block in range(blocks[0], blocks[1], 2):
        join_columns(halfway, block * rows * ELEMENT, rows, rows - 1, up, buffer)
        for y in range(len(out)):
            put(out, y * out.shape[1] + block * LANES, get(buffer, (top + y) * ELEMENT))
