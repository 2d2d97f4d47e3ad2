"""Measuring each exposure, saying what was found, and carrying out the verdict."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from ..._io.product import LEFT_OUT
from ..._model import (
    Amendment,
    Box,
    Exposure,
    Floats,
    Pixels,
    amend,
    around,
    flux_unit,
    given_psf,
    intersect,
    pixels_of,
    sky_of,
    warn,
    whole,
)
from ..psf_fit import blurred_psf
from ..sources import east_and_north, find_sources
from ..stage import Context, History, Record, Stage, StageOptions, latest, warn_once
from . import thresholds
from .evidence import Witness
from .judging import judge


class Verdicts(Stage):
    """Mends an exposure's flux scale and blur, or leaves it out."""

    name = "verdicts"

    def wanted(self, options: StageOptions) -> bool:
        own = options.calibration.judge_exposures
        return options.calibration.self_calibrate or options.cleaning.clean if own is None else own

    def is_due(self, name: str, history: History, options: StageOptions) -> bool:
        # Stars that were subtracted would be put back as they were.
        return not latest(history, "bright_stars").get("subtract")

    def examine(self, exposure: Exposure, context: Context) -> Any:
        blur, unit = None, flux_unit(exposure)
        if (given := given_psf(exposure)) is not exposure.psf:
            now, before = (context.responses.central(exposure, each) for each in (None, given))
            blur = _parts(
                _to_sky(exposure) @ (now.covariance - before.covariance) @ _to_sky(exposure).T
            )
        return {
            "sources": find_sources(exposure, context.responses, context.kept),
            "band": exposure.band,
            "unit": unit and str(unit),
            "fitted_blur": blur,
            "sample": _sample(exposure),
        }

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        witnesses = [Witness.of(*each) for each in zip(names, findings, strict=True)]
        records, doubts = judge(witnesses, context.options.calibration.fits_psfs), []
        for name, record in zip(names, records, strict=True):
            if record["verdict"] == LEFT_OUT:
                warn(f"{name}: {record['reason']}. It is left out.")
            elif record["verdict"] == "doubtful":
                doubts.append(f"{name}: {record['reason']}")
            elif "factor" in record:
                warn(f"{name}: {record['reason']}. It is rescaled to agree with them.")
        warn_once(doubts, "It is used all the same, and the image may be wrong there.")
        return records

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        amendment = Amendment(self.name, record)
        if record["verdict"] == LEFT_OUT:
            # A PSF that was fitted to such an exposure must not widen the default target.
            return amend(exposure, amendment, psf=given_psf(exposure), edit=_blank)
        psf, edit = None, partial(_rescale, record["factor"]) if "factor" in record else None
        if "added_blur" in record:
            (size, e1, e2), to_pixels = record["added_blur"], np.linalg.inv(_to_sky(exposure))
            covariance = to_pixels @ [[size + e1, e2], [e2, size - e1]] @ to_pixels.T
            psf = blurred_psf(exposure, _parts(covariance))
        return amend(exposure, amendment, psf=psf, edit=edit)


def _to_sky(exposure: Exposure) -> Floats:
    """Return the matrix from pixels to arcseconds east and north, at an exposure's centre."""
    return east_and_north(sky_of(exposure).center) @ sky_of(exposure).central_tangents


def _parts(covariance: Floats) -> list[float]:
    """Return a covariance's variance along one axis, and its two elliptical parts."""
    (xx, xy), (_, yy) = covariance.tolist()
    return [(xx + yy) / 2, (xx - yy) / 2, xy]


def _sample(exposure: Exposure) -> Floats:
    """Return the pixels at the exposure's centre, with NaN for the bad ones."""
    side = thresholds.SAMPLE_SIDE
    box = around(exposure.shape[1] // 2, exposure.shape[0] // 2, side // 2)
    pixels = pixels_of(exposure).read(intersect(box, whole(exposure.shape)))
    values = np.where(pixels.mask, np.nan, pixels.data).ravel()[: side**2]
    return np.pad(values, (0, side**2 - len(values)), constant_values=np.nan)


def _blank(box: Box, pixels: Pixels) -> None:
    pixels.data[:], pixels.mask[:] = np.nan, True


def _rescale(factor: float, box: Box, pixels: Pixels) -> None:
    pixels.data *= np.float32(factor)
    for variance in pixels.variances.values():
        variance *= np.float32(factor**2)
    pixels.typical_variance = pixels.typical_variance and pixels.typical_variance * factor**2
