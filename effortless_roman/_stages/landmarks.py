"""The stage that lists the sources of references, so that later exposures can be tied to them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

from .._io.product import pack, unpack
from .._model import Amendment, Exposure, amend, to_angles
from .sources import SourceList, find_sources, match_sources
from .stage import Context, History, Record, Stage, StageOptions, latest
from .star_selection import selected_stars

#: Pixels within which a source is one of the stars that were selected before
_SAME_STAR = 1.0


class Landmarks(Stage):
    """Records the mean place of each source in the aligned exposures, and whether it is a star."""

    name = "landmarks"

    def wanted(self, options: StageOptions) -> bool:
        return options.as_references and options.calibration.self_calibrate

    def examine(self, exposure: Exposure, context: Context) -> Any:
        sources = find_sources(exposure, context.responses, context.kept)
        pixels, stars = unpack(sources["pixels"]), selected_stars(exposure)
        tree = KDTree(np.empty((0, 2)) if isinstance(stars, str) else stars)
        return {"sources": sources, "stars": tree.query(pixels)[0] < _SAME_STAR}

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        lists = [SourceList.of(each["sources"]) for each in findings]
        matches = match_sources(lists)
        labels = np.concatenate(matches.labels)
        weights = np.concatenate([each.place_error for each in lists]) ** -2.0
        vectors = np.concatenate([each.vectors for each in lists]) * weights[:, None]
        means = np.transpose([np.bincount(labels, column) for column in vectors.T]).astype(float)
        stars = np.bincount(labels, np.concatenate([each["stars"] for each in findings])) > 0
        counts, records = np.bincount(labels), []
        for own, partners in zip(matches.labels, matches.partners, strict=True):
            kept = own[counts[own] > (len(partners) > 1)]  # What only one of many shows is a hit.
            places = np.transpose(to_angles(means[kept]))
            records.append({"places": pack(places), "stars": pack(stars[kept])})
        return records

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        return amend(exposure, Amendment(self.name, record))


def landmarks_of(histories: Sequence[History]) -> tuple[Table | None, Table | None]:
    """Return catalogues of some references' sources and of their stars, or None for no rows."""
    records = filter(None, (latest(history, Landmarks.name) for history in histories))
    parts = [np.c_[unpack(own["places"]), unpack(own["stars"])] for own in records]
    rows = np.unique(np.concatenate([np.empty((0, 3)), *parts]), axis=0)
    every, stars = (
        Table(own[:, :2], names=("ra", "dec")) if len(own) else None
        for own in (rows, rows[rows[:, 2] > 0])
    )
    return every, stars
