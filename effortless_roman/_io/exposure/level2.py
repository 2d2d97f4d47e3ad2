"""Reading Roman Level-2 exposures as romancal's resample does, and only in part."""

from __future__ import annotations

import copy
import datetime
import logging
from collections.abc import Mapping, Sequence
from typing import Any

import astropy.units as u
import gwcs
import numpy as np
from astropy.coordinates import FK5, ICRS
from astropy.time import Time

from ..._model import WFI_PIXEL_SCALE, InputError, SkyMap
from ..._model.options import ReadOptions
from ..roman_file import lookup
from .lensing_survey import common_zeropoint, is_from_survey, processing
from .level2_pixels import NOISE, Level2Pixels, Opener
from .quality import ROMAN_GOOD_BITS, bad_bits
from .subarrays import level2_origin, shape_on_detector

log = logging.getLogger(__name__)

BRIGHTNESS = u.MJy / u.sr
NOT_IMAGES = "GRISM", "PRISM", "DARK"


def describe_level2(
    model: Any, tree: Mapping[str, Any], arrays: Opener, name: str, options: ReadOptions
) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF, for an open model.

    `tree` is the whole of its file, and `arrays` opens its arrays again.
    """
    meta = model["meta"]
    from_survey = options.use_ancillary and is_from_survey(tree, meta)
    if (band := lookup(meta, "instrument.optical_element")) in NOT_IMAGES:
        raise InputError(f"{name}: is a {band} exposure, not an image of the sky")
    calibrated = lookup(meta, "cal_step.flux") == "COMPLETE" or _recorded_conversion(model)
    if (options.zeropoint is not None and calibrated and not from_survey) or options.input_unit:
        raise InputError(
            f"{name}: Level-2 data are calibrated already, so zeropoint and input_unit do not apply"
        )
    if "data" not in model or not isinstance(lookup(meta, "wcs"), gwcs.WCS):
        raise InputError(f"{name}: has no data or no WCS; run it through the exposure pipeline")
    shape = tuple(model["data"].shape)
    for key in ("dq", *NOISE, *["dumo"] * options.add_dumo):
        if key in model and tuple(model[key].shape) != shape:
            raise InputError(f"{name}: {key} has shape {model[key].shape}, but data has {shape}")
    variances = ("var_poisson", "var_rnoise") if any(key in model for key in NOISE[:3]) else ()
    if variances and options.include_var_flat:
        variances += ("var_flat",)  # type: ignore[assignment]
    good_bits = options.good_bits or ROMAN_GOOD_BITS
    given = None
    if from_survey:  # whose own factor is wrong
        given = _of_zeropoint(common_zeropoint(band, name, options), WFI_PIXEL_SCALE)
    elif options.zeropoint is not None:
        given = _of_zeropoint(options.zeropoint, SkyMap(_own_wcs(meta["wcs"]), shape).pixel_scale)
    factor, unit = _conversion(model, name, given)
    background, is_matched = _background(meta, unit, factor, name, options)
    # romanimpreprocess scales each pixel by its area over the nominal one.
    told = options.flux_per_pixel
    per_pixel = from_survey or "processinfo" in tree if told is None else told
    factor *= WFI_PIXEL_SCALE**2 if per_pixel else 1
    dumo = _dumo_factor(model, unit, name) if options.add_dumo else 0.0
    simulation = {} if from_survey else _simulation(tree, meta["wcs"])
    done = {"processing": processing(tree, name)} if from_survey else {}
    # The survey's destriping fits each row's level to the exposures that overlap it.
    is_matched |= "destripe" in (lookup(done, "processing.completed") or ())
    seconds = lookup(meta, "exposure.effective_exposure_time") or lookup(
        meta, "exposure.exposure_time"
    )
    return {
        "data": Level2Pixels(
            arrays, shape, variances, factor, background, bad_bits(good_bits), dumo
        ),
        "wcs": _own_wcs(meta["wcs"]),
        "unit": BRIGHTNESS * u.arcsec**2 if per_pixel else BRIGHTNESS,
        "flux_per_pixel": per_pixel,
        "band": band,
        "exposure_time": seconds if seconds and seconds > 0 else None,
        "meta": {
            "detector": lookup(meta, "instrument.detector"),
            "sky_matched": is_matched,
            "roman": _plain({key: meta[key] for key in meta if key != "wcs"}),
            "conventions": {
                "format": "Roman Level 2",
                "input_unit": str(unit),
                "flux_per_pixel": per_pixel,
                "factor": factor,
                "background": background,
                "good_bits": good_bits,
                "detector_origin": level2_origin(
                    meta["wcs"], shape_on_detector(model), from_survey or bool(simulation)
                ),
            }
            | done,
        }
        | simulation,
    }


def _simulation(tree: Mapping[str, Any], wcs: Any) -> dict[str, Any]:
    """Return what romanisim says of a file that it made, under the key "romanisim"."""
    record = lookup(tree, "romanisim")
    if isinstance(record, Mapping):
        keys = (key for key in ("version", "psftype", "chromatic") if key in record)
        return {"romanisim": {key: _plain(record[key]) for key in keys}}
    return {"romanisim": {}} if _is_labelled_fk5(wcs) else {}


def _is_labelled_fk5(wcs: Any) -> bool:
    return isinstance(getattr(wcs.output_frame, "reference_frame", None), FK5)


def _own_wcs(wcs: Any) -> Any:
    """Return a copy, since the parameters would die with the file, that is labelled ICRS.

    Roman's coordinates are ICRS by its schema. romanisim's offline WCS calls them FK5, and
    converting them would move every source by 0.2 pixel.
    """
    own = copy.deepcopy(wcs)
    if _is_labelled_fk5(own):
        icrs = gwcs.CelestialFrame(reference_frame=ICRS(), name=own.output_frame.name)
        own.pipeline[-1].frame = icrs
    return own


def _conversion(model: Any, name: str, given: float | None) -> tuple[float, Any]:
    """Return the factor to MJy/sr, and the data's unit. A `given` factor replaces the file's."""
    # Asking a lazy array for an attribute would load it.
    unit = model["data"].unit if isinstance(model["data"], u.Quantity) else None
    if unit is not None and unit.is_equivalent(BRIGHTNESS):
        return float(unit.to(BRIGHTNESS)), unit
    converted = unit is None and lookup(model["meta"], "cal_step.flux") == "COMPLETE"
    if given is not None:
        if not converted:
            return given, u.DN / u.s
        return given / _own_conversion(model, name, "its flux step cannot be undone"), BRIGHTNESS
    if converted:
        # romancal's flux step applies a negative factor as it stands, to the errors too.
        factor = _recorded_conversion(model)
        if factor and factor < 0 and "err" in model and (np.asarray(model["err"]) < 0).any():
            log.info("%s: undoing the sign of a negative flux conversion", name)
            return -1.0, BRIGHTNESS
        return 1.0, BRIGHTNESS
    factor = _own_conversion(
        model,
        name,
        "it cannot be put in MJy/sr; run romancal's photom step on it, or give zeropoint",
    )
    if factor < 0:
        log.info("%s: dropping the sign of a negative flux conversion, a romanisim artefact", name)
    return abs(factor), u.DN / u.s


def _of_zeropoint(zeropoint: float, pixel_scale: float) -> float:
    """Return the MJy/sr of 1 DN/s in a pixel of some arcseconds."""
    return float(
        ((zeropoint * u.ABmag).to(u.Jy) / (pixel_scale * u.arcsec) ** 2).to_value(BRIGHTNESS)
    )


def _recorded_conversion(model: Any) -> float | None:
    factor = lookup(model["meta"], "photometry.conversion_megajanskys")
    factor = getattr(factor, "value", factor)
    usable = factor is not None and np.isfinite(factor) and factor not in (0, -999999)
    return float(factor) if usable else None


def _own_conversion(model: Any, name: str, otherwise: str) -> float:
    if factor := _recorded_conversion(model):
        return factor
    raise InputError(f"{name}: has no meta.photometry.conversion_megajanskys, so {otherwise}")


def _dumo_factor(model: Any, unit: Any, name: str) -> float:
    """Return the factor that takes `dumo` to the data's unit. romancal's flux step skips it."""
    # romanimpreprocess writes zeros for it, unless it used romancal's ramp fit.
    if "dumo" not in model or "roman.dumo" in (lookup(model["meta"], "dummyfields") or ()):
        raise InputError(f"{name}: has no array dumo to add; leave add_dumo unset")
    if not unit.is_equivalent(BRIGHTNESS):
        return 1.0
    return _own_conversion(
        model, name, "dumo cannot be put in the unit of its data; leave add_dumo unset"
    )


def _background(
    meta: Any, unit: Any, factor: float, name: str, options: ReadOptions
) -> tuple[float, bool]:
    """Return the sky level to subtract, in the data's own unit, and whether that matches it."""
    level, step = lookup(meta, "background.level"), lookup(meta, "cal_step.skymatch")
    if lookup(meta, "background.subtracted"):
        return 0.0, step != "SKIPPED"
    if options.sky_level is not None and (level is None or step == "SKIPPED"):
        level, step = options.sky_level * BRIGHTNESS, "COMPLETE"
    if level is None or not options.subtract_sky:
        return 0.0, False
    if isinstance(level, u.Quantity):
        level = (
            level.to_value(BRIGHTNESS) / factor
            if level.unit.is_equivalent(BRIGHTNESS)
            else level.value
        )
    if not np.isfinite(level):
        raise InputError(f"{name}: meta.background.level is {level}; run sky matching again")
    # romancal leaves a level of 0 where it could not match an exposure.
    return float(level), bool(level) or step == "COMPLETE"


def _plain(value: Any) -> Any:
    """Return a copy of metadata in builtin types and times, which outlives its file."""
    if isinstance(value, Mapping):
        return {str(key): _plain(value[key]) for key in value}
    if isinstance(value, Time | datetime.datetime):
        return Time(Time(value).utc.isot)
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Sequence):
        return [_plain(item) for item in value]
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return value if value is None or isinstance(value, int | float) else str(value)
