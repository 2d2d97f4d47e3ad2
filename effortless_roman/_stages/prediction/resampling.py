"""A quick prediction of many pixels from one other exposure, for all that is wider than the PSF."""

from __future__ import annotations

import numpy as np

from ..._core.kernels import jit
from ..._model import Box, Floats, SkyMap, box_shape
from ..stars import Image
from .kriging import NODE, between_nodes


def node_vectors(sky: SkyMap, box: Box) -> Floats:
    """Return the unit vectors of the nodes that cover a box."""
    y, x = (
        s.start + NODE * np.arange(n // NODE + 2) for s, n in zip(box, box_shape(box), strict=True)
    )
    return sky.vectors(x, y[:, None])


def subtract_resampled(ours: Image, theirs: Image, nodes: Floats) -> Image:
    """Return our pixels less theirs, given the (x, y) of our nodes among them.

    The difference is NaN off their image, and beside any of their pixels that is NaN.
    """
    difference = np.full(ours.shape, np.nan, np.float32)
    _subtract(ours, theirs, nodes, difference)
    return difference


@jit
def _subtract(ours: Image, theirs: Image, nodes: Floats, difference: Image) -> None:
    one = np.uint64(1)
    for row in range(ours.shape[0]):
        for first in range(0, ours.shape[1], NODE):
            start_x, start_y = between_nodes(nodes, row, first)
            next_x, next_y = between_nodes(nodes, row, first + 1)
            for n in range(min(NODE, ours.shape[1] - first)):
                x, y = start_x + n * (next_x - start_x), start_y + n * (next_y - start_y)
                if 0 <= x < theirs.shape[1] - 1 and 0 <= y < theirs.shape[0] - 1:
                    j, i, column = np.uint64(y), np.uint64(x), np.uint64(first + n)
                    below = theirs[j, i] + (x - i) * (theirs[j, i + one] - theirs[j, i])
                    left, right = theirs[j + one, i], theirs[j + one, i + one]
                    above = left + (x - i) * (right - left)
                    difference[row, column] = ours[row, column] - below - (y - j) * (above - below)
