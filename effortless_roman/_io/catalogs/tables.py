"""Reading a table in any form that astropy does, and writing tables."""

from __future__ import annotations

import io
import json
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import votable
from astropy.table import Table
from astropy.utils.data import get_readable_fileobj
from astropy.utils.exceptions import AstropyWarning

from ..._model import FOREIGN, InputError, missing_extra, warn
from ..._model.options import PathLike
from ..disk import File, on_disk, reading, replacing
from ..fits_file import open_fits
from ..roman_file import lookup, open_asdf
from ..text import decode
from .text_tables import IsWanted, read_text

_TABLE_FORMATS = {".ecsv": "ascii.ecsv", ".fits": "fits", ".parquet": "parquet"}
_ZIP, _OLD_SPREADSHEET = b"PK\3\4", b"\xd0\xcf\x11\xe0"


def read_table(path: File, is_wanted: IsWanted, needed: str) -> Table:
    """Return the table in a file, or the first of several whose columns are the `needed` ones."""
    # The warning filters belong to all threads, hence the lock.
    with reading(path, "a table"), FOREIGN, warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)  # odd units, and lapses from a standard
        tables = _tables(path, is_wanted, needed)
    if not tables:
        raise InputError(f"{path}: holds no table")
    wanted = [table for table in tables if is_wanted(table.colnames)]
    if len(wanted) > 1:
        warn(f"{path}: holds {len(wanted)} tables with {needed}, and only the first is read")
    return (wanted or tables)[0]


def _tables(path: File, is_wanted: IsWanted, needed: str) -> list[Table]:
    data = _unpacked(path)
    if data.startswith(b"SIMPLE  ="):
        with open_fits(path, "a FITS table") as hdus:
            tables = (hdu for hdu in hdus if hasattr(hdu, "columns"))
            return [Table.read(hdu, unit_parse_strict="silent").copy() for hdu in tables]
    if data.startswith(b"PAR1"):
        _require_parquet(path)
        return [Table.read(io.BytesIO(data), format="parquet")]
    if data.startswith(b"\x89HDF"):
        if missing_extra("", "h5py"):
            raise InputError(f"{path}: HDF5 needs h5py; install it, or save the table as ECSV")
        with on_disk(path) as copy:
            return [Table.read(copy, format="hdf5")]
    if data.startswith(b"#ASDF"):
        with open_asdf(path, "a table") as file:
            nodes: list[Any] = [*file.tree.values(), lookup(file.tree, "roman.source_catalog")]
            return [node.copy() for node in nodes if isinstance(node, Table)]
    if data.startswith((_ZIP, _OLD_SPREADSHEET)):
        raise InputError(f"{path}: is a spreadsheet or an archive; save the table as CSV or ECSV")
    text = decode(data)
    if "<VOTABLE" in text[:4000].upper():
        parsed = votable.parse(io.BytesIO(data), verify="ignore")
        return [table.to_table(use_names_over_ids=True) for table in parsed.iter_tables()]
    if (table := read_text(text, is_wanted, str(path))) is None:
        first = next((line for line in text.splitlines() if line.strip()), "")
        raise InputError(
            f"{path}: has no header with the columns {needed} and rows below it, and is no table "
            f"of another kind, such as ECSV or VOTable; it begins {first[:60]!r}"
        )
    return [table]


def _unpacked(path: File) -> bytes:
    """Return a file's content, from within gzip, bzip2, xz, or a zip archive of one file."""
    if not (data := path.read_bytes()):
        raise InputError(f"{path}: the file is empty")
    if data.startswith(_ZIP):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            names = [n for n in archive.namelist() if not n.startswith("__MACOSX") and n[-1] != "/"]
            return archive.read(names[0]) if len(names) == 1 else data
    with get_readable_fileobj(io.BytesIO(data), encoding="binary") as stream:
        return stream.read()


def table_format(path: PathLike) -> str:
    """Return astropy's name for the format that a file's name asks for."""
    if Path(path).suffix.lower() not in _TABLE_FORMATS:
        raise InputError(f"{path}: the name of a table must end in {', '.join(_TABLE_FORMATS)}")
    if (kind := _TABLE_FORMATS[Path(path).suffix.lower()]) == "parquet":
        _require_parquet(path)
    return kind


def _require_parquet(path: PathLike | File) -> None:
    if missing := missing_extra("parquet", "pandas", "pyarrow"):
        raise InputError(f"{path}: Parquet {missing}")


def write_table(table: Table, path: PathLike, overwrite: bool) -> None:
    """Save a table, whole or not at all. In FITS its provenance is JSON in the card PROVENAN."""
    kind = table_format(path)
    if kind == "fits":
        table = Table(table, copy=False)
        table.meta = {"PROVENAN": json.dumps(table.meta["effortless"])}
        for name in (name for name in table.colnames if table[name].dtype.kind == "U"):
            table[name] = np.char.encode(table[name], "ascii", "backslashreplace")
    with replacing(path, overwrite) as temporary:
        table.write(temporary, format=kind)
