"""Checksums of all that bears on a result, by which a survey knows what is done already."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

from ..._io import array_checksum
from ..._io.product import FORMAT_VERSION, plain
from ..._io.psf import trusted_provenance
from ..._model import Exposure, central_stamp, reading_of, stamp_at
from ..._model.options import as_plain
from ..job import Job


def fingerprint(job: Job, exposures: Sequence[Exposure], *more: Any) -> str:
    """Return a checksum of a job on some exposures, wherever their files now lie."""
    groups = job.settings.replace(threads=None), job.reading, job.psf_options, job.layers
    # Defaults and the code itself change between versions, and no survey may mix the two.
    chosen = [version("effortless_roman"), FORMAT_VERSION, *map(as_plain, groups)]
    target = job.target and [array_checksum(job.target.data), job.target.pixel_scale]
    # Noise layers are seeded by the exposures' names.
    seeded = job.layers.inject_white_noise or job.layers.inject_1f_noise or job.layers.inject
    parts = [[*_pixels(e), seeded and e.name, *_psf(e)] for e in exposures]
    text = json.dumps(plain([parts, chosen, target, more]), sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()


def _pixels(exposure: Exposure) -> list[Any]:
    reading = reading_of(exposure)
    assert reading is not None  # a survey's exposures are all files
    return [reading.checksum(), reading.options]


def _psf(exposure: Exposure) -> list[Any]:
    stamp, record = central_stamp(exposure), trusted_provenance(exposure.psf)
    conventions = {k: v for k, v in vars(stamp).items() if k not in ("data", "provenance")}
    # A model's samples depend on the processor in their last bits, but its version does not.
    known = record.get("format" if record.get("source") == "galsim" else "sha256")
    # A provider of the user's own has no checksum, so it is told by a few of its stamps.
    places = [] if known else [(x, y) for x in (0, 2044, 4087) for y in (0, 2044, 4087)]
    samples = array_checksum(*(stamp_at(exposure, *at).data for at in places))
    return [known, samples, conventions, record.get("conventions"), record.get("options")]
