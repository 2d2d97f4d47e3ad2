"""The fast engine: the sum over input pixels as FFTs of tiles and an interpolation.

A tile's spectrum is repeated out to 1 cycle per pixel, multiplied by the weights' transform,
and taken back onto a finer grid, from which the output pixels are interpolated.
"""

from __future__ import annotations

import math
from functools import partial
from itertools import product

import numpy as np

from ..._model import Box, box_shape, even_parts, grow, split, within
from ..canvas import Accumulator
from ..kernels import REACH, disc_fft
from ..threads import Advance, Pool
from .contribution import Contribution
from .fourier_basis import Basis
from .painting import FineTile, paint
from .selection import Selector, Swaths, mask_reach
from .tile_transform import FINE, Ramps, Strips, fine_images
from .variance import NO_VARIANCE, VariancePropagator

_TILE = 200
#: Tiles share their fixed fields in squares of at most this many pixels.
_GROUP = 1500
#: Layers that go through the kernels together. More would not stay in the cache.
_LAYERS = 4
#: Transforming the fixed fields costs about as much as this many tiles.
_BASIS_COST = 3


def run_fourier(work: Contribution, accumulator: Accumulator, pool: Pool, advance: Advance) -> bool:
    """Reconstruct one exposure; return whether it gave any pixel."""
    field, size = work.field, box_shape(work.cells)
    painted, noise = False, None
    if len(work.cutout.variances):
        noise = VariancePropagator(field, grow(work.cells, field.reach), pool)
    for group in split(work.cells, even_parts(size, _GROUP)):
        swaths = work.swaths.touching(group)
        if len(swaths.corners):
            cells = swaths.extent(group)
            shape, tiles = _tiling(swaths, cells, field.reach, field.settings.tile_size)
            basis = Basis(field, cells, shape, pool)
            # Worked out between the tiles, these small arrays would take three times as long.
            ramps = [basis.ramps(own, grow(own, field.reach)) for own, _ in tiles]
            run = partial(_run_tile, work, accumulator, basis.strips, noise)
            done = pool.map(run, ramps, *zip(*tiles, strict=True))
            painted |= any(list(done))
        advance(math.prod(box_shape(group)) / math.prod(size))
    return painted


def _tiling(
    swaths: Swaths, cells: Box, reach: int, wanted: int | None
) -> tuple[tuple[int, int], list[tuple[Box, Swaths]]]:
    """Return the FFT's shape that costs least, and tiles with their swaths, the busiest first.

    A rotated output covers each row of tiles to its own extent, so each starts at its own place.
    """
    usual = min(wanted or max(_TILE, 6 * reach), _GROUP)
    cores = [round(usual * factor) for factor in ((1,) if wanted else np.arange(0.6, 1.35, 0.1))]
    heights, widths = (
        {disc_fft.fast_length(min(core, most) + 2 * reach) for core in cores}
        for most in box_shape(cells)
    )
    left, right = swaths.row_extents(cells)

    def cost(shape: tuple[int, int]) -> float:
        starts = np.arange(0, len(left), shape[0] - 2 * reach)
        spans = np.maximum.reduceat(right, starts) - np.minimum.reduceat(left, starts)
        return math.prod(shape) * (
            np.ceil(spans.clip(0) / (shape[1] - 2 * reach)).sum() + _BASIS_COST
        )

    ny, nx = min(sorted(product(heights, widths)), key=cost)
    tiles = []
    for band in split(cells, (ny - 2 * reach, cells[1].stop)):
        if len((own := swaths.touching(band)).corners):
            tiles += [(b, own.touching(b)) for b in split(own.extent(band), (ny, nx - 2 * reach))]
    tiles = [tile for tile in tiles if len(tile[1].corners)]
    return (ny, nx), sorted(tiles, key=lambda tile: -len(tile[1].corners))


def _run_tile(
    work: Contribution,
    accumulator: Accumulator,
    strips: Strips,
    noise: VariancePropagator | None,
    ramps: Ramps,
    cells: Box,
    swaths: Swaths,
) -> bool:
    cutout, reach = work.cutout, work.field.reach
    box = grow(cells, reach)
    local = within(box, cutout.box)
    around = grow(cells, max(reach, mask_reach(work.field.settings)))
    selector = Selector.of(cutout, around, cells, work.field.settings)
    if selector.crowded.all():
        return False
    # Only the part of the fine grid that the swaths need is made.
    rows, columns = (
        slice(FINE * s.start - REACH, FINE * s.stop + REACH + 1)
        for s in within(swaths.extent(cells), box)
    )
    skipped = rows.start // FINE
    corner = box[1].start - around[1].start, box[0].start - around[0].start + skipped
    variance = noise.for_tile(cutout.variances[:, *local], box, skipped) if noise else NO_VARIANCE
    for first in range(0, len(cutout.images), _LAYERS):
        layers = slice(first, first + _LAYERS)
        fine = fine_images(strips, ramps, cutout.images[layers, *local], (rows, columns))
        part = accumulator._replace(
            images=accumulator.images[layers], completes=layers.stop >= len(cutout.images)
        )
        tile = FineTile(fine, corner, variance if part.completes else NO_VARIANCE)
        if not paint(selector, work.pixel_map.packed, swaths, tile, part):
            return False
    return True
