"""Exposures as images of surface brightness with NaN for bad pixels, and sums over their parts."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..._core.kernels import jit
from ..._model import (
    Box,
    Exposure,
    Floats,
    Pixels,
    brightness_unit,
    pixel_areas,
    pixels_of,
    sky_of,
    whole,
    without_variances,
)
from ..stars import Image, robust_scatter
from . import thresholds


def in_one_pixel(exposure: Exposure, box: Box) -> Any:
    """Return the values that a surface brightness of 1 gives the pixels of a box."""
    return pixel_areas(exposure, box).astype(np.float32) if exposure.flux_per_pixel else 1.0


def as_brightness(exposure: Exposure, box: Box, pixels: Pixels) -> Image:
    """Return the surface brightness of some pixels. Their own data are used up for that."""
    np.copyto(pixels.data, np.nan, where=pixels.mask | np.isinf(pixels.data))
    if exposure.flux_per_pixel:
        pixels.data /= in_one_pixel(exposure, box)
    return pixels.data


def read_brightness(exposure: Exposure) -> Image:
    """Return the surface brightness of a whole exposure."""
    box = whole(exposure.shape)
    return as_brightness(exposure, box, without_variances(pixels_of(exposure)).read(box))


def unit_size(exposure: Exposure) -> float:
    """Return the size of an exposure's unit of surface brightness, in base units."""
    unit = brightness_unit(exposure)
    return 1.0 if unit is None else float(unit.decompose().scale)


def neighbours_of(exposures: list[Exposure]) -> list[list[int]]:
    """Return for each exposure the others that it may overlap, and can be compared with."""
    skies, units = list(map(sky_of, exposures)), map(brightness_unit, exposures)
    kinds = [
        (each.band, each.flux_per_pixel if unit is None else frozenset(unit.decompose().bases))
        for each, unit in zip(exposures, units, strict=True)
    ]
    centers = np.array([sky.center for sky in skies])
    radii = np.radians([0.55 * np.hypot(*sky.shape) * sky.pixel_scale / 3600 for sky in skies])
    near = (
        np.linalg.norm(centers - c, axis=1) < radii + r for c, r in zip(centers, radii, strict=True)
    )
    return [
        [
            other
            for other in np.flatnonzero(own).tolist()
            if other != row and kinds[other] == kinds[row]
        ]
        for row, own in enumerate(near)
    ]


def pixel_noise(image: Image) -> float:
    """Return the scatter from pixel to pixel, or 0 if there are no good pixels."""
    rows = image[:: max(1, len(image) // 64)]
    steps = (rows[:, 2:] - rows[:, :-2]).ravel()
    steps = steps[np.isfinite(steps)]
    return float(robust_scatter(steps)) / 2**0.5 if steps.size else 0.0


class BinSums(NamedTuple):
    """The sum of the good pixels in each of some bins, and their number."""

    sums: Floats
    counts: Floats

    @classmethod
    def of(cls, image: Image, height: int, width: int, start: int = 0) -> BinSums:
        """Sum an image whose first column lies `start` pixels into its bin."""
        shape = -(-image.shape[0] // height), -(-(image.shape[1] + start) // width)
        found = cls(np.zeros(shape), np.zeros(shape))
        _add_up(np.ascontiguousarray(image), height, width, start, *found)
        return found

    def means(self, least: float = 1) -> Floats:
        """Return the means, which are NaN in a bin with fewer pixels than some."""
        return self.sums / np.where(self.counts >= least, self.counts, np.nan)


@jit
def _add_up(
    image: Image, height: int, width: int, start: int, sums: Floats, counts: Floats
) -> None:
    for row in range(image.shape[0]):
        for i in range(sums.shape[1]):
            total, count, first = 0.0, 0, max(i * width - start, 0)
            for n in range(min((i + 1) * width - start, image.shape[1]) - first):
                value = image[row, np.uint64(first + n)]
                total += value if value == value else 0
                count += value == value
            sums[row // height, i] += total
            counts[row // height, i] += count


def fit_plane(places: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the level and the two slopes of values at places (n, 2), and the residuals.

    Values that lie far from the plane, such as those of sources, count for little.
    """
    middle, size = places.mean(axis=0), np.ptp(places, axis=0) + 1e-9
    terms = np.c_[np.ones(len(values)), (places - middle) / size]
    plane = np.array([np.median(values), 0, 0])
    for _ in range(thresholds.PLANE_ROUNDS):
        residuals = values - terms @ plane
        if not (scatter := robust_scatter(residuals)):
            break
        weighted = terms.T / (1 + (residuals / (thresholds.PLANE_SOFTNESS * scatter)) ** 2)
        plane += np.linalg.lstsq(weighted @ terms, weighted @ residuals)[0]
    slopes = plane[1:] / size
    return np.r_[plane[0] - slopes @ middle, slopes], values - terms @ plane


def remove_plane(image: Image, side: int, tilted: bool = True) -> None:
    """Subtract from an image the plane, or only its level, that fits its means in some squares."""
    means = BinSums.of(image, side, side).means()
    if (known := np.isfinite(means)).any():
        places = (np.argwhere(known) + 0.5) * side - 0.5
        (level, up, across), _ = fit_plane(places * tilted, means[known])
        image -= (level + up * np.arange(len(image))[:, None]).astype(np.float32)
        image -= (across * np.arange(image.shape[1])).astype(np.float32)
