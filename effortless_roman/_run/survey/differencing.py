"""Making one new exposure's difference, unless it is there already."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from ..._core import thread_pool
from ..._io import files_of, protect_inputs
from ..._io.exposure import Entry
from ..._io.product import plain, record_inputs, save_difference
from ..._model import DifferenceFlag, InputError, whole
from ..._model.options import SubtractionOptions, as_plain
from ..._stages import Context, calibrate_against
from ..._stages.stars import STEPS
from ..._transients import DifferenceImage, search, sightings_of, subtract_sky
from ..job import Job
from .fingerprints import fingerprint
from .making import made_before, remove_partial
from .reference_sky import ReadyReference, SkyBlock

#: The places along each axis at which a product has the PSF
_PSF_NODES = 3


@dataclasses.dataclass(frozen=True, kw_only=True)
class DifferenceJob:
    """All that a worker needs to subtract from one exposure. It holds no pixels."""

    job: Job
    options: SubtractionOptions
    entry: Entry
    #: The references that overlap it, and the blocks of their sky
    references: list[ReadyReference]
    blocks: list[SkyBlock]
    path: Path
    overwrite: bool


def make_difference(call: DifferenceJob) -> tuple[str, dict[str, Any]]:
    """See that a difference exists; return whether it was "made" or "kept", and its sightings."""
    job, references = call.job, call.references
    remove_partial(call.path)
    (exposure,) = job.read_indexed([call.entry])
    mark = fingerprint(job, [exposure], sorted(e.mark for e in references), as_plain(call.options))
    if record := made_before(call.path, mark, call.overwrite):
        return "kept", record["findings"]["sightings"]
    protect_inputs([call.path], files_of(exposure))
    if not call.blocks or not all(block.path.exists() for block in call.blocks):
        raise InputError(f"{exposure.name}: is not subtracted, because its references failed")
    context = Context(job.stages, job.settings)
    used = [each.staged for each in references if not each.record["left_out"]]
    exposure = calibrate_against(exposure, used, context)
    context.kept.clear()
    with thread_pool(job.settings.threads) as pool:
        models = (block.load() for block in call.blocks)
        difference = subtract_sky(models, exposure, whole(exposure.shape), context.responses, pool)
        rows, significance = search(difference, call.options.threshold, pool)
    sightings, stages = plain(sightings_of(rows, difference)), job.stages
    switches = {"self_calibrate": stages.calibration.self_calibrate, "clean": stages.cleaning.clean}
    record = record_inputs([exposure]) | {
        "kind": "difference",
        "options": switches | as_plain(call.options),
        "unit": exposure.unit,
        "references": [each.record for each in references],
        "findings": difference.findings | {"psf_oversample": STEPS, "sightings": sightings},
        "fingerprint": mark,
    }
    arrays = _planes(difference) | {"significance": significance} | _psfs(difference)
    save_difference(arrays, exposure, record, call.path, call.overwrite)
    return "made", sightings


def _planes(difference: DifferenceImage) -> dict[str, Any]:
    """Return a difference's planes in its exposure's unit, which uses them up."""
    planes = {
        "data": difference.data,
        "err": np.sqrt(difference.variance, out=difference.variance),
        "reference": difference.reference,
    }
    uncovered = difference.dq & DifferenceFlag.NO_REFERENCE > 0
    for plane in planes.values():
        plane *= np.float32(difference.sigma)
        plane[uncovered] = np.nan
    return planes | {"dq": difference.dq, "depth": difference.depth}


def _psfs(difference: DifferenceImage) -> dict[str, Any]:
    """Return what the pixels show of a star of unit flux, at some places, and those places."""
    y, x = (np.linspace(0, size - 1, _PSF_NODES) for size in difference.data.shape)
    tables = [[difference.response(column, row).table for column in x] for row in y]
    return {"psf": np.array(tables, np.float32), "psf_x": x, "psf_y": y}
