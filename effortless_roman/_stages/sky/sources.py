"""Telling an exposure's empty sky from its sources, whatever its stripes."""

from __future__ import annotations

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Floats
from ..stars import Image, gaussian_smooth, medians, robust_scatter
from . import thresholds
from .images import BinSums, remove_plane

Mask = NDArray[np.bool_]
#: The side in pixels of a mask's squares
SQUARE = 4


def find_light(image: Image) -> tuple[Mask, Mask]:
    """Return the squares that hold compact sources or hits, and those near large sources."""
    squares = BinSums.of(image, SQUARE, SQUARE).means().astype(np.float32)
    if not np.isfinite(squares).any():
        return np.zeros(squares.shape, bool), np.zeros(squares.shape, bool)
    remove_plane(squares, thresholds.BACKGROUND // SQUARE)
    large = _near_large(squares)
    squares -= _background(squares)
    for _ in range(2):  # rows, and then columns
        squares = (squares - np.nan_to_num(medians(squares))[:, None].astype(np.float32)).T
    known, squares = np.isfinite(squares), np.nan_to_num(squares)
    compact = np.zeros(squares.shape, bool)
    for sigma in thresholds.SOURCE_WIDTHS:
        smoothed = gaussian_smooth(squares, sigma / SQUARE, truncate=3)
        compact |= abs(smoothed) > thresholds.SOURCE * _scatter(smoothed[known])
    compact = scipy.ndimage.binary_dilation(compact, np.ones((3, 3), bool))
    return compact, large & ((compact | large | ~known).mean() <= thresholds.MOST_LIT)


def _scatter(values: Floats) -> float:
    return float(robust_scatter(values[:: 1 + len(values) // 50_000]))


def _medians(squares: Floats, side: int) -> Floats:
    """Return the medians of blocks of so many pixels a side."""
    n = side // SQUARE
    padded = np.pad(squares, [(0, -size % n) for size in squares.shape], constant_values=np.nan)
    blocks = padded.reshape(len(padded) // n, n, -1, n).swapaxes(1, 2)
    return medians(blocks.reshape(*blocks.shape[:2], -1))


def _background(squares: Floats) -> Floats:
    """Return a smooth image that follows all but the compact sources."""
    coarse = np.nan_to_num(_medians(squares, thresholds.BACKGROUND)).astype(np.float32)
    n = thresholds.BACKGROUND // SQUARE
    fine = scipy.ndimage.uniform_filter(coarse.repeat(n, 0).repeat(n, 1), n + 1, mode="nearest")
    return fine[: len(squares), : squares.shape[1]]


def _radii(lit: Mask) -> Floats:
    """Return at each pixel of a region the radius of a circle as large, and 0 elsewhere."""
    labels, _ = scipy.ndimage.label(lit)
    return np.sqrt(np.bincount(labels.ravel())[labels] / np.pi) * lit


def _near_large(squares: Floats) -> Mask:
    """Return the squares that a large galaxy or a star's halo may reach, below the noise."""
    blocks, n = _medians(squares, thresholds.LARGE_BLOCK), thresholds.LARGE_BLOCK // SQUARE
    lit = blocks > thresholds.SOURCE * _scatter(blocks[np.isfinite(blocks)])
    # Without the rows' medians fainter light shows, unless it fills half of a row.
    blocks -= medians(blocks)[:, None]
    scatter = _scatter(blocks[np.isfinite(blocks)])
    seeds = blocks > thresholds.SOURCE * scatter
    wide = _radii(seeds) > thresholds.LEAST_LARGE
    lit |= scipy.ndimage.binary_propagation(wide, mask=blocks > thresholds.LARGE_EDGE * scatter)
    reaches = (thresholds.LARGE_GROWTH * _radii(lit)).astype(int)
    near = np.zeros(lit.shape, bool)
    for octave in range(int(reaches.max()).bit_length()):
        own = reaches >> octave == 1
        near |= own.any() and scipy.ndimage.distance_transform_edt(~own) <= reaches[own].max()
    return near.repeat(n, 0).repeat(n, 1)[: len(squares), : squares.shape[1]]


def blank(image: Image, squares: Mask) -> Image:
    """Put NaN in some squares of an image, and return it."""
    lit = squares.repeat(SQUARE, 1)[:, : image.shape[1]]
    for first in range(SQUARE):
        np.copyto(rows := image[first::SQUARE], np.nan, where=lit[: len(rows)])
    return image
