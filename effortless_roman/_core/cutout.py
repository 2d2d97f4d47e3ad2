"""The part of an exposure that an output needs, made ready for the engines."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import astropy.units as u
import numpy as np
import scipy.ndimage
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline

from .._values.errors import InputError
from .._values.exposure import Box, Exposure, as_float32
from .._values.settings import Settings
from .boxes import box_shape, grow, intersect, whole, within
from .fill import BIN, FILL_REACH, Filler
from .weight_field import WeightField, central_stamp
from .wings import LEAST_MISSING, WING_BIN, WingRemover, wing_reach

#: The largest variance, and the reciprocal of the least
_WIDEST = 1e26


@dataclass(frozen=True)
class Planes:
    """The images that are reconstructed together, and the unit that they are brought to."""

    layers: tuple[str, ...]
    variances: tuple[str, ...]
    unit: Any


@dataclass
class Cutout:
    """Surface brightness over `box`, which may reach beyond the detector.

    `images` holds the data and then the layers, filled where a pixel is not `good`, and
    `variances` are zero there. `bad` marks the pixels on the detector that are not good.
    """

    box: Box
    images: list[NDArray[np.float32]]
    variances: list[NDArray[np.float32]]
    good: NDArray[np.bool_]
    bad: NDArray[np.bool_]
    weight: float
    typical_variance: float | None
    name: str

    def checked_weight(self) -> float:
        """Return the weight of an exposure that is about to be used."""
        if not np.isfinite(self.weight):
            raise InputError(
                f"{self.name}: its variance is nowhere positive, so it has no inverse-variance "
                "weight; set weight_type to exptime or uniform"
            )
        return self.weight


def brightness_unit(exposure: Exposure) -> Any:
    """Return the unit of an exposure's surface brightness, or None if it has no unit."""
    if exposure.unit is not None and exposure.flux_per_pixel:
        return exposure.unit / u.arcsec**2
    return exposure.unit


def read_cutout(field: WeightField, needed: Box, planes: Planes) -> Cutout:
    """Read and prepare an exposure so that its pixels are final within `needed`."""
    return cutout_reader(field, needed, planes)()


def cutout_reader(field: WeightField, needed: Box, planes: Planes) -> Callable[[], Cutout]:
    """Return `read_cutout` as a function that another thread may call.

    A WCS and a PSF provider need not be thread-safe, so all that calls them is done at once.
    """
    exposure, settings = field.exposure, field.settings
    inner = grow(needed, WING_BIN, BIN)
    missing = _missing_light(field, inner) if settings.wings else None
    radius = central_stamp(exposure).radius
    margin = FILL_REACH + settings.diffusion_steps + (0 if missing is None else wing_reach(radius))
    box = grow(inner, margin, BIN)
    read = intersect(box, whole(exposure.shape))
    load = cache(partial(_load, exposure, settings, planes, read, box))
    if planes.layers or exposure.flux_per_pixel:
        load()

    def finish() -> Cutout:
        cutout = load()
        filler = Filler(cutout.good, cutout.bad, settings.diffusion_steps)
        for image in cutout.images:
            filler.fill(image)
        if missing is not None:
            known = _known_bins(filler, read, box)
            remover = WingRemover(known, radius, missing, within(inner, box))
            for image in cutout.images:
                remover.remove(image)
        return cutout

    return finish


def _load(exposure: Exposure, settings: Settings, planes: Planes, read: Box, box: Box) -> Cutout:
    """Return the pixels `read` as a cutout over a larger box, not yet filled."""
    pixels = exposure._source.read(read)

    variances = [pixels.variances[name] for name in planes.variances]
    good = np.isfinite(pixels.data)
    if not settings.ignore_mask:
        good &= ~pixels.mask
    for part in pixels.variances.values():
        good &= (part >= 0) & (part < np.inf)
    images = [pixels.data, *(_read_layer(exposure, name, read, good) for name in planes.layers)]
    for part in variances:
        np.copyto(part, 0, where=~good)
    typical = _to_brightness(
        exposure, read, planes.unit, images, variances, pixels.typical_variance
    )

    def padded(array: NDArray) -> NDArray:
        if read == box:
            return array
        result = np.zeros(box_shape(box), array.dtype)
        result[within(read, box)] = array
        return result

    weight = _weight(exposure, typical, settings, bool(planes.variances))
    return Cutout(
        box,
        [*map(padded, images)],
        [*map(padded, variances)],
        padded(good),
        padded(~good),
        weight,
        typical,
        exposure.name,
    )


def _read_layer(exposure: Exposure, name: str, box: Box, good: NDArray[np.bool_]) -> NDArray:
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
    images: list[NDArray[np.float32]],
    variances: list[NDArray[np.float32]],
    typical: float | None,
) -> float | None:
    """Scale the arrays in place, and return the typical variance on their new scale."""
    factor = central = 1.0 if unit is None else brightness_unit(exposure).to(unit)
    if exposure.flux_per_pixel:
        y, x = (np.linspace(-0.5, size - 0.5, 17) for size in exposure.shape)
        area = RectBivariateSpline(y, x, exposure._sky.pixel_area(x, y[:, None]))
        factor = (factor / area(*(np.arange(s.start, s.stop) for s in box))).astype(np.float32)
        central /= exposure._sky.pixel_scale**2
    if exposure.flux_per_pixel or central != 1:
        with np.errstate(over="ignore", invalid="ignore"):  # in bad pixels
            for array in (*images, *variances, *variances):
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
    if settings.weight_type == "ivm" and has_variance:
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
