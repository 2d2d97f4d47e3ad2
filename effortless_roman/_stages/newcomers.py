"""Calibrating an exposure against references whose own stages were decided without it.

The references then stay as they are, however many new exposures come, and so does their sky.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._io.product import plain
from .._model import Exposure, on_image, sky_of, to_vectors
from .alignment import Alignment
from .bright_stars import BrightStars
from .landmarks import landmarks_of
from .psf_fit import PSFFit
from .sequence import run_stages
from .sky import Destriping
from .stage import Context, History, Record, latest
from .star_selection import StarSelection
from .stars import FARTHEST_STAR, noise_of
from .wings import WingFit, with_own_sum

#: What a star's row in a record says of one exposure alone
_OWN = "fit", "core", "sky"


class StagedReference(NamedTuple):
    """A reference, as far as a new exposure needs to know it."""

    detector: str | None
    history: History


def with_shared_stars(history: History, variables_too: bool = False) -> History:
    """Return a history in which each steady star is subtracted as in all other exposures.

    The sky that is left is then the same in all, and holds whatever a star's model lacks.
    """

    def shared(row: Record) -> Record:
        is_own = row["variable"] and not variables_too
        return row if is_own else {k: v for k, v in row.items() if k != "fit"}

    return [
        step | {"record": step["record"] | {"stars": [*map(shared, step["record"]["stars"])]}}
        if step["name"] == BrightStars.name
        else step
        for step in history
    ]


def calibrate_against(
    exposure: Exposure, references: Sequence[StagedReference], context: Context
) -> Exposure:
    """Return an exposure that is tied to some references, and has lost their bright stars."""
    options, histories = context.options, [each.history for each in references]

    def run(stages: list[Any], **changes: Any) -> Exposure:
        own = replace(context, options=replace(options, **changes))
        return run_stages([exposure], own, stages=stages)[0]

    if options.calibration.self_calibrate:
        sources, stars = landmarks_of(histories)
        exposure = run([StarSelection(), PSFFit()], stars=stars or options.stars)
        if sources:
            tied = options.calibration.replace(align_to="catalog")
            exposure = run([Alignment()], stars=sources, calibration=tied)
        alike = (each for each in references if each.detector == exposure.meta.get("detector"))
        if wings := next(filter(None, (latest(e.history, WingFit.name) for e in alike)), None):
            exposure = WingFit().apply(exposure, plain(with_own_sum(exposure, wings)), context)
        else:
            exposure = run([WingFit()])
    if records := [own for each in histories if (own := latest(each, BrightStars.name))]:
        exposure = BrightStars().apply(exposure, _star_record(exposure, records), context)
    return run([Destriping()]) if Destriping().wanted(options) else exposure


def _star_record(exposure: Exposure, records: list[Record]) -> Record:
    """Return the record that subtracts from an exposure what some others have lost."""
    rows: dict[tuple[float, float], Record] = {}
    for row in (row for record in records for row in record["stars"]):
        key, own = (row["ra"], row["dec"]), {k: v for k, v in row.items() if k not in _OWN}
        core = max(row.get("core", 0.0), rows.get(key, {}).get("reference_core", 0.0))
        rows[key] = own | {"reference_core": core}
    pixels = sky_of(exposure).guess(to_vectors(*np.reshape(list(rows), (-1, 2)).T))
    near = on_image(pixels, exposure.shape, FARTHEST_STAR)
    return records[0] | {
        "blur": float(np.median([record["blur"] for record in records])),
        "noise": noise_of(exposure)._asdict(),
        "stars": [row for row, is_near in zip(rows.values(), near, strict=True) if is_near],
    }
