"""The stage that tells stars from galaxies, once and from all exposures.

A source's size and shape are averaged over the exposures that show it, after their own blurs are
taken out. The stellar locus is then sought among the sources of each exposure and its neighbours.
So an exposure with a few stars, or a noisy one, is told which they are by the others. With
several filters each star also gets its colour.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._io.product import history_of, pack, unpack
from .._model import Amendment, Exposure, Floats, amend, by_band, flux_unit, warn
from .catalog import StarCatalog, mean_year
from .color import slopes_of, to_jansky
from .sources import (
    Indices,
    Matches,
    SourceList,
    difference,
    find_listed,
    find_sources,
    match_sources,
    members,
)
from .stage import Context, Record, Stage, StageOptions, latest
from .stars import LEAST_ON_LOCUS, SCATTER, could_be_stars, find_locus

#: The error of one measurement of a size or a shape besides its noise, in squared widths
_LEAST_ERROR = 0.003
#: Sizes are taken relative to this share of the squared width, which is about the variance of a
#: typical PSF. A sharper PSF does not make them any more exact.
_SHARE_OF_WIDTH = 0.3
#: Standard deviations from the mean at which a measurement has half its weight
_ROBUST = 3.0
#: With fewer of its stars, a catalogue that is given as the reference for places does not say
#: which sources are stars.
_ENOUGH_LISTED = 20
#: Pixels within which a peak is one of the stars that were chosen
_SAME_STAR = 1.5
#: The most error of a flux that goes into a colour, as a share, and the most by which a star's
#: slope is taken to differ from the usual one
_MOST_FLUX_ERROR, _MOST_COLOR = 0.2, 5.0


class StarSelection(Stage):
    """Lists each exposure's stars, for the fit of its PSF and for the check of the output."""

    name, across_bands = "star_selection", True

    def wanted(self, options: StageOptions) -> bool:
        return options.calibration.fits_psfs

    def examine(self, exposure: Exposure, context: Context) -> Any:
        return {
            "sources": find_sources(exposure, context.responses, context.kept),
            "band": exposure.band,
            "jansky": to_jansky(exposure.band, flux_unit(exposure)),
        }

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        lists = [SourceList.of(each["sources"]) for each in findings]
        matches = match_sources(lists)
        listed = _listed(lists, matches, context.catalog)
        has_listed = listed.any()
        if context.catalog and not has_listed:
            warn("the catalogue matches no source in the exposures, so stars are found without it")
        is_reference = context.options.calibration.align_to == "catalog"
        shapes, errors = _mean_shapes(lists, matches)
        records, chosen_labels = [], []
        for n, (own, labels) in enumerate(zip(lists, matches.labels, strict=True)):
            chosen, reason = listed[labels], "shows none of the catalogue's stars"
            if not has_listed or (is_reference and chosen.sum() < _ENOUGH_LISTED):
                pool = np.unique(
                    np.concatenate([matches.labels[m] for m in (n, *matches.partners[n])])
                )
                stars, reason = _on_locus(own, pool, shapes, errors)
                chosen |= np.isin(labels, stars)
            places = pack(own.pixels[chosen].round(2).astype(np.float32))
            records.append({"stars": places} | ({} if chosen.any() else {"reason": reason}))
            chosen_labels.append(labels[chosen])
        colors = _colors(findings, lists, matches, chosen_labels)
        return [record | own for record, own in zip(records, colors, strict=True)]

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        return amend(exposure, Amendment(self.name, record))


def selected_stars(exposure: Exposure) -> Floats | str:
    """Return the (x, y) of an exposure's stars, or the reason why it has none."""
    record = latest(history_of(exposure), StarSelection.name)
    return record.get("reason") or (unpack(record["stars"]) if record else "was not searched")


def stars_slope(exposure: Exposure) -> float | None:
    """Return the mean spectral slope of all the stars in an exposure's filter, if it is known."""
    return latest(history_of(exposure), StarSelection.name).get("slope")


def star_colors(exposure: Exposure, x: Any, y: Any) -> Floats:
    """Return by how much the slopes of the stars at some pixels exceed that, or 0 if unknown."""
    if "colors" not in (record := latest(history_of(exposure), StarSelection.name)):
        return np.zeros(len(x))
    rows = KDTree(unpack(record["stars"])).query(np.c_[x, y], distance_upper_bound=_SAME_STAR)[1]
    return np.r_[unpack(record["colors"]), 0.0][rows]


def _colors(
    findings: list[Any], lists: Sequence[SourceList], matches: Matches, stars: list[Indices]
) -> list[Record]:
    """Return for each exposure what several filters say of its stars, whose labels are given."""
    bands = by_band([own["jansky"] and own["band"] for own in findings])
    labels, logs = np.unique(np.concatenate(stars)), {}
    if len(bands.keys() - {None}) < 2 or not len(labels):
        return [{} for _ in findings]
    for band, rows in ((band, rows) for band, rows in bands.items() if band):
        seen = np.concatenate([matches.labels[n] for n in rows])
        values = np.concatenate(
            [lists[n].values[:, 0] + np.log(findings[n]["jansky"]) for n in rows]
        )
        seen[np.concatenate([lists[n].errors[:, 0] for n in rows]) > _MOST_FLUX_ERROR] = -1
        logs[band] = np.where(
            np.isin(labels, seen), scipy.ndimage.median(values, seen + 1, labels + 1), np.nan
        )
    records: list[Record] = [{} for _ in findings]
    for band in logs:
        slopes = slopes_of(band, logs)
        own = {n: slopes[np.searchsorted(labels, stars[n])] for n in bands[band]}
        if (known := np.isfinite(every := np.concatenate([*own.values()]))).any():
            usual = np.median(every[known])
            usual = round(
                float(usual + (every[known] - usual).clip(-_MOST_COLOR, _MOST_COLOR).mean()), 3
            )
            for n, found in own.items():
                colors = np.nan_to_num(found - usual).clip(-_MOST_COLOR, _MOST_COLOR).round(2)
                records[n] = {"slope": usual, "colors": pack(colors.astype(np.float32))}
    return records


def _listed(
    lists: Sequence[SourceList], matches: Matches, catalog: StarCatalog | None
) -> NDArray[np.bool_]:
    """Return for each label whether a catalogue has that source."""
    listed = np.zeros(sum(map(len, matches.labels)), bool)
    if catalog is None:
        return listed
    for rows in members(matches.groups):
        vectors = [lists[n].vectors + matches.shifts[n] for n in rows]
        places = catalog.at(mean_year(lists[n].year for n in rows))
        # A catalogue that only says which sources are stars need not be exact.
        if found := find_listed(
            vectors, [matches.labels[n] for n in rows], places, 2 * matches.radius
        ):
            listed[found.labels] = True
    return listed


def _mean_shapes(lists: Sequence[SourceList], matches: Matches) -> tuple[Floats, Floats]:
    """Return each source's size and shape in a typical exposure, and their errors."""
    shapes, errors = [], []
    for n, own in enumerate(lists):
        found = filter(None, (difference(lists, matches, n, m) for m in matches.partners[n]))
        blur = np.median([np.zeros(3), *(each.values[1:] for each in found)], axis=0)
        shapes.append(own.values[:, 1:] - blur)
        errors.append(np.hypot(own.errors[:, 1:], _LEAST_ERROR * own.width**2))
    labels, values, error = map(np.concatenate, (matches.labels, shapes, errors))
    weights = error**-2.0
    for _ in range(5):  # A hit on a source spoils one measurement.
        total, sums = (
            np.transpose([np.bincount(labels, c) for c in x.T]) for x in (weights, weights * values)
        )
        pulls = np.square((values - (mean := sums / total)[labels]) / error).max(
            axis=1, keepdims=True
        )
        weights = error**-2.0 / (1 + pulls / _ROBUST**2)
    return mean, total**-0.5


def _on_locus(
    own: SourceList, pool: Indices, shapes: Floats, errors: Floats
) -> tuple[NDArray[Any], str]:
    """Return the stars among the sources with some labels, and what to say if that gives none."""
    area = own.pixel_scale**2
    pool = pool[could_be_stars(shapes[pool] / area, own.psf_variance / area)]
    if len(pool) < LEAST_ON_LOCUS:
        return pool[:0], "has too few bright and compact sources to tell stars from galaxies"
    pool = pool[np.argsort(errors[pool, 0], kind="stable")]
    variance = _SHARE_OF_WIDTH * own.width**2 + max(0.0, float(np.percentile(shapes[pool, 0], 25)))
    on_locus = find_locus(shapes[pool] / variance, errors[pool] / variance, np.array(SCATTER))
    if on_locus is None:
        return pool[:0], "has no clear stellar locus, so its stars cannot be told from galaxies"
    return pool[on_locus], "shows none of the stars that the other exposures have"
