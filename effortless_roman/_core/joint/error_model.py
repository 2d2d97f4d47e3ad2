"""A tile's maps of leakage and noise, from a realisation or a few of each.

One realisation is too noisy to be a map. So the logarithm of its square is regressed on how
densely and how evenly the good pixels lie around each point, and what that leaves unexplained
is smoothed.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from operator import iadd

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.linalg.blas import saxpy

from ..._model import Floats
from ..plan import Plan
from .coverage import TileCoverage
from .layout import Tile
from .placement import Placed
from .sky_patch import Singles, gather

_FIT_SAMPLE = 40_000
#: The mean logarithm of a squared normal deviate is less than 0 by this much.
_LOG_DEFICIT = 1.27
#: The width of a Gaussian in input pixels, and how far the logarithm of the mean square over it
#: strays by chance about once in a thousand
_NARROW, _CHANCE = 2.5, 0.8
#: Some of a pixel's noise lands a distance away, in pixels, and more of it the harder the solution
#: has to work. These are depth costs and the shares measured at them, in F106 and F158.
_FAR, _FAR_SHARES = 2.0, ((-0.1, 0.0, 0.25, 0.45, 0.8), (0.0, 0.04, 0.07, 0.17, 0.25))
#: Single precision smooths an image to this fraction of its largest value.
_PRECISION = 3e-7


class InputNoise:
    """The noise of a tile's input pixels, as it would be in their weighted mean."""

    def __init__(self, tile: Tile, placed: list[Placed], coverage: TileCoverage) -> None:
        self._tile, self._pixels = tile, [*zip(placed, coverage.shares, strict=True)]
        typical = np.array([_typical_variance(each) for each in placed])
        #: Each exposure's usual variance, over the largest
        self.typical = np.maximum(typical / (typical.max() or 1.0), 1e-12)
        #: The pixels' shares of the weight, and their usual variances, spread on the fine grid
        self.density = reduce(iadd, (each.spread(shares) for each, shares in self._pixels))
        self._usual = self._variance(self.typical.astype(np.float32))
        usual = tile.smooth(self._usual, 1)
        #: The variance of one fine sample, if the weighted mean were binned onto the fine grid
        self.white = np.maximum(usual, _PRECISION * usual.max())
        self.white /= np.maximum(tile.smooth(self.density, 1), 0.3) ** 2

    def _variance(self, variances: Iterable[Singles]) -> Singles:
        terms = (
            each.spread(shares**2 * np.float32(each.area) * values)
            for (each, shares), values in zip(self._pixels, variances, strict=True)
        )
        return reduce(iadd, terms)

    def parts(self, variance: Singles, depth_cost: float) -> list[Singles]:
        """Return each part of the output's variance, given what the usual variances make of it.

        Where the input's variance is not usual, as on a star, the output's follows its local mean.
        """
        tile, placed = self._tile, [each for each, _ in self._pixels]
        far = float(np.interp(depth_cost, *_FAR_SHARES))

        def local_mean(fine: Singles) -> Singles:
            scale = fine.max() or 1
            wide = np.maximum(tile.smooth(fine / scale, _FAR), 0)
            return tile.at_output((1 - far) * fine + far * scale * wide)

        gain = variance / np.maximum(local_mean(self._usual), np.float32(1e-30))
        planes = zip(*(each.member.cutout.variances for each in placed), strict=True)
        return [gain * local_mean(self._variance(map(Placed.values, placed, p))) for p in planes]


def _typical_variance(placed: Placed) -> float:
    planes = placed.member.cutout.variances
    stride = 1 + len(placed.x) // 5000
    return float(np.median(sum(placed.values(p)[::stride] for p in planes))) if len(planes) else 1.0


class ErrorModel:
    """Turns a few realisations of an error on a tile into a map of its mean square.

    The realisations are known on the fine samples `inside`.
    """

    def __init__(self, tile: Tile, noise: InputNoise, inside: NDArray[np.bool_]) -> None:
        self._tile, self._inside = tile, inside.astype(np.float32)
        self._covers: dict[float, Singles] = {}
        self._features = _features(tile, noise)
        chosen = np.flatnonzero(inside)
        self._chosen = chosen[:: 1 + len(chosen) // _FIT_SAMPLE]
        self._sample = np.array([each.take(self._chosen) for each in self._features], float)
        self._gram = self._sample @ self._sample.T
        self._gram += 1e-6 * len(self._chosen) * np.eye(len(self._gram))

    def log_mean_square(self, errors: Singles, sigma: float) -> Singles:
        """Return the map's logarithm, with the unexplained smoothed over `sigma` input pixels."""
        squares = np.mean(errors**2, axis=0)
        fit = self._fit(np.log(squares.take(self._chosen) + np.float32(1e-30)), len(errors))
        known = fit @ self._sample
        model = np.zeros_like(squares)
        for coefficient, feature in zip(fit, self._features, strict=True):
            saxpy(feature.ravel(), model.ravel(), a=coefficient)
        np.clip(model, float(known.min()) - 1, float(known.max()) + 1, out=model)
        model += self._log_mean(squares * np.exp(-model), sigma)
        # A narrow strip can differ from all around it. That counts where it is beyond chance.
        local = self._log_mean(squares * np.exp(-model), _NARROW)
        excess = ((local / np.float32(_CHANCE / len(errors) ** 0.5)) ** 2) ** 3
        return model + local * excess / (1 + excess)

    def _fit(self, logs: Singles, draws: int) -> Floats:
        """Return the features' coefficients, by least squares and then by maximum likelihood."""
        fit = np.linalg.solve(self._gram, self._sample @ (logs + _LOG_DEFICIT / draws))
        for _ in range(2):
            ratios = np.exp(np.minimum(logs - fit @ self._sample, 3))
            fit += np.linalg.solve(self._gram, self._sample @ (ratios - 1))
        return fit

    def _log_mean(self, ratios: Singles, sigma: float) -> Singles:
        """Return the logarithm of the local mean of some ratios, or 0 where none is known."""
        if sigma not in self._covers:
            self._covers[sigma] = self._tile.smooth(self._inside, sigma) + np.float32(0.01)
        total = self._tile.smooth(self._inside * ratios, sigma) + np.float32(0.01)
        return np.log(np.maximum(total / self._covers[sigma], 1e-3))

    def correlation(self, noises: Singles, plan: Plan) -> Floats:
        """Return the correlation at the layout's lags of noise that has unit variance.

        Its power spectrum is taken as that of exposures without aliasing times a smooth excess.
        The raw spectrum would leave sums over wide apertures far too noisy.
        """
        patch, layout = self._tile.patch, self._tile.layout
        psf = np.interp(patch.k, layout.rings, layout.power)
        ideal = abs(plan.target.transfer(patch.ku, patch.kv)) ** 2 * psf
        ideal /= (psf + plan.settings.regularization) ** 2
        ideal = (ideal + 1e-5 * ideal.max()).astype(np.float32)
        power = np.sum([abs(patch.spectrum(self._inside * each)) ** 2 for each in noises], axis=0)
        # Smoothing a spectrum is windowing its transform, here to four pixels.
        apart = (scipy.fft.fftfreq(n, 1 / n) * patch.step / layout.pixel for n in patch.shape)
        up, across = (np.exp(-np.minimum(0.5 * (each / 4) ** 2, 30)) for each in apart)
        excess = patch.image(power / ideal)
        power = ideal * patch.spectrum(excess * np.outer(up, across)).real
        covariance = patch.image(power / power.max(), patch.sharpen * patch.recenter)
        # Very coarse output pixels lie farther apart than the patch reaches, and are independent.
        near = abs(layout.lags) < layout.halo
        x, y = np.meshgrid(*(layout.lags[near] / patch.step + m for m in self._tile.middle))
        values = np.zeros((len(near), len(near)))
        values[np.ix_(near, near)] = gather(covariance, x.ravel(), y.ravel()).reshape(x.shape)
        return values / values.max()


def _features(tile: Tile, noise: InputNoise) -> list[Singles]:
    """Return the images on which an error's logarithm may depend."""
    patch, pixel = tile.patch, tile.layout.pixel

    def ring(frequency: float, width: float) -> Singles:
        return np.exp(-np.minimum(((patch.k * pixel - frequency) / width) ** 2 / 2, 30))

    modes = patch.spectrum(noise.density) * (patch.sharpen / patch.sharpen[patch.k == 0].max())
    sharp, *smooth = (patch.image(modes, patch.blur(s * pixel)) for s in (0.3, 0.6, 1.2, 3))
    near, around, wide = (np.maximum(part, 0.02) for part in smooth)
    uneven = np.clip(sharp / near - 1, -1.5, 1.5)
    clumped = np.log(np.maximum(tile.smooth(uneven**2, 1.5), 1e-3))
    holes = [np.log(near / around), np.log(around / wide), np.log(wide)]
    # The pixel lattices of different rolls beat against each other.
    beats = patch.spectrum(patch.image(modes, ring(1, 0.08)) ** 2)
    # Noise spills from a shallow part into a deep one.
    white = noise.white / noise.white.max()
    spills = [
        np.log1p(np.maximum(tile.smooth(white, s), 0) / (n * white)) for s, n in ((2, 10), (5, 100))
    ]
    return [
        *(patch.image(beats, ring(k, 0.13)) for k in (0.25, 0.5, 0.75)),
        *(np.ones_like(near), uneven, uneven**2, clumped, clumped**2, uneven * clumped),
        *holes,
        *(h**2 for h in holes),
        *spills,
        np.log(white),
    ]
