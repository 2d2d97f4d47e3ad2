"""Making one block, unless it is there already."""

from __future__ import annotations

import dataclasses
import glob
import shutil
from pathlib import Path
from typing import Any

from ..._io import file_kind, partial_prefix, require_whole
from ..._io.exposure import Entry
from ..._io.imcom import stored_images
from ..._io.product import Origin, read_provenance, save_product
from ..._model import InputError, NoCoverageError, OutputExistsError, OutputGrid
from ..._stages import History
from ..job import Job, LoadedJob
from .fingerprints import fingerprint, outline_of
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


def make_block(block: BlockJob) -> str:
    """See that a block exists; return whether it was "made", was "kept", or is "empty"."""
    job, path = block.job.opened(), block.path
    remove_partial(path)
    exposures = job.read_indexed(block.entries)
    # These are held until the block is written, so that a remote file is fetched only once.
    stored = [image for exposure in exposures for image in stored_images(exposure, job.layers)]
    checksums = [image and image.checksum() for image in stored]
    imcom = block.imcom and block.imcom.mark
    mark = fingerprint(
        block.job, exposures, block.histories, outline_of(block.grid), checksums, imcom
    )
    origin = dataclasses.replace(block.origin, fingerprint=mark)
    loaded = LoadedJob(job, exposures, block.grid, origin, block.histories)
    is_kept = made_before(path, mark, block.overwrite) is not None
    paths = [] if is_kept else [path]
    job.check_outputs(paths, exposures, loaded.product_name, block.overwrite, resuming=True)
    # These come first, and for a block that is kept too, so that none is missing after a resume.
    if job.stages.saves:
        job.save_side_files(loaded.staged(block.grid), loaded.product_name, block.overwrite)
    if is_kept:
        return "kept"
    try:
        if block.imcom:
            block.imcom.write(loaded, block.place, path, block.overwrite)
        else:
            save_product(
                loaded.reconstruct(as_fits=False, progress=False), path, block.overwrite, origin
            )
    except NoCoverageError:
        if block.overwrite:
            path.unlink(missing_ok=True)
        return "empty"
    return "made"


def remove_partial(path: Path) -> None:
    """Remove what a killed worker left of a file."""
    for left in path.parent.glob(glob.escape(partial_prefix(path)) + "*"):
        shutil.rmtree(left, ignore_errors=True)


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
