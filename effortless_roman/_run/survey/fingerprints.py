"""Checksums of all that bears on a result, by which a survey knows what is done already."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from ..._io import array_checksum
from ..._io.product import FORMAT_VERSION, ancillary_of, plain
from ..._io.psf import trusted_provenance
from ..._model import (
    FOREIGN,
    Exposure,
    OutputGrid,
    central_stamp,
    nodes_of,
    reading_of,
    sky_of,
    stamp_of,
)
from ..._model.options import as_plain
from ..job import Job

#: The samples along each axis of a PSF that names no nodes. The weights are solved at as many.
_SAMPLES = 9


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


def outline_of(grid: OutputGrid) -> list[Any]:
    """Return what tells a grid from any other."""
    return [grid.shape, sky_of(grid).outline(2).round(10) + 0.0]


def _pixels(exposure: Exposure) -> list[Any]:
    reading = reading_of(exposure)
    assert reading is not None  # a survey's exposures are all files
    others = [file["sha256"] for file in ancillary_of(exposure)]
    return [reading.checksum(), reading.options, others, reading.conventions.get("imcom_masks")]


def _psf(exposure: Exposure) -> list[Any]:
    stamp, record = central_stamp(exposure), trusted_provenance(exposure.psf)
    conventions = {k: v for k, v in vars(stamp).items() if k not in ("data", "provenance")}
    # A model's samples depend on the processor in their last bits, but its version does not.
    known = record.get("format" if record.get("source") == "galsim" else "sha256")
    samples = None if known else array_checksum(*_samples(exposure))
    return [known, samples, conventions, record.get("conventions"), record.get("options")]


def _samples(exposure: Exposure) -> Iterator[Any]:
    """Yield the stamps that tell a provider of the user's own, which has no checksum."""
    across, up = (
        np.linspace(0, size - 1, _SAMPLES) if own is None else own
        for own, size in zip(nodes_of(exposure.psf), exposure.shape[::-1], strict=True)
    )
    yield central_stamp(exposure).data
    yield from (stamp_of(exposure.psf, exposure.name, x, y).data for x in across for y in up)
    if wide_at := getattr(exposure.psf, "wide_at", None):
        with FOREIGN:
            wide = wide_at(*(np.array(exposure.shape[::-1]) - 1) / 2)
        yield wide.data
