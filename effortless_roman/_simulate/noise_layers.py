"""Layers of noise. A pixel's value does not depend on which part of the layer is read."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._model import (
    WFI_BORDER,
    WFI_CHANNEL,
    WFI_SIZE,
    Box,
    Exposure,
    box_shape,
    cached,
    grow,
    intersect,
    pixels_of,
    split,
    whole,
    within,
)
from .lazy_layer import LazyLayer

#: Rows of the layer "white_noise" that share a seed
_STRIP = 64
#: The side of the squares that share a seed, and of those that share a level of the sky
_TILE = 128


@dataclass(frozen=True)
class Deviates:
    """Random numbers that follow from a seed and from a text that names a layer and an exposure."""

    seed: int
    key: str

    def generator(self, part: int) -> np.random.Generator:
        """Return the generator of one numbered part of the layer."""
        digest = hashlib.sha256(self.key.encode()).digest()
        return np.random.default_rng([self.seed, part, *digest[:16]])

    def normal(self, box: Box) -> NDArray[np.float32]:
        """Return a rectangle of an image of independent normal deviates."""
        image = np.empty(box_shape(box), np.float32)
        for tile in split(grow(box, 0, _TILE), (_TILE, _TILE)):
            generator = self.generator(tile[0].start << 32 | tile[1].start)
            shared = intersect(tile, box)
            values = generator.standard_normal((_TILE, _TILE), np.float32)
            image[within(shared, box)] = values[within(shared, tile)]
        return image


class WhiteNoise(LazyLayer):
    """Independent noise of variance 1 in every pixel."""

    def __init__(self, shape: tuple[int, int], deviates: Deviates) -> None:
        super().__init__(shape)
        self._deviates = deviates

    def draw(self, box: Box) -> NDArray[Any]:
        return self._deviates.normal(box)


class StripNoise(WhiteNoise):
    """White noise in the slower way of the layer "white_noise", whose values must not change."""

    def draw(self, box: Box) -> NDArray[Any]:
        strips = range(box[0].start // _STRIP, (box[0].stop - 1) // _STRIP + 1)
        shape = _STRIP, self.shape[1]
        parts = [self._deviates.generator(n).standard_normal(shape)[:, box[1]] for n in strips]
        return np.concatenate(parts)[box[0].start % _STRIP :][: box_shape(box)[0]]


class PinkNoise(LazyLayer):
    """Noise of variance 1 in each e-fold of frequency, in the order in which pixels are read.

    Each amplifier reads its columns row by row, and every other one reads them backwards. With
    `centred`, each amplifier's mean is taken off, as in pyimcom.
    """

    def __init__(self, shape: tuple[int, int], deviates: Deviates, centred: bool = False) -> None:
        super().__init__(shape)
        self._deviates, self._centred = deviates, centred

    def draw(self, box: Box) -> NDArray[Any]:
        border = WFI_BORDER if self.shape[1] == WFI_SIZE else 0
        count = self.shape[0] * WFI_CHANNEL
        size = scipy.fft.next_fast_len(2 * count, real=True)  # so that the end is not the start
        amplitudes = np.r_[0, np.arange(1, size // 2 + 1) ** -0.5 / 2]
        image = np.empty(box_shape(box), np.float32)
        first, last = (
            (column + border) // WFI_CHANNEL for column in (box[1].start, box[1].stop - 1)
        )
        for channel in range(first, last + 1):
            generator = self._deviates.generator(channel)
            modes = generator.standard_normal(2 * len(amplitudes)).view(complex)
            series = scipy.fft.irfft(modes * amplitudes, size, norm="forward")[:count]
            if self._centred:
                series -= series.mean()
            start = channel * WFI_CHANNEL - border
            own = slice(0, self.shape[0]), slice(start, start + WFI_CHANNEL)
            shared = intersect(own, box)
            strip = series.reshape(-1, WFI_CHANNEL)[:, :: -1 if channel % 2 else 1]
            image[within(shared, box)] = strip[within(shared, own)]
        return image


class VarianceNoise(LazyLayer):
    """Independent noise with the exposure's own variance, in its unit.

    With `sky_only`, the photon noise of sources is left out.
    """

    def __init__(self, exposure: Exposure, deviates: Deviates, sky_only: bool) -> None:
        super().__init__(exposure.shape)
        self._exposure, self._deviates, self._sky_only = exposure, deviates, sky_only

    def draw(self, box: Box) -> NDArray[Any]:
        tiles = intersect(grow(box, 0, _TILE), whole(self.shape))
        total, of_sky = _deviations(self._exposure, *((s.start, s.stop) for s in tiles))
        return (
            self._deviates.normal(box) * (of_sky if self._sky_only else total)[within(box, tiles)]
        )


@lru_cache(maxsize=1)  # the layers of an exposure are read one after another
def _deviations(
    exposure: Exposure, rows: tuple[int, int], columns: tuple[int, int]
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the noise of each pixel, and the same with its square's median photon noise."""
    parts = pixels_of(exposure).read((slice(*rows), slice(*columns))).variances
    for part in parts.values():
        part[~((part > 0) & (part < np.inf))] = 0
    photons = parts.pop("var_poisson" if "var_poisson" in parts else next(iter(parts)))
    others = sum(parts.values())
    total = np.sqrt(photons + others)
    for tile in split(whole(photons.shape), (_TILE, _TILE)):
        sample = photons[tile][::4, ::4]
        photons[tile] = np.median(sample[sample > 0]) if sample.any() else 0
    return total, np.sqrt(photons + others)


class TreatedNoise(LazyLayer):
    """A layer of noise, from which a stage has taken what it takes from the data."""

    def __init__(self, layer: Any, on_noise: Any) -> None:
        super().__init__(layer.shape)
        self._layer, self._on_noise = layer, on_noise
        self.recipe, self.made_for = layer.recipe, layer.made_for

    @cached
    def _edit(self) -> Any:
        return self._on_noise(self._layer[whole(self.shape)])

    def draw(self, box: Box) -> NDArray[Any]:
        self._edit(box, image := self._layer[box])
        return image
