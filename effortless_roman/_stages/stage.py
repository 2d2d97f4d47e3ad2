"""What a stage is.

Whatever looks at the data to decide something is not linear, so it stays out of the core. A stage
decides first, and puts its decisions for each exposure into a record of plain values. It then
applies the records. A survey decides once for each exposure and applies in every block, and
``rerun`` applies the records in a product's provenance.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from .._model import Exposure, OutputGrid, Reconstruction, TargetPSF
from .._model.options import CalibrationOptions, CleaningOptions, Settings

Record = dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class StageOptions:
    """Which stages to run, and how."""

    calibration: CalibrationOptions = field(default_factory=CalibrationOptions)
    cleaning: CleaningOptions = field(default_factory=CleaningOptions)
    #: A catalogue of stars in any form that `read_catalog` takes, or None to find them
    stars: Any = None


@dataclass(frozen=True, kw_only=True)
class Destination:
    """The reconstruction that some exposures are about to go into."""

    #: None stands for the whole of each exposure.
    grid: OutputGrid | None = None
    settings: Settings = field(default_factory=Settings)
    target: TargetPSF | None = None


class Stage:
    """One step between reading exposures and reconstructing them."""

    #: The key of its record in each input's provenance
    name: str
    #: Whether `examine` has to be called
    examines = False

    def wanted(self, options: StageOptions) -> bool:
        """Return whether the options ask for this stage."""
        raise NotImplementedError

    def examine(self, exposure: Exposure, options: StageOptions) -> Any:
        """Return what one whole exposure shows, as a little JSON. Earlier stages are applied."""

    def decide(self, findings: list[Any], options: StageOptions) -> list[Record]:
        """Return each exposure's record from the findings of all, which may be a whole survey's."""
        raise NotImplementedError

    def apply(
        self, exposures: list[Exposure], records: list[Record], destination: Destination
    ) -> list[Exposure]:
        """Return the exposures, each amended under this stage's name and its record."""
        raise NotImplementedError

    def save(
        self, exposures: list[Exposure], options: StageOptions, product: str, overwrite: bool
    ) -> None:
        """Write any files that the options ask for, once the exposures of a product are staged."""

    def review(self, result: Reconstruction, options: StageOptions) -> None:
        """Add to the ``findings`` of a job's result. This is called even if it is not `wanted`."""
