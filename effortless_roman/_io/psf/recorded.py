"""Reading a PSF again as a product's provenance says that it was read."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from ..._model import PSFProvider
from ..disk import FileSource
from .sources import read_psf


def read_recorded_psf(
    source: FileSource, entry: Mapping[str, Any], format_version: int
) -> PSFProvider:
    """Return the PSF of an entry in the provenance of a product of some format."""
    options = dict(entry.get("options", {}))
    if format_version == 1:
        options |= _options_of_format_1(entry)
    return read_psf(source, detector=entry.get("detector"), band=entry.get("band"), **options)


def _options_of_format_1(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Spell out as options what was assumed when products were written in format 1."""
    if entry["source"] == "galsim":
        return {"galsim_frame": "galsim"}
    assumed = entry["conventions"]
    options = {key: assumed[key] for key in ("pixel_response", "has_diffusion", "has_ipc")}
    options["stamp_center"] = assumed["center"]
    if entry["format"].startswith("CRDS epsf"):
        options |= {"epsf_array": "psf", "node_border": 0}
    return options
