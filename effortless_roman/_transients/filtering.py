"""The matched filter, which gives the significance of a point source at each pixel."""

from __future__ import annotations

import numpy as np

from .._core.kernels import jit
from .._stages.outliers import HALF
from .._stages.stars import Image, Response

SIDE = 2 * HALF + 1


def significance_of(image: Image, weights: Image, response: Response) -> Image:
    """Return the fitted flux over its error, for a source at the centre of each pixel."""
    (star,) = response.stars(SIDE, np.array([[HALF, HALF]]))
    signal, norm = np.zeros((2, *image.shape), np.float32)
    _correlate(np.pad(image * weights, HALF), star, signal)
    _correlate(np.pad(weights, HALF), star**2, norm)
    return signal / np.sqrt(norm + np.float32(1e-30))


@jit
def _correlate(padded: Image, kernel: Image, result: Image) -> None:
    for row in range(result.shape[0]):
        line = result[row]
        for j in range(kernel.shape[0]):
            for i in range(kernel.shape[1]):
                weight, values = kernel[j, i], padded[row + j, i:]
                for n in range(len(line)):
                    line[n] += weight * values[np.uint64(n)]
