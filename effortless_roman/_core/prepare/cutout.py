"""The part of an exposure that an output needs, made ready for the engines."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import (
    FOREIGN,
    Box,
    Exposure,
    InputError,
    as_float32,
    box_shape,
    brightness_unit,
    central_stamp,
    grow,
    intersect,
    pixel_areas,
    pixels_of,
    sky_of,
    typical_variance,
    whole,
    within,
)
from ..._model.options import Settings
from ..kernels import jit
from ..planes import Planes
from ..weights import WeightField
from .fill import BIN, FILL_REACH, Filler
from .holes import buried, fade_around
from .kriging import Kriging, fillable, krige
from .wings import LEAST_MISSING, WING_BIN, WingRemover, wing_reach

#: The largest variance, and the reciprocal of the least
_WIDEST = 1e26


@dataclass
class Cutout:
    """Surface brightness over `box`, which may reach beyond the detector.

    `images` holds the data and then the layers, filled where a pixel is not `good`. There the
    `variances` are what the fill adds to the output's, or zero if the fill is not kriging. `bad`
    marks the pixels on the detector that are not good.
    """

    box: Box
    images: NDArray[np.float32]
    variances: NDArray[np.float32]
    good: NDArray[np.bool_]
    bad: NDArray[np.bool_]
    weight: float
    typical_variance: float | None
    name: str
    #: The rule that filled it, and its weight in 255ths if it has holes that are too large to fill
    kriging: Kriging | None = None
    fade: NDArray[np.uint8] | None = None

    def checked_weight(self) -> float:
        """Return the weight of an exposure that is about to be used."""
        if not np.isfinite(self.weight):
            raise InputError(
                f"{self.name}: its variance is nowhere positive, so it has no inverse-variance "
                "weight; set weight_type to exptime or uniform"
            )
        return self.weight


def read_cutout(field: WeightField, needed: Box, planes: Planes) -> Cutout:
    """Read and prepare an exposure so that its pixels are final within `needed`."""
    exposure, settings = field.exposure, field.settings
    inner = grow(needed, WING_BIN, BIN)
    missing = _missing_light(field, inner) if settings.wings else None
    radius = central_stamp(exposure).radius
    sweeps = settings.diffusion_steps if settings.fill == "diffusion" else 0
    margin = FILL_REACH + sweeps + (0 if missing is None else wing_reach(radius))
    box = grow(inner, margin, BIN)
    read = intersect(box, whole(exposure.shape))
    cutout = _load(exposure, settings, planes, read, box)
    filler = Filler(cutout.good, cutout.bad, sweeps)
    for image in cutout.images:
        filler.fill(image)
    if settings.fill == "kriging" and (places := fillable(cutout.bad)).size:
        cutout.kriging = Kriging.of(exposure, field.target, settings)
        krige(cutout.kriging, cutout.good, places, cutout.images, cutout.variances)
        cutout.fade = fade_around(places[buried(cutout.good, places)], box_shape(box))
    if missing is not None:
        remover = WingRemover(_known_bins(filler, read, box), radius, missing, within(inner, box))
        for image in cutout.images:
            remover.remove(image)
    return cutout


def _load(exposure: Exposure, settings: Settings, planes: Planes, read: Box, box: Box) -> Cutout:
    """Return the pixels `read` as a cutout over a larger box, not yet filled."""
    pixels = pixels_of(exposure, settings.ignore_mask).read(read)
    here, shape = within(read, box), box_shape(box)
    usable = np.ones(pixels.data.shape, bool) if settings.ignore_mask else ~pixels.mask
    usable = np.ascontiguousarray(usable)
    _keep_finite(usable.ravel(), pixels.data.ravel(), np.float32(-np.finfo(np.float32).max))
    for part in pixels.variances.values():
        _keep_finite(usable.ravel(), part.ravel(), np.float32(0))
    good, bad = np.zeros(shape, bool), np.zeros(shape, bool)
    good[here], bad[here] = usable, ~usable

    # Each array is let go once it is copied, so that memory holds only one of them twice.
    images = np.zeros((1 + len(planes.layers), *shape), np.float32)
    images[0][here], pixels.data = pixels.data, images[0][here]
    for image, name in zip(images[1:], planes.layers, strict=True):
        image[here] = _read_layer(exposure, name, read, usable)
    variances = np.zeros((len(planes.variances), *shape), np.float32)
    for part, name in zip(variances, planes.variances, strict=True):
        np.copyto(part[here], pixels.variances.pop(name), where=usable)
    typical = pixels.typical_variance
    if settings.weight_type == "ivm-sky" and typical:
        typical = _sky_variance(exposure) or typical
    typical = _to_brightness(
        exposure, read, planes.unit, images[:, *here], variances[:, *here], typical
    )
    weight = _weight(exposure, typical, settings, bool(planes.variances))
    return Cutout(box, images, variances, good, bad, weight, typical, exposure.name)


@jit
def _keep_finite(good: NDArray[np.bool_], values: NDArray[np.float32], least: np.float32) -> None:
    for n in range(len(good)):
        good[n] &= (values[n] >= least) & (values[n] < np.float32(np.inf))


def _sky_variance(exposure: Exposure) -> float | None:
    """Return the median of the whole variance, over a band that is the same for every output."""
    ny, nx = exposure.shape
    band = slice(max(0, ny // 2 - 32), min(ny, ny // 2 + 32)), slice(0, nx)
    pixels = pixels_of(exposure).read(band)
    return typical_variance(np.sum([part[~pixels.mask] for part in pixels.variances.values()], 0))


def _read_layer(exposure: Exposure, name: str, box: Box, good: NDArray[np.bool_]) -> NDArray:
    with FOREIGN:
        layer = as_float32(exposure.layers[name][box])
    if (good & ~np.isfinite(layer)).any():
        raise InputError(
            f"{exposure.name}: layer {name!r} is NaN or infinite where the data are good; "
            "layers share the data's weights, so mask those pixels"
        )
    return layer


def _to_brightness(
    exposure: Exposure,
    box: Box,
    unit: Any,
    images: NDArray[np.float32],
    variances: NDArray[np.float32],
    typical: float | None,
) -> float | None:
    """Scale the arrays in place, and return the typical variance on their new scale."""
    factor = central = 1.0 if unit is None else brightness_unit(exposure).to(unit)
    if exposure.flux_per_pixel:
        factor = (factor / pixel_areas(exposure, box)).astype(np.float32)
        central /= sky_of(exposure).pixel_scale ** 2
    if exposure.flux_per_pixel or central != 1:
        with np.errstate(over="ignore", invalid="ignore"):  # in bad pixels
            for array in (images, variances, variances):
                array *= factor
    typical = typical and typical * central**2
    if typical and not 1 / _WIDEST < typical < _WIDEST:
        raise InputError(
            f"{exposure.name}: a variance of {typical:.0e} is beyond what single precision can "
            "add up; give the data in a unit that brings them nearer to 1"
        )
    return typical


def _weight(
    exposure: Exposure, typical: float | None, settings: Settings, has_variance: bool
) -> float:
    if settings.weight_type == "exptime":
        assert exposure.exposure_time is not None
        return exposure.exposure_time
    if settings.weight_type.startswith("ivm") and has_variance:
        return 1 / typical if typical else np.nan
    return 1.0


def _missing_light(field: WeightField, box: Box) -> NDArray[np.float64] | None:
    """Return the fraction of the light outside the stamp on each bin, or None if it is nil."""
    span = field.span(box)
    missing = 1 - field.enclosed(span)
    if missing.max() < LEAST_MISSING:
        return None
    y, x = (np.arange(s.start, s.stop, WING_BIN) + (WING_BIN - 1) / 2 for s in box)
    across, up = field.shares(span, x, y)
    return up @ np.maximum(missing, 0) @ across.T


def _known_bins(filler: Filler, read: Box, box: Box) -> NDArray[np.bool_]:
    """Return the halo's bins that are on the detector and have good pixels near enough."""
    near = scipy.ndimage.maximum_filter(filler.counts > 0, 3)
    near = near.repeat(BIN // WING_BIN, 0).repeat(BIN // WING_BIN, 1)
    on_detector = np.zeros_like(near)
    rows, columns = (slice(s.start // WING_BIN, -(-s.stop // WING_BIN)) for s in within(read, box))
    on_detector[rows, columns] = True
    return near & on_detector
