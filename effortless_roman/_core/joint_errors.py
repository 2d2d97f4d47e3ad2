"""The leakage and the noise of a joint solution, measured by solving for random inputs.

The squared error in recovering a white sky is, on average, the leakage, and the square of a
solution for pure noise is the variance. One realisation is too noisy to be a map. So its
logarithm is regressed on how densely and how evenly the good pixels lie around each point, and
what that leaves unexplained is smoothed.
"""

from __future__ import annotations

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from .._values.sky import Floats
from .sky_patch import Singles, SkyPatch, Spectrum

_FIT_SAMPLE = 60_000


class ErrorModel:
    """Turns one realisation of an error on a patch into a map of its mean square.

    `density` is the weight of the good pixels spread onto the fine grid, `inside` where it is
    enough to use, and `pixel` the input pixel in arcseconds.
    """

    def __init__(
        self, patch: SkyPatch, density: Singles, inside: NDArray[np.bool_], pixel: float
    ) -> None:
        self._patch, self._inside, self._pixel = patch, inside, pixel
        modes = patch.spectrum(density / density[inside].mean())
        modes *= patch.sharpen / patch.sharpen[0, 0]
        modes *= patch.k < 0.48 / patch.step
        sharp, near, around, wide = (patch.image(modes * self._blur(s)) for s in (0.3, 0.6, 1.2, 3))
        near, around, wide = (np.maximum(part, 0.02) for part in (near, around, wide))
        uneven = np.clip(sharp / near - 1, -1.5, 1.5)
        clumped = np.log(np.maximum(self._smooth(uneven**2, 1.5), 1e-3))
        holes = [np.log(near / around), np.log(around / wide), np.log(wide)]
        # The pixel lattices of different rolls beat against each other.
        beats = patch.spectrum(patch.image(modes, self._ring(1, 0.08)) ** 2)
        features = [
            *(patch.image(beats, self._ring(k, 0.13)) for k in (0.25, 0.5, 0.75)),
            np.ones_like(near),
            uneven,
            uneven**2,
            clumped,
            clumped**2,
            uneven * clumped,
            *holes,
            *(h**2 for h in holes),
        ]
        self._features = np.stack(features).reshape(len(features), -1)
        chosen = np.flatnonzero(inside)
        self._chosen = chosen[:: 1 + len(chosen) // _FIT_SAMPLE]

    def _blur(self, sigma: float) -> Singles:
        return np.exp(-2 * (np.pi * sigma * self._pixel * self._patch.k) ** 2).astype(np.float32)

    def _ring(self, frequency: float, width: float) -> Singles:
        offsets = (self._patch.k * self._pixel - frequency) / width
        return np.exp(-(offsets**2) / 2).astype(np.float32)

    def _smooth(self, image: Singles, sigma: float) -> Singles:
        return self._patch.image(self._patch.spectrum(image) * self._blur(sigma))

    def mean_square(self, error: Singles, sigma: float) -> Singles:
        """Return the map, with what is unexplained smoothed over `sigma` input pixels."""
        logs = np.log(error.ravel()[self._chosen].astype(float) ** 2 + 1e-30)
        sample = self._features[:, self._chosen].astype(float)
        gram = sample @ sample.T
        fit = np.linalg.solve(gram + 1e-6 * len(logs) * np.eye(len(gram)), sample @ logs)
        known = fit @ sample
        model = np.exp(
            np.clip(fit.astype(np.float32) @ self._features, known.min() - 1, known.max() + 1)
        ).reshape(error.shape)
        ratio = self._smooth(self._inside * error**2 / model, sigma)
        cover = self._smooth(self._inside.astype(np.float32), sigma)
        return model * np.maximum(ratio / np.maximum(cover, 1e-3), 1e-2)

    def covariance(
        self, noise: Singles, variance: Singles, ideal: Spectrum, lags: Floats
    ) -> Floats:
        """Return the noise's correlation at offsets in arcseconds.

        Its power spectrum is taken as `ideal`, that of exposures without aliasing, times a
        smooth excess. The raw spectrum would leave sums over wide apertures far too noisy.
        """
        patch = self._patch
        power = abs(scipy.fft.rfft2(self._inside * noise / np.sqrt(variance))) ** 2
        floor = ideal + 1e-5 * ideal.max()
        widths = [0.04 / self._pixel * size * patch.step for size in patch.shape]
        power = floor * scipy.ndimage.gaussian_filter(
            power / floor, widths, mode=("wrap", "mirror")
        )
        power[:, 0] /= 2
        across, up = (np.exp(2j * np.pi * np.outer(lags, k)) for k in (patch.ku, patch.kv.ravel()))
        return (up @ power @ across.T).real / power.sum()
