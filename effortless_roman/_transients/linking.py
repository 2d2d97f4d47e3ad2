"""Joining the sightings in all the new exposures into candidates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
from astropy.table import Table, vstack
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from .._core import insets
from .._io.product import pack, unpack
from .._model import ARCSEC_PER_RADIAN, DifferenceFlag, Floats, to_angles, to_vectors, unit_ratio
from .._stages.outliers import find_afterimages
from . import thresholds

Sightings = Mapping[str, Any]
#: The flags that are accidents of one exposure, and so say nothing against another's sighting
_ACCIDENTS = DifferenceFlag.HIT | DifferenceFlag.BAD_PIXEL | DifferenceFlag.EDGE
_FLUXES = "flux", "flux_err", "reference_flux"
_ANGLES = "place_err", "moved", "moved_east", "moved_north"


def link(found: Sequence[Sightings], other_traces: Sequence[Any]) -> tuple[Table, Table]:
    """Return the candidates, the believed and often seen first, and their sightings.

    `other_traces` are those of the references, which could have left afterimages.
    """
    unit = found[0]["unit"]
    tables = [_table(own, unit) for own in found]
    _flag_afterimages(tables, [own["traces"] for own in found], other_traces)
    sightings = vstack(tables)
    radius = thresholds.SAME_PLACE * max(own["pixel_scale"] for own in found) / ARCSEC_PER_RADIAN
    labels = groups_within(to_vectors(sightings["ra"], sightings["dec"]), radius)
    candidates = _candidates(sightings, labels)
    places = to_vectors(candidates["ra"], candidates["dec"])
    covering = sum(insets(places, unpack(own["corners"])) > 0 for own in found)
    candidates["exposures"] = np.maximum(covering, candidates["sightings"])  # Edges are curved.
    keys = -abs(candidates["significance"]), -candidates["sightings"], candidates["flag"] > 0
    order = np.lexsort(keys)
    candidates = candidates[order]
    candidates.add_column(np.arange(1, len(order) + 1), 0, "id")
    sightings.add_column(np.argsort(order)[labels] + 1, 0, "id")
    sightings.sort(["id", "mjd", "exposure"])
    for table in (candidates, sightings):
        after = table.colnames.index
        table.add_column(table["flux"] / table["flux_err"], after("significance"), "snr")
        moved = np.hypot(table["moved_east"], table["moved_north"])
        table.add_column(moved, table.colnames.index("moved_east"), "moved")
        units = {"ra": "deg", "dec": "deg"} | dict.fromkeys(_ANGLES, "arcsec")
        for name, own in (units | dict.fromkeys(_FLUXES, unit or None)).items():
            table[name].unit = own
    return candidates, sightings


def groups_within(places: Floats, radius: float) -> NDArray[np.intp]:
    """Return a label for each place, which it shares with all that a chain of short steps joins."""
    first, second = KDTree(places).query_pairs(radius, output_type="ndarray").T
    links = scipy.sparse.coo_array((np.ones(len(first)), (first, second)), (len(places),) * 2)
    return connected_components(links, directed=False)[1]


def _table(own: Sightings, unit: str) -> Table:
    table = Table({name: unpack(values) for name, values in own["columns"].items()})
    for name in _FLUXES:
        table[name] *= unit_ratio(own["unit"] or None, unit or None)
    labels = {"exposure": own["name"], "band": own["band"] or "", "mjd": own["mjd"] or np.nan}
    for name, value in labels.items():
        table[name] = np.full(len(table), value)
    return table


def _flag_afterimages(tables: list[Table], traces: list[Any], others: Sequence[Any]) -> None:
    known = [(table, own) for table, own in zip(tables, traces, strict=True) if own]
    if not known:
        return
    every = [*(own for _, own in known), *filter(None, others)]
    afterimages = find_afterimages(every, [pack(np.empty((0, 2)))] * len(every))
    for (table, _), discs in zip(known, afterimages, strict=False):
        tree = KDTree(np.c_[table["x"], table["y"]])
        on_disc = np.zeros(len(table), bool)
        on_disc[[n for near in tree.query_ball_point(discs[:, :2], discs[:, 2]) for n in near]] = 1
        on_disc &= (table["flux"] > 0) & (table["flag"] & DifferenceFlag.HIT == 0)
        table["flag"][on_disc] |= np.uint8(DifferenceFlag.PERSISTENCE)


def _candidates(sightings: Table, labels: NDArray[np.intp]) -> Table:
    """Return a row for each label, from the best of its sightings."""
    values = {name: np.asarray(column) for name, column in sightings.columns.items()}
    flags, count = values["flag"], labels.max(initial=-1) + 1

    def sums(column: Any) -> Any:
        return np.bincount(labels, column, count)

    believed = sums(flags == 0) >= np.maximum(sums(flags & ~np.uint8(_ACCIDENTS) > 0), 1)
    used = (flags == 0) == believed[labels]
    # A source that moved shows as a single lobe where the other is lost in the noise.
    moved = used & np.isfinite(values["moved_east"])
    used &= moved | (2 * sums(moved) < sums(used))[labels]
    order = np.lexsort((-abs(values["significance"]) * used, labels))
    best = order[np.unique(labels[order], return_index=True)[1]]
    used &= (values["band"] == values["band"][best][labels]) & (moved == moved[best][labels])
    used &= values["flux"] * values["flux"][best][labels] > 0
    used[best] = True

    def mean(column: Floats, error: str) -> Floats:
        weights = used * values[error] ** -2.0
        return sums(np.where(used, column, 0) * weights) / sums(weights)

    vectors = to_vectors(values["ra"], values["dec"])
    ra, dec = to_angles(np.transpose([mean(column, "place_err") for column in vectors.T]))
    exposures = np.unique(values["exposure"], return_inverse=True)[1]
    once = np.unique(np.c_[labels, exposures], axis=0, return_index=True)[1]
    flag = np.zeros(count, np.uint8)
    np.bitwise_or.at(flag, labels, flags * ~believed[labels])
    return Table(
        {
            "ra": ra,
            "dec": dec,
            "place_err": sums(used * values["place_err"] ** -2.0) ** -0.5,
            "flux": mean(values["flux"], "flux_err"),
            "flux_err": sums(used * values["flux_err"] ** -2.0) ** -0.5,
            "significance": values["significance"][best],
            "flag": flag,
            "reference_flux": mean(values["reference_flux"], "flux_err"),
            "moved_east": mean(values["moved_east"], "place_err"),
            "moved_north": mean(values["moved_north"], "place_err"),
            "band": values["band"][best],
            "sightings": np.bincount(labels[once], minlength=count),
        }
    )
