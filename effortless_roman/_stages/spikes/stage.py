"""Recording each exposure's spikes, and masking or flagging them."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from ..._io.product import pack, unpack
from ..._model import (
    ARCSEC_PER_RADIAN,
    Amendment,
    Exposure,
    FlaggedRegions,
    OutputFlag,
    OutputGrid,
    amend,
    on_image,
    sky_of,
    subtracted_stars,
    to_angles,
    to_vectors,
)
from ..sources import roll_of
from ..stage import Context, Record, Stage, StageOptions, mask_pixels, near_grid
from .rolls import SpikeMap, share_rolls
from .search import find_spikes

#: Pixels by which a flag and a mask reach from the points along a spike
_FLAGGED, _MASKED = 3.0, 2.6
#: The flag's reach if the star was subtracted. Its smooth halo then leaves a hollow beside a spike.
_WITH_HOLLOW = 4.0
#: The arrays of a record, each with rows of RA and Dec
_ARRAYS = "masked", "flagged"


class Spikes(Stage):
    """Masks the spikes that are left where another roll shows that sky, and flags the rest."""

    name = "spikes"
    local = cleans = once = True

    def __init__(self, masks: bool = True) -> None:
        self._masks = masks

    def wanted(self, options: StageOptions) -> bool:
        return options.cleaning.wants("flag_spikes")

    def examine(self, exposure: Exposure, context: Context) -> Any:
        points, sky = find_spikes(exposure, context), sky_of(exposure)
        return {
            "places": pack(sky.vectors(*points.T[:2])),
            "distances": pack(points[:, 2].astype(np.float32)),
            "outline": [sky.outline(1), sky.pixel_scale / ARCSEC_PER_RADIAN, roll_of(exposure)],
            "subtracted": bool(subtracted_stars(exposure)),
        }

    def decide(self, names: list[str], findings: list[Any], context: Context) -> list[Record]:
        maps = [
            SpikeMap(unpack(own["places"]), unpack(own["distances"]), np.array(corners), *scales)
            for own in findings
            for corners, *scales in [own["outline"]]
        ]
        # Asked for alone, the flags leave the pixels as they are.
        if not (self._masks and findings[0]["subtracted"]) or context.settings.ignore_mask:
            return [_record(own.places[:0], own.places, _FLAGGED) for own in maps]
        pairs = zip(maps, share_rolls(maps), strict=True)
        return [
            _record(masked, own.places[~covered], _WITH_HOLLOW) for own, (masked, covered) in pairs
        ]

    def cropped(self, record: Record, exposure: Exposure, grid: OutputGrid) -> Record:
        angles = {key: unpack(record[key]) for key in _ARRAYS}
        return record | {
            k: pack(a[near_grid(to_vectors(*a.T), exposure, grid)]) for k, a in angles.items()
        }

    def apply(self, exposure: Exposure, record: Record, context: Context) -> Exposure:
        masked, flagged = (
            sky_of(exposure).locate(to_vectors(*unpack(record[key]).T), 2 * record["radius"])
            for key in _ARRAYS
        )
        flagged = flagged[np.isfinite(flagged[:, 0])]
        steps = np.argwhere(np.ones((2 * math.ceil(_MASKED) + 1,) * 2)) - math.ceil(_MASKED)
        masked = masked[np.isfinite(masked[:, 0]), None]
        pixels = np.rint(masked).astype(np.int32) + steps
        pixels = np.unique(pixels[np.linalg.norm(pixels - masked, axis=-1) < _MASKED], axis=0)
        pixels = pixels[on_image(pixels, exposure.shape)]
        amendment = Amendment(
            self.name,
            record,
            flagged=[FlaggedRegions(OutputFlag.SPIKE, flagged, record["radius"])],
            searched=context.region,
        )
        return amend(
            exposure, amendment, edit=partial(mask_pixels, pixels) if len(pixels) else None
        )


def _record(masked: Any, flagged: Any, radius: float) -> Record:
    """Return the RA and Dec of some unit vectors, rounded so that they take little room."""
    return {"radius": radius} | {
        key: pack(np.round(np.transpose(to_angles(places)) * 2**22) / 2**22)
        for key, places in zip(_ARRAYS, (masked, flagged), strict=True)
    }
