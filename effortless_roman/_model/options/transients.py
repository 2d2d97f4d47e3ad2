"""The options of subtraction and of light curves."""

from __future__ import annotations

from dataclasses import dataclass

from .choices import Choices, option


@dataclass(frozen=True, kw_only=True)
class ReferenceOptions(Choices):
    """What is done to the exposures before one is subtracted from another."""

    self_calibrate: bool = option(
        True, bool, "fit each exposure's PSF and alignment to its sources; on by default"
    )
    clean: bool = option(
        True, bool, "remove stripes, bright stars and the references' outliers; on by default"
    )
    threads: int | None = option(None, int, "threads to use; by default one for each core", 1)


@dataclass(frozen=True, kw_only=True)
class SubtractionOptions(Choices):
    """What a subtraction lists and writes."""

    threshold: float = option(
        5.3, float, "the least significance of a candidate, in standard deviations", 3
    )
    format: str = option("asdf", ("asdf", "fits"), "the format of each difference")


@dataclass(frozen=True, kw_only=True)
class LightCurveOptions(Choices):
    """How targets are measured."""

    refine: bool = option(False, bool, "fit each target's place, from all of its exposures")
