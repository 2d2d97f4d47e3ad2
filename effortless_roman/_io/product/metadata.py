"""A mosaic's Level-3 metadata, blended from its exposures'."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table
from astropy.time import Time
from erfa import ErfaWarning
from scipy.special import ndtri

from ..._model import LETTER_NAMES, Exposure, Reconstruction, contributes, sky_of, whole
from ..association import Association
from ..exposure import ROMAN_GOOD_BITS
from ..roman_file import lookup
from .wcs_forms import wcsinfo

_OBSERVATION = ("execution_plan", "pass", "segment", "observation", "visit", "program", "exposure")
_PROGRAM = ("title", "investigator_name", "category", "subcategory", "science_category")
_TABLES = (
    "background", "cal_step", "coordinates", "ephemeris", "exposure", "guide_star", "instrument",
    "observation", "photometry", "pointing", "program", "rcs", "ref_file", "source_catalog",
    "velocity_aberration", "visit", "wcsinfo",
)  # fmt: skip
#: The statistics are taken on at most about this many pixels.
_STATISTICS_SAMPLE = 2_000_000


def level3_metadata(
    result: Reconstruction, association: Association, skycell: str | None
) -> dict[str, Any]:
    """Return the ``meta`` tree, without the provenance."""
    used = [
        e for e, weight in zip(result.exposures, result.exposure_weights, strict=True) if weight
    ]
    metas = [exposure.meta.get("roman", {}) for exposure in result.exposures]
    contributing = [exposure.meta.get("roman", {}) for exposure in used]
    observation = {key: _common(contributing, f"observation.{key}") for key in _OBSERVATION}
    visit = [observation[key] for key in _OBSERVATION[:5]]
    grouping = None if None in visit else "v{:02d}{:03d}{:03d}{:03d}{:03d}".format(*visit)
    band = next((exposure.band for exposure in used if exposure.band in LETTER_NAMES), None)
    release = association.data_release_id or "p"
    steps = {
        key: _common(contributing, f"cal_step.{key}") or "INCOMPLETE"
        for key in ("outlier_detection", "skymatch")
    }
    return {
        "product_type": f"{release}_{'visit' if grouping else 'full'}_coadd",
        "data_release_id": release,
        "association": {"name": association.table_name or "none"},
        "cal_step": steps | {"flux": "COMPLETE", "resample": "COMPLETE"},
        "coadd_info": _times(used) | _depth(result),
        "coordinates": {"reference_frame": "ICRS"},
        "instrument": {"name": "WFI", "optical_element": band},
        "observation": observation | {"exposure_grouping": grouping},
        "program": {key: _common(contributing, f"program.{key}") for key in _PROGRAM},
        "resample": {
            "good_bits": lookup(used[0].meta, "conventions.good_bits") or ROMAN_GOOD_BITS,
            "pixel_scale_ratio": result.grid.pixel_scale / sky_of(used[0]).pixel_scale,
            "pixfrac": 1.0,  # nothing is drizzled, but the source catalogue needs a value
            "pointings": len({_pointing(exposure) for exposure in used}),
            "members": [exposure.name for exposure in result.exposures],
            "weight_type": result.settings.weight_type,
        },
        "statistics": _statistics(result),
        "wcsinfo": wcsinfo(result.grid, skycell),
        "individual_image_meta": _tables(metas),
    }


def _common(metas: Sequence[Mapping[str, Any]], path: str) -> Any:
    values = {lookup(meta, path) for meta in metas}
    return values.pop() if len(values) == 1 else None


def _pointing(exposure: Exposure) -> Any:
    """Detectors that were exposed together share an observation id."""
    return lookup(exposure.meta, "roman.observation.observation_id") or id(exposure)


def _span(exposure: Exposure) -> Sequence[str] | None:
    times = [lookup(exposure.meta, f"roman.exposure.{key}_time") for key in ("start", "end")]
    return (
        [t.isot for t in times] if all(t is not None for t in times) else exposure.meta.get("times")
    )


def _times(exposures: Sequence[Exposure]) -> dict[str, Time]:
    texts = [span for span in map(_span, exposures) if span]
    # The schema insists on times, so without any the zero of modified Julian dates stands in.
    # It is in TAI, since UTC did not exist then and ERFA would warn.
    scale = "utc" if texts else "tai"
    texts = texts or [["1858-11-17T00:00:00.000"] * 2]
    # NumPy does the arithmetic, since astropy's would look for a leap-second table online.
    moments = np.array(texts, "datetime64[ms]")
    first = moments.min()
    chosen = {
        "time_first": first,
        "time_last": moments.max(),
        "time_mean": first + (moments - first).mean(),
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ErfaWarning)
        return {key: Time(str(moment), scale=scale) for key, moment in chosen.items()}


def _sample(shape: tuple[int, ...]) -> tuple[slice, slice]:
    step = int(np.sqrt(np.prod(shape) / _STATISTICS_SAMPLE)) + 1
    return slice(None, None, step), slice(None, None, step)


def _depth(result: Reconstruction) -> dict[str, float]:
    sample = _sample(result.data.shape)
    if not result.weight[sample].any():
        sample = whole(result.data.shape)
    context = np.ascontiguousarray(result.context[:, *sample])
    seconds = np.zeros(context.shape[1:])
    for number, exposure in enumerate(result.exposures):
        seconds += contributes(context, number) * (exposure.exposure_time or 0)
    covered = seconds[context.any(axis=0)]
    return {"exposure_time": float(covered.mean()), "max_exposure_time": float(covered.max())}


def _statistics(result: Reconstruction) -> dict[str, float]:
    values = result.data[_sample(result.data.shape)]
    if not np.isfinite(values).any():
        values = result.data
    values = values[np.isfinite(values)]
    median = float(np.median(values))
    return {
        "image_median": median,
        "image_rms": float(np.median(abs(values - median)) / ndtri(0.75)),
        "good_pixel_fraction": np.count_nonzero(result.weight) / result.weight.size,
    }


def _tables(metas: Sequence[Mapping[str, Any]]) -> dict[str, Table]:
    """Return a table for each group of Level-2 metadata, with a row for each exposure."""
    groups = {name: [meta.get(name) or {} for meta in metas] for name in _TABLES}
    groups["basic"] = [
        {k: v for k, v in meta.items() if not isinstance(v, dict | list)} for meta in metas
    ]
    tables = {}
    for name, rows in groups.items():
        keys = dict.fromkeys(key for row in rows for key in row)
        if keys:
            tables[name] = Table({key: _column([row.get(key) for row in rows]) for key in keys})
    return tables


def _column(values: list[Any]) -> Any:
    known = [value for value in values if value is not None]
    if all(isinstance(value, int | float) for value in known):
        return [np.nan if value is None else value for value in values]
    if all(isinstance(value, Time) for value in values):
        return Time([value.isot for value in values])
    return [str(value) for value in values]
