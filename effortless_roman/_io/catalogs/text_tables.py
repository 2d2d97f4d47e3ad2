"""Choosing astropy's reader for a table in text, and finding where the table begins."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

import astropy.units as u
from astropy.io import ascii
from astropy.table import Table

from ..._model import InputError, warn

#: Tells whether some names of columns are those of the table that is wanted
IsWanted = Callable[[Sequence[str]], bool]

#: The formats that show what they are, by a pattern near their start
_MARKED = {
    "ecsv": r"\A\s*# %ECSV",
    "sextractor": r"\A#\s+1 \w+.*\n#\s+\d+ \w",
    "daophot": r"\A#K ",
    "mrt": r"(?m)^Byte-by-byte Description",
    "ipac": r"(?m)^\|.*\|\s*\n[^|\n]*\d[^|\n]*$",
    "rdb": r"(?m)^\d*[NS](\t\d*[NS])+$",
    "aastex": r"\\begin\{deluxetable",
    "latex": r"\\begin\{tabular",
    "html": r"(?i)<table[ >]",
}
#: What shows that the line below a header holds units, as in VizieR's tables
_ANGLE_UNIT = re.compile(r"(?i)\W*(deg|degrees?|rad|[hd]:m:s)\W*")
_RULE = re.compile(r"[-=+\s,;|]*")


def read_text(text: str, is_wanted: IsWanted, name: str) -> Table | None:
    """Return the table in a text, or None if no line is the header of one that is wanted.

    Delimited rows stay text, with their line numbers in ``meta["lines"]``.
    """
    lines = text.splitlines()
    start = "\n".join(lines[:3000])
    for kind, mark in _MARKED.items():
        if re.search(mark, start):
            filled = lines if kind in ("mrt", "html") else [line for line in lines if line.strip()]
            return ascii.read(filled, format=kind, guess=False)
    # astropy's own guess cannot pass over a title, and takes a decimal comma for a delimiter.
    for number, line in enumerate(lines[:3000], 1):
        for delimiter in ",;\t| ":
            header = _cells(line.lstrip("# "), delimiter)
            # A comment may speak of the columns without being their header.
            table = is_wanted(header) and _below(lines, number, header, delimiter, name)
            if table and not is_wanted([*map(str, table[0])]):
                return table
    return None


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_split([line], delimiter)) or [""]


def _split(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    splitter = ascii.DefaultSplitter()
    splitter.delimiter, splitter.process_val = delimiter.replace(" ", r"\s"), str.strip
    if delimiter == "\t":  # whose empty cells at the ends of a line count
        splitter.process_line = None
    return splitter(lines)


def _below(
    lines: Sequence[str], start: int, header: list[str], delimiter: str, name: str
) -> Table | None:
    """Return the rows below a header, which is on line `start` when counted from 1."""
    rows = _rows(lines, start, header, delimiter, name)
    units = _cells(rows.get(start + 1, ""), delimiter)
    if has_units := sum(bool(_ANGLE_UNIT.fullmatch(cell)) for cell in units) > 1:
        del rows[start + 1]
    if not rows:
        return None
    count = max(n for n, cell in enumerate(header, 1) if cell)
    names = [cell or f"column {n}" for n, cell in enumerate(header[:count], 1)]
    cells: list[list[str]] = []
    for number, row in zip(rows, _split(rows.values(), delimiter), strict=True):
        if len(row) < count or any(row[len(header) :]):
            if not cells and (delimiter == " " or lines[start - 1].lstrip().startswith("#")):
                return None
            raise InputError(
                f"{name}: line {number} has {len(row)} values, but the header has {count}"
            )
        cells.append(row[:count])
    unique = [cell + " " * names[:n].count(cell) for n, cell in enumerate(names)]
    table = Table(rows=cells, names=unique, meta={"lines": list(rows)})
    for column, unit in zip(table.itercols(), units if has_units else (), strict=False):
        with suppress(ValueError):
            column.unit = u.Unit(unit.strip("[()]").lower()) if unit else None
    return table


def _rows(
    lines: Sequence[str], start: int, header: list[str], delimiter: str, name: str
) -> dict[int, str]:
    """Return each row by the line on which it begins, without comments, rules and headers."""
    rows: dict[int, str] = {}
    unclosed = 0
    for number, line in enumerate(lines[start:], start + 1):
        if unclosed:
            rows[unclosed] += " " + line
        elif line.lstrip().startswith("#"):
            cells = _cells(line, delimiter)
            if len(cells) == len(header) and any(cell[-1:].isdigit() for cell in cells[1:]):
                warn(f"{name}: line {number} begins with #, so it is taken as a comment")
            continue
        elif _RULE.fullmatch(line) or (header[0] in line and _cells(line, delimiter) == header):
            continue
        else:
            rows[number] = line
        first = unclosed or number
        is_open = (
            '"' in rows[first] and _cells(f"{rows[first]}{delimiter}end", delimiter)[-1] != "end"
        )
        unclosed = first * is_open
    if unclosed:
        raise InputError(f"{name}: a quotation mark on line {unclosed} is never closed")
    return rows
