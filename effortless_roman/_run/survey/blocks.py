"""Cutting a region into blocks, and finding the exposures that reach each."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._core import Quads, describe_gap, near, overlaps
from ..._io import Association, Skymap, choose_grid
from ..._io.exposure import Entry, as_quads, coverage
from ..._io.imcom import ImcomConfig
from ..._model import (
    ARCSEC_PER_RADIAN,
    Box,
    Coverage,
    Exposure,
    InputError,
    NoCoverageError,
    OutputGrid,
    box_shape,
    intersect,
    part_of_grid,
    sky_of,
    whole,
)
from ..._model.options import GridOptions, SurveyOptions

_MOST_BLOCKS = 2_000_000


class Block(NamedTuple):
    """A part of the output, with the rows of the index that reach it and their mean depth."""

    file: str
    #: Making a WCS takes milliseconds, and a plan has many thousand blocks.
    grid: Callable[[], OutputGrid]
    shape: tuple[int, int]
    pixel_scale: float
    members: NDArray[np.int64]
    depth: float
    #: Its column and row in the mosaic
    place: tuple[int, int] = (0, 0)
    skycell: str | None = None
    #: The grid of the whole mosaic, if it has one
    region: OutputGrid | None = None

    @property
    def name(self) -> str:
        """The name of its product."""
        return self.file.rpartition(".")[0].removesuffix("_coadd")


def plan_blocks(
    entries: Sequence[Entry],
    grid: GridOptions | OutputGrid,
    options: SurveyOptions,
    association: Association,
    exposures: Sequence[Exposure] = (),
) -> list[Block]:
    """Return the blocks or the skycells that any exposure may reach.

    If the `exposures` are at hand, a default grid covers their curved edges as a single run's does.
    """
    images = as_quads(entries)
    if options.skycells:
        if isinstance(grid, OutputGrid) or grid != GridOptions(skymap=grid.skymap):
            raise InputError("skycells fix their own grids, so only skymap can be given with them")
        if cells := _skycells(Skymap(grid.skymap), images):
            return cells
        raise _no_coverage(entries, "the skymap has no cell there")
    skycell = None
    if isinstance(grid, GridOptions):
        covered = Coverage.of(exposures) if exposures else coverage(entries, images)
        grid, skycell = choose_grid(covered, grid, association)
    side = max(grid.shape) if skycell else options.block
    blocks = []
    for (ix, iy), box, members, depth in _reached(entries, images, grid, side):
        file = f"{skycell or f'block_x{ix:03d}_y{iy:03d}'}_coadd.asdf"
        part, shape = partial(_part, grid, box), box_shape(box)
        blocks.append(
            Block(file, part, shape, grid.pixel_scale, members, depth, (ix, iy), skycell, grid)
        )
    return blocks


def plan_imcom_blocks(entries: Sequence[Entry], config: ImcomConfig) -> list[Block]:
    """Return those of a pyimcom configuration's blocks that any exposure may reach."""
    grid = config.grid(blocks=config.count)
    found = _reached(entries, as_quads(entries), grid, config.side, 2 * config.padding)
    return [
        Block(
            config.file_name(*place),
            partial(config.grid, *place),
            box_shape(box),
            grid.pixel_scale,
            members,
            depth,
            place,
            region=grid,
        )
        for place, box, members, depth in found
    ]


def _reached(
    entries: Sequence[Entry], images: Quads, grid: OutputGrid, side: int, overlap: int = 0
) -> Iterator[tuple[tuple[int, int], Box, NDArray[np.int64], float]]:
    """Yield the place, the box, the members and the depth of each square that exposures reach."""
    rows, columns = (range(0, size - overlap, side) for size in grid.shape)
    if len(rows) * len(columns) > _MOST_BLOCKS:
        raise InputError(
            f"an output of {grid.shape[0]} x {grid.shape[1]} pixels has over two million blocks; "
            "give a larger block, a smaller region, or take skycells"
        )
    (bottom, top), (left, right) = (
        np.minimum(np.add.outer([0, side + overlap], starts), size) - 0.5
        for starts, size in zip((rows, columns), grid.shape, strict=True)
    )
    around = (left, bottom), (right, bottom), (right, top), (left, top)
    corners = np.stack([sky_of(grid).vectors(x, y[:, None]) for x, y in around], axis=2)
    # Straight lines are great circles on a gnomonic grid, and nearly so on any other.
    bulge = np.full(corners[..., 0, 0].size, 0.01 * side * grid.pixel_scale / ARCSEC_PER_RADIAN)
    members, depths = overlaps(Quads(corners.reshape(-1, 4, 3), bulge), images)
    if not any(map(len, members)):
        raise _no_coverage(entries, describe_gap(sky_of(grid), images, [e.path for e in entries]))
    for number in (n for n, own in enumerate(members) if len(own)):
        iy, ix = divmod(number, len(columns))
        y, x = (slice(start, start + side + overlap) for start in (rows[iy], columns[ix]))
        yield (ix, iy), intersect((y, x), whole(grid.shape)), members[number], depths[number]


def _no_coverage(entries: Sequence[Entry], cause: str | None) -> NoCoverageError:
    return NoCoverageError(
        f"{entries[0].path}: neither it nor any other input reaches the output"
        + (f"; {cause}" if cause else "")
    )


def _part(grid: OutputGrid, box: Box) -> OutputGrid:
    return grid if box == whole(grid.shape) else part_of_grid(grid, box)


def _skycells(skymap: Skymap, images: Quads) -> list[Block]:
    rows = near(skymap.centers(), skymap.side * skymap.pixel_scale / ARCSEC_PER_RADIAN, images)
    if not len(rows):
        return []
    found = overlaps(Quads(skymap.corners(rows), np.zeros(len(rows))), images)
    names, shape = np.char.decode(skymap.names[rows]).tolist(), (skymap.side, skymap.side)
    return [
        Block(
            f"{name}_coadd.asdf",
            partial(skymap.grid, row),
            shape,
            skymap.pixel_scale,
            members,
            depth,
            skycell=name,
        )
        for row, name, members, depth in zip(rows, names, *found, strict=True)
        if len(members)
    ]
