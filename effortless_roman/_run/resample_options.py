"""What the options of romancal's resample step mean for ours."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from typing import Any

from .._io import DRAWN
from .._model import InputError

log = logging.getLogger(__name__)

#: Our name for each option that romancal's ResampleStep knows by another
ROMANCAL_NAMES = {"center": "crval", "reference_pixel": "crpix", "shape": "output_shape"}
#: Its options that have no meaning here, with their types and the reason
UNUSED = {
    "pixfrac": ("float", "nothing is drizzled"),
    "kernel": ("string", "nothing is drizzled"),
    "pixmap_stepsize": ("integer", "the pixel map is refined until it is accurate"),
    "pixmap_order": ("integer", "the pixel map is refined until it is accurate"),
    "in_memory": ("boolean", "exposures are always read in parts"),
    "propagate_dq": ("boolean", "the dq plane always holds our own flags"),
    "update_version": ("boolean", "older Level-2 files are read as they are"),
}
SPEC = [
    "fillval = string(default=None)  # the value of pixels without data; by default NaN",
    "prefer_skycell = boolean(default=None)  # take an association's skycell in spite of other "
    "grid options, as romancal does; by default if an option that only romancal uses is given",
    *(f"{name} = {kind}(default=None)  # ignored: {why}" for name, (kind, why) in UNUSED.items()),
]


def log_unused(given: Mapping[str, Any]) -> None:
    """Say in one message which of romancal's options were given and have no effect."""
    if given:
        listing = "; ".join(f"{name}={value} ({UNUSED[name][1]})" for name, value in given.items())
        log.info("These options of romancal's resample have no effect here: %s", listing)


def fill_value(fillval: Any) -> float | None:
    """Return the number that romancal's ``fillval`` stands for, or None for NaN."""
    text = str("nan" if fillval is None else fillval).strip().lower()
    try:
        number = 0.0 if text == "indef" else float(text)
    except ValueError:
        raise InputError(f"fillval must be a number, NAN or INDEF, not {fillval!r}") from None
    return None if math.isnan(number) else number


def in_romancals_order(values: dict[str, Any], has_skycell: bool, prefer_skycell: bool) -> None:
    """Drop the grid options that others override in romancal, where we would refuse the pair.

    There a WCS or a skycell overrides the rest, and a pixel scale overrides the ratio. A ratio
    of 1 is romancal's default, so it is in every file that romancal exports and is no choice.
    """
    skycell = has_skycell and values["resample_on_skycell"]
    overridden: tuple[str, ...] = ()
    if values["output_wcs"]:
        winner, overridden = "output_wcs", tuple(name for name in DRAWN if name != "shape")
    elif skycell and prefer_skycell:
        winner, overridden = "the association's skycell", DRAWN
    elif values["pixel_scale"]:
        winner, overridden = "pixel_scale", ("pixel_scale_ratio",)
    elif values["pixel_scale_ratio"] == 1 and (skycell or values["skycell"]):
        others = [name for name in DRAWN if values[name] is not None]
        winner, overridden = "the skycell", ("pixel_scale_ratio",) * (len(others) == 1)
    if dropped := [name for name in overridden if values[name] is not None]:
        log.info("%s overrides %s", winner, ", ".join(ROMANCAL_NAMES.get(n, n) for n in dropped))
        values.update(dict.fromkeys(dropped))
