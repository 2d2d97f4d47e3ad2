"""One sparse solution for the sky levels and tilts of any number of exposures.

Overlaps tell only differences. So each level is also held weakly to zero, as is each tilt. That
keeps the mean sky, and stops small errors from adding up to a drift across a large field.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from ..._model import Floats
from . import thresholds

#: Overlaps that are worked on at a time, which bounds the memory
_BATCH = 100_000


class Links(NamedTuple):
    """Rows of `OVERLAP` in one unit, with the numbers of their exposures. `first` is in order."""

    first: NDArray[np.int32]
    second: NDArray[np.int32]
    rows: NDArray[Any]

    def batches(self) -> Iterator[tuple[slice, Links]]:
        """Yield some at a time, with their place."""
        for start in range(0, len(self.first), _BATCH):
            part = slice(start, start + _BATCH)
            yield part, Links(*(each[part] for each in self))


def solve_levels(links: Links, fixed: NDArray[np.bool_]) -> tuple[Floats, NDArray[np.int32]]:
    """Return each exposure's level and its rise along x and y, and the label of its group.

    A group is joined by overlaps. Its mean level is 0, unless some of it is `fixed` at 0.
    """
    count, (first, second, rows) = len(fixed), links
    joined = scipy.sparse.coo_array((np.ones(len(first), bool), (first, second)), (count, count))
    _, groups = connected_components(joined, directed=False)
    steps, tilts = rows["excess"].mean(axis=1, dtype=float), _tilt_variances(links, count)
    differ = abs(steps) > thresholds.SIGNIFICANT_STEP * rows["error"] / 3**0.5
    free = np.isin(groups, np.r_[groups[first[differ]], groups[tilts > 0]]) & ~fixed
    if not free.any():
        return np.zeros((count, 3)), groups
    spread = np.mean(steps**2 + rows["error"] ** 2) + tilts.max()
    planes = _solve(links, np.sqrt(np.c_[np.full(count, spread), tilts, tilts]) * free[:, None])
    means = np.bincount(groups, planes[:, 0]) / np.bincount(groups)
    planes[:, 0] -= (means * (np.bincount(groups, fixed) == 0))[groups]
    return planes, groups


def _tilt_variances(links: Links, count: int) -> Floats:
    """Return the square of the tilt that each exposure's overlaps show together, or else 0."""
    rows, (together, alone) = links.rows, thresholds.SIGNIFICANT_TILT

    def summed(values: Any) -> Any:
        return sum(np.bincount(each, values, count) for each in (links.first, links.second))

    rises = rows["excess"].var(axis=1)
    # One overlap can count only so much, since the tilt may be the other exposure's.
    scores, overlaps = np.minimum(3 * rises / rows["error"] ** 2, alone + 1), summed(None)
    is_tilted = summed(scores) > np.maximum(together * overlaps, alone * np.sqrt(overlaps))
    logs = np.log(rises / (rows["ours"].var(axis=1).sum(axis=1) + 1e-12) + 1e-30)
    # An overlap shows the tilts of two exposures along two axes.
    return np.where(is_tilted, np.exp(summed(scores * logs) / (summed(scores) + 1e-30)) / 4, 0.0)


def _solve(links: Links, priors: Floats) -> Floats:
    """Return the most likely planes, given the standard deviation of each of their terms."""
    count = len(priors)
    own, right = np.tile(np.eye(3), (count, 1, 1)), np.zeros((count, 3))
    across = np.empty((len(links.first), 3, 3))
    for part, (first, second, rows) in links.batches():
        error = rows["error"].astype(float)[:, None, None]
        ours, theirs = (
            sign * np.insert(rows[frame], 0, 1, axis=2) * priors[numbers, None] / error
            for sign, frame, numbers in ((1, "ours", first), (-1, "theirs", second))
        )
        across[part] = ours.swapaxes(1, 2) @ theirs
        for terms, numbers in ((ours.swapaxes(1, 2), first), (theirs.swapaxes(1, 2), second)):
            np.add.at(own, numbers, terms @ terms.swapaxes(1, 2))
            np.add.at(right, numbers, (terms @ (rows["excess"][..., None] / error))[..., 0])
    shape, steps = (3 * count,) * 2, np.arange(count + 1)
    upper = scipy.sparse.bsr_array(
        (across, links.second, np.searchsorted(links.first, steps)), shape
    )
    diagonal, inverse = (
        scipy.sparse.bsr_array((blocks, steps[:-1], steps), shape)
        for blocks in (own, np.linalg.inv(own))
    )
    lower = upper.T
    normal = LinearOperator(shape, lambda x: diagonal @ x + upper @ x + lower @ x, dtype=float)
    # What is left at the last step is smooth over many exposures, and is no seam.
    found, _ = cg(normal, right.ravel(), rtol=1e-9, maxiter=thresholds.MOST_STEPS, M=inverse)
    return found.reshape(count, 3) * priors
