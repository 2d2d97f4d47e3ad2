"""What the correction for colour does to the noise of an image."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from ..._model import Floats
from .resampling import Resampler


class NoiseResponse(NamedTuple):
    """One image's noise and its D, as functions of frequency in the order of an FFT."""

    resampler: Resampler
    #: The share of a pixel's variance at each frequency
    power: Floats
    term: Any

    @classmethod
    def of(cls, resampler: Resampler, kernel: Floats) -> NoiseResponse:
        """Return the response of an image, whose D has some kernel."""
        side = resampler.step * math.ceil(len(kernel) / resampler.step)
        power, term = (
            scipy.fft.fft2(np.roll(np.pad(each, (0, side - len(each))), -(len(each) // 2), (0, 1)))
            for each in (resampler.result.noise_correlation, kernel)
        )
        return cls(resampler, power.real / side**2, term)

    def _frequencies(self, step: int = 1) -> tuple[Floats, Floats]:
        k = scipy.fft.fftfreq(
            len(self.power) // step, self.resampler.result.grid.pixel_scale * step
        )
        return k, k[:, None]

    def own_gain(self, colors: Any, own_weight: Any) -> Any:
        """Return the factor on the variance, for the map and the filter's part in the residual."""
        whole, k = self.power * self.term, self._frequencies()
        low = whole * self.resampler.to_gaussian(*k) * self.resampler.low_pass(*k)
        return np.square(1 - float(whole.sum().real) * colors - float(low.sum().real) * own_weight)

    def added(self, other: NoiseResponse, low: float, high: float) -> float:
        """Return the variance that another filter adds over its own, with two weights.

        Binning folds its highest frequencies onto lower ones, and enlarging repeats them.
        """
        resampler, step = other.resampler, other.resampler.step
        every, k = self._frequencies(), self._frequencies(step)
        binned = other.power * resampler.binning(*every) ** 2
        folded = binned.reshape(step, len(k[0]), step, -1).sum(axis=(0, 2))
        folded *= abs(resampler.sharp(*k) * (high + (low - high) * resampler.low_pass(*k))) ** 2
        return float(
            np.sum(
                np.tile(folded, (step, step)) * abs(resampler.enlarging(*every) * self.term) ** 2
            )
        )
