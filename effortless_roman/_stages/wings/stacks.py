"""Stacking the views in the detector's frame, without the sources that lie behind the stars.

A galaxy is told from a part of the wings because the other witnesses lack it. They are other
stars, the same star at another roll, and at worst the star's own other side.
"""

from __future__ import annotations

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from scipy.spatial import KDTree

from ..._core import Pool
from ..._model import ARCSEC_PER_RADIAN, Box, Floats
from ..stars import Image, gaussian_smooth
from . import thresholds
from .correction import SAMPLES
from .views import StarView


def middle(half: int, of: int) -> Box:
    """Return the central square of one half side within a square of another."""
    return (slice(of - half, of + half + 1),) * 2


def same_stars(views: list[StarView]) -> list[list[StarView]]:
    """Return the views of each star."""
    tree, free, stars = KDTree([view.place for view in views]), np.ones(len(views), bool), []
    for n, view in enumerate(views):
        if free[n]:
            near = tree.query_ball_point(view.place, thresholds.SAME_STAR / ARCSEC_PER_RADIAN)
            stars.append([views[m] for m in sorted(near) if free[m]])
            free[near] = False
    return stars


def witnesses_of(stars: list[list[StarView]]) -> list[list[StarView]]:
    """Return the groups of views that have the same sky behind the same part of the wings."""
    groups: list[list[StarView]] = []
    for views in stars:
        first = len(groups)
        for view in views:
            turns = [abs((view.roll - own[0].roll + 180) % 360 - 180) for own in groups[first:]]
            if min(turns, default=np.inf) < thresholds.SAME_ROLL:
                groups[first + int(np.argmin(turns))].append(view)
            else:
                groups.append([view])
    return groups


class Sums(NamedTuple):
    """The weighted sum of some views' residuals over their fluxes, and the sum of the weights."""

    values: Image
    weights: Image

    @classmethod
    def of(cls, views: list[StarView], masked: bool = False) -> Sums:
        """Return the sums of some views, on the pixels nearest to each star's."""
        half = max(view.half for view in views)
        sums = cls(*np.zeros((2, 2 * half + 1, 2 * half + 1), np.float32))
        for view in views:
            weight = view.weight * np.float32(view.amount) * (view.clear if masked else 1)
            sums.values[middle(view.half, half)] += weight * view.residual
            sums.weights[middle(view.half, half)] += weight * np.float32(view.amount)
        return sums

    @property
    def half(self) -> int:
        """The half side."""
        return len(self.values) // 2

    @property
    def mean(self) -> Image:
        """The mean residual, which is 0 where there is no weight."""
        return self.values / (self.weights + np.float32(1e-3))

    def smoothed(self, sigma: float) -> Sums:
        """Return sums over a Gaussian, scaled so that the weights stay reciprocal variances."""
        count = np.float32(4 * np.pi * sigma**2)
        return Sums(*(count * gaussian_smooth(s, sigma, truncate=2.5) for s in self))

    def where(self, kept: Any) -> Sums:
        """Return the sums with only some pixels."""
        return Sums(self.values * kept, self.weights * kept)


def total(parts: list[Sums]) -> Sums:
    """Return the sum of some sums."""
    half = max(part.half for part in parts)
    sums = Sums(*np.zeros((2, 2 * half + 1, 2 * half + 1), np.float32))
    for part in parts:
        for whole, own in zip(sums, part, strict=True):
            whole[middle(part.half, half)] += own
    return sums


class Agreement(NamedTuple):
    """How well the witnesses agree, on the samples of a pattern."""

    #: The variance between them over that of their noise, which is at least 1
    scatter: Image
    #: Where one of them has nearly all the weight
    lonely: Any


def mask_sources(
    witnesses: list[list[StarView]], light: Image, added: Image, pool: Pool
) -> Agreement:
    """Set which pixels of each view are `clear`, and return how well the witnesses then agree.

    `light` is the whole PSF on whole pixels, and `added` is the correction within that.
    """
    light, added = (gaussian_smooth(e, thresholds.SMOOTHING) for e in (light, added))
    smooth = [*pool.map(lambda views: Sums.of(views).smoothed(thresholds.SMOOTHING), witnesses)]
    clear: list[Any] = [True] * len(smooth)
    for turn in range(2):  # The first turn takes out the sources that would hide others.
        every = total(kept := [own.where(each) for own, each in zip(smooth, clear, strict=True)])
        judge = partial(_clear, every=every, light=abs(light), added=added, two_sided=bool(turn))
        clear = list(pool.map(judge, smooth, kept))
    every = total(kept := [own.where(each) for own, each in zip(smooth, clear, strict=True)])
    allowed = abs(light) + 2 * scipy.ndimage.maximum_filter(abs(every.mean), 3)
    for views, own in zip(witnesses, clear, strict=True):
        for view in views:
            beyond = abs(view.residual) - view.amount * allowed[middle(view.half, every.half)]
            is_hit = (beyond > 0) & (beyond**2 * view.weight > thresholds.HIT**2)
            view.clear = own[middle(view.half, len(own) // 2)] & ~is_hit
    return _agreement(kept, every)


def _clear(
    own: Sums, counted: Sums, every: Sums, light: Image, added: Image, two_sided: bool
) -> Any:
    """Return where one witness agrees with the others. It has the part `counted` in `every`."""
    part = middle(own.half, every.half)
    every, light, added = Sums(*(each[part] for each in every)), light[part], added[part]
    others = Sums(every.values - counted.values, np.maximum(every.weights - counted.weights, 0))
    others = others.where(others.weights > 1e-5 * every.weights)
    # The other side of the star makes up the weight that the other witnesses lack.
    seen = added + every.mean
    mirrored, lacking = seen[::-1, ::-1] - added, np.maximum(own.weights - others.weights, 0)
    lacking = np.minimum(lacking, every.weights[::-1, ::-1])
    alone = others.weights + lacking < thresholds.LEAST_SECOND * own.weights
    lacking /= 1 + lacking * (thresholds.ASYMMETRY * (light + abs(mirrored))) ** 2
    expected = Sums(others.values + lacking * mirrored, others.weights + lacking)
    noise = np.sqrt(1 / (own.weights + 1e-3) + 1 / (expected.weights + 1e-3))
    allowed = thresholds.SHARE_OF_LIGHT * (light + 2 * abs(expected.mean))
    excess = (own.mean - expected.mean) / (thresholds.STANDS_OUT * noise + allowed)
    found = excess > 1
    if two_sided:  # A dead pixel, or a neighbour that was fitted badly, leaves a hollow.
        found |= (excess < -1.5) & (others.weights > own.weights / 4)
    return ~(alone | scipy.ndimage.maximum_filter(found, 2 * thresholds.GROWTH + 1))


def _agreement(parts: list[Sums], every: Sums) -> Agreement:
    found, expected = np.zeros((2, *every.values.shape), np.float32)
    mean, scale = every.mean, 1 / (every.weights + np.float32(1e-3))
    for own in parts:
        part = middle(own.half, every.half)
        found[part] += (own.values - own.weights * mean[part]) ** 2 * scale[part]
        share = own.weights * scale[part]
        expected[part] += share * (1 - share)
    lonely = scipy.ndimage.uniform_filter(expected, 3) < thresholds.LONELY
    found, expected = (scipy.ndimage.uniform_filter(each, 9) for each in (found, expected))
    maps = np.maximum(found / (expected + 1e-3), 1), lonely
    return Agreement(*(m.repeat(SAMPLES, 0).repeat(SAMPLES, 1)[1:, 1:] for m in maps))


def fine_stack(views: list[StarView], half: int, factors: Floats | None = None) -> Sums:
    """Return the smoothed sums of some views on a pattern's samples, each at its own phase.

    Their mean is the pattern that each view shows times its flux, and times any factor of its own.
    """
    border = 2 * SAMPLES
    sums = np.zeros((2, *[2 * (SAMPLES * half + border) + 1] * 2), np.float32)
    for n, view in enumerate(views):
        scale = np.float32(view.amount * (1 if factors is None else factors[n]))
        part = middle(reach := min(half, view.half), view.half)
        weight = view.weight[part] * view.clear[part] * scale
        own = np.array([weight * view.residual[part], weight * scale])
        first = SAMPLES * (half - reach - view.offset.clip(-1.4, 1.4)) + border
        (i, j), (u, v) = (first // 1).astype(int), (first % 1).astype(np.float32)
        span = SAMPLES * len(weight)
        for a, b in np.ndindex(2, 2):
            rows, columns = slice(j + b, j + b + span, SAMPLES), slice(i + a, i + a + span, SAMPLES)
            sums[:, rows, columns] += (u if a else 1 - u) * (v if b else 1 - v) * own
    sigma = SAMPLES * thresholds.STACK_SMOOTHING
    # Sharing a pixel between four samples is a smoothing too, with a variance of a sixth.
    count = np.float32(4 * np.pi * (sigma**2 + 1 / 6))
    return Sums(*(count * gaussian_smooth(s[border:-border, border:-border], sigma) for s in sums))


@lru_cache(maxsize=8)
def distances(half: int, samples: int = 1) -> Floats:
    """Return the pixels from the middle of a square, which has some samples in each pixel."""
    offsets = np.arange(-half * samples, half * samples + 1, dtype=np.float32) / samples
    return np.hypot(offsets, offsets[:, None])
