"""Running the stages in their order."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._core import thread_pool
from .._io.product import plain
from .._model import Exposure, Reconstruction
from .calibration import CALIBRATION_STAGES
from .cleaning import CLEANING_STAGES
from .stage import Destination, Record, Stage, StageOptions

STAGES = (*CALIBRATION_STAGES, *CLEANING_STAGES)
#: One exposure's record for each stage, by the stage's name
Records = dict[str, Record]


def wanted_stages(options: StageOptions) -> list[Stage]:
    """Return the stages that the options ask for."""
    return [stage for stage in STAGES if stage.wanted(options)]


def run_stages(
    exposures: list[Exposure], options: StageOptions, destination: Destination
) -> list[Exposure]:
    """Decide and apply each stage in turn."""
    for stage in wanted_stages(options):
        with thread_pool(destination.settings.threads) as pool:
            findings = list(pool.map(partial(examine, stage, options), exposures))
        exposures = stage.apply(exposures, decide(stage, options, findings), destination)
    return exposures


def examine(stage: Stage, options: StageOptions, exposure: Exposure) -> Any:
    """Return a stage's findings as a survey would get them back from its files."""
    return plain(stage.examine(exposure, options)) if stage.examines else None


def decide(stage: Stage, options: StageOptions, findings: list[Any]) -> list[Record]:
    """Return a stage's records as ``rerun`` would get them back from a product."""
    return plain(stage.decide(findings, options))


def apply_records(
    exposures: list[Exposure], records: Sequence[Records], destination: Destination
) -> list[Exposure]:
    """Apply what was decided earlier, in the order of the stages."""
    exposures = list(exposures)
    for stage in STAGES:
        if rows := [n for n, own in enumerate(records) if stage.name in own]:
            own = [records[n][stage.name] for n in rows]
            amended = stage.apply([exposures[n] for n in rows], own, destination)
            for n, exposure in zip(rows, amended, strict=True):
                exposures[n] = exposure
    return exposures


def finish_stages(
    result: Reconstruction, options: StageOptions, product: str, overwrite: bool
) -> None:
    """Let each stage review a job's result, and save what was asked for."""
    for stage in STAGES:
        stage.review(result, options)
    save_stages(list(result.exposures), options, product, overwrite)


def save_stages(
    exposures: list[Exposure], options: StageOptions, product: str, overwrite: bool
) -> None:
    """Write the files that the options ask of the stages."""
    for stage in wanted_stages(options):
        stage.save(exposures, options, product, overwrite)
