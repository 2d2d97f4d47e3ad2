"""Cutting a region into blocks, finding their exposures, and making one of them."""

from __future__ import annotations

import dataclasses
import glob
import hashlib
import json
import shutil
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.boxes import box_shape, split, whole
from .._core.overlaps import Quads, near, overlaps
from .._core.weight_field import stamp_of
from .._files.association import Association
from .._files.disk import array_checksum, existing_file, file_checksum, partial_prefix
from .._files.footprints import Entry, as_quads, coverage
from .._files.grids import Skymap, choose_grid
from .._files.provenance import Origin, plain, read_provenance
from .._files.psfs import match_psf
from .._files.roman_file import require_whole
from .._values.errors import InputError, NoCoverageError, OutputExistsError
from .._values.exposure import Box
from .._values.grid import OutputGrid
from .._values.options import GridOptions, SurveyOptions
from .._values.units import ARCSEC_PER_RADIAN
from .job import Job, Prepared


class Block(NamedTuple):
    """A part of the output, with the rows of the index that reach it and their mean depth."""

    name: str
    #: Making a WCS takes milliseconds, and a plan has many thousand blocks.
    grid: Callable[[], OutputGrid]
    shape: tuple[int, int]
    pixel_scale: float
    skycell: str | None
    members: NDArray[np.int64]
    depth: float


def plan_blocks(
    entries: Sequence[Entry],
    grid: GridOptions | OutputGrid,
    options: SurveyOptions,
    association: Association,
) -> list[Block]:
    """Return the blocks or the skycells that any exposure may reach."""
    images = as_quads(entries)
    if options.skycells:
        if isinstance(grid, OutputGrid) or grid != GridOptions(skymap=grid.skymap):
            raise InputError("skycells fix their own grids, so only skymap can be given with them")
        return _skycells(Skymap(grid.skymap), images)
    skycell = None
    if isinstance(grid, GridOptions):
        grid, skycell = choose_grid(coverage(entries, images), grid, association)
    side = max(grid.shape) if skycell else options.block
    y, x = (np.r_[0:size:side, size] - 0.5 for size in grid.shape)
    if len(x) * len(y) > 2e6:
        raise InputError(
            f"an output of {grid.shape[0]} x {grid.shape[1]} pixels has over two million blocks; "
            "give a larger block, a smaller region, or take skycells"
        )
    nodes = grid._sky.vectors(x, y[:, None])
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    # Straight lines are great circles on a gnomonic grid, and nearly so on any other.
    bulge = np.full(corners[..., 0, 0].size, 0.01 * side * grid.pixel_scale / ARCSEC_PER_RADIAN)
    found = overlaps(Quads(corners.reshape(-1, 4, 3), bulge), images)
    return [
        Block(
            skycell or f"block_x{box[1].start // side:03d}_y{box[0].start // side:03d}",
            partial(_part, grid, box),
            box_shape(box),
            grid.pixel_scale,
            skycell,
            members,
            depth,
        )
        for box, members, depth in zip(split(whole(grid.shape), (side, side)), *found, strict=True)
        if len(members)
    ]


def _part(grid: OutputGrid, box: Box) -> OutputGrid:
    return grid if box == whole(grid.shape) else grid._part(box)


def _skycells(skymap: Skymap, images: Quads) -> list[Block]:
    rows = near(skymap.centers(), skymap.side * skymap.pixel_scale / ARCSEC_PER_RADIAN, images)
    if not len(rows):
        return []
    found = overlaps(Quads(skymap.corners(rows), np.zeros(len(rows))), images)
    names, shape = np.char.decode(skymap.names[rows]).tolist(), (skymap.side, skymap.side)
    return [
        Block(name, partial(skymap.grid, row), shape, skymap.pixel_scale, name, members, depth)
        for row, name, members, depth in zip(rows, names, *found, strict=True)
        if len(members)
    ]


@dataclasses.dataclass(frozen=True)
class Order:
    """All that a worker needs to make one block. It holds no pixels."""

    job: Job
    entries: list[Entry]
    grid: OutputGrid
    origin: Origin
    path: Path
    overwrite: bool


def make_block(order: Order) -> str:
    """See that a block exists; return whether it was "made", was "kept", or is "empty"."""
    job, path = order.job.opened(), order.path
    for left in path.parent.glob(glob.escape(partial_prefix(path)) + "*"):  # by a killed worker
        shutil.rmtree(left, ignore_errors=True)
    origin = dataclasses.replace(order.origin, fingerprint=_fingerprint(order, job.psf))
    if path.exists():
        try:
            require_whole(path)
            if read_provenance(path).get("fingerprint") == origin.fingerprint:
                return "kept"
            cause = "was made from other inputs or settings"
        except InputError:
            cause = "is not a whole product"
        if not order.overwrite:
            raise OutputExistsError(
                f"{path}: {cause}; restore any input that is missing, or else ask to overwrite it"
            )
    exposures = job.read_parts([(Path(entry.path), entry.extension) for entry in order.entries])
    try:
        Prepared(job, exposures, order.grid, origin).write(path, order.overwrite)
    except NoCoverageError:
        if order.overwrite:
            path.unlink(missing_ok=True)
        return "empty"
    return "made"


def _fingerprint(order: Order, psf: Any) -> str:
    """Return a checksum of all that bears on a block's pixels, wherever its files now lie."""
    job, parts = order.job, []
    for entry in order.entries:
        provider = match_psf(psf, entry.path, entry.detector, entry.band)
        stamp = stamp_of(provider, entry.path, 0, 0)
        conventions = {k: v for k, v in vars(stamp).items() if k not in ("data", "provenance")}
        record = getattr(provider, "provenance", {})
        # A model's samples depend on the processor in their last bits, but its version does not.
        known = record.get("format" if record.get("source") == "galsim" else "sha256")
        # A provider of the user's own has no checksum, so it is told by a few of its stamps.
        places = [] if known else [(x, y) for x in (0, 2044, 4087) for y in (0, 2044, 4087)]
        samples = array_checksum(*(stamp_of(provider, entry.path, *at).data for at in places))
        seeded = job.layers.inject_white_noise or job.layers.inject_1f_noise
        identity = file_checksum(existing_file(entry.path)), seeded and Path(entry.path).name
        parts.append(
            [identity, entry.extension, known, samples, conventions, record.get("conventions")]
        )
    # Only what differs from the defaults, so that a new option leaves old blocks finished
    groups = job.settings.replace(threads=None), job.reading, job.psf_options, job.layers
    chosen = {
        field.name: getattr(group, field.name)
        for group in groups
        for field in dataclasses.fields(group)
        if getattr(group, field.name) != field.default
    }
    target = job.target and [array_checksum(job.target.data), job.target.pixel_scale]
    place = order.grid.shape, order.grid._sky.outline(2).round(10) + 0.0
    text = json.dumps(plain([parts, chosen, target, place]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()
