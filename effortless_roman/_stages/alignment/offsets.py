"""A shift, a rotation and a change of scale on the sky, and the WCS that has them applied."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import astropy.units as u
import gwcs
import numpy as np
from astropy.coordinates import ICRS
from astropy.modeling import models

from ..._model import SkyMap, ToSky, image_wcs, to_angles


def aligned_wcs(sky: SkyMap, record: Mapping[str, Any]) -> gwcs.WCS:
    """Return a WCS with the offsets of a record applied in the plane that touches its centre."""
    ra, dec = to_angles(sky.center)
    turn = np.radians(record["rotation"] / 3600)
    cos, sin = (1 + record["scale"]) * np.array([np.cos(turn), np.sin(turn)])
    # The plane's axes point east and north, and the rotation runs from north through east.
    offsets = models.AffineTransformation2D(
        [[cos, sin], [-sin, cos]], np.array([record["east"], record["north"]]) / 3.6e6
    )
    to_sky = models.Pix2Sky_TAN() | models.RotateNative2Celestial(ra, dec, 180)
    forward = sky.wcs.forward_transform if _is_plain(sky.wcs) else ToSky(sky.angles)
    return image_wcs(forward | to_sky.inverse | offsets | to_sky, sky.shape)


def _is_plain(wcs: Any) -> bool:
    """Return whether a WCS's own transform takes numbers to RA and Dec in ICRS degrees."""
    return (
        isinstance(wcs, gwcs.WCS)
        and not wcs.forward_transform.uses_quantity
        and isinstance(wcs.output_frame.reference_frame, ICRS)
        and tuple(wcs.output_frame.axes_order) == (0, 1)
        and all(u.Unit(unit) == u.deg for unit in wcs.world_axis_units)
    )
