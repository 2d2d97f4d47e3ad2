"""Picking out the sources of an exposure that could be stars, by quick measures."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..._io.catalogs import read_catalog
from ..._model import Exposure, Floats, Pixels, pixels_of, sky_of, to_vectors, whole
from .correction import BLUR_TERMS
from .gaussians import fit_gaussians, size_and_shape
from .peaks import Peaks, above_sky, cutouts, find_peaks, medians
from .sample import Sample
from .star_model import SKY_TERMS, StarModel

#: Arcseconds that a star may lie from its place in a catalogue or in another exposure
MATCH_RADIUS = 0.5
#: A star's brightest pixel is at least this many times the sky's noise.
_SIGNIFICANCE = 20
#: How many of the brightest peaks are looked at, and how many compact ones are then fitted
_MOST_PEAKS, _MOST_FITTED = 6000, 500
#: A pixel with this share of a star's peak, well away from it, belongs to a neighbour.
_NEIGHBOUR = 0.04


def compact_sources(exposure: Exposure, model: StarModel, catalog: Any) -> Sample:
    """Return the bright sources of roughly the PSF's size that are whole, alone and unsaturated."""
    pixels = pixels_of(exposure).read(whole(exposure.shape))
    image = pixels.data
    image[pixels.mask | np.isinf(image)] = np.nan
    peaks = find_peaks(image, _SIGNIFICANCE, model.half)
    if catalog is not None:
        peaks = peaks.take(_listed(exposure, peaks, catalog))
    peaks, offsets, blur = _of_stellar_size(image, peaks, model)

    squares = above_sky(cutouts(image, peaks, model.half))
    y, x = np.indices(squares.shape[1:]) - model.half
    distance = np.hypot(x - offsets[:, 0, None, None], y - offsets[:, 1, None, None])
    alone = _is_alone(squares, distance > max(4.5, 5 * np.sqrt(model.variance)), peaks)
    usable = _is_whole(squares, distance) & alone & _is_unsaturated(pixels, peaks)
    chosen = np.flatnonzero(usable)[:_MOST_FITTED]
    peaks, blur = peaks.take(chosen), blur[chosen]

    data = squares[chosen].reshape(len(chosen), x.size) / peaks.height[:, None]
    variances = [cutouts(part, peaks, model.half) for part in pixels.variances.values()]
    sky_variance, shot_noise = _noise(peaks, data, variances)
    flux = 2.4 * np.pi * (model.variance + blur)
    return Sample(
        pixels=np.c_[peaks.x, peaks.y],
        data=np.clip(np.nan_to_num(data), -100, 100),
        good=np.isfinite(data),
        sky_variance=sky_variance,
        shot_noise=shot_noise,
        transfers=model.transfers(peaks.x, peaks.y),
        own=np.c_[flux, offsets[chosen], np.zeros((len(flux), SKY_TERMS))],
        coefficients=np.outer(0.8 * blur, np.eye(BLUR_TERMS)[0]),
    )


def _of_stellar_size(image: Floats, peaks: Peaks, model: StarModel) -> tuple[Peaks, Floats, Floats]:
    """Return the peaks of about a star's size, with their centres' offsets and further blur."""
    peaks, half = peaks.take(slice(10 * _MOST_PEAKS)), model.half // 2
    middles = above_sky(cutouts(image, peaks, half))
    # A hot pixel or a hit is much brighter than its neighbours.
    around = np.nansum(middles[:, half - 1 : half + 2, half - 1 : half + 2], axis=(1, 2))
    broad = np.flatnonzero(around > 1.4 * middles[:, half, half])[:_MOST_PEAKS]
    rough = fit_gaussians(middles[broad], model.variance)
    blur = size_and_shape(rough.covariance)[:, 0] / 2 - model.variance
    least, most = blur_limits(model)
    compact = (blur > 1.2 * least) & (blur < 1.5 * most) & (abs(rough.offset) < 1.2).all(axis=1)
    return peaks.take(broad[compact]), rough.offset[compact], blur[compact]


def _listed(exposure: Exposure, peaks: Peaks, catalog: Any) -> NDArray[np.intp]:
    """Return the highest peak near each of a catalogue's stars."""
    sky, vectors = sky_of(exposure), catalog_vectors(catalog)
    near = vectors @ sky.center >= (sky.outline(2) @ sky.center).min()
    places = sky.locate(vectors[near])
    places = places[np.isfinite(places).all(axis=1)]
    radius = MATCH_RADIUS / sky.pixel_scale + 0.7
    groups = KDTree(np.c_[peaks.x, peaks.y]).query_ball_point(places, radius)
    return np.unique([min(group) for group in groups if group]).astype(np.intp)


def catalog_vectors(catalog: Any) -> Floats:
    """Return the unit vectors of the stars that have a place in a catalogue."""
    table = read_catalog(catalog)
    vectors = to_vectors(np.asarray(table["ra"]), np.asarray(table["dec"]))
    return vectors[np.isfinite(vectors).all(axis=1)]


def blur_limits(model: StarModel) -> tuple[float, float]:
    """Return the least and the most further blur, in square pixels, that stars can have."""
    return -0.4 * model.variance, max(0.42, 0.7 * model.variance)


def _is_whole(squares: Floats, distance: Floats) -> NDArray[np.bool_]:
    """Return which cutouts have few bad pixels, and none at the centre, as saturation would."""
    bad = np.isnan(squares)
    central, near = ((bad & (distance < radius)).sum(axis=(1, 2)) for radius in (0.8, 2))
    return (central == 0) & (near <= 2) & (bad.mean(axis=(1, 2)) < 0.25)


def _is_alone(squares: Floats, outer: NDArray[np.bool_], peaks: Peaks) -> NDArray[np.bool_]:
    """Return which cutouts show no neighbour in their outer pixels; the fit finds subtler ones."""
    limit = _NEIGHBOUR * peaks.height + 5 * peaks.noise
    return np.sum((squares > limit[:, None, None]) & outer, axis=(1, 2)) == 0


def _is_unsaturated(pixels: Pixels, peaks: Peaks) -> NDArray[np.bool_]:
    """Return which peaks are not flagged as saturated, nor cut off at one level with others."""
    values = pixels.data[peaks.y, peaks.x]
    flat = values >= 0.998 * values.max(initial=0)
    saturated = flat & (flat.sum() >= 3)
    if pixels.saturated is not None:
        saturated |= cutouts(pixels.saturated, peaks, 2).any(axis=(1, 2))
    return ~saturated


def _noise(peaks: Peaks, squares: Floats, variances: list[Any]) -> tuple[Floats, Floats]:
    """Return each star's `sky_variance` and `shot_noise`, from the exposure's variance if any."""
    from_image = (peaks.noise / peaks.height) ** 2
    if not variances or not len(squares):
        return from_image, np.zeros(len(squares))
    total = np.sum(variances, axis=0, dtype=float).reshape(squares.shape)
    total[~np.isfinite(total + squares)] = np.nan
    typical = medians(total)
    light = squares * peaks.height[:, None]
    excess = (total - typical[:, None]) / np.where(squares > 0.2, light, np.nan)
    slope = max(np.nan_to_num(medians(excess.reshape(1, -1))[0]), 0)
    sky_variance = medians(total - slope * light) / peaks.height**2
    # The image also shows the noise of faint sources, and any that the file understates.
    return np.fmax(sky_variance, from_image), slope / peaks.height
