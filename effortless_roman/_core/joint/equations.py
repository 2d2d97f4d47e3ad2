"""The equations of one tile, and the way from their solution to the output."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model.options import Settings
from .coverage import TileCoverage
from .forward import Observed
from .layout import Tile
from .sky_patch import KERNEL_SUM, Singles
from .solver import Solution, Solver

#: The most points on which convergence is judged, and the rough side of a part in fine samples
_WATCHED, _PART = 30_000, 48


class Equations:
    """A tile's solver, with what turns a solution into an image through some PSF's `transfer`."""

    def __init__(
        self,
        tile: Tile,
        observed: list[Observed],
        coverage: TileCoverage,
        transfer: Callable[[Singles, Singles], Any],
        settings: Settings,
    ) -> None:
        self.tile, self.observed, self._coverage = tile, observed, coverage
        patch = tile.patch
        smoothing = (transfer(patch.ku, patch.kv) * patch.in_band).astype(np.complex64)
        self.solver = Solver(tile, observed, coverage.shares, smoothing, self._watched(), settings)

    def _watched(self) -> NDArray[np.int64]:
        """Return flat indices of fine samples under usable pixels, in rows that lie together."""
        tile, usable = self.tile, np.flatnonzero(self._coverage.usable)
        if len(usable) > _WATCHED:
            usable = usable[np.random.default_rng(0).integers(len(usable), size=_WATCHED)]
        x, y = tile.x.take(usable).astype(int), tile.y.take(usable).astype(int)
        flat = (y * tile.patch.shape[1] + x)[np.lexsort((x, y // _PART))]
        parts = min(max(1, np.ptp(x) * np.ptp(y) // _PART**2), 1 + len(flat) // 300)
        return flat[: len(flat) // parts * parts].reshape(parts, -1)

    def on_fine_grid(self, found: Solution) -> Singles:
        """Return a solution, convolved with the target, on the fine grid."""
        image = self.tile.patch.image(found.sky, self.solver.target)
        image += self._coverage.level(found.levels)
        return image

    def at_output(self, found: Solution) -> Singles:
        """Return a solution, convolved with the target, at the output pixels."""
        patch = self.tile.patch
        fine = patch.image(found.sky, self.solver.target * (patch.sharpen * KERNEL_SUM))
        # The kernel's sum is not quite the same everywhere, so a common level goes around it.
        common = float(self.solver.parts @ found.levels)
        fine += self._coverage.level(found.levels - common)
        return self.tile.at_output(fine) + np.float32(common)
