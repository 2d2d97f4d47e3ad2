"""One tile of the joint coadd: from the exposures' pixels to the output's."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._model import Box, Floats, OutputFlag, sky_of
from ..._model.options import Settings
from ..canvas import Canvas
from ..plan import Plan
from .coverage import TileCoverage
from .equations import Equations
from .error_model import ErrorModel, InputNoise
from .forward import Observed
from .layout import Layout, Tile
from .members import Member
from .placement import Placed, place
from .probes import Probes
from .sky_patch import Singles

#: A tile of fewer input pixels than this makes up for it with more draws of the noise.
_ENOUGH_AREA, _MOST_DRAWS = 10_000, 4


class Report(NamedTuple):
    """How a tile went, and the weights of the exposures that it used."""

    box: Box
    usable: int
    iterations: int
    change: float
    converged: bool
    depth_cost: float
    weights: dict[int, float]


class TileSolver:
    """Solves a tile that has usable pixels."""

    def __init__(
        self, plan: Plan, tile: Tile, placed: list[Placed], coverage: TileCoverage
    ) -> None:
        self._plan, self._tile, self._coverage = plan, tile, coverage
        self._observed = [Observed(each, tile) for each in placed]
        for number, each in enumerate(self._observed):
            each.share_transfer(self._observed[:number])
        self._noise = InputNoise(tile, placed, coverage)
        self._trusted = coverage.trusted()

    @classmethod
    def of(cls, plan: Plan, layout: Layout, members: list[Member], box: Box) -> TileSolver | None:
        """Return None if the box has no usable pixel."""
        tile = Tile(sky_of(plan.grid), layout, box)
        placed = [each for member in members if (each := place(member, tile))]
        if not placed:
            return None
        coverage = TileCoverage(tile, placed, plan.target.fwhm)
        return cls(plan, tile, placed, coverage) if coverage.usable.any() else None

    def _equations(self, settings: Settings) -> Equations:
        transfer = self._plan.target.transfer
        return Equations(self._tile, self._observed, self._coverage, transfer, settings)

    def depth_cost(self, regularization: float) -> float:
        """Return the magnitudes of depth that the tile would lose with some regularization."""
        equations = self._equations(self._plan.settings.replace(regularization=regularization))
        probes = Probes(equations, self._noise.typical, 1)
        return probes.depth_cost(self._trusted, self._noise.white)

    def solve(self, canvas: Canvas, leakage: Singles) -> tuple[Report, Floats]:
        """Fill the tile's box of the canvas and of the leakage; return also its correlation."""
        tile, equations = self._tile, self._equations(self._plan.settings)
        usable = int(np.count_nonzero(self._coverage.usable))
        area = usable * (self._plan.grid.pixel_scale / tile.layout.pixel) ** 2
        draws = min(math.ceil(_ENOUGH_AREA / area), _MOST_DRAWS)
        probes = Probes(equations, self._noise.typical, draws)
        iterations, converged = probes.stop.least, probes.sky.converged
        for index, image in enumerate(canvas.images):
            found = equations.solver.solve([e.layer(index) for e in self._observed], probes.stop)
            self._store(image, equations.at_output(found))
            iterations, converged = max(iterations, found.iterations), converged and found.converged
        if not converged:
            canvas.dq[tile.box] |= self._coverage.usable * np.uint32(OutputFlag.UNCONVERGED)
        cost = probes.depth_cost(self._trusted, self._noise.white)
        weights = self._coverage.record(canvas)
        report = Report(tile.box, usable, iterations, probes.sky.change, converged, cost, weights)
        return report, self._map_errors(equations, probes, cost, canvas, leakage)

    def _map_errors(
        self, equations: Equations, probes: Probes, cost: float, canvas: Canvas, leakage: Singles
    ) -> Floats:
        """Store the leakage and the variances, and return the correlation of the noise."""
        tile, white = self._tile, self._noise.white
        model = ErrorModel(tile, self._noise, self._trusted)
        curvature = float(equations.solver.parts**2 @ [each.curvature for each in self._observed])
        self._store(
            leakage, tile.positive(model.log_mean_square(probes.error()[None], 5)) + curvature
        )

        noises = np.array([equations.on_fine_grid(found) for found in probes.noises])
        variance = model.log_mean_square(noises / np.sqrt(white), 12) + np.log(white)
        parts = self._noise.parts(tile.positive(variance), cost)
        for plane, part in zip(canvas.variances, parts, strict=True):
            self._store(plane, part)
        return model.correlation(noises * np.exp(-variance / 2), self._plan)

    def _store(self, plane: Singles, values: Singles) -> None:
        np.copyto(plane[self._tile.box], values, where=self._coverage.usable)
