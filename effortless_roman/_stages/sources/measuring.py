"""The list of one exposure's sources, which the stages pass from examining to deciding."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ..._core import insets
from ..._io.product import pack, unpack
from ..._model import (
    ARCSEC_PER_RADIAN,
    Exposure,
    Floats,
    flux_in_pixel,
    given_psf,
    pixels_of,
    sky_of,
    to_angles,
    to_vectors,
    year_of,
)
from ..stars import Peaks, ResponseCache, cutouts, read_whole
from . import thresholds
from .cutouts import cutout_frequencies, measure_cutouts
from .peaks import hidden_peaks, sharpest_peaks, smoothed_image, usable_shares
from .thresholds import MOST_SOURCES

#: The sigma of the smoothing in which peaks are sought, as a share of the common width
_DETECTION = 0.8


@dataclass(frozen=True, kw_only=True)
class SourceList:
    """An exposure's sources, the strongest first. Lengths are in arcseconds."""

    #: The unit vectors of the exposure's centre and of its corners
    center: Floats
    corners: Floats
    pixel_scale: float
    #: The Julian year in which it was taken, if that is known
    year: float | None
    #: The sigma of the Gaussian through which the sources were measured
    width: float
    #: The variance of the PSF along one axis
    psf_variance: float
    #: The strength below which a source could be missing from the list
    limit: float
    #: How far from the edges a source must lie
    margin: float
    #: The unit vectors of squares all over the exposure, with the usable share of each as a fourth
    cover: Floats
    #: The unit vectors of bright sources that may be missing because they are saturated
    hidden: Floats

    #: Each source's (x, y) and unit vector, and the error of its place along one axis
    pixels: Floats
    vectors: Floats
    place_error: Floats
    #: These three are those of `PeakMoments`, in the exposure's unit of flux.
    strength: Floats
    values: Floats
    errors: Floats

    @classmethod
    def of(cls, findings: Mapping[str, Any]) -> SourceList:
        """Return the list in what `find_sources` returned."""
        arrays = {k: unpack(v).astype(float) for k, v in findings.items() if isinstance(v, Mapping)}
        return cls(**{**findings, **arrays})

    @property
    def radius(self) -> float:
        """The distance in radians from the exposure's centre to its farthest corner."""
        return float(np.linalg.norm(self.corners - self.center, axis=1).max())

    def chance_to_show(self, vectors: Floats) -> Floats:
        """Return for some unit vectors the chance that a strong source there would be listed."""
        inside = insets(vectors, self.corners) * ARCSEC_PER_RADIAN > self.margin
        reach = self.margin / 2 / ARCSEC_PER_RADIAN
        inside &= np.isinf(KDTree(self.hidden).query(vectors, distance_upper_bound=reach)[0])
        return inside * self.cover[KDTree(self.cover[:, :3]).query(vectors)[1], 3]


def east_and_north(vectors: Floats) -> Floats:
    """Return the directions (..., 2, 3) of east and north."""
    ra, dec = to_angles(vectors)
    return np.stack([to_vectors(ra + 90, 0), to_vectors(ra, dec + 90)], axis=-2)


def roll_of(exposure: Exposure) -> float:
    """Return the direction of an exposure's x on the sky, in radians from north through east."""
    return math.atan2(
        *east_and_north(sky_of(exposure).center) @ sky_of(exposure).central_tangents[:, 0]
    )


class _FoundPeaks(NamedTuple):
    """What is read from an exposure's pixels, and is the same for any PSF and WCS."""

    peaks: Peaks
    #: Whether there were more
    is_full: bool
    #: The pixels around each peak and their variances, in units of `sigma`
    squares: Floats
    variances: Floats
    sigma: float
    #: The x, the y and the usable share of squares all over the exposure
    cover: tuple[Floats, Floats, Floats]
    hidden: Peaks

    @classmethod
    def of(cls, exposure: Exposure, half: int, smoothing: float) -> _FoundPeaks:
        smoothed = smoothed_image((pixels := read_whole(exposure)).image, smoothing)
        every = sharpest_peaks(pixels, smoothed, smoothing, half)
        peaks = every.take(slice(MOST_SOURCES))
        squares, variances = (
            cutouts(each, peaks, half) for each in (pixels.image, pixels.variance)
        )
        rest = pixels.sigma, usable_shares(smoothed), hidden_peaks(pixels)
        return cls(peaks, len(every.x) > MOST_SOURCES, squares, variances, *rest)


def find_sources(
    exposure: Exposure, responses: ResponseCache, read: dict[Any, Any]
) -> dict[str, Any]:
    """Return the plain values of an exposure's `SourceList`. `read` is kept from stage to stage."""
    sky, width = sky_of(exposure), _common_width(exposure, responses)
    scale, source = sky.pixel_scale, pixels_of(exposure)
    half, smoothing = math.ceil(thresholds.REACH * width / scale), _DETECTION * width / scale
    # Several stages ask, and few of them change the pixels. The source is kept to keep its id.
    if (key := (id(source), half, round(smoothing, 2))) not in read:
        read[key] = source, _FoundPeaks.of(exposure, *key[1:])
    peaks, is_full, squares, variances, sigma, (x, y, shares), hidden = read[key][1]
    found = measure_cutouts(
        squares.copy(),
        variances.copy(),
        responses.transfers(exposure, peaks.x, peaks.y, cutout_frequencies(2 * half + 1)),
        east_and_north(sky.vectors(peaks.x, peaks.y)) @ sky.tangents(peaks.x, peaks.y),
        width,
    )
    to_flux = sigma * flux_in_pixel(exposure, peaks.x, peaks.y)
    found.values[:, 0] += np.log(to_flux)
    # What may be a saturated core still has a place, but says nothing of the flux or the size.
    holes = np.isnan(squares[:, half - 1 : half + 2, half - 1 : half + 2]).sum(axis=(1, 2))
    found.errors[holes > 1] += 1, *[width**2] * 3
    strength, places = found.strength * to_flux, np.c_[peaks.x, peaks.y] + found.offset
    psf_variance = responses.central(exposure).variance * scale**2
    wide_enough = found.values[:, 1] + found.errors[:, 1] > -thresholds.SHARPEST * psf_variance
    kept = np.flatnonzero(np.isfinite(found.values).all(axis=1) & wide_enough)
    kept = kept[np.argsort(-strength[kept], kind="stable")]

    # This would be the noise of a strength, were the PSF a Gaussian.
    noise = sigma * float(flux_in_pixel(exposure, *np.array(exposure.shape[::-1]) / 2))
    noise /= scale * math.sqrt(2 * math.pi * max(width**2 - psf_variance, width**2 / 4) ** 3)
    faintest = np.percentile(strength[kept], 10) if is_full and len(kept) else 0
    rough = {
        "cover": np.c_[sky.vectors(x, y), shares],
        "pixels": places[kept],
        **{name: getattr(found, name)[kept] for name in ("place_error", "values", "errors")},
    }
    return {
        **{name: pack(array.astype(np.float32)) for name, array in rough.items()},
        "hidden": pack(sky.vectors(*hidden[:2])),
        "center": pack(sky.center),
        "corners": pack(sky.outline(1)),
        "vectors": pack(sky.vectors(*places[kept].T)),
        "strength": pack(strength[kept]),
        "pixel_scale": scale,
        "year": year_of(exposure),
        "width": width,
        "psf_variance": psf_variance,
        "limit": max(thresholds.SURE_SIGNIFICANCE * noise, 2 * faintest),
        "margin": (half + 2) * scale,
    }


def _common_width(exposure: Exposure, responses: ResponseCache) -> float:
    """Return a width in arcseconds that other exposures of the same instrument will choose too."""
    given = responses.central(exposure, given_psf(exposure)).variance
    variance = max(given + thresholds.SMOOTHING, thresholds.LEAST_WIDENING * given)
    own = math.sqrt(variance) * sky_of(exposure).pixel_scale
    is_near = abs(math.log(own / thresholds.ROMAN_WIDTH)) < math.log(thresholds.SAME_WIDTH)
    return thresholds.ROMAN_WIDTH if is_near else own
