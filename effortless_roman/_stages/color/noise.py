"""What the correction for colour does to the noise of an image."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._model import Floats
from .resampling import Resampler


class NoiseResponse(NamedTuple):
    """Functions of frequency, in the order of an FFT."""

    #: The share of a pixel's variance at each
    power: Floats
    #: D, and the factors that make the sharp image and that keep its low frequencies
    term: Any
    sharp: Any
    low_pass: Floats

    @classmethod
    def of(cls, resampler: Resampler, kernel: Floats) -> NoiseResponse:
        """Return the response of an image, whose D has some kernel."""
        correlation, side = resampler.result.noise_correlation, len(kernel)
        squares = np.pad(correlation, (side - len(correlation)) // 2), kernel
        power, term = (scipy.fft.fft2(scipy.fft.ifftshift(each)) for each in squares)
        k = scipy.fft.fftfreq(side, resampler.result.grid.pixel_scale)
        factors = resampler.to_gaussian(k, k[:, None]), resampler.low_pass(k, k[:, None])
        return cls(power.real / side**2, term, *factors)

    def own_gain(self, colors: Any, own_weight: Any) -> Any:
        """Return the factor on the variance, for the map and the filter's part in the residual."""
        whole = self.power * self.term
        low = whole * self.sharp * self.low_pass
        return np.square(1 - float(whole.sum().real) * colors - float(low.sum().real) * own_weight)

    def added(self, low: float, high: float) -> float:
        """Return the share of variance that an equally noisy filter adds, with two weights."""
        weight = high + (low - high) * self.low_pass
        return float(np.sum(self.power * abs(self.term * self.sharp * weight) ** 2))
