"""The pixels that a pyimcom configuration masks, beyond those that each exposure does."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter

from ..._model import (
    WFI_SIZE,
    Box,
    EditedPixels,
    Exposure,
    InputError,
    Pixels,
    mark_as_read,
    pixels_of,
    reading_of,
    with_pixels,
)
from ..disk import File, existing_file, file_checksum, locate
from ..fits_file import open_fits, reopen_fits
from ..survey_names import survey_name
from .config import ImcomConfig
from .stored import stored_fits

#: pyimcom draws its hits with this seed plus the observation, and this far beyond each detector.
_SEED, _MARGIN = 100_000_000, 10
_Finder = Callable[[Box], NDArray[np.bool_]]


@dataclass(frozen=True)
class ImcomMasks:
    """PMASK, CMASK and, where pyimcom applies it, LABNOISETHRESHOLD."""

    permanent: File | None
    hit_rate: float
    noise_limit: float | None

    @classmethod
    def of(cls, config: ImcomConfig) -> ImcomMasks | None:
        """Return a configuration's masks, if it has any."""
        named, rate, limit = config.masks
        if named and not locate(named).is_file():
            raise InputError(
                f"{config.path}: its PMASK {named} is no file; restore it, or take the key out"
            )
        has_noise = any(asked.kind == "lab noise" for asked in config.layers.named_layers())
        masks = cls(locate(named) if named else None, rate, limit if rate and has_noise else None)
        return masks if named or rate else None

    @classmethod
    def recorded(cls, entry: Mapping[str, Any], find: Callable[..., File]) -> ImcomMasks | None:
        """Return the masks of an input in a provenance. `find` takes a path and its checksum."""
        if not (record := entry["conventions"].get("imcom_masks")):
            return None
        files = (file for file in entry["ancillary"] if file["sha256"] == record["PMASK"])
        permanent = next((find(file["path"], file["sha256"], "PMASK") for file in files), None)
        return cls(permanent, record["CMASK"], record["LABNOISETHRESHOLD"])

    def applied(self, exposure: Exposure) -> Exposure:
        """Return an exposure from a file with these masks, and with a record of them."""
        finders: list[_Finder] = []
        files, checksum = [], None
        if self.permanent:
            files.append(path := existing_file(self.permanent))
            finders.append(_permanent_finder(path, exposure))
            checksum = file_checksum(path)
        if self.hit_rate:
            if not (named := survey_name(exposure.name)):
                raise InputError(
                    f"{exposure.name}: is not named like sim_L2_H158_123_4.asdf, so the hits of "
                    "CMASK cannot be drawn for it; take that key out of the configuration"
                )
            finders.append(partial(_hits, named.observation, named.detector, self.hit_rate))
        if self.noise_limit is not None:
            files.append((noise := stored_fits(exposure, "lab noise")).path)
            finders.append(partial(_beyond, noise.read, self.noise_limit))
        record = {"PMASK": checksum, "CMASK": self.hit_rate, "LABNOISETHRESHOLD": self.noise_limit}
        reading = reading_of(exposure)
        assert reading is not None
        masked = with_pixels(exposure, EditedPixels(pixels_of(exposure), partial(_mask, finders)))
        conventions = {**reading.conventions, "imcom_masks": record}
        ancillary = (*reading.ancillary, *files)
        mark_as_read(masked, replace(reading, conventions=conventions, ancillary=ancillary))
        return masked


def _mask(finders: list[_Finder], box: Box, pixels: Pixels) -> None:
    for find in finders if pixels.mask.size else ():
        pixels.mask |= find(box)


def _permanent_finder(path: File, exposure: Exposure) -> _Finder:
    with open_fits(path, "a permanent mask") as hdus:
        shape, zero_is_good = hdus[0].shape, hdus[0].header.get("GOODVAL") == 0
    detector = str(exposure.meta.get("detector"))
    number = int(detector[3:]) if detector.startswith("WFI") else 0
    if shape[1:] != exposure.shape or not 1 <= number <= shape[0]:
        raise InputError(
            f"{path}: has shape {shape}, so it holds no mask for {exposure.name}, which has shape "
            f"{exposure.shape} and detector {detector}"
        )
    return partial(_permanent, path, number - 1, zero_is_good)


def _permanent(path: File, plane: int, zero_is_good: bool, box: Box) -> NDArray[np.bool_]:
    """Without GOODVAL, zero is bad. So pyimcom's code has it, although its manual says not."""
    with reopen_fits(path) as hdus:
        return (hdus[0].section[plane, box[0], :][:, box[1]] != 0) == zero_is_good


def _hits(observation: int, detector: int, rate: float, box: Box) -> NDArray[np.bool_]:
    """Return the 3 x 3 squares about pyimcom's very hits, of which only some rows are drawn."""
    side, (rows, columns) = WFI_SIZE + 2 * _MARGIN, box
    stream = np.random.PCG64(_SEED + observation)
    stream.advance(((detector - 1) * side + int(rows.start) + _MARGIN - 1) * side)
    hits = np.random.Generator(stream).random((rows.stop - rows.start + 2, side)) < rate
    return maximum_filter(hits[:, _MARGIN - 1 :][:, columns.start : columns.stop + 2], 3)[
        1:-1, 1:-1
    ]


def _beyond(read: Callable[[Box], NDArray[Any]], limit: float, box: Box) -> NDArray[np.bool_]:
    return ~(abs(read(box)) < limit)
