"""Finding the diffraction spikes that are left in an exposure.

They are measured and not predicted, so it does not matter why the PSF failed to remove them. A
spike is a narrow ray from a star that has a twin on the star's other side. No galaxy is that.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import scipy.ndimage

from ..._model import (
    Box,
    Exposure,
    Floats,
    around,
    box_shape,
    bright_sources,
    enclosing,
    intersect,
    on_image,
    sky_of,
    whole,
    within,
)
from ..stage import Context, near_grid
from ..stars import DrawnStar, ScaledPixels, drawn_sources, noise_of, read_scaled

#: Pixels outside a star's core at which its rays start, and the length of the pieces that are
#: measured. A piece is long enough that no galaxy fills it.
_START, _PIECE = 4, 20
#: The share of a piece that must be good pixels
_LEAST_GOOD = 0.7
#: How far a piece and its twin must stand out, in units of one pixel's noise. The median of a piece
#: scatters by 0.3 of that. Without a twin on the detector, a piece must reach the second value.
_FAINTEST, _FAINTEST_ALONE = 0.7, 2.0
#: Among many stars, pieces stand out by chance. So many are laid at random, and both limits grow
#: if this percentile of their heights exceeds 1, which noise alone stays well below.
_AT_RANDOM, _RARE = 3000, 99
#: Pixels within which the spikes of a star are lost in the noise if none is worth a flag
_LEAST_REACH = 40
#: Pixels to either side at which a spike has fallen to half its height
_ASIDE = 5
#: Pixels by which a spike is taken to reach beyond a piece, and between the points that mark it
_LONGER, _SPACING = 10, 2


def find_spikes(exposure: Exposure, context: Context) -> Floats:
    """Return points along the spikes, as rows of x, y and the pixels from their star.

    The last is 0 if the point is never to be masked.
    """
    points = np.concatenate([np.empty((0, 3)), *_spikes(exposure, context)])
    points = points[on_image(points[:, :2], exposure.shape, _ASIDE)]
    points = points[np.argsort(points[:, 2], kind="stable")]
    return points[np.unique(points[:, :2] // _SPACING, axis=0, return_index=True)[1]]


def _spikes(exposure: Exposure, context: Context) -> Iterator[Floats]:
    sources, noise = bright_sources(exposure), noise_of(exposure)
    assert sources is not None
    stars, near = drawn_sources(exposure, sources, noise, context.responses), True
    if context.region is not None:
        near = near_grid(sky_of(exposure).vectors(*sources.models.T[:2]), exposure, context.region)
    boxes = {}
    for n in np.flatnonzero(np.broadcast_to(near, len(stars))).tolist():
        star, entry = stars[n], sources.listing[n]
        box = intersect(around(star.x, star.y, _reach(star) + _LONGER), whole(exposure.shape))
        # A galaxy that is seen edge on has twin rays of its own.
        is_star = entry["kind"] != "extended" or entry["saturated"]
        if is_star and star.spike_reach > _LEAST_REACH and all(box_shape(box)):
            boxes[n] = box
    if not boxes:
        return
    pixels = read_scaled(exposure, every := enclosing(boxes.values()), noise)
    for star, entry in zip(stars, sources.listing, strict=True):
        # The core will divide out the middle of such a star, spikes and all.
        is_left = entry["kind"] != "extended" and not entry["replaced"]
        if is_left and not entry["saturated"] and star.touches(every):
            x, y = star.x - every[1].start, star.y - every[0].start
            context.responses.at(exposure, star.x, star.y).add_to(pixels.data, x, y, -star.amount)
    crowding = 1 + max(_height_by_chance(pixels) - 1, 0) / _FAINTEST
    for n, box in boxes.items():
        data, variance = (plane[within(box, every)] for plane in pixels)
        # The spikes of a source that varies are its own light, which no other roll has.
        scale = 1, 1, sources.listing[n]["kind"] != "transient"
        for points in _pieces(data / crowding, variance, box, stars[n], _START + sources.cores[n]):
            yield points * scale


def _height_by_chance(pixels: ScaledPixels) -> float:
    """Return the height that a narrow piece seldom has, if it lies anywhere."""
    rng, (ny, nx) = np.random.default_rng(0), pixels.data.shape
    starts = rng.uniform(0, nx, _AT_RANDOM) + 1j * rng.uniform(0, ny, _AT_RANDOM)
    steps = np.arange(_PIECE)[:, None, None] + 1j * _ASIDE * np.array([[0], [-1], [1]])
    places = starts + steps * np.exp(2j * np.pi * rng.random(_AT_RANDOM))
    data, variance = (
        scipy.ndimage.map_coordinates(plane, [places.imag, places.real], order=0)
        for plane in pixels
    )
    if not (known := variance > 0).any():
        return 0.0
    pulls = (data - np.median(data[known])) / np.sqrt(np.where(known, variance, np.nan))
    height, *sides = _median(pulls.reshape(_PIECE, -1)).reshape(3, -1)
    measured = (known.mean(axis=0) > _LEAST_GOOD).all(axis=0)
    narrow = np.where(np.max(sides, axis=0) < 0.5 * height, height, 0)[measured]
    return float(np.percentile(narrow, _RARE)) if narrow.size else 0.0


def _reach(star: DrawnStar) -> float:
    """Return how far a star's spikes could be high enough to be flagged, in pixels."""
    return min(math.sqrt(star.spike / _FAINTEST), star.spike_reach) + 1.5 * _PIECE


def _pieces(
    data: Floats, variance: Floats, box: Box, star: DrawnStar, start: float
) -> Iterator[Floats]:
    """Yield points along the pieces of one star's rays that stand out."""
    good = (variance > 0).astype(np.float32)
    for near, far in pairwise(np.arange(start, _reach(star), _PIECE)):
        angles = np.linspace(0, 2 * np.pi, 2 * math.ceil(np.pi * far), endpoint=False)
        distances = np.arange(near, far)[:, None]
        places = [
            star.y - box[0].start + distances * np.sin(angles),
            star.x - box[1].start + distances * np.cos(angles),
        ]
        cover, values, noise = (
            scipy.ndimage.map_coordinates(plane, places, order=1)
            for plane in (good, data * good, variance)
        )
        known = cover > 0.5
        measured = known.sum(axis=0) > _LEAST_GOOD * _PIECE
        if not measured.any():
            continue
        values, noise = (np.where(known, each / (cover + 1e-9), np.nan) for each in (values, noise))
        # What is the same all around the star, at each distance, is its halo or the sky.
        values -= _median(values.T)[:, None]
        height = np.where(measured, _median(values / np.sqrt(noise)), 0)
        height = _narrow(height)
        twin, has_twin = (np.roll(each, len(angles) // 2) for each in (height, measured))
        paired = (np.minimum(abs(height), abs(twin)) > _FAINTEST) & (height * twin > 0)
        found = angles[np.where(has_twin, paired, abs(height) > _FAINTEST_ALONE)]
        along = np.arange(max(near - _LONGER, 0), far + _LONGER + 1, _SPACING)
        points = np.outer(np.exp(1j * found), along).ravel()
        yield np.c_[star.x + points.real, star.y + points.imag, abs(points)]


def _narrow(height: Floats) -> Floats:
    """Return the heights around a circle that are those of narrow ridges or valleys, and else 0."""
    sides = np.sign(height) * np.array([np.roll(height, n) for n in (-_ASIDE, _ASIDE)])
    return np.where(sides.max(axis=0) < 0.5 * abs(height), height, 0)


def _median(values: Floats) -> Floats:
    """Return the median of each column's finite values, or 0 if it has none."""
    count = np.isfinite(values).sum(axis=0)
    return np.nan_to_num(np.sort(values, axis=0)[count // 2 % len(values), np.arange(len(count))])
