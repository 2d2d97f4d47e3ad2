"""The manifest of a mosaic: its blocks, and what became of each."""

from __future__ import annotations

import dataclasses
import json
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..._io import check_output, replacing
from ..._io.exposure import Entry
from ..._io.product import FORMAT_VERSION
from ..._model import OutputExistsError, warn
from .costs import block_cost, examining_seconds
from .planning import FilterPlan, absolute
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
        For each block its ``file``, ``folder``, ``band``, ``shape``, ``status``, ``error``, the
        ``warnings`` of this run, and its ``exposures`` as rows of `exposures`. The status is
        "planned", "made", "kept" from an earlier run, "empty" or "failed". The file in a folder
        lists only that folder's blocks.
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
            f"{manifest_name(self, block)} failed: {block['error']}"
            for block in self.blocks
            if block["error"]
        )
        return [*self.unreadable.values(), *failed]


def manifest_name(manifest: Manifest, block: Mapping[str, Any]) -> str:
    """Return what messages call a block."""
    several = manifest.blocks[0].get("folder") != manifest.blocks[-1].get("folder")
    return str(Path(block["folder"], block["file"])) if several else block["file"]


def planned(plans: list[FilterPlan], entries: list[Entry], unreadable: dict[str, str]) -> Manifest:
    """Return the manifest of blocks that are still to be made."""
    scale, job = entries[0].pixel_scale, plans[0].job
    held = len(plans) if job.stages.color.chromatic else 1
    costs = [block_cost(block, plan.job, scale, held) for plan in plans for block in plan.blocks]
    rows = [
        {
            "file": block.file,
            "folder": plan.folder,
            "band": plan.band,
            "shape": list(block.shape),
            "status": "planned",
            "error": None,
            "warnings": [],
            "exposures": block.members.tolist(),
        }
        for plan in plans
        for block in plan.blocks
    ]
    used = {row for block in rows for row in block["exposures"]}
    estimate = {
        "core_seconds": float(sum(c.seconds for c in costs) + examining_seconds(job, len(used))),
        "memory_bytes": float(max(cost.memory for cost in costs)),
        "disk_bytes": float(sum(cost.disk for cost in costs)),
    }
    return Manifest(rows, [entry.path for entry in entries], unreadable, estimate)


def follow(manifest: Manifest, outcomes: Iterator[tuple[Any, Outcome]]) -> None:
    """Keep the manifest of each folder up to date as blocks end."""
    folders = defaultdict(list)
    for row in manifest.blocks:
        folders[row["folder"]].append(row)

    def save() -> float:
        for folder, rows in folders.items():
            with replacing(absolute(folder) / MANIFEST, overwrite=True) as temporary:
                head = {"kind": _MANIFEST_KIND, "format_version": FORMAT_VERSION}
                temporary.write_text(json.dumps(head | vars(manifest) | {"blocks": rows}))
        return time.monotonic()

    saved = save()
    try:
        for rows, outcome in outcomes:
            for row, status in zip(rows, outcome.value or ["failed"] * len(rows), strict=True):
                row.update(status=status, error=outcome.error)
                row["warnings"] = list(dict.fromkeys(outcome.warnings))
            if time.monotonic() > saved + _UPDATE:
                saved = save()
    finally:
        save()
    for folder, rows in folders.items():
        _warn_of_strays(absolute(folder), {row["file"] for row in rows})


def _warn_of_strays(folder: Path, ours: set[str]) -> None:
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
