"""Keeping those rings and spikes of a stack that stand out from its noise."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from ..._core.kernels import jit
from ..stars import Image, gaussian_smooth
from . import thresholds
from .correction import SAMPLES
from .stacks import distances

#: The pixels along a ray over which the stack's noise is the same
_CORRELATED = math.sqrt(4 * np.pi * (thresholds.STACK_SMOOTHING**2 + 1 / (6 * SAMPLES**2)))
#: The parts of a circle in which its smooth level is measured
_SECTORS = 8


def believed(values: Image, weights: Image, lonely: Any) -> Image:
    """Return the part of a stack that is not noise, given its reciprocal variances.

    Far from the star a spike is faint but long, so rays are sought first, and then details.
    Where the stack is `lonely`, it rests on one star, and both sides of that must show a thing.
    """
    half = len(values) // 2 // SAMPLES
    rays, pulls = _along_rays(values, weights, half)
    rays *= _gain(_local(pulls**2, thresholds.RAY_WIDTH), thresholds.RAY_POWER, lonely)
    rest = values - rays
    rest *= _gain(_power(rest, weights), thresholds.DETAIL_POWER, lonely)
    return (rays + rest) * (distances(half, SAMPLES) <= half)


def _local(image: Any, width: float = thresholds.DETAIL_WIDTH) -> Image:
    return gaussian_smooth(image, SAMPLES * width, truncate=2.5)


def _gain(power: Image, least: float, lonely: Any) -> Image:
    """Return 0 where the power over that of noise is below `least`, and nearly 1 far above it."""
    power = np.where(lonely, np.minimum(power, power[::-1, ::-1]), power)
    return np.asarray(1 - (least / np.maximum(power, least)) ** 2, np.float32)


def _power(values: Image, weights: Image) -> Image:
    """Return the local power of some values over that of their noise."""
    squares, least = values**2 * weights, thresholds.DETAIL_POWER
    # One wild pixel proves nothing, and a sample with little weight cannot show what is beside it.
    widespread = _local(np.minimum(squares, thresholds.MOST_PULL**2)) ** 2 / least
    squared = distances(len(values) // 2 // SAMPLES, SAMPLES) ** 2 + 2
    sensitivity = weights / (squared * squared * squared)
    share = np.minimum(least * sensitivity / (_local(sensitivity) + 1e-30), 1)
    return np.minimum(_local(squares) * share, widespread)


def _along_rays(values: Image, weights: Image, half: int) -> tuple[Image, Image]:
    """Return the ray that falls as r⁻² and fits best around each sample, and its significance."""
    radii, to_polar, from_polar = _polar(half)
    shape = (radii[:, None] ** -2.0).astype(np.float32)
    spans = np.outer((1 - thresholds.RAY_LENGTH, 1 + thresholds.RAY_LENGTH), radii) - radii[0]
    first, last = np.rint(spans).astype(int).clip(0, len(radii) - 1)
    limit = thresholds.MOST_PULL * np.sqrt(weights)
    sums = []
    for plane, power in (
        (values * weights, 1),
        (np.clip(values * weights, -limit, limit), 1),
        (weights, 2),
    ):
        polar = _bilinear(plane, to_polar) * shape**power
        sums.append(_sums_between(polar, first, last))
    weight = abs(sums[2]) + 1e-12
    height, tamed = (each / weight - _broad(each / weight) for each in sums[:2])
    found = height * shape, tamed * np.sqrt(weight / _CORRELATED)
    return _bilinear(found[0], from_polar), _bilinear(found[1], from_polar)


def _sums_between(image: Image, first: Any, last: Any) -> Image:
    """Return the sums of the rows after each `first` up to its `last`."""
    running = image.astype(float)
    for before, row in pairwise(running):  # which is far quicker than cumsum along this axis
        row += before
    sums = np.empty_like(image)
    for out, start, stop in zip(sums, first, last, strict=True):
        np.subtract(running[stop], running[start], out=out)
    return sums


def _bilinear(image: Any, places: Image) -> Image:
    """Return an image at some (y, x), and 0 outside it, in a fifth of the time that SciPy takes."""
    values = np.zeros(places.shape[1:], np.float32)
    _interpolate(np.ascontiguousarray(image, np.float32), places.reshape(2, -1), values.ravel())
    return values


@jit
def _interpolate(image: Image, places: Image, values: Image) -> None:
    height, width = image.shape
    for n in range(len(values)):
        y, x = places[0, n], places[1, n]
        if 0 <= y <= height - 1 and 0 <= x <= width - 1:
            j, i = min(np.int64(y), height - 2), min(np.int64(x), width - 2)
            below = image[j, i] + (x - i) * (image[j, i + 1] - image[j, i])
            above = image[j + 1, i] + (x - i) * (image[j + 1, i + 1] - image[j + 1, i])
            values[n] = below + (y - j) * (above - below)


def _broad(polar: Image) -> Image:
    """Return what is smooth around the star. That could be the sky, and is left to the halo."""
    count = polar.shape[1] - 1
    levels = np.median(polar[:, :count].reshape(len(polar), _SECTORS, -1)[..., ::4], axis=2)
    places = np.arange(count + 1) * _SECTORS / count - 0.5
    shares = [np.interp(places, range(_SECTORS), row, period=_SECTORS) for row in np.eye(_SECTORS)]
    return levels @ np.array(shares, np.float32)


@lru_cache(maxsize=2)
def _polar(half: int) -> tuple[Any, Image, Image]:
    """Return some radii, the places in a pattern of a polar grid on them, and the reverse."""
    radii, count = (
        np.arange(thresholds.RAYS_FROM, half + 1.0),
        _SECTORS * math.ceil(3 * np.pi * half / _SECTORS),
    )
    angles = 2 * np.pi * np.arange(count + 1) / count
    directions = SAMPLES * np.array([np.sin(angles), np.cos(angles)], np.float32)
    offsets = np.arange(-SAMPLES * half, SAMPLES * half + 1, dtype=np.float32)
    turns = np.arctan2(offsets[:, None], offsets) / np.float32(2 * np.pi)
    turns += turns < 0
    return (
        radii,
        directions[:, None] * radii[:, None].astype(np.float32) + np.float32(SAMPLES * half),
        np.array([distances(half, SAMPLES) - thresholds.RAYS_FROM, turns * count], np.float32),
    )
