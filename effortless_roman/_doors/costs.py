"""Rough costs of a block, for a dry run and for choosing how many workers fit in memory."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._core.canvas import output_bytes
from .._values.choices import as_plain
from .blocks import Block
from .job import Job

#: Seconds on the machine of the performance page: for each exposure of a block, for each
#: million output pixels, and for each million input and output pixels of each exposure.
_PER_FILE, _PER_OUTPUT = 1.1, 0.15
_PER_PIXEL = {"mean": (0.15, 0.06), "direct": (0.0, 12.0), "joint": (14.0, 0.1)}
#: Bytes that a worker takes beside its output
_WORKING = 0.9e9


class Cost(NamedTuple):
    """Seconds of one core, and bytes of memory and of disk."""

    seconds: float
    memory: float
    disk: float


def block_cost(block: Block, job: Job, input_scale: float) -> Cost:
    """Return what a block is expected to take."""
    settings, count = job.settings, len(block.members)
    images = 1 + sum(value is True for value in as_plain(job.layers).values())
    size = output_bytes(block.shape, images, 2, count)
    if settings.keep_individual:
        size += count * output_bytes(block.shape, images, 2, 1)
    outputs = math.prod(block.shape) / 1e6
    inputs = outputs * (block.pixel_scale / input_scale) ** 2
    per_input, per_output = _PER_PIXEL["direct" if settings.uses_direct else settings.combine]
    work = block.depth * (per_input * inputs + per_output * outputs) * (2 + images) / 3
    return Cost(_PER_FILE * count + _PER_OUTPUT * outputs + work, size + _WORKING, size)
