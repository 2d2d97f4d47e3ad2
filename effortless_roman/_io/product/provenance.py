"""The record of how a product was made."""

from __future__ import annotations

import base64
import json
import platform
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from importlib import metadata, resources
from typing import Any

import asdf.schema
import numpy as np
import yaml
from asdf.exceptions import ValidationError
from numpy.typing import NDArray

from ..._core import exposure_shares
from ..._model import (
    Exposure,
    InputError,
    Reconstruction,
    TargetPSF,
    amendments_of,
    centered_arguments,
    given_psf,
    has_own_derivative,
    pixels_of,
    psf_slope,
    reading_of,
    sample_box,
    stamp_of,
    warn,
)
from ..._model.options import Settings, as_plain
from ..association import Association
from ..disk import FileSource, array_checksum, existing_file, file_checksum, file_kind
from ..fits_file import open_fits
from ..psf import trusted_provenance
from ..roman_file import lookup, open_roman

FORMAT_VERSION = 3
#: The leakage at which a star is wrong by a third of its peak, and the share of a product that may
#: have it, as pixels beside holes do
_ABSURD_LEAKAGE, _MOST_ABSURD = 0.1, 0.05
_PACKAGES = (
    "effortless_roman",
    "numpy",
    "scipy",
    "numba",
    "astropy",
    "gwcs",
    "asdf",
    "roman_datamodels",
    "galsim",
)


@dataclass(frozen=True)
class Origin:
    """What asked for a product: an association, a skycell, and a mosaic's mark of its block."""

    association: Association = field(default_factory=Association)
    skycell: str | None = None
    fingerprint: str | None = None
    #: What the image holds where there are no data, if that is not NaN
    fill_value: float | None = None


def record_product(result: Reconstruction, unit: Any, origin: Origin) -> dict[str, Any]:
    """Return the provenance of a reconstruction that is stored in `unit`."""
    _warn_of_leakage(result)
    if not any(pixels_of(exposure).variance_names for exposure in result.exposures):
        warn(
            "the product has no errors, because its exposures have none: err is NaN in ASDF and "
            "absent from FITS; give the exposures with their uncertainties"
        )
    record = record_job(result.exposures, result.settings, result.target)
    for entry, weight in zip(record["inputs"], result.exposure_weights, strict=True):
        entry["weight"] = weight
    record |= {
        "grid": {
            "shape": result.grid.shape,
            "pixel_scale": result.grid.pixel_scale,
            "skycell": origin.skycell,
        },
        "unit": None if unit is None else str(unit),
        "association": {
            key: getattr(origin.association, key)
            for key in ("table_name", "product_name", "data_release_id")
        },
        "layers": {name: recipe_of(result.exposures, name) for name in result.layers},
        "convergence": result.convergence,
        "findings": result.findings,
        "fingerprint": origin.fingerprint,
        "fill_value": origin.fill_value,
        "centered_grid": centered_arguments(result.grid),
        "psf_derivative": _record_derivative(result),
    }
    return validated(plain(record), "the new product")


def _record_derivative(result: Reconstruction) -> dict[str, Any] | None:
    if result.psf_derivative is None:
        return None
    shares = {result.exposures[n]: share for n, share in exposure_shares(result).items()}
    slopes: list[Any] = [*map(psf_slope, shares)]
    slope = None if None in slopes else round(float(np.dot(slopes, [*shares.values()])), 4)
    return {
        "slope": result.findings.get("chromatic", {}).get("psf_slope", slope),
        "origin": "model" if all(map(has_own_derivative, shares)) else "diffraction",
    }


def _warn_of_leakage(result: Reconstruction) -> None:
    every = sample_box(result.grid.shape)
    leakage = result.leakage[every][result.weight[every] > 0]
    if leakage.size and (share := np.mean(leakage > _ABSURD_LEAKAGE)) > _MOST_ABSURD:
        warn(
            f"the leakage is above {_ABSURD_LEAKAGE:g} in {share:.0%} of the image and reaches "
            f"{np.nanmax(leakage):.1g}, so the PSF there is not the target; see that the "
            "exposures' PSFs are right, or use a wider target"
        )


def recipe_of(exposures: Sequence[Exposure], name: str) -> dict[str, Any] | None:
    """Return how a layer is made again, or None if it is the caller's or was made for others."""
    for exposure in exposures:
        made_for, psf = getattr(exposure.layers.get(name), "made_for", (None, None))
        if made_for != exposure.name or psf is not exposure.psf:
            return None
    return exposures[0].layers[name].recipe


def record_job(
    exposures: Sequence[Exposure], settings: Settings, target: TargetPSF | None
) -> dict[str, Any]:
    """Return the part of the provenance that a product and a table of stars share."""
    described: dict[str, Any] = {"kind": "gaussian", "fwhm": settings.fwhm}
    if target is not None:
        described = {"kind": "image", "fwhm": target.fwhm, "pixel_scale": target.pixel_scale}
        described["sha256"] = array_checksum(target.data)
    return record_inputs(exposures) | {"settings": as_plain(settings), "target": described}


def record_inputs(exposures: Sequence[Exposure]) -> dict[str, Any]:
    """Return the part of the provenance that says what was read, and by which software."""
    psfs: list[dict[str, Any]] = []
    inputs = []
    for exposure in exposures:
        if (psf := _record_psf(exposure)) not in psfs:
            psfs.append(psf)
        inputs.append(_record_input(exposure) | {"psf": psfs.index(psf)})
    return {
        "format_version": FORMAT_VERSION,
        "software": {"python": platform.python_version()} | _versions(),
        "inputs": inputs,
        "psfs": psfs,
    }


@cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in _PACKAGES}


def history_of(exposure: Exposure) -> list[dict[str, Any]]:
    """Return the name and the record of each stage that an exposure went through, in order."""
    return [{"name": each.stage, "record": each.record} for each in amendments_of(exposure)]


def ancillary_of(exposure: Exposure) -> list[dict[str, str]]:
    """Return the path and the checksum of each other file that an exposure was read from."""
    files = reading.ancillary if (reading := reading_of(exposure)) else ()
    return [{"path": str(file), "sha256": file_checksum(file)} for file in files]


def _record_input(exposure: Exposure) -> dict[str, Any]:
    labels = {
        "name": exposure.name,
        "detector": exposure.meta.get("detector"),
        "band": exposure.band,
        "stages": history_of(exposure),
    }
    if reading := reading_of(exposure):
        return labels | {
            "path": reading.path and str(reading.path),
            "sha256": reading.checksum(),
            "options": reading.options,
            "conventions": reading.conventions,
            "ancillary": ancillary_of(exposure),
        }
    return labels | {
        "path": None,
        "sha256": array_checksum(exposure.data, exposure.mask),
        "options": {},
        "conventions": {
            "input_unit": exposure.unit and str(exposure.unit),
            "flux_per_pixel": exposure.flux_per_pixel,
        },
    }


def _record_psf(exposure: Exposure) -> dict[str, Any]:
    psf, (ny, nx) = given_psf(exposure), exposure.shape
    stamp, own = stamp_of(psf, exposure.name, (nx - 1) / 2, (ny - 1) / 2), trusted_provenance(psf)
    conventions = {
        "oversample": stamp.oversample,
        "center": stamp.center,
        "pixel_response": stamp.pixel_response,
        "added_diffusion": stamp.diffusion,
        "added_ipc": stamp.ipc,
        "sum": round(stamp.data.sum(), 6),
    }
    unknown = {
        "source": None,
        "sha256": array_checksum(stamp.data),
        "format": type(psf).__name__,
    }
    return plain(unknown | own | {"conventions": conventions | dict(own.get("conventions", {}))})


def plain(tree: Any) -> Any:
    """Return a copy made only of what JSON holds, so that any reader can open it."""

    def convert(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        if isinstance(value, Mapping):
            return {key: value[key] for key in value}
        return list(value) if isinstance(value, Sequence) else str(value)

    return json.loads(json.dumps(tree, default=convert))


def as_yaml(record: Mapping[str, Any], brief: bool = False) -> str:
    """Return a provenance or its digest as text, with what is most often looked for first."""
    first = ["format_version", "target", "grid", "unit", "settings", "inputs", "psfs"]
    first = [key for key in first if key in record]
    shown = _digest(record) if brief else dict.fromkeys(first) | _abridged(record)
    return yaml.safe_dump(shown, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _abridged(tree: Any) -> Any:
    """Return a tree with a few words in place of each packed array."""
    if isinstance(tree, list):
        return list(map(_abridged, tree))
    if not isinstance(tree, Mapping):
        return tree
    if "zlib" in tree:
        return f"an array of shape {tuple(tree['shape'])}"
    return {key: _abridged(value) for key, value in tree.items()}


def pack(array: NDArray[Any]) -> dict[str, Any]:
    """Return an array as plain values that take little room."""
    stored = array.astype(array.dtype.newbyteorder("<"))
    text = base64.b64encode(zlib.compress(stored.tobytes("F"))).decode()
    return {"dtype": stored.dtype.str, "shape": list(array.shape), "zlib": text}


def unpack(packed: Mapping[str, Any]) -> NDArray[Any]:
    """Return the array that `pack` was given, read-only."""
    stored = zlib.decompress(base64.b64decode(packed["zlib"]))
    return np.frombuffer(stored, packed["dtype"]).reshape(packed["shape"], order="F")


def recorded_files(record: Mapping[str, Any]) -> list[Any]:
    """Return the paths of the exposures and the PSFs in a provenance."""
    inputs, psfs = record.get("inputs", ()), record.get("psfs", ())
    files = [file for entry in inputs for file in (entry, *entry.get("ancillary", ()))]
    return [file["path"] for file in files] + [entry["source"] for entry in psfs]


def stage_names(record: Mapping[str, Any]) -> list[str]:
    """Return the stages that any of a product's exposures went through."""
    stages = (stage for entry in record["inputs"] for stage in entry.get("stages", []))
    return list(dict.fromkeys(stage["name"] for stage in stages))


def _digest(record: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "version": record["software"]["effortless_roman"],
        **{key: record[key] for key in ("kind", "target", "grid", "unit") if key in record},
        **({"combine": record["settings"]["combine"]} if "settings" in record else {}),
        "stages": stage_names(record),
        "inputs": [{key: e[key] for key in ("name", "detector", "band")} for e in record["inputs"]],
    }


@cache
def _schema(is_format_1: bool, is_difference: bool) -> dict[str, Any]:
    file = resources.files(__package__) / "schemas" / "provenance.yaml"
    schema = yaml.safe_load(file.read_text())
    if is_format_1:
        schema["required"].remove("findings")
        schema["properties"]["inputs"]["items"]["required"].remove("stages")
    if is_difference:
        schema["required"] = schema["definitions"]["required_of_a_difference"]["enum"]
        schema["properties"]["inputs"]["items"]["required"].remove("weight")
    return schema


def is_difference(record: Any) -> bool:
    """Return whether a provenance is that of a difference image."""
    return lookup(record, "kind") == "difference"


def validated(record: Any, name: str) -> dict[str, Any]:
    """Return a provenance that conforms to the schema."""
    found = lookup(record, "format_version")
    if isinstance(found, int) and found > FORMAT_VERSION:
        raise InputError(
            f"{name}: is in product format {found}, and this effortless_roman reads up to "
            f"{FORMAT_VERSION}; upgrade it"
        )
    try:
        asdf.schema.validate(record, schema=_schema(found == 1, is_difference(record)))
    except ValidationError as error:
        place = ".".join(map(str, error.absolute_path)) or "its top level"
        raise InputError(
            f"{name}: its provenance is not valid at {place}: {error.message[:150]}"
        ) from None
    return record


def read_provenance(path: FileSource) -> dict[str, Any]:
    """Return the provenance of an ASDF or FITS product, checked against its schema.

    :doc:`/products` describes its keys.

    Parameters
    ----------
    path : path
        The product.

    Returns
    -------
    dict
        Plain values, as the product's own format version has them.

    Raises
    ------
    InputError
        If the file is not one of our products, or is of a newer format.

    Examples
    --------
    >>> from effortless_roman import read_provenance
    >>> read_provenance(demo_product)["target"]
    {'fwhm': 0.242, 'kind': 'gaussian'}
    """
    full = existing_file(path)
    if file_kind(full) == "fits":
        with open_fits(full, "a product") as hdus:
            record = (
                json.loads("".join(hdus["PROVENANCE"].data["JSON"]))
                if "PROVENANCE" in hdus
                else None
            )
    else:
        with open_roman(full, "WfiMosaic", "Difference") as node:
            record = plain(lookup(node, "meta.effortless"))
    if record is None:
        raise InputError(f"{full}: was not made by effortless_roman, so it has no provenance")
    return validated(record, str(full))
