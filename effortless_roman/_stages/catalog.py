"""The catalogue of stars that the user gives, at the date of an exposure."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._io.catalogs import read_catalog
from .._model import ARCSEC_PER_RADIAN, Floats, InputError, to_vectors, warn
from .sources import east_and_north


@dataclass(frozen=True)
class StarCatalog:
    """A row for each star that has a place."""

    vectors: Floats
    #: The change of each vector in a year, which is 0 if the catalogue has no motions
    motions: Floats
    #: The Julian year of each vector, or NaN
    epochs: Floats

    @classmethod
    def read(cls, source: Any) -> StarCatalog:
        """Read a catalogue in any form that `read_catalog` takes."""
        table = read_catalog(source)
        placed, name = (
            np.isfinite(table["ra"] + table["dec"]),
            table.meta["path"] or "the catalogue",
        )
        if not placed.any():
            raise InputError(f"{name}: none of its {len(table)} rows has both ra and dec")
        if not placed.all():
            warn(
                f"{name}: leaving out {np.sum(~placed)} of {len(table)} rows, which lack ra or dec"
            )
        table = table[placed]
        vectors = to_vectors(np.asarray(table["ra"]), np.asarray(table["dec"]))
        rates, epochs = np.zeros((len(table), 2)), np.full(len(table), np.nan)
        if "pmra" in table.colnames:
            given, epochs = np.c_[table["pmra"], table["pmdec"]], np.asarray(table["epoch"])
            if (known := np.isfinite(given).all(axis=1)).any():
                # The stars of a field drift together, so that is a better guess than none.
                rates = np.where(known[:, None], given, np.median(given[known], axis=0))
        motions = np.einsum("ni,nij->nj", rates, east_and_north(vectors))
        return cls(vectors, motions / (1000 * ARCSEC_PER_RADIAN), epochs)

    def at(self, year: float | None) -> Floats:
        """Return the stars' unit vectors in a Julian year, or as they are listed."""
        years = np.nan_to_num((year or np.nan) - self.epochs)
        return self.vectors + years[:, None] * self.motions

    def warn_if_unmoved(self, names: list[str], years: list[float | None]) -> None:
        """Warn if the stars have motions that cannot be applied for some exposures."""
        moving = self.motions.any(axis=1)
        if np.isnan(self.epochs[moving]).any():
            warn(
                "the catalogue has proper motions but no epoch, so they are not applied; add a "
                "column ref_epoch with the Julian year of its places"
            )
        elif moving.any() and None in years:
            warn(
                f"{names[years.index(None)]}: has no date, so the catalogue's proper motions are "
                "not applied for it; give places for the date of the exposures"
            )


def mean_year(years: Iterable[float | None]) -> float | None:
    """Return the mean of the dates that are known."""
    known = [year for year in years if year]
    return float(np.mean(known)) if known else None
