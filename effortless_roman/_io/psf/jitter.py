"""Giving a PSF the jitter that an exposure has recorded, in place of the one that it holds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.fft

from ..._model import (
    WFI_PIXEL_SCALE,
    Floats,
    PSFProvider,
    PSFStamp,
    nodes_of,
    warn,
    widest_of,
    with_samples,
)
from ..roman_file import lookup
from .seal import seal, trusted_provenance

_KEYS = "jitter_major", "jitter_minor", "jitter_position_angle"
#: What romancal takes an epsf to hold if that does not say
USUAL_JITTER = 8.0, 8.0, 0.0
#: Milliarcseconds. More than a pixel is a placeholder, or a loss of guiding that no blur describes.
_MOST_JITTER = 110.0


def jitter_in(meta: Any) -> list[float] | None:
    """Return the sigmas in mas along two axes and the angle in degrees, if they are recorded."""
    values = [lookup(meta or {}, key) for key in _KEYS]
    if not all(isinstance(value, int | float) and abs(value) < 1e4 for value in values):
        return None
    return [float(value) for value in values] if min(values[:2]) >= 0 else None


def _covariance(major: float, minor: float, angle: float) -> Floats:
    """Return square pixels. The angle runs from the detector's y towards its x."""
    along = np.array([math.sin(math.radians(angle)), math.cos(math.radians(angle))])
    squares = minor**2 * np.eye(2) + (major**2 - minor**2) * np.outer(along, along)
    return squares / (1000 * WFI_PIXEL_SCALE) ** 2


class JitteredPSF:
    """A provider whose stamps are blurred by a Gaussian, which may be negative."""

    def __init__(self, steady: PSFProvider, covariance: Floats) -> None:
        self.steady, self._covariance = steady, covariance
        self.nodes, self.provenance = nodes_of(steady), trusted_provenance(steady)
        self.slope = getattr(steady, "slope", None)
        self.slope_derivative = getattr(steady, "slope_derivative", None) and self._derivative

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y)."""
        return self._blurred(self.steady.at(x, y))

    def wide_at(self, x: float, y: float) -> PSFStamp:
        """Return the largest stamp at hand."""
        return self._blurred(widest_of(self.steady, x, y))

    def _derivative(self, x: float, y: float) -> Floats:
        steady: Any = self.steady
        return self._blurred(with_samples(steady.at(x, y), steady.slope_derivative(x, y))).data

    def _blurred(self, stamp: PSFStamp) -> PSFStamp:
        shape, step = stamp.data.shape, 1 / stamp.oversample
        kx, ky = scipy.fft.rfftfreq(shape[1], step), scipy.fft.fftfreq(shape[0], step)[:, None]
        (xx, xy), (_, yy) = self._covariance
        factor = np.exp(-2 * np.pi**2 * (xx * kx**2 + 2 * xy * kx * ky + yy * ky**2))
        return with_samples(stamp, scipy.fft.irfft2(scipy.fft.rfft2(stamp.data) * factor, shape))


def with_jitter(psf: PSFProvider, meta: Mapping[str, Any], name: str, wanted: bool) -> PSFProvider:
    """Return the PSF for an exposure with some `meta`, if both say what their jitter is."""
    psf = psf.steady if isinstance(psf, JitteredPSF) else psf
    held = lookup(trusted_provenance(psf), "conventions.jitter")
    recorded = jitter_in(lookup(meta, "roman.guide_star"))
    # romanisim draws its stars through the PSF as it stands, whatever the file records.
    if not wanted or held is None or recorded is None or "romanisim" in meta:
        return psf
    if max(recorded[:2]) > _MOST_JITTER:
        warn(f"{name}: records a jitter of {max(recorded[:2]):g} mas, which is left out of its PSF")
        return psf
    covariance = _covariance(*recorded) - _covariance(*held)
    return seal(JitteredPSF(psf, covariance)) if covariance.any() else psf
