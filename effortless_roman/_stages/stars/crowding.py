"""Telling the scatter that a crowd of stars gives the pixels from their noise."""

from __future__ import annotations

import numpy as np
import scipy.ndimage

from ..._model import Exposure, around, intersect, whole
from .locus import robust_scatter
from .noise import Noise, read_scaled

#: A stated variance below this share of the pixels' scatter is no estimate of their noise.
_LEAST_STATED = 1e-6
#: A fourth difference, which passes only the finest detail
_FINEST = np.array([1.0, -4, 6, -4, 1])
#: The half side in pixels of the sample, and the share of it that is judged, from the darkest up
_HALF, _DARKEST = 256, 0.1
#: It is a crowd if that detail shows less than this share of the scatter.
_CROWDED = 0.7


def without_crowding(exposure: Exposure, noise: Noise) -> Noise:
    """Return the noise that an exposure states, if its measured `noise` exceeds that by crowding.

    Unlike noise, stars have next to no power in a chequerboard pattern.
    """
    variance = noise.sigma**2 - noise.unstated
    if not noise.unstated or variance < _LEAST_STATED * noise.unstated:
        return noise
    stated, (ny, nx) = Noise(variance**0.5, 0.0), exposure.shape
    box = intersect(around(nx / 2, ny / 2, _HALF), whole(exposure.shape))
    data, spread = read_scaled(exposure, box, stated)
    light, fine = scipy.ndimage.uniform_filter(data, 5), np.where(spread > 0, data, np.nan)
    for axis in (0, 1):
        fine = scipy.ndimage.correlate1d(fine, _FINEST, axis, mode="constant", cval=np.nan)
        spread = scipy.ndimage.correlate1d(spread, _FINEST**2, axis)
    if not (known := np.isfinite(fine)).any():
        return noise
    dark = known & (light <= np.quantile(light[known], _DARKEST))
    scatter = robust_scatter(fine[dark] / np.sqrt(spread[dark])) * stated.sigma
    return stated if scatter < _CROWDED * noise.sigma else noise
