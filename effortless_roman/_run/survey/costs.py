"""Rough costs of a survey, for a dry run and for choosing how many workers fit in memory.

Seconds are those of one core of the machine of the performance page, and exposures are taken to
be whole detectors. ``tests/benchmarks/dry_run.py`` compares these figures with real runs.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from ..._core import method_of, output_bytes
from ..._stages import SkyMatching, wanted_stages
from ..job import Job
from .blocks import Block

#: Seconds for each exposure of a block, and for each million output pixels
_PER_FILE, _PER_OUTPUT = 0.55, 0.15
#: A further layer's share of the work of the first, and the seconds to draw a million of its pixels
_PER_LAYER, _DRAWING = 0.3, 0.1
#: Seconds to correct a million output pixels for colour
_PER_COLORED = 0.1
#: Seconds to subtract the stars from a million input pixels
_SUBTRACTING = 0.05
#: Millions of pixels in a detector. Exposures are compared only where there is a block.
_DETECTOR = 16.7
#: Bytes that a worker takes beside its arrays, and the more that the heavier stages need
_WORKING, _FOR_STAGES = 0.55e9, 0.4e9
#: Bytes for each input pixel of each image. Two exposures are held, each turned and with a margin.
_PER_INPUT = 20


class Cost(NamedTuple):
    """Seconds of one core, and bytes of memory and of disk."""

    seconds: float
    memory: float
    disk: float


def block_cost(block: Block, job: Job, input_scale: float, held: int = 1) -> Cost:
    """Return what a block should take once its exposures are examined, with `held` in memory."""
    settings, count = job.settings, len(block.members)
    layers = len(job.layers.switched_layers()) + len(job.layers.named_layers())
    outputs = math.prod(block.shape) / 1e6
    inputs = outputs * (block.pixel_scale / input_scale) ** 2

    per_input, per_output = method_of(settings).cost(settings)
    combining = (per_input * inputs + per_output * outputs) * (1 + _PER_LAYER * layers)
    preparing = inputs * (
        _DRAWING * layers
        + _SUBTRACTING * job.stages.cleaning.wants("subtract_stars")
        + sum(stage.seconds for stage in wanted_stages(job.stages) if stage.compares) / _DETECTOR
    )
    seconds = _PER_FILE * count + _PER_OUTPUT * outputs + block.depth * (combining + preparing)

    size = output_bytes(block.shape, 1 + layers, 2, count)
    if settings.keep_individual:
        size += count * output_bytes(block.shape, 1 + layers, 2, 1)
    if job.stages.color.chromatic:
        seconds += _PER_COLORED * outputs * (1 + _PER_LAYER * layers)
        size += round(4e6 * outputs)
    others = [stage for stage in wanted_stages(job.stages) if not isinstance(stage, SkyMatching)]
    working = _WORKING + _FOR_STAGES * bool(others)
    return Cost(seconds, held * size + working + _PER_INPUT * 1e6 * inputs * (1 + layers), size)


def examining_seconds(job: Job, exposures: int) -> float:
    """Return the time that the stages take over some exposures, however many blocks they reach."""
    return exposures * sum(s.seconds for s in wanted_stages(job.stages) if not s.compares)
