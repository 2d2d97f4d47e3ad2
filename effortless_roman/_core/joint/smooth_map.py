"""A WCS over a box of pixels as splines, since each call of the WCS itself is slow."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import make_interp_spline

from ..._model import ARCSEC_PER_RADIAN, Box, Floats, SkyMap

#: Samples of the WCS along each side. Every other one is a knot, and the rest check the splines.
_SAMPLES = 41
#: The splines must be right to this many pixels, or else the WCS itself is used.
_TOLERANCE = 5e-6
_KNOTS = math.ceil(_SAMPLES / 2)
_BASIS = make_interp_spline(np.linspace(0, 1, _KNOTS), np.eye(_KNOTS), 5)


class SmoothMap:
    """Where the pixels in a box of an image lie on the sky."""

    def __init__(self, sky: SkyMap, box: Box) -> None:
        self._sky, self._box = sky, box
        steps = np.linspace(0, 1, _SAMPLES)
        y, x = (s.start - 1 + steps * (s.stop - s.start + 1) for s in box)
        samples = np.moveaxis(sky.vectors(x, y[:, None]), -1, 0)
        self._knots, check = samples[:, ::2, ::2], _BASIS(steps)
        miss = abs(check @ self._knots @ check.T - samples).max() * ARCSEC_PER_RADIAN
        self._is_smooth = miss < _TOLERANCE * sky.pixel_scale

    def _basis(self, pixels: NDArray, axis: int) -> Floats:
        span = self._box[axis]
        return _BASIS((pixels - span.start + 1) / (span.stop - span.start + 1))

    def components(self, box: Box, directions: Floats) -> Floats:
        """Return the pixels' unit vectors along some directions (n, 3), as (n, ny, nx)."""
        rows, columns = (np.arange(s.start, s.stop) for s in box)
        if not self._is_smooth:
            return np.moveaxis(self._sky.vectors(columns, rows[:, None]) @ directions.T, -1, 0)
        knots = np.tensordot(directions, self._knots, 1)
        return self._basis(rows, 0) @ knots @ self._basis(columns, 1).T

    def tangents(self, x: Floats, y: Floats) -> Floats:
        """Return `SkyMap.tangents` at some pixels."""
        if not self._is_smooth:
            return self._sky.tangents(x, y)

        def at(dx: float, dy: float) -> Floats:
            up, across = self._basis(y + dy, 0), self._basis(x + dx, 1)
            return np.einsum("nj,cji,ni->nc", up, self._knots, across)

        steps = [at(0.5, 0) - at(-0.5, 0), at(0, 0.5) - at(0, -0.5)]
        return np.stack(steps, axis=-1) * ARCSEC_PER_RADIAN
