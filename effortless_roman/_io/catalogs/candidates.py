"""The tables that a subtraction leaves in its folder."""

from __future__ import annotations

from pathlib import Path

from astropy.table import Table

from ..._model import InputError, OutputExistsError
from ..disk import File, reading
from ..roman_file import lookup

CANDIDATES, SIGHTINGS = "candidates.ecsv", "sightings.ecsv"


def read_candidates(path: File) -> Table:
    """Return one of the two tables."""
    with reading(path, "a table of candidates"):
        table = Table.read(path, format="ascii.ecsv")
    if lookup(table.meta, "effortless.kind") != "candidates":
        raise InputError(f"{path}: was not written by subtract")
    return table


def exposures_in(path: Path, overwrite: bool) -> list[str]:
    """Return the differences in a table that is about to be replaced, or refuse another's file."""
    try:
        rows = read_candidates(path).meta["effortless"]["exposures"] if path.exists() else []
    except InputError:
        if overwrite:
            return []
        raise OutputExistsError(
            f"{path}: was not written by subtract; ask to overwrite it, or give another folder"
        ) from None
    return [row["file"] for row in rows]
