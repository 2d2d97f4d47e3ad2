"""The exposures and the PSFs that a pyimcom configuration names."""

from __future__ import annotations

import json
import logging
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._model import InputError, to_vectors, warn
from ..disk import File, existing_file, locate, reading
from ..fits_file import open_fits
from ..psf import ObservationPSFs
from ..survey_names import LAYOUTS, survey_name
from .config import ImcomConfig

log = logging.getLogger(__name__)

#: Degrees from a pointing to the farthest corner of the WFI, and a little more
_FIELD_RADIUS = 0.6


def _place(config: ImcomConfig, key: str, formats: str, length: int) -> tuple[File, Any]:
    """Return the folder that INDATA or INPSF names, and the rest of its entries."""
    value = config.values[key]
    if not (
        isinstance(value, list)
        and len(value) == length
        and all(isinstance(part, str) for part in value[:2])
        and re.fullmatch(formats, value[1])
    ):
        raise InputError(
            f"{config.path}: {key} must begin with a folder and one of the formats "
            f"{', '.join(LAYOUTS)}{' or piff' * (length > 2)}, not {json.dumps(value)}"
        )
    return locate(value[0].rstrip("/") + "/"), value[1:]


def listed_exposures(config: ImcomConfig) -> list[File]:
    """Return the files of the configuration's filter in INDATA that may reach its mosaic."""
    if "INDATA" not in config.values:
        raise InputError(f"{config.path}: has no INDATA, so give the exposures too")
    root, (kind,) = _place(config, "INDATA", "|".join(LAYOUTS), 2)
    layout = LAYOUTS[kind]
    folder = root / layout.folder if layout.folder else root
    if not root.is_dir():
        raise InputError(f"{config.path}: its INDATA names {root}, which is no folder")
    with reading(folder, "a folder of exposures"):
        files: list[File] = list(folder.iterdir())
    stem = f"{layout.prefix}_{config.filter_name}"
    observations = {
        file: named.observation
        for file in files
        if (named := survey_name(file.name))
        and file.name == f"{stem}_{named.observation}_{named.detector}{layout.suffix}"
    }
    if not observations:
        raise InputError(f"{folder}: has no exposures named like {stem}_123_4{layout.suffix}")
    near = _near_observations(config, list(observations.values()))
    if not near:
        raise InputError(f"{config.path}: by its OBSFILE, no exposure in {folder} is near CTR")
    return [file for file, observation in observations.items() if observation in near]


def _near_observations(config: ImcomConfig, present: Sequence[int]) -> set[int]:
    """Return those of some observations that OBSFILE lists in the filter and near the mosaic."""
    named = config.values.get("OBSFILE")
    if not named or not locate(str(named)).is_file():
        log.info("%s: its OBSFILE is not at hand, so every exposure is looked at", config.path)
        return set(present)
    with open_fits(path := existing_file(named), "a table of observations") as hdus:
        ra, dec, filters = (np.array(hdus[1].data[key]) for key in ("ra", "dec", "filter"))
    own = config.values["FILTER"] if filters.dtype.kind in "iu" else config.filter_name
    listed = np.char.strip(filters.astype(str)) == str(own)
    if unlisted := sorted(set(present) - set(np.flatnonzero(listed).tolist())):
        warn(
            f"{path}: does not list the observations {unlisted[:6]} in {config.filter_name}, so "
            f"their exposures are left out, as in pyimcom ({len(unlisted)} in all)"
        )
    grid = config.grid(blocks=config.count)
    radius = _FIELD_RADIUS + math.hypot(*grid.shape) / 2 * grid.pixel_scale / 3600
    near = to_vectors(ra, dec) @ to_vectors(*config.values["CTR"]) > math.cos(math.radians(radius))
    return set(present) & set(np.flatnonzero(listed & near).tolist())


def listed_psfs(config: ImcomConfig) -> tuple[ObservationPSFs, float | None]:
    """Return the PSFs in INPSF, and their samples per pixel unless they are Piff's models."""
    folder, (kind, sampling) = _place(config, "INPSF", "|".join([*LAYOUTS, "(?i:piff)(:.+)?"]), 3)
    if not folder.is_dir():
        raise InputError(f"{config.path}: its INPSF names {folder}, which is no folder; give --psf")
    if kind not in LAYOUTS:
        return ObservationPSFs(folder, f"{kind[5:] or 'ffov'}_{{}}.piff"), None
    return ObservationPSFs(folder, f"{LAYOUTS[kind].psf}_{{}}.fits"), sampling


def require_sampling(config: ImcomConfig, psf: Any) -> None:
    """Refuse a configuration that gives a PSF another sampling than its file does."""
    with open_fits(path := existing_file(psf.provenance["source"]), "a PSF") as hdus:
        stated, given = hdus[0].header.get("OVSAMP"), config.values["INPSF"][2]
    if stated not in (None, given):
        raise InputError(
            f"{config.path}: its INPSF has {given} samples per pixel, but {path} {stated}"
        )
