"""What a tile makes of two inputs whose truth is known: a white sky, and pure noise.

The squared error in recovering a white sky is, on average, the leakage, and the square of the
solution for pure noise is the variance. Together they give the depth for a faint star.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats
from .equations import Equations
from .forward import forward_all
from .placement import Placed
from .sky_patch import Singles, Spectrum, floats
from .solver import Solution, Stop

#: The tolerance is for a noise-free sky. Noise, which no sky explains, settles more slowly and
#: need only be steady to a percent or so of itself, so the data get this many times as much.
_SLACK = 30
#: The width of the rings in which spectra are averaged, in cycles per pixel
_RING = 0.1
#: The sigma in input pixels over which the level of the noise is averaged
_LOCAL = 5
#: The share of the best possible signal-to-noise ratio that the mean reaches
_DEPTH_OF_MEAN = 0.97


class Probes:
    """A tile's solutions for a white sky, and for draws of each exposure's usual noise."""

    def __init__(self, equations: Equations, variances: Floats, draws: int) -> None:
        self._equations, tile, solver = equations, equations.tile, equations.solver
        rng = np.random.default_rng([tile.box[0].start, tile.box[1].start])
        patch, tolerance = tile.patch, solver.settings.tolerance
        self._truth = rng.standard_normal(2 * len(patch.k), np.float32).view(np.complex64)
        self._truth *= patch.in_band * (patch.k > 0)
        images = forward_all(solver.views, self._truth)
        if varying := bool(solver.varies_much):
            for values, view in zip(images, solver.views, strict=True):
                values += view.variation(self._truth)
        self.sky = solver.solve(images, Stop(tolerance, truth=self._truth), varying)
        allowed = _SLACK * max(tolerance, self.sky.change)
        self.noises: list[Solution] = []
        #: When the data may stop: not before any probe did, so that both maps hold for them
        self.stop = Stop(allowed, self.sky.iterations)
        for draw in range(draws):
            images = [
                _signs(each.placed, draw) * float(variance**0.5) / each.enclosed
                for each, variance in zip(equations.observed, variances, strict=True)
            ]
            self.noises.append(solver.solve(images, self.stop, varying=False))
            self.stop = Stop(allowed, self.noises[-1].iterations)

    def error(self) -> Singles:
        """Return the error of the white sky on the fine grid, over the rms of the true image."""
        target = floats(self._equations.solver.target)
        missed = self._equations.on_fine_grid(self.sky._replace(sky=self.sky.sky - self._truth))
        return missed / np.float32(2 * math.sqrt(target @ target))

    def missed(self, factor: Singles) -> Singles:
        """Return the error of the white sky through some filter, on the fine grid."""
        return self._equations.tile.patch.image(self.sky.sky - self._truth, factor)

    def depth_cost(self, trusted: NDArray[np.bool_], white: Singles) -> float:
        """Return the magnitudes by which a faint star must be brighter than in the mean.

        Both are filtered as is best for their own noise. `white` is the variance that the mean
        of the pixels has in one fine sample, and only the `trusted` samples are used.
        """
        tile, solver = self._equations.tile, self._equations.solver
        patch, mask = tile.patch, trusted.astype(np.float32)
        rings = (patch.k * np.float32(tile.layout.pixel / _RING)).astype(np.intp)

        def in_rings(first: Spectrum, second: Spectrum) -> Floats:
            return np.bincount(rings, (first * second.conj()).real) + 1e-300

        truth, found = (patch.spectrum(mask * patch.image(s)) for s in (self._truth, self.sky.sky))
        response = in_rings(found, truth) / in_rings(truth, truth)
        # Seen through the PSF, the mean's noise is white. Ours has a level and a spectrum.
        noise = mask * patch.image(self.noises[0].sky, np.sqrt(solver.power)) / np.sqrt(white)
        level = tile.smooth(noise**2, _LOCAL) / np.maximum(tile.smooth(mask, _LOCAL), 1e-3)
        level = np.maximum(level, 1e-3)
        spectrum = patch.spectrum(noise / np.sqrt(level))
        expected = np.bincount(rings, patch.in_band) * mask.sum() / mask.size**2
        star = np.bincount(rings, solver.power)
        kept = star @ (response**2 * expected / in_rings(spectrum, spectrum)) / star.sum()
        lost = np.vdot(mask, np.log10(level)) / mask.sum() - math.log10(max(kept, 1e-8))
        return float(1.25 * lost + 2.5 * math.log10(_DEPTH_OF_MEAN))


def _signs(placed: Placed, draw: int) -> Singles:
    """Return +1 or -1 for each pixel, at random but the same in every tile."""
    bits = placed.rows.astype(np.uint32) * np.uint32(65_599) + placed.columns.astype(np.uint32)
    bits += np.uint32((placed.member.number + 1) * 2_654_435_761 % 2**32)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):  # the last steps of Appleby's MurmurHash3
        bits ^= bits >> np.uint32(15)
        bits *= np.uint32(multiplier)
    return (bits >> np.uint32(31 - draw) & np.uint32(1)).astype(np.float32) * 2 - 1
