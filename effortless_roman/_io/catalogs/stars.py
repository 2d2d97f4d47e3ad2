"""Finding the places and motions of stars among a catalogue's columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import Angle, SkyCoord
from astropy.table import Table
from astropy.time import Time

from ..._model import InputError
from ..disk import existing_file, file_checksum, is_file_source, reading
from .tables import read_table

#: Names of columns, in lower case and without punctuation, the most telling first
_NAMES = {
    "ra": "ra radeg radegrees raicrs raj2000 ra2000 alphaj2000 alphawinj2000 rightascension ramean "
    "rastack matchra coordra racentroid skycentroidra alphasky rad xworld rah",
    "dec": "dec de decdeg dedeg decdegrees deicrs decicrs dej2000 decj2000 de2000 dec2000 "
    "deltaj2000 deltawinj2000 declination decmean decstack matchdec coorddec deccentroid "
    "skycentroiddec deltasky decd yworld ded",
    "pmra": "pmra pmracosdec",
    "pmdec": "pmdec pmde",
    "epoch": "refepoch epoch",
    "id": "id sourceid label name source designation objid number",
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--"}


def read_catalog(source: Any) -> Table:
    """Return ``ra`` and ``dec`` in degrees, NaN where missing, and any ``id``.

    If there are proper motions, ``pmra`` and ``pmdec`` are in mas per year along the sky, and
    ``epoch`` is the Julian year of the places. The table's ``meta`` is the catalogue's provenance.
    """
    name, meta = "the catalogue", {"path": None, "sha256": None}
    if is_file_source(source):
        path = existing_file(source)
        name, source = str(path), read_table(path, _is_header, "ra and dec")
        meta = {"path": name, "sha256": file_checksum(path)}  # type: ignore[dict-item]
    elif isinstance(source, SkyCoord):
        source = Table({"place": source.reshape(-1)})
    else:
        with reading(name, "a table"):
            source = Table(source)
    if not len(source):
        raise InputError(f"{name}: has no stars")
    found = {key: _find(source.colnames, key, name) for key in _NAMES}
    places = _coordinates(source)
    if found["ra"] == "RAh":
        ra, dec = _from_parts(source, name)
    elif found["ra"] and found["dec"]:
        ra, dec = (_degrees(source, found[key], key, name) for key in ("ra", "dec"))
    elif len(places) == 1:
        ra, dec = places[0].icrs.ra.deg, places[0].icrs.dec.deg
    else:
        raise InputError(
            f"{name}: needs columns ra and dec, but has {', '.join(source.colnames[:12])}"
        )
    for row in np.flatnonzero((abs(dec) > 90) | (abs(ra) > 360))[:1]:
        raise InputError(
            f"{name}: {_where(source, row)} has ra {ra[row]:g} and dec {dec[row]:g}, which is no "
            "place in degrees"
        )
    result = Table({"ra": ra, "dec": dec}, meta=meta)
    if found["id"]:
        result["id"] = source[found["id"]]
    result.update(_motions(source, found, places, name))
    return result


def _coordinates(table: Table) -> list[SkyCoord]:
    """Return the columns of coordinates. photutils gives a box's corners beside the centroid."""
    names = [name for name in table.colnames if isinstance(table[name], SkyCoord)]
    return [table[name] for name in [n for n in names if "centroid" in n][:1] or names]


def _from_parts(table: Table, name: str) -> tuple[Any, Any]:
    """Return places from the columns of hours, minutes and seconds that journals' tables have."""
    if missing := {"RAm", "RAs", "DE-", "DEd", "DEm", "DEs"} - set(table.colnames):
        raise InputError(f"{name}: has RAh, but no {min(missing)}")
    hours, degrees = (
        sum(
            np.ma.asanyarray(table[key].value, float).filled(np.nan) / 60**n
            for n, key in enumerate(keys)
        )
        for keys in (("RAh", "RAm", "RAs"), ("DEd", "DEm", "DEs"))
    )
    return 15 * hours, np.where(np.asarray(table["DE-"]) == "-", -degrees, degrees)


def _motions(table: Table, found: dict[str, Any], places: list[SkyCoord], name: str) -> Any:
    """Return the columns of the proper motions and their epoch, if the table has any motions."""
    if found["pmra"] and found["pmdec"]:
        motions = [_numbers(table[found[key]], u.mas / u.yr, name) for key in ("pmra", "pmdec")]
        epoch = _numbers(table[found["epoch"]], u.yr, name) if found["epoch"] else np.nan
    elif len(places) == 1 and "s" in (place := places[0]).data.differentials:
        motions = [
            _numbers(m, u.mas / u.yr, name) for m in (place.icrs.pm_ra_cosdec, place.icrs.pm_dec)
        ]
        epoch = np.nan if place.obstime is None else place.obstime.jyear
    else:
        return {}
    # Any other number is a date of another kind.
    epoch = np.where(abs(epoch - 2000) < 200, epoch, np.full(len(table), np.nan))
    return {"pmra": motions[0], "pmdec": motions[1], "epoch": epoch}


def _numbers(column: Any, unit: Any, name: str) -> Any:
    """Return a column in some unit, which it is taken to have if it has none, or NaN if missing."""
    if isinstance(column, Time):
        return column.jyear
    values = np.ma.asanyarray(getattr(column, "value", column))
    if values.dtype.kind not in "iuf":
        cells = np.char.strip(values.astype(str).filled(""), " J")
        values = np.ma.array([_number(cell) for cell in cells])
    try:
        return values.astype(float).filled(np.nan) * (column.unit or unit).to(unit)
    except ValueError:
        raise InputError(
            f"{name}: its column {column.info.name} is in {column.unit}, not {unit}"
        ) from None


def _number(text: str) -> float:
    try:
        return float(text.replace(",", ".").replace("−", "-"))
    except ValueError:
        return np.nan


def _plain_name(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _find(columns: Sequence[str], key: str, name: str) -> str | None:
    for wanted in _NAMES[key].split():
        matches = [column for column in columns if _plain_name(column) == wanted]
        # VizieR adds columns of its own making, whose names begin with an underscore.
        matches = [column for column in matches if not column.startswith("_")] or matches
        if len(matches) > 1 and key != "id":
            raise InputError(f"{name}: has both {matches[0]!r} and {matches[1]!r}; keep one")
        if matches:
            return matches[0]
    return None


def _is_header(cells: Sequence[str]) -> bool:
    names = {_plain_name(cell) for cell in cells}
    return all(names & set(_NAMES[key].split()) for key in ("ra", "dec"))


def _where(table: Table, row: Any) -> str:
    return f"line {table.meta['lines'][row]}" if "lines" in table.meta else f"row {row}"


def _degrees(table: Table, column: Any, key: str, name: str) -> Any:
    values = table[column]
    missing = np.ma.getmaskarray(np.ma.asanyarray(values)) if hasattr(values, "mask") else False
    unit = values.unit or (u.deg if "deg" in _plain_name(column) else None)
    unit = u.deg if str(unit).lower() in ("deg", "degree", "degrees") else unit
    unit = u.hourangle if unit == u.hour else unit
    if re.fullmatch(r"\W*[hd]:?m:?s\W*", str(unit)):  # as VOTables call sexagesimal text
        unit = None
    if unit and not unit.is_equivalent(u.deg):
        raise InputError(f"{name}: its column {column} is in {unit}, which is no angle")
    if values.dtype.kind in "iuf" and values.ndim == 1:
        return np.where(missing, np.nan, np.array(values, float) * (unit or u.deg).to(u.deg))
    result = np.full(len(values), np.nan)
    for row in np.flatnonzero(~np.broadcast_to(missing, len(values))):
        try:
            result[row] = _parse_angle(str(values[row]), key, unit)
        except (ValueError, u.UnitsError):
            raise InputError(
                f"{name}: {_where(table, row)} has {str(values[row])!r} for {column}; "
                "give degrees, or hours:minutes:seconds and degrees:minutes:seconds"
            ) from None
    return result


def _parse_angle(text: str, key: str, unit: Any) -> float:
    text = text.strip().replace("−", "-")
    if text.lower() in _MISSING:
        return np.nan
    if re.fullmatch(r"[-+]?\d+(:\d+:|h ?\d+m ?|d ?\d+m ?| \d\d )[\d.,]+s?", text):
        return Angle(text.replace(",", "."), unit or (u.hourangle if key == "ra" else u.deg)).deg
    if "_" in text:  # which float would pass over
        raise ValueError(text)
    # No angle in degrees reaches a thousand, so a comma can only be the decimal mark.
    return float(text.removesuffix("°").replace(",", ".")) * (unit or u.deg).to(u.deg)
