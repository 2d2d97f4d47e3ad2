"""Finding the exposures in a survey's inputs, and where they lie."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

from ..._core import usable_cores
from ..._io import (
    Association,
    File,
    existing_file,
    expanded,
    file_identity,
    file_kind,
    is_file_source,
    locate,
    read_association,
    without_credentials,
)
from ..._io.exposure import Entry, IndexFile, read_entries
from ..._model import InputError, one_line
from ..._model.options import WorkerOptions
from ..job import Job
from .workers import open_runner, watched

INDEX = ".footprints.json"
#: Fewer headers than this are read before a worker could start.
FEW_FILES = 100


class Inputs(NamedTuple):
    """What was found in some inputs."""

    #: The files and associations that were given
    given: list[Any]
    entries: list[Entry]
    association: Association
    #: Why each other file could not be read, by its path
    unreadable: dict[str, str]


def index_inputs(
    inputs: Any, index: IndexFile, job: Job, options: WorkerOptions, client: Any, progress: bool
) -> Inputs:
    """Return the exposures in some files and associations, of which there must be one."""
    sources = [inputs] if is_file_source(inputs) else inputs
    given = [file for source in sources for file in expanded(source)]
    levels, association, unreadable = _list_files(given)
    entries = _index_files(list(levels), index, unreadable, job, options, client, progress)
    entries = [entry._replace(sky_level=levels[entry.file]) for entry in entries]
    return Inputs(given, entries, association, unreadable)


def _index_files(
    paths: list[File],
    index: IndexFile,
    unreadable: dict[str, str],
    job: Job,
    options: WorkerOptions,
    client: Any,
    progress: bool,
) -> list[Entry]:
    """Return the exposures in some files, and add the files that cannot be read to `unreadable`."""
    known = {path: index.get(path) for path in paths}
    unknown = [path for path in paths if known[path] is None]
    everyone = options.workers or usable_cores(), options.scheduler, client
    with open_runner(*everyone if len(unknown) >= FEW_FILES else (1, None, None)) as run:
        read = partial(read_entries, options=job.reading)
        calls = zip(unknown, unknown, strict=True)
        for path, outcome in watched(run, read, calls, len(unknown), "file", progress):
            if outcome.error:
                unreadable[str(path)] = outcome.error
            else:
                known[path] = outcome.value
                index.put(path, outcome.value)
    if entries := [entry for path in paths for entry in known[path] or []]:
        return entries
    raise InputError(next(iter(unreadable.values()), "there are no inputs"))


def _list_files(sources: list[Any]) -> tuple[dict[File, Any], Association, dict[str, str]]:
    """Return the files with any sky levels, their association if one, and what is unreadable."""
    found: dict[str, tuple[File, float | None]] = {}
    association, unreadable = Association(), {}
    for source in sources:
        if not is_file_source(source):
            raise InputError(f"the inputs must be files, not a {type(source).__name__}")
        try:
            members: list[tuple[File, float | None]] = [(path := locate(source), None)]
            if file_kind(existing_file(path)) == "json":
                own, members = read_association(path, must_exist=False)
                association = own if len(sources) == 1 else association
        except InputError as error:
            unreadable[without_credentials(str(source))] = one_line(error)
            continue
        # Associations of neighbouring skycells share members, which are each taken once.
        for file, level in members:
            first, known = found.get(identity := file_identity(file), (file, None))
            found[identity] = first, level if known is None else known
    ordered = sorted(found.values(), key=lambda member: (member[0].name, str(member[0])))
    return dict(ordered), association, unreadable
