"""The depth that the joint solution gives up for its low leakage, and advice if that is much."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._model import Box, around, intersect, warn
from ..canvas import Canvas
from ..plan import Plan
from .layout import Layout
from .members import Reader
from .tile import Report, TileSolver

#: The magnitudes of depth that may be lost without a warning, and the most that advice aims at
_TOLERATED, _AIM = 0.3, 0.25
#: The values of the regularization that are tried, in turn
_TRIALS = (1e-5, 1e-4, 1e-3, 1e-2)
#: The half side in input pixels of the square on which they are tried
_TRIAL_REACH = 32


def check_depth(
    plan: Plan, layout: Layout, reader: Reader, canvas: Canvas, tiles: list[Report]
) -> dict[str, Any]:
    """Return the depth lost against the mean in magnitudes, and warn if that is much."""
    areas, costs = np.array([(tile.usable, tile.depth_cost) for tile in tiles]).T
    cost = float(np.average(costs, weights=areas))
    if not cost > _TOLERATED:
        return {"depth_cost": round(cost, 3)}
    box = _trial_box(plan, layout, canvas, tiles[np.argmax(areas * costs)].box)
    solver = TileSolver.of(plan, layout, reader.members(box), box)
    current = plan.settings.regularization
    suggested = None
    if solver:
        # The square may be better or worse than the whole, so only its ratio is used.
        aim = _AIM * solver.depth_cost(current) / cost
        suggested = next((k for k in _TRIALS if k > current and solver.depth_cost(k) < aim), None)
    advice = "use combine='mean'"
    if suggested:
        advice = f"set regularization={suggested:g}, which leaves more leakage, or {advice}"
    warn(
        f"the joint solution costs {cost:.2f} mag of depth for faint stars against the mean, "
        "because the exposures are too few, too alike in their dithers or too unequal in depth; "
        f"for more depth, {advice}"
    )
    return {"depth_cost": round(cost, 3), "suggested_regularization": suggested}


def _trial_box(plan: Plan, layout: Layout, canvas: Canvas, tile: Box) -> Box:
    """Return a square about the usable pixel that is nearest to the middle of a tile's."""
    usable = np.argwhere(canvas.weight[tile] > 0)
    row, column = usable[abs(usable - usable.mean(axis=0)).sum(axis=1).argmin()].tolist()
    reach = round(_TRIAL_REACH * layout.pixel / plan.grid.pixel_scale)
    return intersect(around(column + tile[1].start, row + tile[0].start, reach), tile)
