"""The smooth part of an image."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.ndimage

from ..._model import even_parts, hat_weights
from .noise import Image
from .peaks import medians

#: The samples along each side of a square whose median is taken
_SAMPLES = 32


def smooth_background(image: Any, stride: int = 2) -> Image:
    """Return the medians of an image's squares, interpolated to each pixel. NaN is left out."""
    sample = image[::stride, ::stride]
    sides = even_parts(sample.shape, _SAMPLES)
    padding = [(0, -n % side) for n, side in zip(sample.shape, sides, strict=True)]
    sample = np.pad(sample, padding, constant_values=np.nan)
    rows, columns = np.floor_divide(sample.shape, sides)
    squares = sample.reshape(rows, sides[0], columns, -1).swapaxes(1, 2).reshape(rows, columns, -1)
    counts = np.isfinite(squares).sum(axis=-1)
    poor = counts <= counts.max() // 8
    if poor.all():
        return np.zeros(image.shape, np.float32)
    nearest = scipy.ndimage.distance_transform_edt(poor, None, False, return_indices=True)
    # A square that one large source fills takes the level of those around it.
    levels = scipy.ndimage.median_filter(medians(squares)[*nearest], 3, mode="nearest")
    up, across = (
        hat_weights((np.arange(count) + 0.5) * side * stride, np.arange(size))
        for count, side, size in zip(levels.shape, sides, image.shape, strict=True)
    )
    return (up @ levels).astype(np.float32) @ across.T.astype(np.float32)
