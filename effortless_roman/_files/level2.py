"""Reading Roman Level-2 exposures as romancal's resample does, and only in part."""

from __future__ import annotations

import copy
import datetime
import logging
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import astropy.units as u
import gwcs
import numpy as np
from astropy.coordinates import FK5, ICRS
from astropy.time import Time
from numpy.typing import NDArray

from .._core.boxes import split, within
from .._values.errors import InputError
from .._values.exposure import Box, Pixels, as_float32, sample_box, typical_variance
from .._values.options import ReadOptions
from .disk import array_checksum
from .quality import ROMAN_GOOD_BITS, bad_bits, flagged
from .roman_file import lookup

log = logging.getLogger(__name__)

BRIGHTNESS = u.MJy / u.sr
Opener = Callable[[], AbstractContextManager[Any]]
_NOISE = ("err", "var_poisson", "var_rnoise", "var_flat", "var_dark")
#: Rows whose variances are worked out together, within the cache
_STRIP = 16


@dataclass(frozen=True)
class Level2Pixels:
    """The pixels of a file or a model, in MJy/sr with the background taken off."""

    opener: Opener
    shape: tuple[int, int]
    variance_names: tuple[str, ...]
    factor: float
    background: float
    bits: int

    def read(self, box: Box) -> Pixels:
        """Return a rectangle."""
        with self.opener() as model:
            data = as_float32(model["data"][box])
            mask = (
                flagged(model["dq"][box], self.bits)
                if "dq" in model
                else np.zeros(data.shape, bool)
            )
            noise = {name: np.asarray(model[name]) for name in _NOISE if name in model}
            sample = self._variances(noise, sample_box(self.shape))
            variances = {name: np.empty_like(data) for name in self.variance_names}
            for strip in split(box, (_STRIP, data.shape[1])):
                for name, part in self._variances(noise, strip).items():
                    variances[name][within(strip, box)] = part
        with np.errstate(over="ignore", invalid="ignore"):
            data -= self.background
            data *= self.factor
        # Without read noise to go by, as in noise-free simulations, the whole variance serves.
        typical = sample and (
            typical_variance(sample["var_rnoise"]) or typical_variance(sample["var_poisson"])
        )
        return Pixels(data, mask, variances, typical or None)

    def _variances(self, noise: Mapping[str, Any], box: Box) -> dict[str, NDArray[np.float32]]:
        if not self.variance_names:
            return {}
        # The cast comes first: squares of float16 errors overflow above 255 and vanish near 1e-4.
        parts = {name: as_float32(array[box]) for name, array in noise.items()}
        with np.errstate(over="ignore", invalid="ignore"):
            zeros = np.zeros_like(next(iter(parts.values())))
            poisson = parts.get("var_poisson", zeros)
            if "err" in parts:
                rest = np.square(parts["err"], out=parts["err"])
                for name in ("var_flat", "var_dark", "var_rnoise"):
                    if name in parts:
                        rest -= parts[name]
                np.maximum(rest, 0, out=rest)
                if "var_rnoise" in parts:  # a float16 var_poisson is infinite above 65504
                    poisson = np.where(np.isfinite(poisson), poisson, rest)
                else:
                    poisson = np.minimum(poisson, rest)
                    parts["var_rnoise"] = rest - poisson
            parts["var_poisson"] = np.maximum(poisson, 0)
            return {name: parts.get(name, zeros) * self.factor**2 for name in self.variance_names}


def describe_level2(model: Any, opener: Opener, name: str, options: ReadOptions) -> dict[str, Any]:
    """Return an Exposure's arguments, bar its PSF, for an open model and a way to reopen it."""
    if options.flux_per_pixel or options.zeropoint is not None:
        raise InputError(
            f"{name}: Level-2 data are calibrated surface brightness, so flux_per_pixel and "
            "zeropoint do not apply"
        )
    meta = model["meta"]
    if "data" not in model or lookup(meta, "wcs") is None:
        raise InputError(f"{name}: has no data or no WCS; run it through the exposure pipeline")
    shape = tuple(model["data"].shape)
    for key in ("dq", *_NOISE):
        if key in model and tuple(model[key].shape) != shape:
            raise InputError(f"{name}: {key} has shape {model[key].shape}, but data has {shape}")
    variances = ("var_poisson", "var_rnoise") if any(key in model for key in _NOISE[:3]) else ()
    if variances and options.include_var_flat:
        variances += ("var_flat",)  # type: ignore[assignment]
    good_bits = options.good_bits or ROMAN_GOOD_BITS
    factor, unit = _conversion(model, name)
    background = _background(meta, unit, factor, name)
    seconds = lookup(meta, "exposure.effective_exposure_time") or lookup(
        meta, "exposure.exposure_time"
    )
    return {
        "data": Level2Pixels(opener, shape, variances, factor, background, bad_bits(good_bits)),
        "wcs": _own_wcs(meta["wcs"]),
        "unit": BRIGHTNESS,
        "band": lookup(meta, "instrument.optical_element"),
        "exposure_time": seconds if seconds and seconds > 0 else None,
        "meta": {
            "detector": lookup(meta, "instrument.detector"),
            "roman": _plain({key: meta[key] for key in meta if key != "wcs"}),
            "conventions": {
                "format": "Roman Level 2",
                "input_unit": str(unit),
                "flux_per_pixel": False,
                "factor": factor,
                "background": background,
                "good_bits": good_bits,
            },
        },
    }


def _own_wcs(wcs: Any) -> Any:
    """Return a copy, since the parameters would die with the file, that is labelled ICRS.

    Roman's coordinates are ICRS by its schema. romanisim's offline WCS calls them FK5, and
    converting them would move every source by 0.2 pixel.
    """
    own = copy.deepcopy(wcs)
    if isinstance(own.output_frame.reference_frame, FK5):
        icrs = gwcs.CelestialFrame(reference_frame=ICRS(), name=own.output_frame.name)
        own.pipeline[-1].frame = icrs
    return own


def model_checksum(model: Any) -> str:
    """Return the SHA-256 of a model's pixels, flags and errors."""
    return array_checksum(*(model[key] for key in ("data", "dq", *_NOISE) if key in model))


def _conversion(model: Any, name: str) -> tuple[float, Any]:
    """Return the factor to MJy/sr, and the unit that the data are in."""
    # Asking a lazy array for an attribute would load it.
    unit = model["data"].unit if isinstance(model["data"], u.Quantity) else None
    factor = lookup(model["meta"], "photometry.conversion_megajanskys")
    factor = getattr(factor, "value", factor)
    if unit is not None and unit.is_equivalent(BRIGHTNESS):
        return float(unit.to(BRIGHTNESS)), unit
    if unit is None and lookup(model["meta"], "cal_step.flux") == "COMPLETE":
        # romancal's flux step applies a negative factor as it stands, to the errors too.
        if (
            factor is not None
            and factor < 0
            and "err" in model
            and (np.asarray(model["err"]) < 0).any()
        ):
            log.info("%s: undoing the sign of a negative flux conversion", name)
            return -1.0, BRIGHTNESS
        return 1.0, BRIGHTNESS
    if factor is None or not np.isfinite(factor) or factor in (0, -999999):
        raise InputError(
            f"{name}: has no meta.photometry.conversion_megajanskys, so it cannot be put in "
            "MJy/sr; run romancal's photom step on it"
        )
    if factor < 0:
        log.info("%s: dropping the sign of a negative flux conversion, a romanisim artefact", name)
    return abs(float(factor)), u.DN / u.s


def _background(meta: Any, unit: Any, factor: float, name: str) -> float:
    """Return the sky level that is still to be subtracted, in the data's own unit."""
    level = lookup(meta, "background.level")
    if level is None or lookup(meta, "background.subtracted"):
        return 0.0
    if isinstance(level, u.Quantity):
        level = (
            level.to_value(BRIGHTNESS) / factor
            if level.unit.is_equivalent(BRIGHTNESS)
            else level.value
        )
    if not np.isfinite(level):
        raise InputError(f"{name}: meta.background.level is {level}; run sky matching again")
    return float(level)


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
