"""Telling afterimages from sources that changed.

A bright star leaves charge in its pixels, which later exposures show as a faint source. That has
the shape of a real one, but stays with the detector: it lies where another exposure had a bright
star, or where others have such a spot on another part of the sky.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._io.product import pack, unpack
from ..._model import ARCSEC_PER_RADIAN, Exposure, Floats, bright_sources, on_image, sky_of, year_of
from ..stars import noise_of
from . import thresholds

_HOURS_PER_YEAR = 365.25 * 24
#: A place where an afterimage could be: its x, y and radius, and the level of its cause. Then come
#: whether a spot is there, whether a spot or an outlier is, how often chance would put one there,
#: and whether an afterimage is likely, given that the detector has any.
_SUSPECT = np.dtype(
    [
        ("disc", float, 3),
        ("level", float),
        ("has_spot", bool),
        ("shows", bool),
        ("chance", float),
        ("likely", bool),
    ]
)
#: Steps in pixels to places that are like a suspect, but for its cause
_ELSEWHERE = np.array([(13, 7), (-7, 13), (-13, -7), (7, -13)])


class Marks(NamedTuple):
    """Some places in one exposure."""

    vectors: Floats
    pixels: Floats
    #: The radius in pixels of a spot, or of a star's saturated core
    radii: Floats
    #: The peak in sigma of what could leave an afterimage, or 1 for a spot that is an outlier
    levels: Floats

    @classmethod
    def of(cls, packed: Mapping[str, Any]) -> Marks:
        """Return the marks in one entry of `traces`."""
        rows = unpack(packed)
        return cls(rows[:, :3], rows[:, 3:5], rows[:, 5], rows[:, 6])


def traces(exposure: Exposure, spots: Floats, hits: Floats) -> dict[str, Any]:
    """Return what could leave an afterimage in an exposure, and what could be one.

    Both `spots` and strong `hits` are rows of x, y and the last two fields of `Marks`.
    """
    sources, sky = bright_sources(exposure), sky_of(exposure)
    assert sources is not None
    peaks = thresholds.PEAK_SHARE * sources.models[:, 2] / noise_of(exposure).sigma
    stars = np.c_[sources.models[:, :2], sources.cores, peaks]
    transients = stars[[entry["kind"] == "transient" for entry in sources.listing]]
    transients[:, 2] += 2 * thresholds.LEAST_AFTERIMAGE
    transients[:, 3] = 1
    causes = np.r_[stars, hits]
    causes = causes[
        (causes[:, 3] > thresholds.LEAST_TO_PERSIST) & on_image(causes[:, :2], exposure.shape)
    ]
    marks = {"causes": causes[np.argsort(-causes[:, 3])], "spots": np.r_[spots, transients]}
    return {
        "detector": str((exposure.meta.get("detector"), exposure.shape)),
        "shape": exposure.shape,
        "stars": pack(stars[[entry["kind"] != "transient" for entry in sources.listing], :2]),
        "year": year_of(exposure),
        "center": sky.center,
        "pixel": sky.pixel_scale / ARCSEC_PER_RADIAN,
        **{name: pack(np.c_[sky.vectors(*own.T[:2]), own]) for name, own in marks.items()},
    }


def find_afterimages(found: Sequence[Mapping[str, Any]], masks: Sequence[Any]) -> list[Floats]:
    """Return the x, y and radius of each exposure's afterimages.

    Each has its `traces`, and the packed (x, y) of its pixels that are masked already. Unless
    the exposures together show that the detectors have afterimages, only the plainest are taken.
    """
    detectors = np.unique([each["detector"] for each in found], return_inverse=True)[1]
    centers = np.array([each["center"] for each in found])
    hours = np.array([each["year"] or np.nan for each in found]) * _HOURS_PER_YEAR
    discs, suspects = [], []
    for n, own in enumerate(found):
        since = hours[n] - hours
        others = np.flatnonzero(
            (detectors == detectors[n]) & ~(abs(since) > thresholds.LONGEST_PERSISTENCE)
        )
        # Without dates, the exposures that are nearest on the sky are likely to be so in time.
        order = np.lexsort(
            (np.linalg.norm(centers[others] - centers[n], axis=1), abs(since[others]))
        )
        asked = others[order][others[order] != n][: thresholds.MOST_ASKED]
        masked = KDTree(unpack(masks[n]))
        after = (_after(own, masked, found[m]) for m in asked if not since[m] < 0)
        suspects.append(np.concatenate([np.empty(0, _SUSPECT), *after]))
        discs.append(_repeated(own, [found[m] for m in asked]))
    every = np.concatenate(suspects)
    chance = scipy.special.pdtrc(every["shows"].sum() - 1, every["chance"].sum() + 1)
    persists = chance < thresholds.FALSE_PERSISTENCE
    for n, rows in enumerate(suspects):
        sure = rows["level"] > thresholds.SURE_TO_PERSIST
        chosen = sure | rows["likely"] if persists else sure & rows["has_spot"]
        discs[n] = np.r_[discs[n], rows["disc"][chosen]]
        discs[n][:, 2] = np.maximum(discs[n][:, 2], thresholds.LEAST_AFTERIMAGE)
    return discs


def _after(own: Mapping[str, Any], masked: KDTree, earlier: Mapping[str, Any]) -> NDArray[Any]:
    """Return a `_SUSPECT` for each place where an earlier exposure may have left an afterimage."""
    spots, causes = Marks.of(own["spots"]), Marks.of(earlier["causes"])
    reach, tree = thresholds.SAME_PIXEL + causes.radii, KDTree(spots.pixels)

    def shows(places: Floats) -> Any:
        return np.minimum(tree.query(places)[0], masked.query(places)[0]) < reach

    rows, (distance, nearest) = np.zeros(len(reach), _SUSPECT), tree.query(causes.pixels)
    rows["level"], rows["has_spot"] = causes.levels, distance < reach
    rows["shows"] = shows(causes.pixels)
    rows["chance"] = np.mean([shows(causes.pixels + step) for step in _ELSEWHERE], axis=0)
    radii = np.where(rows["has_spot"], distance + np.r_[spots.radii, 0][nearest], 0)
    rows["disc"] = np.c_[causes.pixels, np.maximum(radii, causes.radii + thresholds.SAME_PIXEL)]
    # One that falls on a source cannot be seen. But if many of the brightest show, all are there.
    ranks, counts = np.arange(len(rows)), np.cumsum(rows["shows"])
    many = rows["shows"] & (counts >= np.maximum(2, thresholds.LEAST_SHOWN * (ranks + 1)))
    rows["likely"] = rows["shows"] | (ranks <= np.flatnonzero(many).max(initial=-1))
    # On a bright star an afterimage does no harm, and a hole would.
    clear = (
        KDTree(unpack(own["stars"])).query(causes.pixels)[0] > reach + thresholds.LEAST_AFTERIMAGE
    )
    moved = np.linalg.norm(np.subtract(own["center"], earlier["center"])) / own["pixel"]
    return rows[clear & (moved > thresholds.LEAST_MOVED)]


def _repeated(own: Mapping[str, Any], others: list[Mapping[str, Any]]) -> Floats:
    """Return the spots that other exposures have on the same pixels, but not on the same sky."""
    spots = Marks.of(own["spots"])
    repeats = np.zeros(len(spots.radii))
    for theirs in (Marks.of(other["spots"]) for other in others):
        distance, rows = KDTree(theirs.pixels).query(spots.pixels)
        ours, rows = np.flatnonzero(same := distance < thresholds.SAME_PIXEL), rows[same]
        moved = np.linalg.norm(theirs.vectors[rows] - spots.vectors[ours], axis=1) / own["pixel"]
        # Two faint spots can meet by chance, and so count half.
        repeats[ours] += (
            (moved > thresholds.LEAST_MOVED) * (1 + spots.levels[ours] * theirs.levels[rows]) / 2
        )
    return np.c_[spots.pixels, spots.radii][repeats >= 1]
