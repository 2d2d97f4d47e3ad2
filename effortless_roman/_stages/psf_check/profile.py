"""Stacking an output's stars, to compare their wings with the target's."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
from scipy.spatial import KDTree

from ..._io.product import pack
from ..._model import FWHM_PER_SIGMA, Floats, Reconstruction, on_image, target_fwhm
from ..stars import Peaks, above_sky, cutouts, fit_gaussians, medians, robust_scatter
from . import thresholds
from .stars import sampled_target


def stacked_profile(result: Reconstruction, peaks: Peaks) -> dict[str, Any]:
    """Return the stack of some stars, and how much light it has too much or in the wrong place."""
    fwhm = target_fwhm(result)
    radius, step = max(thresholds.STACK_ARCSEC, thresholds.STACK_WIDTHS * fwhm), fwhm / 3
    half = math.ceil(thresholds.STACK_SKY * radius / step)
    offsets = step * np.arange(-half, half + 1)
    distances, target = np.hypot(offsets, offsets[:, None]), sampled_target(result, offsets)
    target *= step**2
    stars, noise = _stars(result, _with_replaced(result, peaks), offsets, target)
    stars, weights = _without_neighbours(stars - target, noise)
    # The sky is taken again, now that it is as free of neighbours as the wings are.
    stars -= stars[:, distances > radius].mean(axis=1)[:, None, None]
    stack, error = _mean(stars, weights)
    wings = (distances > thresholds.WINGS_FROM * fwhm) & (distances <= radius)
    excess, excess_error = _mean(stars[:, wings].sum(axis=1), weights)
    least = max(np.median(error[wings]), np.linalg.norm(noise * weights) / weights.sum())
    is_sure = abs(stack) > thresholds.SURE_RIPPLE * np.maximum(error, least)
    rings = (distances / step + 0.5).astype(int).ravel()
    count = int(radius / step) + 1

    def in_rings(image: Floats) -> Floats:
        return (np.bincount(rings, image.ravel()) / np.bincount(rings))[:count] / step**2

    profile, errors = _mean(np.array([in_rings(star + target) for star in stars]), weights)
    inner = slice(half + 1 - count, half + count)
    columns = {"stars": profile, "error": errors, "target": in_rings(target)}
    return {
        "stacked": round(float(weights.sum() ** 2 / (weights @ weights))),
        "wings": round(float(excess), 5),
        "wings_error": round(float(excess_error), 5),
        "ripples": round(float(abs(stack)[wings & is_sure].sum()), 5),
        "profile": {
            "step": round(step, 6),
            **{key: [float(f"{v:.4g}") for v in values] for key, values in columns.items()},
            "residual": pack((stack[inner, inner] / target.max()).astype(np.float16)),
        },
    }


def _stars(result: Reconstruction, peaks: Peaks, offsets: Floats, target: Floats) -> Any:
    """Return the stars at some arcseconds from their centres, scaled, and their noise."""
    scale, fwhm = result.grid.pixel_scale, target_fwhm(result)
    sigma, half = fwhm / FWHM_PER_SIGMA / scale, math.ceil(offsets[-1] / scale) + 4
    near = above_sky(cutouts(result.data, peaks, math.ceil(thresholds.REACH * sigma)))
    distances, stars = np.hypot(offsets, offsets[:, None]), []
    for n, (x, y) in enumerate(fit_gaussians(near, sigma**2).offset):
        (square,) = above_sky(cutouts(result.data, peaks.take([n]), half))
        places = np.meshgrid(*(offsets / scale + half + c for c in (y, x)), indexing="ij")
        star = scipy.ndimage.map_coordinates(np.nan_to_num(square), places)
        unknown = scipy.ndimage.map_coordinates(np.isnan(square), places, order=0)
        in_image = np.stack([places[1] + peaks.x[n], places[0] + peaks.y[n]], axis=-1) - half
        star[unknown | ~on_image(in_image, result.data.shape)] = np.nan
        stars.append(star)
    found, core = np.array(stars), distances <= thresholds.WINGS_FROM * fwhm
    # No fault of the wings is this bright. On a lattice of sources, the median would keep it.
    limits = np.maximum(thresholds.BRIGHT_NEIGHBOUR * peaks.height, 5 * peaks.noise)
    is_near = scipy.ndimage.maximum_filter((found > limits[:, None, None]) & ~core, (1, 15, 15))
    found[is_near & (distances > 0.75 * thresholds.WINGS_FROM * fwhm)] = np.nan
    found -= np.nan_to_num(medians(found[:, distances > offsets[-1] / thresholds.STACK_SKY]))[
        :, None, None
    ]
    scales = target[core].sum() / np.nansum(found[:, core], axis=1)
    return found * scales[:, None, None], peaks.noise * abs(scales)


def _with_replaced(result: Reconstruction, stars: Peaks) -> Peaks:
    """Add the stars that cleaning has replaced. The saturated ones show the wings best."""
    listed = result.findings.get("bright_stars", {}).get("stars", ())
    places = [(own["x"], own["y"]) for own in listed if own["replaced"] and not own["variable"]]
    found = np.rint(places).astype(int).reshape(-1, 2)
    found = found[on_image(found, result.data.shape)]
    x, y = found[KDTree(np.c_[stars.x, stars.y]).query(found)[0] > 2].T
    more = x, y, result.data[y, x], np.full(len(x), np.median(stars.noise))
    every = Peaks(*(np.r_[*pair] for pair in zip(stars, more, strict=True)))
    every = every.take(np.isfinite(every.height))
    return every.take(np.argsort(-every.height, kind="stable")[: thresholds.MOST_STACKED])


def _without_neighbours(stars: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """Put the median where a star has a neighbour or no data, and return the weights too."""
    # The best few are as good as each other, so that no single star makes the stack.
    floor = max(float(np.sort(noise)[: thresholds.LEAST_STACKED][-1]), 1e-12)
    best = noise <= 2 * floor
    median = np.nan_to_num(medians(np.moveaxis(stars[best], 0, -1)))
    filled = np.where(np.isfinite(stars), stars, median)
    spread = np.maximum(noise[:, None, None], robust_scatter(filled[best] - median))
    struck = abs(filled - median) > thresholds.NEIGHBOUR * spread
    filled = np.where(scipy.ndimage.maximum_filter(struck, (1, 5, 5)), median, filled)
    return filled, np.maximum(noise, floor) ** -2


def _mean(values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return the weighted mean over the stars, and its error from their scatter."""
    shares = weights / weights.sum()
    mean = np.tensordot(shares, values, 1)
    return mean, np.sqrt(np.tensordot(shares**2, (values - mean) ** 2, 1) / (1 - shares @ shares))
