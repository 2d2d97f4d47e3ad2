"""Reading CSV and its relatives as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
from collections.abc import Callable, Sequence

from astropy.table import Table

from ..._model import InputError, warn

#: A last line, which an open quotation swallows
_END = "<end>"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def decode(data: bytes) -> str:
    """Return a file's text. What is not Unicode is taken as Windows-1252, which keeps digits."""
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding).rstrip("\x1a")
    except UnicodeDecodeError:
        return data.decode("cp1252", "replace").rstrip("\x1a")


def _reader(lines: Sequence[str], delimiter: str) -> csv._reader:  # type: ignore[name-defined]
    if delimiter == " ":
        lines = [" ".join(line.split()) for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def read_delimited(
    lines: Sequence[str], is_header: Callable[[Sequence[str]], bool], name: str, needed: str
) -> Table:
    """Return a table of text, with each row's line number in ``meta["lines"]``.

    The header is the first line that `is_header` under some delimiter; what precedes it is a
    title. Blank rows, comments and repeated headers are passed over.
    """
    for start, line in enumerate(lines[:200]):
        for delimiter in ",;\t| ":
            header = [cell.strip() for cell in next(_reader([line.lstrip("# ")], delimiter), [])]
            # A comment may speak of the columns without being their header.
            table = is_header(header) and _rows(lines, start, header, delimiter, name)
            if table and not is_header([*map(str, table[0])]):
                return table
    first = next((line for line in lines if line.strip()), "")
    raise InputError(
        f"{name}: has no header with the columns {needed} and rows below it; "
        f"it begins {first[:60]!r}"
    )


def _rows(
    lines: Sequence[str], start: int, header: list[str], delimiter: str, name: str
) -> Table | None:
    rows: list[list[str]] = []
    numbers = []
    named = max(n for n, cell in enumerate(header, 1) if cell)
    reader = _reader([*lines[start + 1 :], _END], delimiter)
    number = start + 1
    for row in reader:
        cells, first, number = (
            [cell.strip() for cell in row],
            number + 1,
            start + 1 + reader.line_num,
        )
        if cells == [_END] or not any(cell.strip("-") for cell in cells) or cells == header:
            continue
        if cells[-1].endswith(_END):
            raise InputError(f"{name}: a quotation mark on line {first} is never closed")
        if cells[0].startswith("#"):
            if len(cells) == len(header) and any(cell[-1:].isdigit() for cell in cells[1:]):
                message = f"{name}: line {first} begins with #, so it is taken as a comment"
                warn(message)
            continue
        if len(cells) < named or any(cells[len(header) :]):
            if not rows and (delimiter == " " or lines[start].lstrip().startswith("#")):
                return None
            raise InputError(
                f"{name}: line {number} has {len(cells)} values, but the header has {named}"
            )
        rows.append(cells[:named])
        numbers.append(number)
    names = [cell or f"column {n}" for n, cell in enumerate(header[:named], 1)]
    unique = [cell + " " * names[:n].count(cell) for n, cell in enumerate(names)]
    return Table(rows=rows, names=unique, meta={"lines": numbers}) if rows else None
