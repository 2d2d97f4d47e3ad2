"""Stamps as a file has them, and what can be told from the samples alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._model import InputError, warn
from ..._model.options import PSFOptions

#: The share of a star's light that a stamp may leave unaccounted for without a warning
_MOST_LOST = 0.01
#: Pixels by which its light may lie off its centre.
_MOST_OFF_CENTER = 0.25


@dataclass(frozen=True, kw_only=True)
class RawPSF:
    """One stamp, one at each of some positions, or the coefficients of Legendre polynomials."""

    format: str
    planes: NDArray[np.float64]
    positions: NDArray[np.float64] | None = None
    legendre: bool = False
    oversample: float | None = None
    pixel_response: str = "absent"
    #: Whether the PSF has each effect; None if that is likely but nothing says so
    has_diffusion: bool | None = False
    has_ipc: bool | None = False
    #: The detector's own capacitance, which is added in place of the default one
    ipc_kernel: NDArray[np.float64] | None = None
    #: Reads a larger stamp with the same conventions
    wings: Callable[[], NDArray[Any]] | None = None
    #: Whether no header says what the samples are
    bare: bool = False
    #: Whether its maker scales it to a sum of 1, however much light lies outside it
    rescaled: bool = False
    #: What the samples would sum to if they held all of a star's light, where that is known
    whole: float | None = None
    #: The arcseconds in a sample, if that is all that tells its sampling
    sample_scale: float | None = None
    plane_order: str | None = None
    #: The jitter that it holds, as `jitter_in` gives it, if that is known
    jitter: Sequence[float] | None = None
    #: The spectral slope for which it holds, and each plane's change for a unit of slope
    slope: float | None = None
    derivatives: NDArray[np.float64] | None = None
    detector: Any = None
    band: str | None = None

    def stamp_scale(self, oversample: float) -> float:
        """Return the factor that makes a stamp sum to the fraction of the light that it holds."""
        if self.whole is not None:
            return 1 / self.whole
        most = float(self.planes.sum(axis=(1, 2)).max())
        # A measured PSF is often scaled to 1 within an aperture, and so to more than 1 in all.
        if self.pixel_response == "exact" and 1.05 < most / oversample**2 < 1.3:
            return 1 / most
        return 1 / oversample**2 if self.is_per_pixel(oversample) else 1.0

    def is_per_pixel(self, oversample: float) -> bool:
        """Tell whether each sample is the light in a whole pixel, as in an effective PSF."""
        sums = self.planes.sum(axis=(1, 2))
        return bool(0.5 <= (sums[0] if self.legendre else np.median(sums)) / oversample**2 <= 1.05)


def from_array(array: Any) -> RawPSF:
    """Take one stamp, of which nothing else is known."""
    planes = np.array(array, dtype=float)[None]
    if planes.ndim != 3:
        raise InputError(
            f"a PSF array must have two axes, not shape {planes.shape[1:]}; see PSFGrid"
        )
    return RawPSF(format="array", planes=planes, bare=True)


def inspected(raw: RawPSF, oversample: float, options: PSFOptions, name: str) -> RawPSF:
    """Decide whether a bare stamp holds the pixel response, and warn if it looks misread."""
    plane = raw.planes[0]
    if oversample < 2 or min(plane.shape) < 3 or not 0 < plane.sum() < np.inf:
        return raw  # it is about to be refused
    if options.stamp_center is None and _is_in_fft_order(plane):
        warn(
            f"{name}: has its centre in the corners, as from an FFT, so it is rolled to the middle"
        )
        raw = replace(raw, planes=(plane := _rolled(plane))[None])
    doubts = [_doubt_sampling(plane, oversample)]
    if options.pixel_response is None and raw.pixel_response == "absent":
        effective, doubt = _holds_pixel(plane, oversample, raw.is_per_pixel(oversample))
        doubts.append(doubt)
        if effective:
            raw = replace(raw, pixel_response="exact", has_diffusion=None, has_ipc=None)
    for doubt in filter(None, doubts):
        warn(f"{name}: {doubt}")
    return raw


def _is_in_fft_order(plane: NDArray[Any]) -> bool:
    peak = np.unravel_index(np.argmax(plane), plane.shape)
    near = all(
        min(at, size - at) <= 1 < size / 8 for at, size in zip(peak, plane.shape, strict=True)
    )
    corners = plane[[0, 0, -1, -1], [0, -1, 0, -1]]
    return near and bool(corners.min() > 0.1 * plane.max())


def _rolled(plane: NDArray[Any]) -> NDArray[Any]:
    """Return a stamp in FFT order with its source at (N - 1) / 2."""
    plane = np.fft.fftshift(plane)
    # Along an even axis the source is now on a sample, unless it was between two before.
    offsets = peak_offset(plane)[::-1]
    pads = [(0, int(n % 2 == 0 and at > 0.25)) for n, at in zip(plane.shape, offsets, strict=True)]
    return np.pad(plane, pads)


def light_outside(plane: NDArray[Any]) -> float:
    """Return the light that a stamp's rim shows to lie outside it, or 0 if that does not matter.

    Wings that fall as r^-3 have three times as much light outside a stamp as in the last quarter
    of the way to its edge.
    """
    y, x = (abs(np.linspace(-1, 1, size)) for size in plane.shape)
    outside = 3 * float(plane[np.maximum(x, y[:, None]) > 0.75].sum())
    return outside if outside > _MOST_LOST else 0.0


def warn_of_lost_light(raw: RawPSF, scale: float, name: str) -> None:
    """Warn if a stamp claims to hold all the light although its wings go on, or more than all."""
    outside = light_outside(plane := raw.planes[0] * scale)
    if raw.format == "Piff" and abs(scale - 1) > _MOST_LOST / 2:
        warn(
            f"{name}: its components add up to {1 / scale:.3f}, so it is scaled to 1; pyimcom "
            "takes it as it is, and so does stamp_scale=1"
        )
    if raw.legendre and plane.sum() > 1 + _MOST_LOST / 2:
        warn(
            f"{name}: sums to {plane.sum():.3f}, which is more than all of a star's light, so "
            "fluxes will be too low; set stamp_scale to make it the share that it holds"
        )
        return
    if raw.rescaled:
        loss = "14% for a Roman PSF that is fitted over 10 x 10 pixels"
    elif outside and plane.sum() > 1 - outside / 10:
        loss = f"about {outside / (1 + outside):.0%}, to judge by its rim"
    else:
        return
    warn(
        f"{name}: sums to 1 as if no light fell outside it, so fluxes will be too low by what "
        f"does, which is {loss}; set stamp_scale to the share of the light that it holds"
    )


def peak_offset(plane: NDArray[Any]) -> NDArray[np.float64]:
    """Return how many samples (x, y) a stamp's peak lies from the middle of its array."""
    peak = np.unravel_index(np.argmax(plane), plane.shape)
    offsets = []
    for line, index in ((plane[peak[0]], peak[1]), (plane[:, peak[1]], peak[0])):
        before, top, after = line.take([index - 1, index, index + 1], mode="clip")
        curvature = 2 * top - before - after
        step = (after - before) / (2 * curvature) if curvature > 0 else 0.0
        offsets.append(index + step - (len(line) - 1) / 2)
    return np.array(offsets)


def _response(plane: NDArray[Any], cycles_per_sample: float) -> float:
    """Return how much of a wave along x or y the stamp passes, whichever is more."""
    # The stamp's own edges would pass every wave a little, so they are faded out.
    lines = [line * np.hanning(len(line) + 2)[1:-1] for line in (plane.sum(0), plane.sum(1))]
    phase = -2j * np.pi * cycles_per_sample
    return max(abs(line @ np.exp(phase * np.arange(len(line))) / line.sum()) for line in lines)


def _holds_pixel(plane: NDArray[Any], oversample: float, per_pixel: bool) -> tuple[bool, str]:
    """Return whether a stamp is taken to hold the pixel response, and any doubt about that.

    The pixel passes nothing of a wave of one cycle per pixel. Where the optics pass some of it,
    that tells the two kinds apart. Otherwise only the stamp's sum does.
    """
    below, at, above = (_response(plane, k / oversample) for k in (0.9, 1.0, 1.1))
    if per_pixel and at > max(0.005, 0.3 * below):
        return False, (
            "sums to oversample squared as an effective PSF does, but is too sharp to hold the "
            "pixel response, which is therefore added; set pixel_response to say which is right"
        )
    if not per_pixel and above > 5e-4 and at < 0.1 * min(below, above):
        return True, (
            "sums to 1 as an optical PSF does, but already holds the pixel response, which is "
            "therefore not added; set pixel_response to say which is right"
        )
    return per_pixel, ""


def _doubt_sampling(plane: NDArray[Any], oversample: float) -> str:
    if _response(plane, 0.45) < 0.1:
        return ""
    return (
        f"its core is too sharp for its samples, so it is aliased or does not have {oversample:g} "
        "samples per pixel; check oversample, or make the PSF with finer samples"
    )


def warn_if_off_center(raw: RawPSF, oversample: float, name: str) -> None:
    """Warn if the light of a PSF's core is not in the middle of its array."""
    plane = raw.planes[0] if raw.legendre else raw.planes.mean(axis=0)
    if oversample < 2 or min(plane.shape) < 3 or not 0 < plane.sum() < np.inf:
        return  # it is about to be refused
    middle, peak = (np.array(plane.shape[::-1]) - 1) / 2, peak_offset(plane)
    y, x = np.indices(plane.shape) - middle[::-1, None, None]
    core = plane * np.exp(-((x - peak[0]) ** 2 + (y - peak[1]) ** 2) / (2 * (2 * oversample) ** 2))
    light = np.array([(core * x).sum(), (core * y).sum()]) / core.sum()
    # A header says where the source is. Without one, an even array may have it on a sample.
    on_a_sample = abs(abs(peak) - 0.5).max() < 0.1 and not any(n % 2 for n in plane.shape)
    if np.hypot(*light) > _MOST_OFF_CENTER * oversample or (raw.bare and on_a_sample):
        x, y = light + middle
        warn(
            f"{name}: its light is centred at ({x:.1f}, {y:.1f}), but the source is taken to be in "
            f"the middle of the array, {np.hypot(*light) / oversample:.2f} pixel away, so the "
            "output may be shifted; set stamp_center"
        )
