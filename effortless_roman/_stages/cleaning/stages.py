"""The stages of cleaning, in order."""

from __future__ import annotations

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ..._core import thread_pool
from ..._io.catalogs import read_catalog
from ..._model import (
    ARCSEC_PER_RADIAN,
    Amendment,
    EffortlessWarning,
    Exposure,
    Floats,
    OutputFlag,
    OutputGrid,
    Reconstruction,
    amend,
    amendments_of,
    sky_of,
    to_vectors,
    whole,
)
from ..stage import Destination, Record, Stage, StageOptions
from .masks import OUTLIERS, OutlierReport, save_masks
from .outliers import Outliers, OutlierSearch
from .overlaps import BEYOND_GRID
from .restoration import restore_stars
from .spikes import spikes_of
from .star_list import merge
from .star_models import NEAR_DETECTOR, STARS, Stars, core_of, has_core
from .star_search import search

PARTS = ("subtract_stars", "flag_outliers", "flag_spikes")
#: No detector has so large a share of outliers.
_TOO_MANY = 0.02


class BrightStars(Stage):
    """Fits the bright stars, which all of the cleaning needs, and subtracts them if asked."""

    name = STARS
    examines = True

    def wanted(self, options: StageOptions) -> bool:
        return any(map(options.cleaning.wants, PARTS))

    def examine(self, exposure: Exposure, options: StageOptions) -> Any:
        return search(exposure, options.cleaning.bright_limit, _listed(options))

    def decide(self, findings: list[Any], options: StageOptions) -> list[Record]:
        subtract = options.cleaning.wants("subtract_stars")
        return [each | {"subtract": subtract} for each in merge(findings, _listed(options))]

    def apply(
        self, exposures: list[Exposure], records: list[Record], destination: Destination
    ) -> list[Exposure]:
        settings = destination.settings
        halo = settings.preset != "paper" if settings.wings is None else settings.wings
        result = []
        for exposure, whole_record in zip(exposures, records, strict=True):
            near = _near_grid(whole_record["stars"], exposure, destination.grid)
            record = whole_record | {"stars": near, "halo": halo}
            edit = None
            if record["subtract"]:
                stars = Stars.of(exposure, record)
                exposure, edit = _with_finite_layers(exposure, stars), stars.subtract
            result.append(amend(exposure, Amendment(self.name, record, restore_stars), edit=edit))
        return result


def _listed(options: StageOptions) -> Floats | None:
    """Return the unit vectors of the catalogue's stars, or None if there is no catalogue."""
    if options.stars is None:
        return None
    table = read_catalog(options.stars)
    vectors = to_vectors(table["ra"], table["dec"])
    return vectors[np.isfinite(vectors).all(axis=1)]


def _near_grid(rows: list[Record], exposure: Exposure, grid: OutputGrid | None) -> list[Record]:
    """Return the stars whose light could bear on a grid, so that a block lists no others."""
    if grid is None or not rows:
        return rows
    sky = sky_of(grid)
    margin = 2 * (NEAR_DETECTOR + BEYOND_GRID) * sky_of(exposure).pixel_scale / ARCSEC_PER_RADIAN
    radius = np.linalg.norm(sky.outline() - sky.center, axis=1).max() + margin
    places = to_vectors([row["ra"] for row in rows], [row["dec"] for row in rows])
    far = np.linalg.norm(places - sky.center, axis=1) > radius
    return [rows[n] for n in np.flatnonzero(~far)]


def _with_finite_layers(exposure: Exposure, stars: Stars) -> Exposure:
    """Put zeros where a layer is NaN in a saturated core, since that is no longer masked."""
    layers = dict(exposure.layers)
    for row, model in zip(stars.rows, stars.models, strict=True):
        for name, layer in layers.items() if has_core(row) else ():
            part, inside = core_of(row, model, whole(exposure.shape))
            if (
                isinstance(layer, np.ndarray)
                and (holes := inside & ~np.isfinite(layer[part])).any()
            ):
                layers[name] = layer.copy() if layer is exposure.layers[name] else layer
                layers[name][part][holes] = 0
    return exposure.replace(layers=layers) if layers else exposure


class FlagOutliers(Stage):
    """Masks what the other exposures do not show, unless it has the shape of a source."""

    name = OUTLIERS

    def wanted(self, options: StageOptions) -> bool:
        return options.cleaning.wants("flag_outliers")

    def decide(self, findings: list[Any], options: StageOptions) -> list[Record]:
        # The masks follow from these and the pixels, so a block works out only those it needs.
        threshold, tolerance = options.cleaning.outlier_threshold, options.cleaning.psf_tolerance
        return [{"threshold": threshold, "tolerance": tolerance} for _ in findings]

    def apply(
        self, exposures: list[Exposure], records: list[Record], destination: Destination
    ) -> list[Exposure]:
        search = OutlierSearch(exposures, records[0]["threshold"], records[0]["tolerance"])
        found = search.run(destination.grid, destination.settings.threads)
        _warn(exposures, found, destination.settings.ignore_mask)
        return [
            amend(
                exposure,
                Amendment(self.name, record, OutlierReport(own, destination.grid)),
                edit=own.mask,
            )
            for exposure, record, own in zip(exposures, records, found, strict=True)
        ]

    def save(
        self, exposures: list[Exposure], options: StageOptions, product: str, overwrite: bool
    ) -> None:
        if (folder := options.cleaning.save_masks) is not None:
            save_masks(exposures, Path(folder) / f"{product}_outliers.fits", overwrite)


def _warn(exposures: list[Exposure], found: list[Outliers], ignore_mask: bool) -> None:
    messages = []
    if ignore_mask:
        messages.append(
            "ignore_mask also ignores the outliers that were found; turn one of them off"
        )
    if 2 * sum(own.alone for own in found) > sum(own.checked for own in found):
        messages.append(
            "fewer than three exposures overlap in most places, so only outliers that are sharper "
            "than any source could be are masked there; faint and broad ones remain"
        )
    for exposure, own in zip(exposures, found, strict=True):
        if len(own.masked) > _TOO_MANY * own.checked:
            messages.append(
                f"{exposure.name}: {len(own.masked) / own.checked:.0%} of its pixels disagree with "
                "the other exposures and are masked; check its WCS, its flux scale and its variance"
            )
    for message in messages:
        warnings.warn(message, EffortlessWarning, stacklevel=2)


class FlagSpikes(Stage):
    """Flags the spikes that are left once the other stages are done."""

    name = "spikes"

    def wanted(self, options: StageOptions) -> bool:
        return options.cleaning.wants("flag_spikes")

    def decide(self, findings: list[Any], options: StageOptions) -> list[Record]:
        return [{} for _ in findings]

    def apply(
        self, exposures: list[Exposure], records: list[Record], destination: Destination
    ) -> list[Exposure]:
        pairs = zip(exposures, records, strict=True)
        return [amend(each, Amendment(self.name, record, _flag_spikes)) for each, record in pairs]


def _flag_spikes(result: Reconstruction) -> None:
    numbers = [
        number
        for number, exposure in enumerate(result.exposures)
        if result.exposure_weights[number]
        and any(each.stage == FlagSpikes.name for each in amendments_of(exposure))
    ]
    with thread_pool(result.settings.threads) as pool:
        for found in pool.map(partial(spikes_of, result), numbers):
            for box, flagged in found:
                result.dq[box][flagged] |= np.uint32(OutputFlag.SPIKE)


CLEANING_STAGES: tuple[Stage, ...] = (BrightStars(), FlagOutliers(), FlagSpikes())
