"""Measuring the stars' places in each exposure, and moving its WCS."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._model import Amendment, Exposure, InputError, amend, sky_of, to_angles
from ..stage import Context, Record, Stage, StageOptions, warn_once
from ..stars import isolated_stars
from .offsets import aligned_wcs
from .solution import solve_offsets
from .thresholds import LEAST_FOR_SHIFT


class Alignment(Stage):
    """Fits each exposure's shift, rotation and scale."""

    name = "alignment"

    def wanted(self, options: StageOptions) -> bool:
        if options.calibration.align_to == "catalog" and options.stars is None:
            raise InputError("aligning to a catalogue needs one; give it as --stars")
        return options.calibration.aligns

    def examine(self, exposure: Exposure, context: Context) -> Any:
        sky, found = sky_of(exposure), isolated_stars(exposure, context.responses, context.catalog)
        stars = np.empty((0, 3))
        if not isinstance(found, str):
            ra, dec = sky.angles(found.fits.x, found.fits.y)
            stars = np.c_[ra, dec, found.fits.place_error * sky.pixel_scale].round(10)
        return {
            "center": to_angles(sky.center),
            "radius": math.hypot(*exposure.shape) / 2 * sky.pixel_scale,
            "stars": stars[np.isfinite(stars).all(axis=1)],
        }

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        absolute = context.options.calibration.align_to == "catalog"
        records = solve_offsets(findings, context.catalog if absolute else None)
        named = list(zip(names, records, strict=True))
        if absolute or len(findings) > 1:
            others = "the catalogue or other exposures" if absolute else "other exposures"
            cause = f"shares fewer than {LEAST_FOR_SHIFT} usable stars with {others}"
            lone = [f"{name}: {cause}" for name, record in named if record["model"] == "none"]
            warn_once(lone, "The WCS is left as it was given.")
        if absolute:
            cause = "shows too few of the catalogue's stars"
            loose = [f"{n}: {cause}" for n, own in named if own.get("reference") == "exposures"]
            warn_once(loose, "It is aligned only with other exposures.")
        return records

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        wcs = None if record["model"] == "none" else aligned_wcs(sky_of(exposure), record)
        return amend(exposure, Amendment(self.name, record), wcs=wcs)
