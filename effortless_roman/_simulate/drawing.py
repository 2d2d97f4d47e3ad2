"""The sources to draw, and where they fall on an exposure.

This shares no numerical code with the core, so that one sign error cannot hide another.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from astropy.wcs import WCS
from numpy.typing import ArrayLike

from .._model import Floats


class Source(NamedTuple):
    """A star, or a GalSim profile in arcseconds with x to the west and y to the north."""

    ra: float
    dec: float
    flux: float = 1.0
    profile: Any = None


def _on_sky(wcs: Any, x: Floats, y: Floats) -> Any:
    if isinstance(wcs, WCS):
        world = wcs.pixel_to_world(x, y).icrs
        return world.ra.deg, world.dec.deg
    return wcs(x, y, with_bounding_box=False)


def place(wcs: Any, shape: tuple[int, int], ra: ArrayLike, dec: ArrayLike) -> tuple[Floats, Floats]:
    """Return the pixels (n, 2) of sky positions, and there d(west, north)/d(x, y) in arcseconds."""
    ra0, dec0 = np.radians(np.atleast_1d(ra))[:, None], np.radians(np.atleast_1d(dec))[:, None]
    pixels = np.tile(np.array(shape[::-1]) / 2, (len(ra0), 1))
    jacobians = np.empty((len(ra0), 2, 2))
    for _ in range(20 if len(ra0) else 0):
        x, y = pixels[:, :1] + [0, 1, -1, 0, 0], pixels[:, 1:] + [0, 0, 0, 1, -1]
        lon, lat = np.radians(_on_sky(wcs, x, y))
        depth = np.sin(dec0) * np.sin(lat) + np.cos(dec0) * np.cos(lat) * np.cos(lon - ra0)
        west = -np.cos(lat) * np.sin(lon - ra0)
        north = np.cos(dec0) * np.sin(lat) - np.sin(dec0) * np.cos(lat) * np.cos(lon - ra0)
        offsets = np.degrees(np.stack([west, north], axis=1) / depth[:, None]) * 3600
        jacobians = (offsets[..., [1, 3]] - offsets[..., [2, 4]]) / 2
        step = np.linalg.solve(jacobians, offsets[..., :1])[..., 0]
        pixels -= step
        if not (abs(step) > 1e-7).any():
            break
    return pixels, jacobians
