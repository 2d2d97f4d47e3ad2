"""What a stage is.

Whatever looks at the data to decide something is not linear, so it stays out of the core. A stage
examines each exposure, decides from all that it found, and puts every decision for an exposure
into that exposure's record. Applying a record decides nothing, and needs no other exposure. So a
survey decides once and applies in every block, and ``rerun`` applies the records in a product.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from .._core import Pool
from .._model import (
    Box,
    Exposure,
    Floats,
    InputError,
    OutputGrid,
    Pixels,
    cached,
    on_image,
    sky_of,
    warn,
)
from .._model.options import CalibrationOptions, CleaningOptions, ColorOptions, Settings, SkyOptions
from .catalog import StarCatalog
from .stars import FARTHEST_STAR, ResponseCache

#: Plain values. An array goes in as `pack` returns it.
Record = dict[str, Any]
#: The "name" and the "record" of each stage that an exposure went through, in order
History = list[dict[str, Any]]

#: Input pixels outside a grid that still bear on it, through the PSF's halo
BEYOND_GRID = 160
#: The most exposures in a pool. Each has the pixels around its bright stars in memory.
_MOST_POOLED = 12


@dataclass(frozen=True, kw_only=True)
class StageOptions:
    """Which stages to run, and how."""

    calibration: CalibrationOptions = field(default_factory=CalibrationOptions)
    cleaning: CleaningOptions = field(default_factory=CleaningOptions)
    sky: SkyOptions = field(default_factory=lambda: SkyOptions(match_sky=False))
    color: ColorOptions = field(default_factory=ColorOptions)
    #: A catalogue of stars in any form that `read_catalog` takes, or None to find them
    stars: Any = None
    #: Whether other exposures are later to be calibrated against these
    as_references: bool = False

    @property
    def saves(self) -> bool:
        """Whether any stage is to write files of its own."""
        return self.calibration.save_psfs is not None or self.cleaning.save_masks is not None


@dataclass(frozen=True)
class Context:
    """What the stages share during one run."""

    options: StageOptions = field(default_factory=StageOptions)
    settings: Settings = field(default_factory=Settings)
    #: The whole output, or None if that could be anywhere
    region: OutputGrid | None = None
    responses: ResponseCache = field(default_factory=ResponseCache)
    #: What one stage has read from some pixels, and a later one can use
    kept: dict[Hashable, Any] = field(default_factory=dict)

    @cached
    def catalog(self) -> StarCatalog | None:
        """The catalogue of stars, if one was given."""
        return None if self.options.stars is None else StarCatalog.read(self.options.stars)


class Stage:
    """One step between reading exposures and reconstructing them."""

    #: What its records are called in a history
    name: str
    #: Whether it compares an exposure with those that overlap it, and so overrides `examine_some`
    compares = False
    #: The most exposures that a worker then compares at once. They share the reading of neighbours.
    together = 8
    #: Whether it fits the exposures of each of `pools_of` together, and so overrides that too
    pools = False
    #: Whether it looks only near the context's region
    local = False
    #: Whether it decides for all filters together, and not for each on its own
    across_bands = False
    #: Whether all exposures must have lost the same stars
    cleans = False
    #: Whether a second run on an exposure is refused
    once = False
    #: Rough seconds that it takes over a whole detector, on the machine of the performance page
    seconds = 0.6

    def wanted(self, options: StageOptions) -> bool:
        """Return whether the options ask for this stage."""
        raise NotImplementedError

    def is_due(self, name: str, history: History, options: StageOptions) -> bool:
        """Return whether an exposure needs this stage, or refuse one for which it is too late."""
        if self.once and latest(history, self.name):
            refuse_repeat(self, name)
        return True

    def examine(self, exposure: Exposure, context: Context) -> Any:
        """Return what one exposure shows, as plain values. Earlier stages are applied to it."""
        raise NotImplementedError

    def examine_some(
        self, exposures: list[Exposure], subjects: Sequence[int], context: Context, pool: Pool
    ) -> list[Any]:
        """Return the findings of the exposures at some rows, among which are their neighbours."""
        return list(pool.map(lambda row: self.examine(exposures[row], context), subjects))

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        """Return each exposure's record from the findings of all, which may be a whole survey's."""
        return findings

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        """Return the exposure, amended under this stage's name and the record."""
        raise NotImplementedError

    def cropped(self, record: Record, exposure: Exposure, grid: OutputGrid) -> Record:
        """Return the part of a record that bears on a grid, so that a block need hold no more."""
        return record

    def files(self, names: Sequence[str], options: StageOptions, product: str) -> list[Path]:
        """Return the files that the options ask for, for some exposures and their product."""
        return []

    def write(self, path: Path, number: int, exposures: list[Exposure], cards: Record) -> None:
        """Write the FITS file that is at some `number` in `files`, with some cards at its top."""
        raise NotImplementedError


def pools_of(labels: Sequence[Hashable]) -> list[list[int]]:
    """Return the rows that have each label, cut evenly into as few pools as memory allows."""
    alike = defaultdict(list)
    for row, label in enumerate(labels):
        alike[label].append(row)
    parts = (np.array_split(rows, math.ceil(len(rows) / _MOST_POOLED)) for rows in alike.values())
    return [pool.tolist() for own in parts for pool in own]


def near_grid(vectors: Floats, exposure: Exposure, grid: OutputGrid) -> Any:
    """Return which places in an exposure could bear on a grid, even if a star were there."""
    margin = (FARTHEST_STAR + BEYOND_GRID) * sky_of(exposure).pixel_scale / grid.pixel_scale
    return on_image(sky_of(grid).guess(vectors), grid.shape, margin)


def mask_pixels(masked: Any, box: Box, pixels: Pixels) -> None:
    """Mask those of some whole (x, y) that lie in a rectangle. This is an `edit` for `amend`."""
    places = masked[:, ::-1] - (box[0].start, box[1].start)
    pixels.mask[*places[((places >= 0) & (places < pixels.mask.shape)).all(axis=1)].T] = True


def latest(history: History, name: str) -> Record:
    """Return the last record that a stage left in a history, or an empty one."""
    return next((step["record"] for step in reversed(history) if step["name"] == name), {})


def warn_once(causes: list[str], consequence: str) -> None:
    """Give one warning for all the exposures that fall short in one way."""
    if causes:
        more = f" (and {len(causes) - 1} more fall short too)" if len(causes) > 1 else ""
        warn(f"{min(causes)}{more}. {consequence}")


def refuse_repeat(stage: Stage, name: str) -> NoReturn:
    """Refuse an exposure that a stage has changed already."""
    raise InputError(
        f"{name}: has been through the stage {stage.name!r} already; start again from the exposure "
        "as it was read"
    )
