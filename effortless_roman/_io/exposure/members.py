"""Listing the files and models in some inputs: patterns, associations, libraries and chips."""

from __future__ import annotations

import io
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.io import fits

from ..._model import (
    FOREIGN,
    InputError,
)
from ..._model.options import ReadOptions
from ..association import Association, read_association, science_members, sky_levels_in
from ..disk import (
    File,
    existing_file,
    expanded,
    file_kind,
    is_file_source,
    locate,
)
from .fits_images import chip_numbers


@dataclass(frozen=True)
class Borrowed:
    """A member of a ModelLibrary, which may keep it on disk between uses."""

    library: Any
    index: int

    @property
    def is_on_disk(self) -> bool:
        return getattr(self.library, "_on_disk", False)

    @property
    def file(self) -> File | None:
        """The association's member, unless the library was made of models."""
        folder = getattr(self.library, "_asn_dir", None)
        name = self.library.asn["products"][0]["members"][self.index]["expname"]
        return path if folder and (path := Path(folder, name)).is_file() else None

    @contextmanager
    def __call__(self) -> Iterator[Any]:
        with FOREIGN, self.library:  # which is open or closed for all threads at once
            model = self.library.borrow(self.index)
            try:
                yield model
            finally:
                self.library.shelve(model, self.index, modify=False)
                if self.is_on_disk:  # it opens the file anew each time
                    model.close()


def as_file(source: Any) -> Any:
    """Return an HDUList, with any edits, as a file in memory, and any other source as it is."""
    if not isinstance(source, fits.HDUList):
        return source
    source.writeto(stream := io.BytesIO(), output_verify="ignore")
    stream.seek(0)
    return stream


def expand(sources: Any, options: ReadOptions) -> tuple[list[tuple[Any, ReadOptions]], Association]:
    """Return the `parts_of` all files and models in some inputs, and their association if any."""
    sources = as_file(sources)
    if isinstance(sources, str) and (files := expanded(sources)) != [sources]:
        sources = files
    if isinstance(sources, list | tuple):
        each = [expand(source, options) for source in sources]
        if not each:
            raise InputError("there are no inputs")
        return [part for own, _ in each for part in own], Association() if each[1:] else each[0][1]
    members: list[tuple[Any, float | None]] = [(sources, None)]
    association = Association()
    if hasattr(sources, "borrow"):
        table, folder = sources.asn, getattr(sources, "_asn_dir", None) or "."
        rows = science_members(table, table.get("table_name") or "the library")
        levels = sky_levels_in(table, locate(f"{folder}/asn.json"), list(rows.values()))
        members = [(Borrowed(sources, n), level) for n, level in zip(rows, levels, strict=True)]
        association = Association.of(table, table.get("table_name"))
    elif is_file_source(sources):
        members = [(path := existing_file(sources), None)]
        if file_kind(path) == "json":
            association, members = read_association(path)
    return [p for m, level in members for p in parts_of(m, with_level(options, level))], association


def parts_of(member: Any, options: ReadOptions) -> list[tuple[Any, ReadOptions]]:
    """Return a member with the options of each exposure in it; a FITS file may hold several."""
    if not is_file_source(member):
        return [(member, options)]
    member = existing_file(member)
    if options.extension is None and file_kind(member) == "fits":
        numbers = chip_numbers(member)
        if len(numbers) > 1:
            return [(member, options.replace(extension=number)) for number in numbers]
    return [(member, options)]


def with_level(options: ReadOptions, level: float | None) -> ReadOptions:
    """Return the options for a member to which an association may give a sky level."""
    return (
        options
        if level is None or options.sky_level is not None
        else options.replace(sky_level=level)
    )
