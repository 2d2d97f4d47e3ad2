"""An image times its spectral slope, from images of several filters on one grid.

That product has two parts. The first is the image times a map of slopes, which comes from the
ratios of smoothed images. Where those are noisy it is drawn towards the usual colours, so the empty
sky has their slope throughout. The second part is the residual: what the sharp images say beyond
the map, to first order. It is linear in them, so it restores the colours that are too faint or too
fine for the map, and the noise is the same on a source as beside it.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import astropy.units as u
import numpy as np
import scipy.ndimage

from ..._core import Pool, color_kernel
from ..._model import Floats, OutputFlag, Reconstruction, sample_box, target_fwhm
from ..._model.options import STEEPEST
from ..stars import Image, robust_scatter
from .noise import NoiseResponse
from .resampling import Resampler
from .slopes import slope_weights, to_jansky

#: The share by which a galaxy's flux in one filter may differ from what the usual colours give
_SCATTER = 0.2
#: The S/N from which a place counts towards the usual colours, and the most places that do
_DETECTED, _MOST_PLACES = 5.0, 50_000
#: A spectrum that is flat in f_nu counts as so many places, which is about two faint sources. No
#: filter's usual flux is below that spectrum's by more than the ratio.
_FLAT, _MOST_RATIO = 60, 5.0
#: The least flux that a place is taken to have, as a share of its noise
_LEAST_FLUX = 0.3
#: The most that the other filters may add to the variance, as a share. A place that would get more
#: goes without the residual.
_MOST_ADDED = 0.1
_UNUSABLE = np.uint32(OutputFlag.NO_DATA | OutputFlag.VARIABLE)


class SlopeMap(NamedTuple):
    """The two parts for one filter, and plain values that say how they came about."""

    slope: Image
    #: It is NaN where no other filter is at hand, or they are too noisy.
    residual: Image | None
    record: dict[str, Any]


class _Filtered(NamedTuple):
    """The binned images of a filter, and the smooth one's variance, in units of its `noise`."""

    smooth: Image
    sharp: Image
    variance: Image
    known: Any
    noise: float
    #: The typical noise of a pixel before it was binned
    pixel_noise: float


class SlopeMaps:
    """Makes each filter's map, from its result and its `lights`, which have lost the sky."""

    def __init__(
        self, results: Mapping[str, Reconstruction], lights: Mapping[str, Image], pool: Pool
    ) -> None:
        fwhm = max(map(target_fwhm, results.values()))
        self._resamplers = {band: Resampler(result, fwhm) for band, result in results.items()}
        # A result makes its flags when they are first asked for, on threads of its own.
        flags = [result.dq for result in results.values()]
        filtered = pool.map(_filtered, self._resamplers.values(), map(lights.get, results), flags)
        self._images = images = dict(zip(results, filtered, strict=True))
        self._janskys = {
            band: (to_jansky(band, results[band].unit * u.arcsec**2) or 1) * each.noise
            for band, each in images.items()
        }
        self._usual = _usual_fluxes(images, 1 / np.array([*self._janskys.values()]))
        self._models = _models(images, self._usual)
        self._ratios = {band: images[band].sharp / own for band, own in self._models.items()}
        self._logs = {band: np.log(own) for band, own in self._models.items()}
        self._responses = {
            band: NoiseResponse.of(own, color_kernel(own.result))
            for band, own in self._resamplers.items()
        }
        self._usual_logs = {band: math.log(own) for band, own in self._usual.items()}
        #: A bit for each filter that is known at a place
        self._patterns: Any = sum(e.known << np.uint8(n) for n, e in enumerate(images.values()))

    def of(self, band: str, named: float | None, default: float) -> SlopeMap:
        """Return a map. Without other filters a place gets the `named`, usual or default slope."""
        image, resampler = self._images[band], self._resamplers[band]
        slope, residual, low, added = (np.full_like(image.smooth, np.nan) for _ in range(4))
        counts, most = np.bincount(self._patterns.ravel()), dict[str, float]()
        for pattern in np.argsort(counts)[-np.count_nonzero(counts) :].tolist():
            present = [name for n, name in enumerate(self._images) if pattern >> n & 1]
            if band in present and (weights := slope_weights(band, present)):
                # A filter's own noise would add to itself, so at high frequencies it is left out.
                others = slope_weights(band, {*present} - {band})
                here, most = self._patterns == pattern, weights
                where = partial(np.copyto, where=here, casting="same_kind")
                where(slope, self._slope(weights, self._logs))
                where(residual, self._residual(band, others))
                where(low, self._residual(band, weights) - residual)
                where(added, self._added_variance(band, weights, others))
        usual = self._slope(slope_weights(band, self._usual), self._usual_logs)
        has_slope, is_quiet = ~np.isnan(slope), added <= _MOST_ADDED
        area = max(int(image.known.sum()), 1)
        record = {
            "usual_slope": round(usual, 3),
            "source_slope": named,
            "filters": sorted(most),
            "covered": round(int(has_slope.sum()) / area, 4),
            "too_noisy": round(int((has_slope & ~is_quiet).sum()) / area, 4),
            "added_variance": round(float(added[is_quiet].mean()), 5) if is_quiet.any() else 0.0,
            "own_weight": round(most.get(band, 0.0), 4),
            "fwhm": resampler.fwhm,
            "residual_unit": str(resampler.result.unit),
        }
        slope[~has_slope] = (usual if most else default) if named is None else named
        slope = resampler.enlarged(slope.clip(-STEEPEST, STEEPEST))
        if not most:
            return SlopeMap(slope, None, record)
        low[~is_quiet], residual[~is_quiet] = 0, np.nan
        residual += resampler.filtered(low, resampler.low_pass)[0]
        return SlopeMap(slope, resampler.enlarged(residual * image.noise), record)

    def _slope(self, weights: Mapping[str, float], logs: Mapping[str, Any]) -> Any:
        zero = sum(weight * math.log(self._janskys[name]) for name, weight in weights.items())
        return sum((weight * logs[name] for name, weight in weights.items()), zero)

    def _residual(self, band: str, weights: Mapping[str, float]) -> Image:
        ratios = sum(weight * self._ratios[name] for name, weight in weights.items())
        return ratios * self._models[band]

    def _added_variance(
        self, band: str, low: Mapping[str, float], high: Mapping[str, float]
    ) -> Any:
        """Return the share by which the other filters in the residual raise the variance."""

        def variance(name: str, share: float = 1.0) -> Any:
            image = self._images[name]
            return share * (image.pixel_noise / self._models[name]) ** 2 * image.variance

        added = self._responses[band].added
        return sum(
            variance(name, added(self._responses[name], low.get(name, 0), high.get(name, 0)))
            for name in sorted({*low, *high} - {band})
        ) / variance(band)


def _filtered(resampler: Resampler, light: Image, dq: Any) -> _Filtered:
    smooth, sharp = resampler.filtered(resampler.binned(light), resampler.smooth, resampler.sharp)
    # A source that varies has no one colour, and beside a hole a source has lost light.
    known = resampler.binned(dq & _UNUSABLE != 0) == 0
    if not known.all():
        known = scipy.ndimage.minimum_filter(known, 2 * resampler.reach + 1)
    weight, every = resampler.binned(resampler.result.weight), sample_box(known.shape)
    if not (used := known[every]).any():
        known[:], used = False, np.ones_like(used)
    least = max(1e-6 * float(abs(smooth).max()), 1e-12)
    pixels = light[:: resampler.step, :: resampler.step][: len(known), : known.shape[1]]
    noise, pixel_noise = (
        max(float(robust_scatter(i[every][used])), least) for i in (smooth, pixels)
    )
    usual = np.median(weight[every][used]) or np.float32(1)
    variance: Any = usual / np.maximum(weight, 1e-4 * usual)
    return _Filtered(smooth / noise, sharp / noise, variance, known, noise, pixel_noise / noise)


def _models(images: Mapping[str, _Filtered], usual: Mapping[str, float]) -> dict[str, Image]:
    """Return each filter's likeliest smooth image. It is positive, so that ratios can be taken."""
    weights = {band: each.known * (usual[band] / each.variance) for band, each in images.items()}
    total = np.maximum(sum(weights[band] * usual[band] for band in images), np.float32(1e-6))
    # A place's brightness if it has the usual colours, and the same kept above its noise
    level = sum(weights[band] * each.smooth for band, each in images.items()) / total
    squared = np.square(np.maximum(level, 0))
    raised, models = np.sqrt(squared + 1 / total), {}
    for band, each in images.items():
        scatter, expected = squared * (_SCATTER * usual[band]) ** 2, raised * usual[band]
        excess = (each.smooth - level * usual[band]) * scatter / (scatter + each.variance)
        least = _LEAST_FLUX * np.minimum(np.sqrt(each.variance), expected)
        models[band] = np.maximum(expected + excess, least)
    return models


def _usual_fluxes(images: Mapping[str, _Filtered], flat: Floats) -> dict[str, float]:
    """Return the median source's relative fluxes. Without sources they are those of `flat`."""
    count: Any = sum(each.known.view(np.uint8) for each in images.values())
    total: Any = sum(each.smooth * each.known / np.sqrt(each.variance) for each in images.values())
    found = np.flatnonzero((count > 1) & (total > _DETECTED * np.sqrt(count, dtype=np.float32)))
    places = np.unravel_index(found[:: 1 + len(found) // _MOST_PLACES], total.shape)
    usual = flat / flat.max()
    light = np.c_[[each.smooth[places] for each in images.values()], np.tile(usual, (_FLAT, 1)).T]
    known = np.c_[[each.known[places] for each in images.values()], np.ones((len(flat), _FLAT))]
    least = usual / _MOST_RATIO
    for _ in range(4):  # Where a filter is missing, the others alone give a place's brightness.
        ratios = light * (usual @ known) / np.maximum((light * known).sum(axis=0), 1e-30)
        usual = np.maximum([np.median(r[k > 0]) for r, k in zip(ratios, known, strict=True)], least)
    return dict(zip(images, usual.tolist(), strict=True))
