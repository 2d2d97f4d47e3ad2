"""Making one block, unless it is there already."""

from __future__ import annotations

import dataclasses
import glob
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..._io import file_kind, partial_prefix, require_whole
from ..._io.exposure import Entry
from ..._io.imcom import stored_images, write_block
from ..._io.product import Origin, read_provenance, save_product
from ..._model import InputError, NoCoverageError, OutputExistsError, OutputGrid, Reconstruction
from ..._model.options import as_plain
from ..._stages import History
from ..job import Job
from ..loaded import LoadedJob, finished
from .fingerprints import fingerprint, outline_of
from .holding import holding
from .imcom_blocks import ImcomWriter


@dataclasses.dataclass(frozen=True, kw_only=True)
class BlockJob:
    """All that a worker needs to make one block. It holds no pixels."""

    job: Job
    entries: list[Entry]
    #: What the stages decided for each entry
    histories: list[History]
    grid: OutputGrid
    #: The block's column and row in the mosaic
    place: tuple[int, int]
    origin: Origin
    path: Path
    overwrite: bool
    #: What writes the block in pyimcom's format, or None for our own
    imcom: ImcomWriter | None


def make_blocks(blocks: list[BlockJob]) -> list[str]:
    """See that some blocks exist; return whether each was "made", was "kept", or is "empty".

    They are the filters of one place that are corrected for colour together, or else just one.
    """
    # The stored layers are held to the end, so that a remote file is fetched only once.
    parts, marks, _stored = zip(*map(_opened, blocks), strict=True)
    if (color := blocks[0].job.stages.color).chromatic:
        marks = tuple(fingerprint(blocks[0].job, [], own, marks, as_plain(color)) for own in marks)
    kept = [_is_kept(*each) for each in zip(blocks, parts, marks, strict=True)]
    if all(kept):
        return ["kept"] * len(kept)
    pairs = zip(blocks, parts, strict=True)
    ready = [b.imcom.ready(part) if b.imcom else part.storable(False) for b, part in pairs]
    results = finished(ready, progress=False, has_err=not blocks[0].imcom)
    return [
        "kept" if is_kept else _save(block, result, mark)
        for is_kept, block, result, mark in zip(kept, blocks, results, marks, strict=True)
    ]


def _opened(block: BlockJob) -> tuple[LoadedJob, str, list[Any]]:
    """Return a block's job, its fingerprint, and the images that its stored layers come from."""
    job, held = block.job, holding(block.job)
    remove_partial(block.path)
    exposures = held.read(job, block.entries)
    stored = [image for exposure in exposures for image in stored_images(exposure, job.layers)]
    checksums = [image and image.checksum() for image in stored]
    imcom = block.imcom and block.imcom.mark
    mark = fingerprint(
        block.job, exposures, block.histories, outline_of(block.grid), checksums, imcom
    )
    given = job, exposures, block.grid, block.origin, block.histories
    return LoadedJob(*given, responses=held.responses), mark, stored


def _is_kept(block: BlockJob, loaded: LoadedJob, mark: str) -> bool:
    """Return whether a block is there already, and see that its side files are."""
    is_kept, job = made_before(block.path, mark, block.overwrite) is not None, loaded.job
    paths = [] if is_kept else [block.path]
    job.check_outputs(paths, loaded.exposures, loaded.product_name, block.overwrite, resuming=True)
    # These come first, and for a block that is kept too, so that none is missing after a resume.
    if job.stages.saves:
        job.save_side_files(loaded.staged(block.grid), loaded.product_name, block.overwrite)
    return is_kept


def _save(block: BlockJob, result: Reconstruction | NoCoverageError, mark: str) -> str:
    origin, path = dataclasses.replace(block.origin, fingerprint=mark), block.path
    if isinstance(result, NoCoverageError):
        if block.overwrite:
            path.unlink(missing_ok=True)
        return "empty"
    if imcom := block.imcom:
        write_block(result, imcom.config, block.place, imcom.unit, origin, path, block.overwrite)
    else:
        save_product(result, path, block.overwrite, origin)
    return "made"


def remove_partial(path: Path) -> None:
    """Remove what a killed worker left of a file."""
    for left in path.parent.glob(glob.escape(partial_prefix(path)) + "*"):
        shutil.rmtree(left, ignore_errors=True)


@contextmanager
def tidied(paths: Iterable[Path]) -> Iterator[None]:
    """Remove what workers have left of some files, if the block is interrupted."""
    try:
        yield
    except KeyboardInterrupt:
        prefixes = {path.parent / partial_prefix(path) for path in paths}
        for folder in {prefix.parent for prefix in prefixes}:
            for left in folder.glob(".*.partial-*"):
                if folder / (left.name.rpartition("-")[0] + "-") in prefixes:
                    shutil.rmtree(left, ignore_errors=True)
        raise


def made_before(path: Path, mark: str, overwrite: bool) -> dict[str, Any] | None:
    """Return the provenance of a product that has some fingerprint, or None if it is to be made.

    Any other file in its place is refused, unless it may be overwritten.
    """
    if not path.exists():
        return None
    try:
        if file_kind(path) != "fits":  # a FITS file ends with its provenance
            require_whole(path)
        if (record := read_provenance(path)).get("fingerprint") == mark:
            return record
        fault = "was made from other inputs or settings, or by another version"
    except InputError:
        fault = "is not a whole product"
    if overwrite:
        return None
    raise OutputExistsError(
        f"{path}: {fault}; restore any input that is missing, or else ask to overwrite it"
    )
