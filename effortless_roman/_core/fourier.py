"""The fast engine: the sum over input pixels as FFTs of tiles and an interpolation.

A tile's spectrum is repeated out to 1 cycle per pixel, multiplied by the weights' transform,
and taken back onto a finer grid, from which the output pixels are interpolated.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._values.exposure import Box
from .boxes import box_shape, even_parts, grow, split, within
from .canvas import Brush, add
from .compiled import jit
from .fourier_basis import BLOCK, FINE, Basis
from .nufft import REACH, interpolate
from .selection import Patches, Selector, mask_reach, room_for, select
from .task import Task
from .variance import NO_VARIANCE, TileVariance, VariancePropagator, propagate

_TILE = 200
#: Tiles share their fixed fields in squares of at most this many pixels.
_GROUP = 1500


def run_fourier(task: Task) -> bool:
    """Reconstruct one exposure; return whether it gave any pixel."""
    field, size = task.field, box_shape(task.cells)
    painted = False
    for group in split(task.cells, even_parts(size, _GROUP)):
        patches = task.patches.touching(group)
        if len(patches.corners):
            cells = patches.extent(group)
            shape, tiles = _tiling(patches, cells, field.reach, field.settings.tile_size)
            basis = Basis(field, cells, shape, task.map)
            noise = None
            if task.planes.variances:
                noise = VariancePropagator(field, grow(cells, field.reach), task.map)
            done = task.map(partial(_run_tile, task, basis, noise), *zip(*tiles, strict=True))
            painted |= any(list(done))
        task.advance(math.prod(box_shape(group)) / math.prod(size))
    return painted


def _tiling(
    patches: Patches, cells: Box, reach: int, wanted: int | None
) -> tuple[tuple[int, int], list[tuple[Box, Patches]]]:
    """Return the FFT's shape, and tiles with their patches, the busiest first.

    A rotated output covers each row of tiles to its own extent, so each starts at its own place.
    """

    def fast(core: int, multiple: int = BLOCK) -> int:
        return multiple * scipy.fft.next_fast_len(-(-(core + 2 * reach) // multiple), real=True)

    wanted = wanted or max(_TILE, 6 * reach)
    ny = fast(even_parts(box_shape(cells), wanted + wanted // 8)[0], 4)
    bands = [(box, patches.touching(box)) for box in split(cells, (ny - 2 * reach, cells[1].stop))]
    bands = [(own.extent(box), own) for box, own in bands if len(own.corners)]
    widths = [box_shape(box)[1] for box, _ in bands]
    sizes = {fast(min(round(wanted * factor), max(widths))) for factor in (0.6, 0.8, 1, 1.2)}
    nx = min(sorted(sizes), key=lambda n: n * sum(-(-w // (n - 2 * reach)) for w in widths))
    tiles = [
        (box, own.touching(box)) for band, own in bands for box in split(band, (ny, nx - 2 * reach))
    ]
    return (ny, nx), sorted(tiles, key=lambda tile: -len(tile[1].corners))


def _run_tile(
    task: Task, basis: Basis, noise: VariancePropagator | None, cells: Box, patches: Patches
) -> bool:
    cutout, reach = task.cutout(), task.field.reach
    box = grow(cells, reach)
    local = within(box, cutout.box)
    around = grow(cells, max(reach, mask_reach(task.field.settings)))
    selector = Selector.of(
        cutout.bad[within(around, cutout.box)], around, cells, task.field.settings
    )
    if selector.crowded.all():
        return False
    ramps, mixtures = basis.ramps(cells, box)
    # Only the rows that the cells need are transformed. An even count of pixels is a whole
    # number of fine samples.
    skipped = (reach - REACH) // 2 * 2
    rows = slice(int(FINE * skipped), int(FINE * (box_shape(box)[0] - reach)) + REACH + 1)
    images = [basis.fine_image(image[local], ramps, mixtures, rows) for image in cutout.images]
    variance = (
        noise.for_tile([part[local] for part in cutout.variances], box) if noise else NO_VARIANCE
    )
    fine = images[0][None] if len(images) == 1 else np.stack(images)
    margin = box[0].start - around[0].start
    return _paint(
        selector, task.pixel_map.packed, patches, fine, (margin, skipped), variance, task.brush()
    )


@jit
def _paint(
    selector: Selector,
    packed: tuple,
    patches: Patches,
    fine: NDArray[np.float32],
    offsets: tuple[int, int],
    variance: TileVariance,
    brush: Brush,
) -> bool:
    """Add a tile to the output.

    `offsets` are the pixels from the selector's corner to the tile's, and from there to the first
    row of `fine`.
    """
    room, painted = room_for(patches.corners), False
    values = np.empty((len(fine), len(room.x)), np.float32)
    variances = np.empty((len(variance.parts), len(room.x)), np.float32)
    margin, skipped = offsets
    for index in range(len(patches.corners)):
        points = select(selector, packed, patches, index, room)
        if not points.kept.any():
            continue
        painted = True
        for layer in range(len(fine)):
            origin = margin, margin + skipped
            interpolate(fine[layer], points.x, points.y, FINE, origin, values[layer])
        propagate(variance, points.x, points.y, margin, variances)
        add(brush, points.runs, points.kept, values, variances)
    return painted
