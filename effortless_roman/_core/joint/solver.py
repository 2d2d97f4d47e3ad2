"""The regularised least-squares sky of one patch, by preconditioned conjugate gradients.

It solves (Σ Aᵀ W A + κ) s = Σ Aᵀ W I for what the pixels hold beyond a smooth background.
Each exposure also has a free sky level, which is projected out, so that levels that differ
cannot be mistaken for structure.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from ..._model.options import Settings
from ..kernels import jit
from .background import Background
from .forward import Observed, add_adjoints, forward_all
from .layout import Tile
from .sky_patch import Singles, Spectrum, floats

#: The iterations start afresh at three stages, with these shares of the aliased power in the
#: preconditioner. With all of it, light goes to the likeliest of the frequencies that one exposure
#: cannot tell apart. With none, those that the dithers do tell apart converge fast, and the others
#: stay put. Fewer exposures than `_MANY` leave more of those, so they take more care.
_CAREFUL_STAGES, _QUICK_STAGES, _MANY = {0: 1.0, 6: 0.03, 12: 0.0}, {0: 0.6, 3: 0.02, 7: 0.0}, 3.5
#: Before the last stage, the variation of the PSF over the patch is worked out from the sky so
#: far and taken off the data. It is small, so it need not be in every iteration. If it is more
#: than this fraction, that is done again `_AGAIN` iterations later.
_LARGE_VARIATION, _AGAIN = 2e-3, 5
#: The change of the output is measured over this many iterations.
_STRIDE = 3
#: A change below this fraction of the remaining error is not worth more iterations.
_FUTILE = 0.04
#: Iterations after which the tolerance eases. Only poorly covered parts still change by then, and
#: they gain more noise than they lose leakage.
_PATIENCE = 36


class Stop(NamedTuple):
    """When to stop: once the output changes by less than a tolerance, after at least `least`.

    Given the `truth`, a change that is small beside the error that remains is enough too. Where
    the exposures cannot give the target, going on would gain little.
    """

    tolerance: float
    least: int = 0
    truth: Spectrum | None = None


class Solution(NamedTuple):
    """A sky, each exposure's level, and how the iterations went."""

    sky: Spectrum
    levels: Floats
    iterations: int
    change: float
    converged: bool


class Solver:
    """The normal equations of a patch. `shares` are the pixels' shares of the local weight.

    Convergence is judged on the fine samples `watched`, which has a row for each part of the
    tile. The halo around them, which the data constrain from one side only, settles far more
    slowly and is thrown away.
    """

    def __init__(
        self,
        tile: Tile,
        observed: list[Observed],
        shares: list[Singles],
        target: Spectrum,
        watched: NDArray[np.int64],
        settings: Settings,
    ) -> None:
        patch = tile.patch
        self.patch, self.target, self.settings, self._watched = patch, target, settings, watched
        self.views = [each.view for each in observed]
        self._background = Background(tile, [each.placed for each in observed], shares)
        self.weights = [
            share * np.float32(each.placed.area / (2 * math.prod(patch.shape)))
            for each, share in zip(observed, shares, strict=True)
        ]
        parts = np.array([weight.sum(dtype=float) for weight in self.weights])
        unit = parts.sum() / sum(share.sum(dtype=float) for share in shares)
        self._level_solver = np.linalg.inv(np.diag(parts) + unit * self._background.pins())
        #: Each exposure's part of all the weight
        self.parts = parts / parts.sum()
        #: What the normal matrix would be without aliasing or masks
        self.power, folded = np.zeros((2, len(patch.k)), np.float32)
        for each, part in zip(observed, self.parts.tolist(), strict=True):
            for total, own in zip((self.power, folded), each.powers(), strict=True):
                total += part * own
        free, aliased = patch.in_band * (patch.k > 0), (folded - self.power).clip(0)
        stages = _QUICK_STAGES if self.parts @ self.parts < 1 / _MANY else _CAREFUL_STAGES
        #: The preconditioner with which the iterations start afresh, by the number done so far
        self._stages = {
            done: (free / (self.power + share * aliased + settings.regularization)).repeat(2)
            for done, share in stages.items()
        }
        self._correct_at = last = max(stages)
        #: Whether the PSF varies so much over the patch that it could add to the leakage
        self.varies_much = self.parts @ [each.slope for each in observed] > _LARGE_VARIATION
        if self.varies_much:
            self._stages[last + _AGAIN] = self._stages[last]

    def add_back(self, images: list[Singles], total: Spectrum) -> Floats:
        """Add Σ Aᵀ W of some images less their levels to a spectrum, and return those levels.

        The images are overwritten.
        """
        levels = self._level_solver @ [*map(_dot, images, self.weights)]
        for weights, values, level in zip(self.weights, images, levels, strict=True):
            _weigh(values, level, weights)
        add_adjoints(self.views, images, total)
        return levels

    def solve(self, images: list[Singles], stop: Stop, varying: bool = True) -> Solution:
        """Return the sky that explains some images, with a PSF that is `varying` or central."""
        means = np.array([values.mean(dtype=float) for values in images], np.float32)
        images = [values - mean for values, mean in zip(images, means, strict=True)]
        # Scaled to order 1, so that no unit of the data can overflow the float32 products.
        scale = max(abs(values).max() for values in images)
        if not scale:
            return Solution(self.patch.zeros(), means.astype(float), 0, 0.0, True)
        images = [values / scale for values in images]
        goal = None if stop.truth is None else self._output(stop.truth) / scale
        convergence = _Convergence(stop.tolerance, images, goal)
        descent = _Descent(self, images, *self._background.fit(images))
        least, most = max(stop.least, max(self._stages) + _STRIDE), self.settings.max_iterations
        for done in range(most):
            if done in self._stages:
                if varying and done >= self._correct_at:
                    descent.correct()
                descent.restart(self._stages[done])
            if converged := not descent.step():
                break
            if done + 1 + _STRIDE >= min(least, most):
                settled = convergence.has_settled(self._output(descent.sky()), done + 1)
                if converged := settled and done + 1 >= least:
                    break
        levels = means + scale * descent.levels()
        return Solution(descent.sky() * scale, levels, done + 1, convergence.change, converged)

    def _output(self, sky: Spectrum) -> Singles:
        return self.patch.image(sky, self.target).take(self._watched)


class _Convergence:
    """Follows the output for some images, with a row of samples for each part of the tile.

    `goal` is the true output, if that is known.
    """

    def __init__(self, tolerance: float, images: list[Singles], goal: Singles | None) -> None:
        self._tolerance, self._goal = tolerance, goal
        # An empty tile beside a bright source is judged against that source.
        self._faint = 0.1 * max(float(values.std()) for values in images)
        self._outputs: deque[Any] = deque([0.0], _STRIDE + 1)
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


class _Descent:
    """The state of the conjugate gradients for one set of images.

    The iterates jitter while the halo's weak modes converge. Their mean, weighted by the inverse
    squared residual, is the iterate of least residual and does not, so it is the result.
    """

    def __init__(
        self, solver: Solver, images: list[Singles], start: Spectrum, levels: Floats
    ) -> None:
        self._solver, self._start = solver, start
        self._damping = np.float32(solver.settings.regularization)
        self._residual, self._direction, self._pushed, self._latest, self._pooled = (
            solver.patch.zeros() for _ in range(5)
        )
        parts = zip(images, forward_all(solver.views, start), levels, strict=True)
        rest: list[Singles] = [values - seen - np.float32(level) for values, seen, level in parts]
        #: The level of each exposure's data, and of what the latest and the pooled iterate give it
        self._levels: Any = levels + solver.add_back(rest, self._residual)
        self._latest_levels, self._pooled_levels = np.zeros((2, len(images)))
        self._varying: list[Any] = [0.0] * len(images)

    def restart(self, preconditioner: Singles) -> None:
        """Start afresh from the latest iterate."""
        self._preconditioner, self._weight, self._size = preconditioner, 0.0, math.inf
        self._move(0.0, 0.0)

    def _move(self, length: float, levels: Any) -> None:
        """Go along the direction, pool the new iterate, and turn to the next direction."""
        vectors = floats(self._direction), floats(self._pushed), floats(self._residual)
        size = _descend(*vectors[1:], self._preconditioner, length)
        self._weight += 1 / max(size, 1e-37)
        share = 1 / max(size, 1e-37) / self._weight
        numbers = np.array([length, share, size / self._size, self._damping], np.float32)
        _turn(*vectors, self._preconditioner, floats(self._latest), floats(self._pooled), numbers)
        self._latest_levels += length * levels
        self._pooled_levels += share * (self._latest_levels - self._pooled_levels)
        self._size = size

    def step(self) -> bool:
        """Do one iteration; return False if nothing is left to explain."""
        if not self._size > 1e-30:
            return False
        solver = self._solver
        levels = solver.add_back(forward_all(solver.views, self._direction), self._pushed)
        self._move(self._size / _dot(floats(self._direction), floats(self._pushed)), levels)
        return True

    def correct(self) -> None:
        """Take the PSF's variation off the data, which calls for a restart."""
        sky, old = self.sky(), self._varying
        self._varying = [view.variation(sky) for view in self._solver.views]
        changes = [was - new for was, new in zip(old, self._varying, strict=True)]
        self._levels += self._solver.add_back(changes, self._residual)

    def sky(self) -> Spectrum:
        """Return the solution so far, with the damping of a flat sky undone."""
        return self._start + (1 + self._damping) * self._pooled

    def levels(self) -> Floats:
        """Return the level that each exposure has on top of `sky`."""
        return self._levels - (1 + self._damping) * self._pooled_levels


@jit
def _dot(first: Singles, second: Singles) -> float:
    """Return an inner product that is summed in double precision."""
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total


@jit
def _weigh(values: Singles, level: float, weights: Singles) -> None:
    for n in range(len(values)):
        values[n] = (values[n] - np.float32(level)) * weights[n]


@jit
def _descend(pushed: Singles, residual: Singles, preconditioner: Singles, length: float) -> float:
    """Update the residual, and return its preconditioned square."""
    size, step = 0.0, np.float32(length)
    for n in range(len(residual)):
        residual[n] -= step * pushed[n]
        size += residual[n] * preconditioner[n] * residual[n]
    return size


@jit
def _turn(
    direction: Singles,
    pushed: Singles,
    residual: Singles,
    preconditioner: Singles,
    latest: Singles,
    pooled: Singles,
    numbers: Singles,
) -> None:
    """Update the iterates and the direction, and begin its product with the normal matrix."""
    length, share, memory, damping = numbers[0], numbers[1], numbers[2], numbers[3]
    for n in range(len(direction)):
        latest[n] += length * direction[n]
        pooled[n] += share * (latest[n] - pooled[n])
    for n in range(len(direction)):
        direction[n] = preconditioner[n] * residual[n] + memory * direction[n]
        pushed[n] = damping * direction[n]
