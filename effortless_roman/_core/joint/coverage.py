"""Where the exposures' good pixels cover a tile, and how much each of them counts."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Floats
from ..canvas import Canvas
from .layout import Tile
from .placement import Placed
from .sky_patch import Singles

#: An exposure counts at an output pixel if this much of its nearest pixels is good.
_ENOUGH = 0.8
#: A pixel is usable if this much of a Gaussian about it is covered, whose sigma is given in
#: input pixels or, if more, this part of the target's FWHM. Nearer to the rim, the target reaches
#: into sky that no exposure saw.
_RIM_SHARE, _RIM_PIXELS, _RIM_FWHM = 0.85, 2.0, 0.75
#: In a hole in the weightiest exposures, the others are raised to this share of their weight.
_IN_HOLES = 0.1
#: The probes are trusted in the halo to within this many input pixels of its outer edge.
_UNTRUSTED = 10


class TileCoverage:
    """How much of a tile each exposure covers, on the fine grid and at the output pixels."""

    def __init__(self, tile: Tile, placed: list[Placed], fwhm: float) -> None:
        self._tile, self._placed = tile, placed
        self._total = sum(each.weight for each in placed)
        #: The weight of the good pixels, and of the bad, over that of all the exposures
        self._good, self._bad, best, firm, present = np.zeros((5, *tile.patch.shape), np.float32)
        #: The output pixels at which each exposure counts
        self._counts = []
        #: Each exposure's weight where its detector lies: an image, or one number for everywhere
        self._footprints: list[Any] = []
        for each in placed:
            share = np.float32(each.weight / self._total)
            good, bad = each.spread(), each.spread(bad=True)
            footprint = _saturated(good + bad) if each.has_edge else np.float32(1)
            self._counts.append(tile.at_output(good) > _ENOUGH)
            # An exposure that is mostly bad hardly knows its level, and so has less say.
            say = min(1, 2 * len(each.x) / (len(each.x) + len(each.bad[0])))
            self._footprints.append(share * np.float32(say) * (footprint + np.float32(1e-12)))
            self._good += share * good
            self._bad += share * bad
            present += share / each.area * footprint
            firm += share / each.area * _saturated(good)
            np.maximum(best, good, out=best)
        self._present = sum(self._footprints)
        rim = max(_RIM_PIXELS, _RIM_FWHM * fwhm / tile.layout.pixel)
        covered = tile.smooth(_saturated(best), rim)
        #: The fine samples, and the output pixels, that the data determine
        self.inside = (best > _ENOUGH) & (covered > _RIM_SHARE)
        self.usable = np.any(self._counts, axis=0) & (tile.at_output(covered) > _RIM_SHARE)
        if not self.inside.any():  # a scrap too small to measure its own errors on
            self.usable[:] = False
        local = np.minimum(present, firm / np.float32(_IN_HOLES))
        #: Each good pixel's share of the weight at its own place. With these the damping means
        #: the same everywhere, however much deeper one part of the tile is than another.
        self.shares = [self._shares(each, local) for each in placed]

    def _shares(self, each: Placed, local: Singles) -> Singles:
        own = np.float32(each.weight / self._total / each.area)
        nearest = (each.y + 0.5).astype(np.int32) * local.shape[1] + (each.x + 0.5).astype(np.int32)
        return own / np.maximum(local.take(nearest), own)

    def trusted(self) -> NDArray[np.bool_]:
        """Return the fine samples on which the errors of a solution can be measured."""
        tile = self._tile
        margin = _UNTRUSTED * tile.layout.pixel / tile.layout.step
        up, across = (
            abs(np.arange(size) - size // 2) < half - margin
            for size, half in zip(tile.patch.shape, tile.half[::-1], strict=True)
        )
        return self.inside & np.outer(up, across)

    def depth(self) -> NDArray[np.uint8]:
        """Return how many exposures have good pixels at or beside each output pixel."""
        near = (scipy.ndimage.maximum_filter(counts, 3) for counts in self._counts)
        return (np.minimum(sum(near), 255) * self.usable).astype(np.uint8)

    def level(self, levels: Floats) -> Singles | np.float32:
        """Return the weighted mean of the sky levels of the exposures at each fine sample."""
        pairs = zip(levels.tolist(), self._footprints, strict=True)
        parts = (level * (footprint / self._present) for level, footprint in pairs)
        return sum(parts, np.float32(0))

    def record(self, canvas: Canvas) -> dict[int, float]:
        """Fill in the context, the weight and the share that is bad; return the weights used."""
        tile, used = self._tile, {}
        for each, counts in zip(self._placed, self._counts, strict=True):
            number, counts = each.member.number, counts & self.usable
            canvas.context[number // 32][tile.box] |= counts * np.uint32(1 << number % 32)
            if counts.any():
                used[number] = each.weight
        good, bad = tile.at_output(self._good), tile.at_output(self._bad)
        canvas.weight[tile.box] = self.usable * good * self._total
        np.divide(bad, good + bad, out=canvas.filled[tile.box], where=self.usable)
        return used


def _saturated(cover: Floats) -> Singles:
    """Return 1 where spread pixels cover the grid, without the ripple of their lattice."""
    return np.clip((cover - np.float32(0.15)) * np.float32(1 / 0.65), 0, 1)
