"""Measuring the sources' places in each exposure, and moving its WCS."""

from __future__ import annotations

import math
from typing import Any

from ..._model import (
    ARCSEC_PER_RADIAN,
    Amendment,
    Exposure,
    Floats,
    InputError,
    amend,
    sky_of,
)
from ..sources import Matches, SourceList, find_sources, match_sources
from ..stage import Context, Record, Stage, StageOptions, warn_once
from .offsets import aligned_wcs
from .solution import Offsets
from .thresholds import LEAST_FOR_SHIFT, MOST_ERROR
from .tying import tie


class Alignment(Stage):
    """Fits each exposure's shift, rotation and scale."""

    name, across_bands = "alignment", True

    def wanted(self, options: StageOptions) -> bool:
        if options.calibration.align_to == "catalog" and options.stars is None:
            raise InputError("aligning to a catalogue needs one; give it as --stars")
        return options.calibration.aligns

    def examine(self, exposure: Exposure, context: Context) -> Any:
        return find_sources(exposure, context.responses, context.kept)

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        lists = [SourceList.of(each) for each in findings]
        catalog = context.catalog if context.options.calibration.align_to == "catalog" else None
        matches = match_sources(lists)
        solution = tie(lists, matches, catalog)
        _warn_of_loose_ends(names, lists, matches, solution, catalog is not None)
        if catalog:
            catalog.warn_if_unmoved(names, [each.year for each in lists])
        return [_record(*row) for row in zip(*solution, strict=True)]

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        wcs = None if record["model"] == "none" else aligned_wcs(sky_of(exposure), record)
        return amend(exposure, Amendment(self.name, record), wcs=wcs)


def _record(
    offsets: Floats, freedom: int, stars: int, error: float, held_out: Any, listed: int
) -> Record:
    if not freedom:
        return {"model": "none", "stars": 0}
    return {
        "model": "shift" if freedom == 2 else "shift, rotation and scale",
        "stars": stars,
        "reference": "catalog" if listed else "exposures",
        "catalog_stars": listed,
        "east": round(1000 * offsets[0], 4),
        "north": round(1000 * offsets[1], 4),
        "error": None if math.isnan(error) else round(1000 * error, 4),
        "rotation": round(offsets[2] * ARCSEC_PER_RADIAN, 4),
        "scale": round(offsets[3], 10),
        "held_out": held_out,
    }


def _warn_of_loose_ends(
    names: list[str], lists: list[SourceList], matches: Matches, found: Offsets, absolute: bool
) -> None:
    lone, loose, apart, rough = [], [], [], []
    others = "the catalogue or other exposures" if absolute else "other exposures"
    for n, name in enumerate(names):
        if not found.freedom[n]:
            lone.append(f"{name}: shares fewer than {LEAST_FOR_SHIFT} usable sources with {others}")
            continue
        if absolute and not found.listed[n]:
            loose.append(f"{name}: matches none of the catalogue's stars, as far as can be told")
        if found.error[n] > MOST_ERROR * lists[n].pixel_scale:
            rough.append(f"{name}: its shift is known only to {1000 * found.error[n]:.0f} mas")
        apart += [
            f"{name}: could not be tied to {names[other]}, which overlaps it"
            for other in matches.partners[n]
            if matches.groups[other] != matches.groups[n]
            and found.freedom[other]
            and not (found.listed[n] and found.listed[other])
        ][:1]
    warn_once(lone * (absolute or len(names) > 1), "The WCS is left as it was given.")
    warn_once(loose, "It is aligned only with other exposures.")
    warn_once(apart, "Each is aligned only with its own group, and sources may appear twice.")
    warn_once(rough, "Its sources are few or faint, and the image may be blurred.")
