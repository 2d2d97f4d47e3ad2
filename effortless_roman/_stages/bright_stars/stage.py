"""Measuring the bright sources of each exposure, and making its record of them into data."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._model import (
    Amendment,
    BrightSources,
    Exposure,
    FlaggedRegions,
    Floats,
    OutputFlag,
    OutputGrid,
    amend,
    flux_in_pixel,
    flux_unit,
    sky_of,
    to_vectors,
    unit_ratio,
    year_of,
)
from ..._model.options import removes_wings
from ..catalog import mean_year
from ..color import assumed_slope, to_jansky
from ..stage import Context, History, Record, Stage, StageOptions, latest, near_grid, refuse_repeat
from ..stars import FARTHEST_STAR, Noise, StarSearch, drawn_sources, require_noise
from . import thresholds
from .merging import merge
from .subtraction import Subtraction, has_core

#: The fields of a row that are the same in all exposures, and that a product lists
_LISTED = ("ra", "dec", "fits", "misfit", "kind", "saturated", "variable", "slope")


class BrightStars(Stage):
    """Fits the bright stars of all filters, and subtracts them if asked."""

    name, cleans, across_bands = "bright_stars", True, True

    def wanted(self, options: StageOptions) -> bool:
        return any(map(options.cleaning.wants, ("subtract_stars", "flag_outliers", "flag_spikes")))

    def is_due(self, name: str, history: History, options: StageOptions) -> bool:
        subtracted = latest(history, self.name).get("subtract")
        if subtracted and options.cleaning.wants("subtract_stars"):
            refuse_repeat(self, name)
        return not subtracted

    def examine(self, exposure: Exposure, context: Context) -> Any:
        search, sky = StarSearch(exposure, context.responses, wings=True), sky_of(exposure)
        noise, limit = require_noise(search.noise, exposure), context.options.cleaning.bright_limit
        least, year = thresholds.SHARE_OF_LIMIT * limit, year_of(exposure)
        listed = context.catalog.at(year) if context.catalog else None
        search.fit_peaks(search.peaks_above(least), least)
        search.fit_outside(least, None if listed is None else sky.locate(listed, FARTHEST_STAR))
        fits, size = search.columns(), np.array(exposure.shape[::-1])[:, None]
        ra, dec = sky.angles(fits.x, fits.y)
        to_flux, unit = noise.sigma * flux_in_pixel(exposure, fits.x, fits.y), flux_unit(exposure)
        stars = {
            "ra": ra,
            "dec": dec,
            "flux": fits.amount * to_flux,
            "flux_error": fits.error * to_flux,
            "brightness": fits.amount / limit,
            "sky": fits.sky * noise.sigma,
            "core": fits.core,
            "blur": fits.blur,
            "misfit": fits.misfit,
            "inset": ((size - 1) / 2 - abs([fits.x, fits.y] - (size - 1) / 2)).min(axis=0),
            "from_wings": np.arange(len(ra)) >= len(search.fits),
        }
        band, colored = exposure.band or "", to_jansky(exposure.band, unit)
        return {
            "band": exposure.band,
            "psf_slope": colored and assumed_slope(exposure, band, context.options.color),
            "unit": unit and str(unit),
            "noise": noise._asdict(),
            "pixel_scale": sky.pixel_scale,
            "corners": sky.outline(1),
            "year": year,
            "least_flux": least * noise.sigma * flux_in_pixel(exposure, *size[:, 0] / 2),
            "stars": stars,
        }

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        subtract = context.options.cleaning.wants("subtract_stars")
        shared = {"subtract": subtract, "halo": removes_wings(context.settings)}
        year = mean_year(own["year"] for own in findings)
        listed = context.catalog.at(year) if context.catalog else None
        return [record | shared for record in merge(findings, listed)]

    def cropped(self, record: Record, exposure: Exposure, grid: OutputGrid) -> Record:
        places = np.reshape([(row["ra"], row["dec"]) for row in record["stars"]], (-1, 2))
        near = np.flatnonzero(near_grid(to_vectors(*places.T), exposure, grid))
        return record | {"stars": [record["stars"][n] for n in near]}

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        # A transient is a source only in the exposures that show it.
        rows = [row for row in record["stars"] if row["kind"] != "transient" or "sky" in row]
        own = [[*(r.get("fit") or (r["ra"], r["dec"], r["flux"])), record["blur"]] for r in rows]
        models, to_counts = _in_pixels(exposure, own, record["unit"])
        restored = models
        if any("restored" in row for row in rows):
            restored, _ = _in_pixels(exposure, [row["restored"] for row in rows], record["unit"])
        known = np.flatnonzero(np.isfinite(models[:, 0] + restored[:, 0]))
        rows = [rows[n] for n in known]
        sources = BrightSources(
            models=models[known],
            restored=restored[known],
            errors=np.array([row["flux_error"] for row in rows]) * to_counts[known],
            cores=np.array([row.get("core", 0.0) for row in rows]),
            fitted=np.array(["fit" in row for row in rows], bool),
            colors=np.array([row.get("color", 0.0) for row in rows]),
            listing=[
                {name: row[name] for name in _LISTED if name in row}
                | {"replaced": record["subtract"] and row["kind"] == "star"}
                for row in rows
            ],
            subtracted=record["list"] if record["subtract"] else None,
            psf=exposure.psf,
            noise=record["noise"],
        )
        places = sources.restored[:, :2]
        varies = np.array([row["variable"] for row in rows], bool)
        filled = np.array([record["subtract"] and has_core(row) for row in rows], bool)
        flagged = [
            FlaggedRegions(OutputFlag.VARIABLE, places[varies], 0, thresholds.FLAGGED_WIDTHS),
            FlaggedRegions(OutputFlag.SATURATED, places[filled], sources.cores[filled] + 1),
        ]
        amendment = Amendment(self.name, record, sources, flagged)
        if not record["subtract"]:
            return amend(exposure, amendment)
        noise = Noise(**record["noise"])
        stars = drawn_sources(exposure, sources, noise, context.responses)
        pairs = [
            (row, star) for row, star in zip(rows, stars, strict=True) if row["kind"] == "star"
        ]
        subtraction = Subtraction(pairs, noise.sigma, record["halo"])
        return amend(subtraction.with_finite_layers(exposure), amendment, edit=subtraction.subtract)


def _in_pixels(exposure: Exposure, rows: list[Any], unit: str | None) -> tuple[Floats, Floats]:
    """Turn rows of RA, Dec, flux and blur into x, y, sum and blur; return the flux's factor too."""
    ra, dec, flux, blur = np.reshape(rows, (-1, 4)).T
    x, y = sky_of(exposure).locate(to_vectors(ra, dec), FARTHEST_STAR).T
    area = flux_in_pixel(exposure, np.nan_to_num(x), np.nan_to_num(y))
    to_counts = unit_ratio(unit, flux_unit(exposure)) / area
    return np.c_[x, y, flux * to_counts, blur], to_counts
