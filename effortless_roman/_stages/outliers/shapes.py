"""Telling a hit from a source by its shape, which for a source is never sharper than the PSF."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from ..stars import Response, ScaledPixels
from . import thresholds

#: The half side in pixels of the window in which a shape is judged
HALF = 3
#: The (row, column) steps to the groups of neighbours that a pixel is compared with
_GROUPS = (
    ((0, 1), (0, -1)),
    ((1, 0), (-1, 0)),
    ((1, 1), (-1, -1)),
    ((1, -1), (-1, 1)),
    ((0, 1), (0, -1), (1, 0), (-1, 0)),
)


def star_places() -> Floats:
    """Return the (x, y) in a window of places up to 1.5 pixels from its middle pixel."""
    steps = HALF + np.linspace(-1.5, 1.5, 19)
    return np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)


@lru_cache(maxsize=32)
def star_shapes(response: Response) -> Floats:
    """Return the windows (n, side, side) of stars at `star_places`."""
    return response.stars(2 * HALF + 1, star_places()).astype(float)


def is_changed_source(
    residual: Floats, predicted: Floats, variance: Floats, response: Response
) -> bool:
    """Return whether a source that changed explains a window's residual better than a hit does.

    The model is a star, plus any multiple of the `predicted` sources, so that it covers one that
    appears, varies or moves. The variance is infinite in pixels that say nothing.
    """
    errors = (thresholds.PIXEL_ERROR * residual) ** 2 + (
        thresholds.PEAK_ERROR * residual[HALF, HALF]
    ) ** 2
    scale = 1 / np.sqrt(variance + errors).ravel()
    values, old = residual.ravel() * scale, predicted.ravel() * scale
    shapes = star_shapes(response).reshape(-1, len(scale))
    stars = shapes * scale
    # A prior keeps the multiple near 1 or less, since noise alone could be scaled to fit anything.
    old_norm, shared, star_norms = old @ old + 1, stars @ old, (stars * stars).sum(axis=1)
    along = stars @ values - shared * (old @ values) / old_norm
    fluxes = along / (star_norms - shared**2 / old_norm + 1e-100)
    best = np.argmax(fluxes * along)
    as_source = values @ values - (old @ values) ** 2 / old_norm - fluxes[best] * along[best]
    as_hit = np.minimum(values**2, thresholds.PIXEL_COST).sum()
    return bool(as_source + thresholds.SOURCE_MARGIN <= as_hit)


@lru_cache(maxsize=32)
def sharpest(response: Response) -> Floats:
    """Return the most that a pixel of a star can hold, over the sum of each group of neighbours."""
    shapes = star_shapes(response)
    ratios = []
    for steps in _GROUPS:
        around = sum(shapes[:, HALF + j, HALF + i] for j, i in steps)
        ratios.append((shapes[:, HALF, HALF] / np.maximum(around, 1e-6)).max())
    return np.array(ratios)


def impossible(
    pixels: ScaledPixels, alone: NDArray[np.bool_], ratios: Floats, sky: float, threshold: float
) -> NDArray[np.bool_]:
    """Return those of the pixels that are `alone` which no sum of sources could have made."""
    data = np.pad(pixels.data - np.float32(sky), 1)
    variance = np.pad(pixels.variance, 1)
    variance[variance == 0] = np.inf
    rows, columns = np.nonzero(np.pad(alone, 1) & (data**2 > threshold**2 * variance))
    height, noise, found = data[rows, columns], variance[rows, columns], np.zeros(len(rows), bool)
    for steps, ratio in zip(_GROUPS, ratios, strict=True):
        total, spread = (sum(p[rows + j, columns + i] for j, i in steps) for p in (data, variance))
        spike = (height - ratio * total) / np.sqrt(noise + ratio**2 * spread)
        # A pit lies below both the sky and its surroundings.
        pit = (np.minimum(total / len(steps), 0) - height) / np.sqrt(noise + spread / len(steps))
        score = np.where(
            height > 0, spike + thresholds.PEAK_ALLOWANCE, pit + thresholds.PIT_ALLOWANCE
        )
        found |= score > threshold
    mask = np.zeros(data.shape, bool)
    mask[rows[found], columns[found]] = True
    found &= thresholds.CAPACITANCE * height > thresholds.BESIDE * threshold
    for j, i in _GROUPS[-1]:
        mask[rows[found] + j, columns[found] + i] = True
    return mask[1:-1, 1:-1]
