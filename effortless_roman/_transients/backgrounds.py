"""The smooth part of an image."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from .._model import Floats, even_parts, hat_weights
from .._stages.stars import Image, medians
from .thresholds import BACKGROUND_SIDE, BACKGROUND_STRIDE


def smooth_background(image: Floats) -> Image:
    """Return the medians of an image's squares, interpolated to each pixel. NaN is left out."""
    sample = image[::BACKGROUND_STRIDE, ::BACKGROUND_STRIDE]
    sides = even_parts(sample.shape, BACKGROUND_SIDE // BACKGROUND_STRIDE)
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
        hat_weights((np.arange(count) + 0.5) * side * BACKGROUND_STRIDE, np.arange(size))
        for count, side, size in zip(levels.shape, sides, image.shape, strict=True)
    )
    return (up @ levels).astype(np.float32) @ across.T.astype(np.float32)
