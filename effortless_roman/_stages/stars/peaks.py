"""Finding bright peaks in an image, and cutting out the pixels around them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from . import thresholds

#: The side in pixels of the blocks in which the sky is measured, and the stride of their samples
_BLOCK, _STRIDE = 64, 4


class Peaks(NamedTuple):
    """Local maxima, the highest first. `height` is above the sky, and `noise` is a pixel's."""

    x: NDArray[np.intp]
    y: NDArray[np.intp]
    height: Floats
    noise: Floats

    def take(self, which: Any) -> Peaks:
        """Return some of the peaks."""
        return Peaks(*(column[which] for column in self))


def find_peaks(
    image: NDArray[Any], significance: float, margin: int = 0, *, fixed_noise: float | None = None
) -> Peaks:
    """Return the peaks that stand `significance` times the noise above the sky.

    The noise is the local one, unless it is given. Bad pixels are NaN, and peaks within `margin`
    pixels of the edge are left out.
    """
    sky, noise = _sky_and_noise(image)
    ny, nx = image.shape
    found = []
    for row, limits in enumerate((sky + significance * (fixed_noise or noise)).astype(image.dtype)):
        strip = image[row * _BLOCK : (row + 1) * _BLOCK]
        above = np.flatnonzero(strip > np.repeat(limits, _BLOCK)[:nx])
        y, x = np.divmod(above + row * _BLOCK * nx, nx)
        inside = (x >= margin) & (x < nx - margin) & (y >= margin) & (y < ny - margin)
        found.append(_local_maxima(image, x[inside], y[inside]))
    x, y = np.concatenate(found, axis=1)
    block = y // _BLOCK, x // _BLOCK
    peaks = Peaks(x, y, image[y, x] - sky[block], noise[block])
    return peaks.take(np.argsort(-peaks.height, kind="stable"))


def _sky_and_noise(image: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return each block's sky and noise. The noise is taken from the pixels below the sky."""
    side = _BLOCK // _STRIDE
    sample = image[::_STRIDE, ::_STRIDE]
    sample = np.pad(sample, [(0, -n % side) for n in sample.shape], constant_values=np.nan)
    rows, columns = (n // side for n in sample.shape)
    blocks = sample.reshape(rows, side, columns, side).swapaxes(1, 2).reshape(rows, columns, -1)
    count = np.isfinite(blocks).sum(axis=-1, keepdims=True)
    places = (count * np.array([0.16, 0.5])).astype(int)
    low, sky = np.moveaxis(np.take_along_axis(np.sort(blocks), places, -1).astype(float), -1, 0)
    noise = sky - low
    known = noise[np.isfinite(noise)]
    return sky, np.maximum(noise, np.median(known) if known.size else 0)


def _local_maxima(image: NDArray[Any], x: Any, y: Any) -> NDArray[np.intp]:
    ny, nx = image.shape
    for dx, dy in ((1, 0), (0, 1), (1, 1), (-1, 1)):
        here, inside = image[y, x], (x + dx >= 0) & (x + dx < nx) & (y + dy < ny)
        # Of two equal neighbours one is kept, and a NaN beats nothing.
        beaten = (_nearest(image, x + dx, y + dy) >= here) & inside
        beaten |= _nearest(image, x - dx, y - dy) > here
        x, y = x[~beaten], y[~beaten]
    return np.array([x, y])


def _nearest(image: NDArray[Any], x: Any, y: Any) -> NDArray[Any]:
    return image[np.clip(y, 0, len(image) - 1), np.clip(x, 0, image.shape[1] - 1)]


def cutouts(image: NDArray[Any], peaks: Peaks, half: int) -> NDArray[Any]:
    """Return the squares (peaks, side, side) around some peaks. An edge's pixels are repeated."""
    steps = np.arange(-half, half + 1)
    return _nearest(image, peaks.x[:, None, None] + steps, peaks.y[:, None, None] + steps[:, None])


def medians(values: NDArray[Any]) -> Floats:
    """Return the median of the values along the last axis that are not NaN, or else NaN."""
    count = (~np.isnan(values)).sum(axis=-1, keepdims=True)
    middle = np.concatenate([np.maximum(count - 1, 0) // 2, count // 2], axis=-1)
    return np.take_along_axis(np.sort(values), middle, -1).mean(axis=-1, dtype=float)


def above_sky(squares: NDArray[Any]) -> Floats:
    """Return cutouts less the median of their outermost pixels."""
    rim = np.ones(squares.shape[1:], bool)
    rim[1:-1, 1:-1] = False
    return squares - medians(squares[:, rim])[:, None, None]


def is_sharp(squares: NDArray[Any]) -> NDArray[np.bool_]:
    """Return the pixels of some cutouts, less their sky and in units of the noise, that are hits.

    Such a pixel stands far above its two neighbours along one axis, which no source does.
    """
    padded = np.pad(squares, [(0, 0), (1, 1), (1, 1)], constant_values=np.nan)
    beside = np.fmin(
        padded[:, 1:-1, 2:] + padded[:, 1:-1, :-2], padded[:, 2:, 1:-1] + padded[:, :-2, 1:-1]
    )
    return (squares > thresholds.LEAST_HIT) & (beside < thresholds.LEAST_WIDTH * squares)
