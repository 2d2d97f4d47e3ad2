"""What the lensing survey has done to its own Level-2 files.

romanimpreprocess writes them, and roman-hlis-l2-driver then destripes them and adds a mask. Both
keep their records beside the ``roman`` node, where romancal does not look.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np

from ..._model import Box, EditedPixels, InputError, Pixels, warn
from ..._model.options import ReadOptions
from ..disk import File, existing_file
from ..fits_file import open_fits, reopen_fits
from ..roman_file import lookup
from .level2_pixels import FileArrays, Opener

#: The AB magnitude of 1 DN/s. The survey scales every detector to a gain of 1.458 electrons and to
#: the effective area of its simulations, which is GalSim's.
_ZEROPOINTS = {
    "F062": 26.32454,
    "F087": 25.99204,
    "F106": 26.05126,
    "F129": 26.06733,
    "F146": 27.29779,
    "F158": 26.10187,
    "F184": 25.64970,
    "F213": 25.60702,
}


def is_from_survey(tree: Mapping[str, Any], meta: Any) -> bool:
    """Tell whether romanimpreprocess wrote a file, which may since have lost its records."""
    return "processinfo" in tree or "gen_cal_image" in str(
        lookup(meta, "calibration_software_name")
    )


def common_zeropoint(band: str, name: str, options: ReadOptions) -> float:
    """Return the AB magnitude of 1 DN/s, which is the same for every detector."""
    zeropoint = _ZEROPOINTS.get(band) if options.zeropoint is None else options.zeropoint
    if zeropoint is None:
        raise InputError(f"{name}: the lensing survey has no zero point for {band}; give zeropoint")
    return zeropoint


def processing(tree: Mapping[str, Any], name: str) -> dict[str, Any]:
    """Return what was done to the pixels, for the provenance."""
    record = tree.get("processinfo")
    if record is None:
        warn(
            f"{name}: comes from romanimpreprocess, but was saved again without its processinfo "
            "and its mask, so only its dq flags are masked; give the original file"
        )
    elif lookup(record, "destripe_complete") is False:
        warn(
            f"{name}: the survey's destriping of it was not finished, so its data still have the "
            "stripes that some of its noise layers have lost; run that step again"
        )
    references, order = lookup(record, "config.CALDIR"), lookup(record, "skyorder")
    steps = ("destripe", "outlier", "spike")
    return {
        # The survey always removes it, unless it is run without that reference file.
        "ipc_removed": references is None or "ipc4d" in references,
        "sky_order": -1 if order is None else int(order),
        "completed": [step for step in steps if lookup(record, f"{step}_complete")],
    }


def with_survey_mask(
    found: dict[str, Any], tree: Mapping[str, Any], path: File | None, name: str
) -> dict[str, Any]:
    """Mask what pyimcom does: the tree's ``mask``, or else that in a file beside `path`."""
    beside = path and path.parent / f"{PurePosixPath(path.name).stem}_mask.fits"
    if "mask" in tree:
        holder, shape = name, tuple(tree["mask"].shape)
        if path is None:
            edit = partial(_mask_from_array, np.asarray(tree["mask"]) != 0)
        else:
            edit = partial(_mask_from_tree, FileArrays(path, ("mask",), top=None))
    elif beside and beside.is_file():
        beside = existing_file(beside)
        with open_fits(beside, "a mask") as hdus:
            if "MASK" not in hdus:
                raise InputError(f"{beside}: has no extension MASK; make it again, or remove it")
            holder, shape = str(beside), hdus["MASK"].shape
        edit = partial(_mask_from_fits, beside)
        found["meta"]["ancillary"] = (beside,)
    else:
        return found
    if shape != found["data"].shape:
        raise InputError(
            f"{holder}: the mask has shape {shape}, but the image {found['data'].shape}; "
            "cut them alike"
        )
    found["meta"]["conventions"]["processing"]["masked"] = True
    return found | {"data": EditedPixels(found["data"], edit)}


def _mask_from_array(bad: Any, box: Box, pixels: Pixels) -> None:
    pixels.mask |= bad[box]


def _mask_from_tree(arrays: Opener, box: Box, pixels: Pixels) -> None:
    with arrays() as opened:
        pixels.mask |= opened["mask"][box] != 0


def _mask_from_fits(path: File, box: Box, pixels: Pixels) -> None:
    with reopen_fits(path) as hdus:
        if pixels.mask.size:
            pixels.mask |= hdus["MASK"].section[box[0], :][:, box[1]] != 0
