"""Smoothing an image by a Gaussian, several times as fast as SciPy does it."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._core.kernels import jit
from .noise import Image


def gaussian_smooth(image: Any, sigma: float, truncate: float = 4.0) -> Image:
    """Return what ``scipy.ndimage.gaussian_filter`` would, in single precision."""
    image, reach = np.require(image, np.float32, ["C", "W"]), int(truncate * sigma + 0.5)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / (sigma or 1)) ** 2)
    rows, columns = (np.pad(np.arange(size), reach, "symmetric") for size in image.shape)
    result = np.empty_like(image)
    _smooth(image, (weights / weights.sum()).astype(np.float32), rows, columns, result)
    return result


@jit
def _smooth(image: Image, weights: Image, rows: NDArray, columns: NDArray, out: Image) -> None:
    """`rows` and `columns` are the image's own, with those that are mirrored beyond its edges."""
    width, reach = image.shape[1], len(weights) // 2
    line = np.empty(len(columns), np.float32)
    for j in range(len(out)):
        for i in range(width):
            line[np.uint64(reach + i)] = out[j, i] = 0
        for tap in range(len(weights)):
            row, weight = np.uint64(rows[j + tap]), weights[tap]
            for i in range(width):
                line[np.uint64(reach + i)] += weight * image[row, i]
        for i in range(reach):
            line[i] = line[reach + columns[i]]
            line[reach + width + i] = line[reach + columns[reach + width + i]]
        for tap in range(len(weights)):
            weight = weights[tap]
            for i in range(width):
                out[j, i] += weight * line[np.uint64(tap + i)]
