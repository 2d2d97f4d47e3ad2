"""How the weights vary over an exposure.

They are solved at the nodes of a lattice and interpolated bilinearly at the input pixel. The
lattice depends only on the exposure, so tiles and blocks all see one and the same field. They are
solved from only the middle of a large PSF stamp.
"""

from __future__ import annotations

import copy
import math
from itertools import pairwise, product
from typing import Any

import numpy as np

from ..._model import (
    Box,
    Exposure,
    Floats,
    InputError,
    PSFGrid,
    PSFStamp,
    Target,
    central_stamp,
    hat_weights,
    middle_of,
    nodes_of,
    sky_of,
    stamp_at,
)
from ..._model.options import Settings
from ..geometry import local_jacobian
from .division import Weights, reach_of

_WIDEST_SPACING = 512
#: The weights are not linear in the PSF, so each span between its own nodes is cut this often.
_CUTS = 4


def _axis_nodes(size: int, psf_nodes: Floats | None) -> Floats:
    if psf_nodes is None:  # nothing is known of how fast the PSF varies
        psf_nodes = np.linspace(0, size - 1, 3)
    known = np.asarray(psf_nodes, float)
    breaks = np.unique(np.r_[0, known[(known > 0) & (known < size - 1)], max(1, size - 1)])
    nodes = [breaks[:1]]
    for start, stop in pairwise(breaks):
        span = np.searchsorted(known, (start + stop) / 2)
        spacing = float(_WIDEST_SPACING)
        if 0 < span < len(known):
            spacing = min(spacing, (known[span] - known[span - 1]) / _CUTS)
        nodes.append(np.linspace(start, stop, math.ceil((stop - start) / spacing - 0.01) + 1)[1:])
    return np.unique(np.concatenate([*nodes, breaks]))


class WeightField:
    """The weights of one exposure, solved at each node when first needed."""

    def __init__(
        self, exposure: Exposure, target: Target, axes: Floats, settings: Settings
    ) -> None:
        exposure = with_psf_middle(exposure, settings.psf_radius)
        self.exposure, self.target, self.settings = exposure, target, settings
        self._axes = axes
        self.reach = reach_of(
            central_stamp(exposure), target, sky_of(exposure).pixel_scale, settings
        )
        self.x, self.y = map(_axis_nodes, exposure.shape[::-1], nodes_of(exposure.psf))
        self._node_jacobians = self.jacobians(self.x, self.y[:, None])
        self._solved: dict[tuple[int, int], Weights] = {}

    def on(self, exposure: Exposure) -> WeightField:
        """Return the same weights for pixels that were drawn with this WCS and PSF, so no halo."""
        other = copy.copy(self)
        other.exposure = with_psf_middle(exposure, self.settings.psf_radius)
        other.settings = self.settings.replace(wings=False)
        return other

    def jacobians(self, x: Any, y: Any) -> Floats:
        """Return arcseconds per pixel (..., 2, 2) along the output's axes."""
        tangents = sky_of(self.exposure).tangents(x, y)
        if not np.isfinite(tangents).all():
            raise InputError(f"{self.exposure.name}: the WCS is undefined on part of the image")
        return local_jacobian(tangents, self._axes)

    def jacobian_near(self, x: float, y: float) -> Floats:
        """Return the Jacobian interpolated between the nodes, which takes no WCS call."""
        shares = np.outer(hat_weights(self.y, y), hat_weights(self.x, x))
        return np.tensordot(shares, self._node_jacobians, 2)

    def solve(self, stamp: PSFStamp, jacobian: Floats) -> Weights:
        """Return the weights for one PSF and distortion."""
        return Weights.divide(stamp, jacobian, self.target, self.reach, self.settings)

    def span(self, box: Box) -> Box:
        """Return the slices of the nodes that bear on a box of pixels."""
        rows, columns = (
            slice(
                int(np.clip(np.searchsorted(nodes, s.start, "right") - 1, 0, len(nodes) - 1)),
                int(np.clip(np.searchsorted(nodes, s.stop - 1) + 1, 1, len(nodes))),
            )
            for nodes, s in zip((self.y, self.x), box, strict=True)
        )
        return rows, columns

    def enclosed(self, span: Box) -> Floats:
        """Return the fraction of the light that the PSF's stamp holds at a span of nodes."""
        rows, columns = (range(s.start, s.stop) for s in span)
        return np.array([[self._enclosed(j, i) for i in columns] for j in rows])

    def _enclosed(self, j: int, i: int) -> float:
        solved = self._solved.get((j, i))
        return solved.enclosed if solved else float(self._stamp(j, i).data.sum())

    def _stamp(self, j: int, i: int) -> PSFStamp:
        return stamp_at(self.exposure, self.x[i], self.y[j])

    def nodes(self, span: Box) -> list[list[Weights]]:
        """Return the weights at a span of nodes. Threads would gain nothing on arrays so small."""
        rows, columns = (range(s.start, s.stop) for s in span)
        for node in product(rows, columns):
            if node not in self._solved:
                self._solved[node] = self.solve(self._stamp(*node), self._node_jacobians[node])
        return [[self._solved[j, i] for i in columns] for j in rows]

    def shares(self, span: Box, x: Any, y: Any) -> tuple[Floats, Floats]:
        """Return the share of each column of a span at each x, and of each row at each y."""
        return hat_weights(self.x[span[1]], x), hat_weights(self.y[span[0]], y)

    def around(self, x: float, y: float) -> list[tuple[float, Weights]]:
        """Return the nodes whose sum gives the weights of an input pixel, with their shares."""
        shares = np.outer(hat_weights(self.y, y), hat_weights(self.x, x))
        return [
            (shares[j, i], self.nodes((slice(j, j + 1), slice(i, i + 1)))[0][0])
            for j, i in np.argwhere(shares).tolist()
        ]


class _Cropped:
    """A provider's stamps, cut down as they are asked for."""

    def __init__(self, exposure: Exposure, radius: float) -> None:
        self._exposure, self._radius = exposure, radius
        self.nodes = nodes_of(exposure.psf)

    def at(self, x: float, y: float) -> PSFStamp:
        return middle_of(stamp_at(self._exposure, x, y), self._radius)


def with_psf_middle(exposure: Exposure, radius: float | None) -> Exposure:
    """Return an exposure whose PSF reaches no more than about `radius` pixels; 0 is no limit."""
    if not radius or central_stamp(exposure).radius <= radius + 1:
        return exposure
    other = copy.copy(exposure)
    if isinstance(exposure.psf, PSFStamp | PSFGrid):
        other.psf = middle_of(exposure.psf, radius)
    else:
        other.psf = _Cropped(exposure, radius)
    return other
