"""Taking the fitted stars out of an exposure's pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._model import Box, Exposure, Pixels, around, intersect, whole, within
from ..stage import Record
from ..stars import DrawnStar


def has_core(row: Record) -> bool:
    """Return whether a row of a record is a star that is saturated in this exposure."""
    return bool(row["kind"] == "star" and row["saturated"] and row.get("core"))


@dataclass(frozen=True)
class Subtraction:
    """The stars to take out of one exposure, each with its row of the record."""

    stars: list[tuple[Record, DrawnStar]]
    #: The noise of the sky, which is the stars' unit
    sigma: float
    halo: bool

    def subtract(self, box: Box, pixels: Pixels) -> None:
        """Take the stars out of some pixels, and put plain sky in their saturated cores."""
        near = [(row, star) for row, star in self.stars if star.touches(box)]
        for _, star in near:
            star.draw(pixels.data, box, -self.sigma, halo=self.halo)
        for row, star in near:
            if has_core(row):
                self._fill_core(row, star, box, pixels)

    def _fill_core(self, row: Record, star: DrawnStar, box: Box, pixels: Pixels) -> None:
        part, inside = _core(row, star, box)
        bad = pixels.mask[part] | ~np.isfinite(pixels.data[part])
        for variance in pixels.variances.values():
            bad |= ~np.isfinite(variance[part])
        core = inside & bad
        pixels.data[part][core], pixels.mask[part][core] = row["sky"], False
        # The core is as uncertain as the star's flux, which the variance's first part holds.
        light = np.zeros(core.shape, np.float32)
        x, y = star.x - box[1].start - part[1].start, star.y - box[0].start - part[0].start
        error = star.amount * self.sigma * row["flux_error"] * math.sqrt(row["fits"]) / row["flux"]
        star.responses.near(star.exposure, star.x, star.y).add_to(light, x, y, error)
        for number, variance in enumerate(pixels.variances.values()):
            variance[part][core] = 0 if number else light[core] ** 2 + self.sigma**2

    def with_finite_layers(self, exposure: Exposure) -> Exposure:
        """Put zeros where a layer is NaN in a saturated core, since that is no longer masked."""
        layers = dict(exposure.layers)
        arrays = [name for name, layer in layers.items() if isinstance(layer, np.ndarray)]
        for row, star in self.stars:
            for name in arrays if has_core(row) else ():
                part, inside = _core(row, star, whole(exposure.shape))
                if (holes := inside & ~np.isfinite(layers[name][part])).any():
                    if layers[name] is exposure.layers[name]:
                        layers[name] = layers[name].copy()
                    layers[name][part][holes] = 0
        return exposure.replace(layers=layers) if arrays else exposure


def _core(row: Record, star: DrawnStar, box: Box) -> tuple[Box, Any]:
    """Return the part of a box that holds a star's core, and which of its pixels are in that."""
    part = intersect(around(star.x, star.y, row["core"] + 2), box)
    rows, columns = np.ogrid[part]
    return within(part, box), np.hypot(columns - star.x, rows - star.y) < row["core"] + 1
