"""The manifest of a mosaic: its blocks, and what became of each."""

from __future__ import annotations

import dataclasses
import json
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._io import check_output, replacing
from ..._io.exposure import Entry
from ..._io.product import FORMAT_VERSION
from ..._model import OutputExistsError, warn
from ..job import Job
from .blocks import Block
from .costs import block_cost, examining_seconds
from .workers import Outcome

MANIFEST, _MANIFEST_KIND = "manifest.json", "effortless_roman mosaic"
#: Seconds between updates of the file
_UPDATE = 30


@dataclass
class Manifest:
    """What `mosaic` planned and did, as ``manifest.json`` in its folder also holds it.

    Attributes
    ----------
    blocks : list of dict
        For each block its ``file``, ``shape``, ``status``, ``error``, the ``warnings`` of
        this run, and its ``exposures`` as rows of `exposures`. The status is "planned", "made",
        "kept" from an earlier run, "empty" or "failed".
    exposures : list of str
        The paths of the exposures that could be read.
    unreadable : dict
        Why each other input could not, by its path.
    estimate : dict
        The expected ``core_seconds`` and ``disk_bytes`` of all blocks, and the
        ``memory_bytes`` of one worker.
    left_out : dict
        Why each exposure that disagrees with the others was not used, by its name.
    """

    blocks: list[dict[str, Any]] = dataclasses.field(repr=False)
    exposures: list[str] = dataclasses.field(repr=False)
    unreadable: dict[str, str]
    estimate: dict[str, float]
    left_out: dict[str, str] = dataclasses.field(default_factory=dict)

    @property
    def errors(self) -> list[str]:
        """One line for each unreadable input and each failed block."""
        failed = (
            f"{block['file']} failed: {block['error']}" for block in self.blocks if block["error"]
        )
        return [*self.unreadable.values(), *failed]


def planned(
    blocks: list[Block], entries: list[Entry], job: Job, unreadable: dict[str, str]
) -> Manifest:
    """Return the manifest of blocks that are still to be made."""
    costs = [block_cost(block, job, entries[0].pixel_scale) for block in blocks]
    rows = [
        {
            "file": block.file,
            "shape": list(block.shape),
            "status": "planned",
            "error": None,
            "warnings": [],
            "exposures": block.members.tolist(),
        }
        for block in blocks
    ]
    used = {row for block in rows for row in block["exposures"]}
    estimate = {
        "core_seconds": float(sum(c.seconds for c in costs) + examining_seconds(job, len(used))),
        "memory_bytes": float(max(cost.memory for cost in costs)),
        "disk_bytes": float(sum(cost.disk for cost in costs)),
    }
    return Manifest(rows, [entry.path for entry in entries], unreadable, estimate)


def follow(manifest: Manifest, folder: Path, outcomes: Iterator[tuple[Any, Outcome]]) -> None:
    """Keep the manifest up to date as blocks end."""

    def save() -> float:
        with replacing(folder / MANIFEST, overwrite=True) as temporary:
            head = {"kind": _MANIFEST_KIND, "format_version": FORMAT_VERSION}
            temporary.write_text(json.dumps(head | vars(manifest)))
        return time.monotonic()

    saved = save()
    try:
        for row, outcome in outcomes:
            row.update(status=outcome.value or "failed", error=outcome.error)
            row["warnings"] = list(dict.fromkeys(outcome.warnings))
            if time.monotonic() > saved + _UPDATE:
                saved = save()
    finally:
        save()
    ours = {row["file"] for row in manifest.blocks}
    like_ours = "*_[0-9][0-9]_[0-9][0-9].fits" if min(ours).endswith(".fits") else "*_coadd.asdf"
    if strays := sorted({path.name for path in folder.glob(like_ours)} - ours):
        warn(
            f"{folder}: holds {len(strays)} products that are no part of this mosaic, such as "
            f"{strays[0]}; the manifest lists those that are"
        )


def check_manifest(folder: Path, overwrite: bool) -> None:
    """Refuse a folder in which the manifest cannot be written, or would replace another file."""
    path = check_output(folder / MANIFEST, overwrite=True)
    if path.exists() and not overwrite:
        with path.open("rb") as stream:
            if _MANIFEST_KIND.encode() not in stream.read(100):
                raise OutputExistsError(
                    f"{path}: is no mosaic's manifest; ask to overwrite it, or give another folder"
                )
