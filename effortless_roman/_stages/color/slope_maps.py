"""Maps of the spectral slope, from images of several filters on one grid.

The images lose their background, are binned, and are smoothed to one Gaussian PSF. The slope at
each place follows from their ratios. Where that is noisy it is drawn towards the usual slope of
the image's sources, so the empty sky has that slope throughout.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import scipy.fft
import scipy.ndimage

from ..._model import (
    GaussianTarget,
    Reconstruction,
    sample_box,
    target_fwhm,
    target_of,
)
from ..._model.options import STEEPEST
from ..stars import Image, robust_scatter
from .slopes import slope_weights, to_jansky

#: The FWHM to which the images are smoothed, over that of the widest target. More would hide the
#: changes of colour within a galaxy.
_WIDENING = 1.5
#: The scatter that slopes are allowed about the usual one. Galaxies have about half of this, but
#: noise in a slope does less harm to a shear than a bias does.
_SCATTER = 2.5
#: The S/N from which a place counts towards the usual colours, and from which it counts in full
_DETECTED, _FULL_SAY = 5.0, 10.0
#: The fewest such places that give the usual colours
_LEAST_PLACES = 8
#: The most that a flux is taken to differ from what the usual colours would give, as a factor
_MOST_RATIO = 8.0


class SlopeMap(NamedTuple):
    """The slopes in one filter."""

    slope: Image
    #: The slope of the places that are too faint to have their own, or None if that is unknown
    usual: float | None
    #: The share of the image that other filters cover, and those that the slopes came from
    covered: float
    bands: list[str]


class _Smoothed(NamedTuple):
    """A binned and smoothed image and its variance, in units of its typical `noise`."""

    light: Image
    variance: Image
    known: Any
    noise: float


class SlopeMaps:
    """Makes each filter's map, from its result and its `lights`, which have lost the sky."""

    def __init__(self, results: Mapping[str, Reconstruction], lights: Mapping[str, Image]) -> None:
        fwhm = max(map(target_fwhm, results.values()))
        grid = next(iter(results.values())).grid
        self._shape = grid.shape
        self._step = max(1, min(int(fwhm / grid.pixel_scale / 2), *grid.shape))
        images = {
            band: _smoothed(result, lights[band], _WIDENING * fwhm, self._step)
            for band, result in results.items()
        }
        self._known = {band: each.known for band, each in images.items()}
        self._usual = _usual_fluxes(images)
        images = {band: each for band, each in images.items() if band in self._usual}
        # A place's brightness, if it has the usual colours
        weights = {b: e.known * (self._usual[b] ** 2 / e.variance) for b, e in images.items()}
        total: Any = sum(weights[b] * e.light / self._usual[b] for b, e in images.items())
        level = np.maximum(total / np.maximum(sum(weights.values()), np.float32(1e-30)), 1e-6)
        self._logs, self._variances = {}, {}
        for band, each in images.items():
            expected = level * self._usual[band]
            self._logs[band] = np.log((each.light / expected).clip(1 / _MOST_RATIO, _MOST_RATIO))
            self._variances[band] = each.variance / expected**2
        self._scales = {
            band: (to_jansky(band, results[band].unit * u.arcsec**2) or 1) * each.noise
            for band, each in images.items()
        }
        self._patterns = sum(e.known << np.uint8(n) for n, e in enumerate(images.values()))

    def of(self, band: str, default: float, named: float | None) -> SlopeMap:
        """Return a map. Faint places get the `named` slope, or the usual one, or the `default`."""
        usual = self._usual_slope(slope_weights(band, self._usual))
        prior = next(slope for slope in (named, usual, default) if slope is not None)
        slope, covered = np.full(self._known[band].shape, prior, np.float32), 0
        used: set[str] = set()
        for pattern in np.flatnonzero(np.bincount(np.ravel(self._patterns))).tolist():
            present = [name for n, name in enumerate(self._usual) if pattern >> n & 1]
            if band in present and (weights := slope_weights(band, present)):
                here = self._patterns == pattern
                own: Any = sum(w * self._logs[name][here] for name, w in weights.items())
                own += (self._usual_slope(weights) or 0) - prior
                variance = sum(w**2 * self._variances[name][here] for name, w in weights.items())
                slope[here] += own / (1 + variance / _SCATTER**2)
                covered, used = covered + len(own), used | {*weights}
        slope = _enlarged(slope.clip(-STEEPEST, STEEPEST), self._step, self._shape)
        share = covered / max(int(self._known[band].sum()), 1)
        return SlopeMap(slope, usual if named is None else named, share, sorted(used))

    def _usual_slope(self, weights: Mapping[str, float]) -> float | None:
        terms = [w * math.log(self._usual[b] * self._scales[b]) for b, w in weights.items()]
        return min(max(sum(terms), -STEEPEST), STEEPEST) if terms else None


def _smoothed(result: Reconstruction, light: Image, fwhm: float, step: int) -> _Smoothed:
    binned, scale = _binned(light, step), result.grid.pixel_scale * step
    margin = math.ceil(2 * fwhm / scale)
    padded = np.pad(binned, margin, "symmetric")
    shape = [scipy.fft.next_fast_len(size, real=True) for size in padded.shape]
    ku = scipy.fft.rfftfreq(shape[1], scale).astype(np.float32)
    kv = scipy.fft.fftfreq(shape[0], scale)[:, None].astype(np.float32)
    own = target_of(result).transfer(ku, kv)
    ratio = GaussianTarget(fwhm).transfer(ku, kv) * own.conj() / (abs(own) ** 2 + 1e-7)
    spectrum = scipy.fft.rfft2(padded, shape)
    spectrum *= ratio
    image = scipy.fft.irfft2(spectrum, shape)[margin:, margin:][: len(binned), : binned.shape[1]]
    # Beside a hole a source has lost light, and so has the wrong colour.
    known = _binned(result.weight == 0, step) == 0
    if not known.all():
        known = scipy.ndimage.minimum_filter(known, 2 * math.ceil(fwhm / scale) + 1)
    weight, every = _binned(result.weight, step), sample_box(image.shape)
    if not (sample := image[every][known[every]]).size:
        return _Smoothed(np.zeros_like(image), np.ones_like(image), np.zeros_like(known), 1.0)
    noise = max(float(robust_scatter(sample)), 1e-6 * float(abs(image).max()), 1e-30)
    usual = np.median(weight[every][known[every]])
    return _Smoothed(image / noise, usual / np.maximum(weight, 1e-4 * usual), known, noise)


def _usual_fluxes(images: Mapping[str, _Smoothed]) -> dict[str, float]:
    """Return the relative fluxes of a usual source, in the filters that share enough sources."""
    count: Any = sum(each.known.view(np.uint8) for each in images.values())
    total: Any = sum(each.light * each.known / np.sqrt(each.variance) for each in images.values())
    places = np.nonzero((count > 1) & (total > _DETECTED * np.sqrt(count, dtype=np.float32)))
    say: Any = 1 / np.maximum(total[places], _FULL_SAY * np.sqrt(count[places], dtype=float))
    light = np.array([each.light[places] for each in images.values()])
    known = np.array([each.known[places] for each in images.values()])
    usual = np.ones(len(images))
    for _ in range(10):  # Where a filter is missing, the others alone give a place's brightness.
        level = (light * known).sum(axis=0) / (usual @ known)
        usual = np.maximum((light * known) @ say / np.maximum((level * known) @ say, 1e-30), 1e-2)
    enough = known.sum(axis=1) >= _LEAST_PLACES
    found = {band: float(own) for band, own, ok in zip(images, usual, enough, strict=True) if ok}
    return found if len(found) > 1 else {}


def _binned(image: Any, step: int) -> Image:
    """Return the means of squares of pixels. What is left over at two sides is dropped."""
    ny, nx = (size // step * step for size in image.shape)
    rows: Any = sum((image[n:ny:step, :nx] for n in range(step)), np.float32(0))
    total: Any = sum(rows[:, n::step] for n in range(step))
    return total / step**2


def _enlarged(image: Image, step: int, shape: tuple[int, int]) -> Image:
    """Interpolate a binned image to every pixel."""
    for axis in (1, 0):
        count = image.shape[axis]
        places = ((np.arange(shape[axis]) + 0.5) / step - 0.5).clip(0, count - 1)
        below = places.astype(int)
        lower, upper = (image.take(np.minimum(below + n, count - 1), axis) for n in (0, 1))
        upper -= lower
        upper *= np.expand_dims((places - below).astype(np.float32), 1 - axis)
        image = np.add(lower, upper, out=lower)
    return image
