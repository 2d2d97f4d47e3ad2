"""The true variance of each of romancal's measurements on a mosaic, and the one that it assumes.

For a faint source a measurement is a weighted sum of pixels, whose errors romancal adds as if they
were independent. Both variances then depend only on the weights.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import gaussian_filter

from .._io import lookup
from .._model import FWHM_PER_SIGMA, Floats, sample_box, typical_variance
from .apertures import SharedNoise

#: The pixels along a side of the square in which romancal fits the PSF, and the radii in arcseconds
#: of the ring in which it measures the sky
_FITTED, _RING = 5, (2.4, 2.8)
#: The least width that an exposure's PSF is taken to have, over that of the target
_NARROWEST = 0.5


@dataclass(frozen=True)
class Detection:
    """How a catalogue found its sources."""

    #: The sigma in pixels with which the image was smoothed
    kernel: float
    #: The pixels by which each segment was then widened
    growth: float = 0.0
    #: The filter of a multiband catalogue to whose PSF the others are matched
    reference: str | None = None


@dataclass(frozen=True)
class MeasuredImage:
    """What the errors of the measurements in one mosaic depend on.

    Each method returns the true and the assumed variance as rows. The columns are those for a sky
    whose ``err`` is 1, and for a star's own photons if they add 1 to the sum of ``err`` squared.
    """

    noise: SharedNoise
    #: The arcseconds in a pixel, and the PSF's sigma in pixels
    scale: float
    sigma: float
    #: The variance of the sky over that of the read noise
    over_read: float
    #: The sigma in pixels by which the image was blurred while its errors were left as they are
    blur: float = 0.0

    @classmethod
    def of(cls, mosaic: Any) -> MeasuredImage | None:
        """Return that of an open mosaic, or None if it is not one of ours."""
        fwhm = lookup(getattr(mosaic, "meta", None), "effortless.target.fwhm")
        if fwhm is None or (noise := SharedNoise.of(mosaic)) is None:
            return None
        scale, every = mosaic.meta.wcsinfo.pixel_scale * 3600, sample_box(mosaic.err.shape)
        with np.errstate(all="ignore"):
            ratio = typical_variance(np.square(mosaic.err[every]) / mosaic.var_rnoise[every])
        return cls(noise, scale, fwhm / FWHM_PER_SIGMA / scale, ratio or 1.0)

    def _variances(self, weights: Floats, assumed: Floats) -> Floats:
        """Return those of a sum, to which romancal adds each pixel's variance times `assumed`."""
        margin = math.ceil(3 * self.sigma + 4 * self.blur)
        weights, assumed = (
            gaussian_filter(np.pad(weights, margin), self.blur),
            np.pad(assumed, margin),
        )
        # A star's photons have the exposures' PSF, which a nearly Gaussian kernel makes the target.
        area = float(np.sum(self.noise.correlation))
        kernel = area / (4 * np.pi)
        photons = max(self.sigma**2 - kernel, (_NARROWEST * self.sigma) ** 2)
        seen = gaussian_filter(weights, math.sqrt(kernel)) ** 2
        own = area * (seen * _gaussian(len(seen), photons)).sum()
        stated = (assumed * _gaussian(len(seen), photons + kernel / 2)).sum()
        return np.array(
            [[self.noise.error_of_sum(weights, 1, 1) ** 2, own], [assumed.sum(), stated]]
        )

    def circle(self, radius: float) -> Floats:
        """Return those of an aperture."""
        return self._variances(_disc(radius), _disc(radius))

    def ring_median(self) -> Floats:
        """Return those of the sky's median, whose pixels count by the sign of their noise."""
        inner, outer = (radius / self.scale for radius in _RING)
        correlation = gaussian_filter(self.noise.correlation, math.sqrt(2) * self.blur)
        signs = np.arcsin(np.clip(correlation / correlation.max(), -1, 1)) / (np.pi / 2)
        ring = _disc(outer) * (np.hypot(*_offsets(outer)) > inner)
        image = replace(self, noise=replace(self.noise, correlation=signs), blur=0)
        return image._variances(ring, ring)

    def fit(self, of_place: bool) -> Floats:
        """Return those of a fitted star's flux or place."""
        weights = (
            _gaussian(_FITTED, self.sigma**2) * (np.arange(_FITTED) - _FITTED // 2) ** of_place
        )
        return self._variances(weights, weights**2)

    def _rim(self, detection: Detection, radius: float) -> Floats:
        """Return the weights with which noise moves the rim of a star's segment.

        The rim follows a level in the smoothed image, which moves by the noise over the slope.
        """
        wide, level = self.sigma**2 + detection.kernel**2, max(radius - detection.growth, 1)
        inward = radius - np.hypot(*_offsets(radius))
        fainter = math.exp(min(level**2 - radius**2, 0) / (2 * wide))
        return np.maximum(1 - abs(inward), 0) * wide / level * fainter

    def segment(self, detection: Detection, share: float, radius: float) -> Floats:
        """Return those of a segment's flux, if this image has some `share` in finding it."""
        kernel = detection.kernel
        wide, margin = self.sigma**2 + kernel**2, math.ceil(4 * kernel)
        # The star's level on the rim, over that in the smoothed image
        level = wide / self.sigma**2 * math.exp(radius**2 / 2 * (1 / wide - 1 / self.sigma**2))
        inside, rim = (
            np.pad(part, margin) for part in (_disc(radius), self._rim(detection, radius))
        )
        return self._variances(inside + share * level * gaussian_filter(rim, kernel), inside)

    def centroid(self, detection: Detection, radius: float) -> Floats:
        """Return those of a segment's centroid in the smoothed image."""
        x = _offsets(radius)[1]
        weights = x * (_disc(radius) + self._rim(detection, radius))
        return replace(self, blur=detection.kernel)._variances(weights, (x * _disc(radius)) ** 2)

    def window(self, half_light: float) -> Floats:
        """Return those of a centroid under a Gaussian whose FWHM is twice some radius."""
        x = _offsets(4 * (sigma := 2 * half_light / FWHM_PER_SIGMA))[1]
        weights = x * _gaussian(len(x), sigma**2)
        return self._variances(weights, weights**2)


def _offsets(radius: float) -> Floats:
    return np.indices((2 * math.ceil(radius) + 3,) * 2) - math.ceil(radius) - 1.0


def _disc(radius: float) -> Floats:
    return np.clip(radius + 0.5 - np.hypot(*_offsets(radius)), 0, 1)


def _gaussian(side: int, variance: float) -> Floats:
    line = np.exp(-((np.arange(side) - side // 2) ** 2) / (2 * variance))
    return np.outer(line, line) / line.sum() ** 2
