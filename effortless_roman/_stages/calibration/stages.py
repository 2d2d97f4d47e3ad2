"""The stages of self-calibration, in order.

Every job imports this module, so what only a fit needs is imported when the fit begins.
"""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..._model import (
    Amendment,
    EffortlessWarning,
    Exposure,
    InputError,
    Reconstruction,
    amend,
    amendments_of,
    sky_of,
    to_angles,
)
from ..stage import Destination, Record, Stage, StageOptions
from .check import compare_stars, warn_if_off
from .correction import CorrectedPSF, Correction
from .saving import write_psfs

#: Over an exposure of no more pixels than this across, a uniform correction is no loss.
_SMALL = 1024


class PSFFit(Stage):
    """Fits a correction to each exposure's PSF, and checks the PSF of every output."""

    name = "psf_fit"
    examines = True

    def wanted(self, options: StageOptions) -> bool:
        return options.calibration.fits_psfs

    def examine(self, exposure: Exposure, options: StageOptions) -> Any:
        from .finding import find_stars
        from .psf_fit import fit_correction, no_correction

        found = find_stars(exposure, options.stars)
        if isinstance(found, str):
            record = no_correction(found)
        else:
            record = fit_correction(found, exposure.shape)
        return {"name": exposure.name, "side": max(exposure.shape), "record": record}

    def decide(self, findings: list[Any], options: StageOptions) -> list[Record]:
        remedy = "" if options.stars is not None else "; a catalogue given as --stars may help"
        consequences = {
            "none": f"The PSF is left as it was given{remedy}.",
            "blur only": "Only the width and the ellipticity of the PSF are fitted.",
            "uniform": "The correction to the PSF is the same all over the detector.",
        }
        causes: dict[str, list[str]] = {model: [] for model in consequences}
        for own in findings:
            model, stars = own["record"]["model"], own["record"]["stars"]
            if model in causes and (model != "uniform" or own["side"] > _SMALL):
                reason = own["record"].get("reason", f"has only {stars} stars to fit")
                causes[model].append(f"{own['name']}: {reason}")
        for model, consequence in consequences.items():
            _warn(causes[model], consequence)
        return [own["record"] for own in findings]

    def apply(
        self, exposures: list[Exposure], records: list[Record], destination: Destination
    ) -> list[Exposure]:
        amended = []
        for exposure, record in zip(exposures, records, strict=True):
            psf = None
            if record["model"] != "none":
                psf = CorrectedPSF(exposure.psf, Correction.from_record(record, exposure.shape))
            amended.append(amend(exposure, Amendment(self.name, record), psf=psf))
        return amended

    def save(
        self, exposures: list[Exposure], options: StageOptions, product: str, overwrite: bool
    ) -> None:
        if options.calibration.save_psfs is not None:
            write_psfs(exposures, Path(options.calibration.save_psfs), overwrite)

    def review(self, result: Reconstruction, options: StageOptions) -> None:
        if options.calibration.check_psf:
            result.findings["psf_check"] = compare_stars(result)
            warn_if_off(result, result.findings["psf_check"])


class Alignment(Stage):
    """Fits each exposure's shift, rotation and scale."""

    name = "alignment"
    examines = True

    def wanted(self, options: StageOptions) -> bool:
        if options.calibration.align_to == "catalog" and options.stars is None:
            raise InputError("aligning to a catalogue needs one; give it as --stars")
        return options.calibration.aligns

    def examine(self, exposure: Exposure, options: StageOptions) -> Any:
        from .finding import find_stars

        sky, found = sky_of(exposure), find_stars(exposure, options.stars)
        stars = np.empty((0, 3))
        if not isinstance(found, str):
            ra, dec = to_angles(sky.vectors(*found.stars.places.T))
            stars = np.c_[ra, dec, found.errors * sky.pixel_scale].round(10)
        return {
            "name": exposure.name,
            "center": to_angles(sky.center),
            "radius": math.hypot(*exposure.shape) / 2 * sky.pixel_scale,
            "stars": stars[np.isfinite(stars).all(axis=1)],
        }

    def decide(self, findings: list[Any], options: StageOptions) -> list[Record]:
        from .alignment import LEAST_FOR_SHIFT, solve_offsets
        from .candidates import catalog_vectors

        absolute = options.calibration.align_to == "catalog"
        records = solve_offsets(findings, catalog_vectors(options.stars) if absolute else None)
        named = [(own["name"], record) for own, record in zip(findings, records, strict=True)]
        if absolute or len(findings) > 1:
            others = "the catalogue or other exposures" if absolute else "other exposures"
            cause = f"shares fewer than {LEAST_FOR_SHIFT} usable stars with {others}"
            lone = [f"{name}: {cause}" for name, record in named if record["model"] == "none"]
            _warn(lone, "The WCS is left as it was given.")
        if absolute:
            _warn(
                [
                    f"{name}: shows too few of the catalogue's stars"
                    for name, record in named
                    if record.get("reference") == "exposures"
                ],
                "It is aligned only with other exposures.",
            )
        return records

    def apply(
        self, exposures: list[Exposure], records: list[Record], destination: Destination
    ) -> list[Exposure]:
        from .offsets import aligned_wcs

        return [
            amend(
                exposure,
                Amendment(self.name, record),
                wcs=None if record["model"] == "none" else aligned_wcs(sky_of(exposure), record),
            )
            for exposure, record in zip(exposures, records, strict=True)
        ]


def _warn(causes: list[str], consequence: str) -> None:
    """Give one warning for all the exposures that fall short in one way."""
    if causes:
        more = f" (and {len(causes) - 1} more fall short too)" if len(causes) > 1 else ""
        warnings.warn(f"{causes[0]}{more}. {consequence}", EffortlessWarning, stacklevel=2)


def record_of(exposure: Exposure, stage: Stage) -> Record:
    """Return the last record that a stage left on an exposure, or an empty one."""
    records = [each.record for each in amendments_of(exposure) if each.stage == stage.name]
    return dict(records[-1]) if records else {}


PSF_FIT, ALIGNMENT = PSFFit(), Alignment()
CALIBRATION_STAGES: tuple[Stage, ...] = (PSF_FIT, ALIGNMENT)
