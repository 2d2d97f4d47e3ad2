"""Drawing a fitted star into an exposure's pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..._model import Box, BrightSources, Exposure, cached
from . import thresholds
from .noise import Image, Noise
from .response import MIDDLE, Response, ResponseCache, add_halo

#: Pixels. A halo reaches at least as far as the one that the core would have removed.
_LEAST_HALO = 128
#: Pixels by which a drawn star can exceed its radius, through the border of its table
_OVERHANG = 5


@dataclass(frozen=True)
class DrawnStar:
    """One star in one exposure. Its pixels sum to `amount` times the noise of the sky."""

    exposure: Exposure
    responses: ResponseCache
    x: float
    y: float
    amount: float
    #: The variance in square pixels by which the exposure's stars are wider than its PSF
    blur: float = 0.0
    #: By how much its spectral slope exceeds that of the PSF
    color: float = 0.0

    @cached
    def spike(self) -> float:
        """The height of the spikes, times the squared distance in pixels."""
        return self.amount * self.responses.near(self.exposure, self.x, self.y).spike

    @cached
    def spike_reach(self) -> float:
        """The distance in pixels at which the spikes are lost in the noise."""
        return min(math.sqrt(self.spike / thresholds.FAINT_SPIKE), thresholds.FARTHEST_STAR)

    @cached
    def _radius(self) -> int:
        return _LEAST_HALO if self.spike_reach < MIDDLE else thresholds.FARTHEST_STAR

    def response(self) -> Response:
        """Return the response through which the star is drawn."""
        return self.responses.at(
            self.exposure, self.x, self.y, self.spike_reach, self.blur, self.color
        )

    def draw(self, image: Image, box: Box, scale: float, *, halo: bool) -> None:
        """Add the star, times `scale`, to an image of some pixels of the exposure.

        With `halo`, the light that the stamp lacks is added too, falling as r⁻³ outside it. The
        core would have done that for a star that was left in the exposure.
        """
        response, x, y = self.response(), self.x - box[1].start, self.y - box[0].start
        response.add_to(image, x, y, scale * self.amount)
        if halo and response.missing > 1e-5:
            # The integral of r⁻³ outside a square of half side a is 4√2 / a.
            height = self.amount * response.missing * response.radius / (4 * math.sqrt(2))
            reach = max(
                (height / thresholds.FAINT_HALO) ** (1 / 3), 2 * response.radius, _LEAST_HALO
            )
            add_halo(image, x, y, scale * height, response.radius, min(reach, self._radius))

    def touches(self, box: Box) -> bool:
        """Return whether any of the star's light could fall on some pixels."""
        places, reach = zip((self.y, self.x), box, strict=True), self._radius + _OVERHANG
        return all(s.start - reach < place < s.stop + reach for place, s in places)


def drawn_sources(
    exposure: Exposure, sources: BrightSources, noise: Noise, responses: ResponseCache
) -> list[DrawnStar]:
    """Return each of an exposure's bright sources as a star."""
    return [
        DrawnStar(exposure, responses, x, y, counts / noise.sigma, blur, color)
        for x, y, counts, blur, color in np.c_[sources.models, sources.colors].tolist()
    ]
