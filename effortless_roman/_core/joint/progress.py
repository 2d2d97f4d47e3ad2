"""Whether the iterations still change the output enough to go on."""

from __future__ import annotations

from collections import deque
from typing import Any

import numpy as np

from .sky_patch import Singles

#: The change of the output is measured over this many iterations.
STRIDE = 3
#: A change below this fraction of the remaining error is not worth more iterations.
_FUTILE = 0.04
#: Iterations after which the tolerance eases. Only poorly covered parts still change by then, and
#: they gain more noise than they lose leakage.
_PATIENCE = 36


class Progress:
    """Follows the output for some images, with a row of samples for each part of the tile.

    `goal` is the true output, if that is known.
    """

    def __init__(self, tolerance: float, images: list[Singles], goal: Singles | None) -> None:
        self._tolerance, self._goal = tolerance, goal
        # An empty tile beside a bright source is judged against that source.
        self._faint = 0.1 * max(float(values.std()) for values in images)
        self._outputs: deque[Any] = deque([0.0], STRIDE + 1)
        #: The latest change, as a fraction of the output
        self.change = 0.0

    def has_settled(self, output: Singles, iteration: int) -> bool:
        """Take the next iteration's output, and return whether it is good enough."""
        self._outputs.append(output)
        size = max(float(output.std()), self._faint)
        changes = _mean_squares(output - self._outputs[0])
        self.change = float(np.sqrt(changes.mean())) / size
        ease = max(1, iteration / _PATIENCE) ** 3
        if self._goal is None:
            return self.change < self._tolerance * ease
        # Each part is judged by its own error, so that a poor part does not excuse a good one.
        futile = (_FUTILE * ease) ** 2 * _mean_squares(output - self._goal)
        return bool(np.mean(changes / np.maximum((self._tolerance * size) ** 2, futile)) < 1)


def _mean_squares(samples: Singles) -> Singles:
    return np.mean((samples - samples.mean()) ** 2, axis=1)
