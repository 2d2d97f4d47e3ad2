"""Removing the light that falls outside the PSF stamp.

The stamp holds a fraction S of a star's light. The rest is modelled as a halo that falls as
r^-3 outside the stamp, as diffraction at a sharp pupil does. Subtracting (1 - S) times the
image convolved with that halo leaves what the stamp alone would have made, so that stars and
a uniform sky are both right.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..kernels import jit
from .fill import bin_sums, from_bins

#: The halo is worked out on bins of this side.
WING_BIN = 4
#: A stamp that lacks less of the light than this has no halo.
LEAST_MISSING = 1e-6


def wing_reach(radius: float) -> int:
    """Return how far the halo of a stamp of a given half side reaches, in pixels."""
    return WING_BIN * math.ceil(max(128, 3 * radius) / WING_BIN)


@lru_cache(maxsize=4)
def _halo(radius: float) -> NDArray[np.float64]:
    """Return the halo on bins, with unit sum."""
    half = wing_reach(radius) // WING_BIN
    offsets = np.arange(-half * WING_BIN, (half + 1) * WING_BIN) - (WING_BIN - 1) / 2
    distance = np.hypot(offsets, offsets[:, None])
    inside = np.clip(radius + 0.5 - abs(offsets), 0, 1)
    outside = 1 - np.outer(inside, inside)
    fade = np.cos(np.pi / 2 * np.clip(distance / (half * WING_BIN) * 4 - 3, 0, 1)) ** 2
    # The integral of r^-3 outside a square of half side a is 4√2 / a.
    near = outside * fade * radius / (4 * math.sqrt(2) * distance**3)
    # What lies beyond the reach is spread evenly within it, where it is too faint to matter.
    far = outside * fade * (1 - near.sum()) / (outside * fade).sum()
    return (near + far).reshape(2 * half + 1, WING_BIN, -1, WING_BIN).sum(axis=(1, 3))


class WingRemover:
    """Removes the halo from filled images that share their good pixels.

    `known` says on which bins the images hold data. The light that comes from elsewhere, such
    as beyond the detector's edge, is taken to be like the mean of the known light in reach.
    `missing` is 1 - S on the bins of the part `inner` of the images, which alone is corrected.
    """

    def __init__(
        self,
        known: NDArray[np.bool_],
        radius: float,
        missing: NDArray[np.float64],
        inner: tuple[slice, slice],
    ) -> None:
        self._known, self._inner = known, inner
        halo = _halo(radius)
        # Wrapping around is harmless, since `inner` is a whole reach from the sides.
        self._shape = [scipy.fft.next_fast_len(n, real=True) for n in known.shape]
        self._halo = scipy.fft.rfft2(halo, self._shape)
        shift = len(halo) // 2
        self._bins = tuple(
            slice(s.start // WING_BIN + shift, s.stop // WING_BIN + shift) for s in inner
        )
        cover = 1.0 if known.all() else np.maximum(self._convolve(known.astype(float)), 1e-6)
        self._gain = missing / cover / WING_BIN**2

    def _convolve(self, bins: NDArray[np.float64]) -> NDArray[np.float64]:
        spectrum = scipy.fft.rfft2(bins, self._shape) * self._halo
        return scipy.fft.irfft2(spectrum, self._shape)[self._bins]

    def remove(self, image: NDArray[np.float32]) -> None:
        """Subtract the halo in place."""
        light = self._convolve(bin_sums(image, WING_BIN) * self._known) * self._gain
        _subtract(image[self._inner], light)


@jit
def _subtract(image: NDArray[np.float32], bins: NDArray[np.float64]) -> None:
    for row in range(image.shape[0]):
        for column in range(image.shape[1]):
            image[row, column] -= from_bins(bins, WING_BIN, row, column)
