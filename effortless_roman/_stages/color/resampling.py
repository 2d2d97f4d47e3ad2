"""Binning and filtering an image for its colours, which need only the lower frequencies."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._model import GaussianTarget, Reconstruction, target_of
from ..stars import Image

#: The FWHM of the smooth image, over that of the sharp one. With less, the noise in a faint
#: galaxy's slope would bias its shear.
_WIDENING = 2.5
#: The low frequencies end between these cycles per FWHM. Most of a pixel's noise lies above them.
_FADE = 0.35, 0.65


class Resampler(NamedTuple):
    """Brings the images of one filter to a Gaussian PSF of some FWHM, on binned pixels."""

    result: Reconstruction
    fwhm: float

    @property
    def step(self) -> int:
        """The pixels along a bin."""
        grid = self.result.grid
        return max(1, min(int(self.fwhm / grid.pixel_scale / 2), *grid.shape))

    @property
    def reach(self) -> int:
        """The bins over which a source's light is spread."""
        return math.ceil(_WIDENING * self.fwhm / self.result.grid.pixel_scale / self.step)

    def to_gaussian(self, ku: Any, kv: Any, widening: float = 1.0) -> Any:
        """Return the factor that gives the Gaussian PSF or a wider one, at cycles per arcsecond."""
        own = target_of(self.result).transfer(ku, kv)
        wanted = GaussianTarget(widening * self.fwhm).transfer(ku, kv)
        return wanted * own.conj() / (abs(own) ** 2 + 1e-7)

    def smooth(self, ku: Any, kv: Any) -> Any:
        """Return the factor that makes the smooth image."""
        return self.to_gaussian(ku, kv, _WIDENING)

    def sharp(self, ku: Any, kv: Any) -> Any:
        """Return that of the sharp image, which makes up for most of binning and enlarging."""
        return self.to_gaussian(ku, kv) / self.binning(ku, kv) ** 3

    def binning(self, ku: Any, kv: Any) -> Any:
        """Return the factor by which binning blurs an image."""
        scale = self.result.grid.pixel_scale
        across, up = (np.sinc(k * scale * self.step) / np.sinc(k * scale) for k in (ku, kv))
        return across * up

    def enlarging(self, ku: Any, kv: Any) -> Any:
        """Return the same for `enlarged`."""
        offsets = np.arange(-self.step, self.step + 1) - (self.step - 1) % 2 / 2
        weights = np.maximum(1 - abs(offsets) / self.step, 0) / self.step
        turns = 2 * np.pi * self.result.grid.pixel_scale * offsets
        across, up = (np.cos(np.multiply.outer(k, turns)) @ weights for k in (ku, kv))
        return across * up

    def low_pass(self, ku: Any, kv: Any) -> Any:
        """Return the factor that keeps only the frequencies at which shapes are measured."""
        beyond = (np.hypot(ku, kv) * self.fwhm - _FADE[0]) / (_FADE[1] - _FADE[0])
        return np.cos(np.pi / 2 * beyond.clip(0, 1)) ** 2

    def filtered(self, binned: Image, *factors: Callable[[Any, Any], Any]) -> list[Image]:
        """Return a binned image with its transform multiplied by each of some factors."""
        margin, scale = 2 * self.reach, self.result.grid.pixel_scale * self.step
        padded = np.pad(binned, margin, "symmetric")
        shape = [scipy.fft.next_fast_len(size, real=True) for size in padded.shape]
        ku = scipy.fft.rfftfreq(shape[1], scale).astype(np.float32)
        kv = scipy.fft.fftfreq(shape[0], scale)[:, None].astype(np.float32)
        spectrum, (ny, nx) = scipy.fft.rfft2(padded, shape), binned.shape
        products = (np.multiply(spectrum, each(ku, kv), dtype=np.complex64) for each in factors)
        return [scipy.fft.irfft2(each, shape)[margin:, margin:][:ny, :nx] for each in products]

    def own_part(self, image: Image) -> Image:
        """Return what an image of this filter adds to its own residual, for a weight of 1."""
        (part,) = self.filtered(self.binned(image), lambda *k: self.sharp(*k) * self.low_pass(*k))
        return self.enlarged(part)

    def binned(self, image: Any) -> Image:
        """Return the means of squares of pixels. What is left over at two sides is dropped."""
        step = self.step
        ny, nx = (size // step * step for size in image.shape)
        rows: Any = sum((image[n:ny:step, :nx] for n in range(step)), np.float32(0))
        total: Any = sum(rows[:, n::step] for n in range(step))
        return total / step**2

    def enlarged(self, image: Image) -> Image:
        """Interpolate a binned image to every pixel."""
        for axis in (1, 0):
            count, size = image.shape[axis], self.result.grid.shape[axis]
            places = ((np.arange(size) + 0.5) / self.step - 0.5).clip(0, count - 1)
            below = places.astype(int)
            lower, upper = (image.take(np.minimum(below + n, count - 1), axis) for n in (0, 1))
            upper -= lower
            upper *= np.expand_dims((places - below).astype(np.float32), 1 - axis)
            image = np.add(lower, upper, out=lower)
        return image
