"""What a reconstruction returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .exposure import Exposure
from .flags import OutputFlag
from .grid import OutputGrid
from .options import Settings
from .target import GaussianTarget, Target, TargetPSF

#: A pixel is flagged if more than this share of it rests on filled pixels.
_MOST_FILLED = 0.25


@dataclass(eq=False, kw_only=True, repr=False)
class Reconstruction:
    """A reconstructed image, as `reconstruct` returns it. Arrays have the grid's shape.

    Attributes
    ----------
    data : array
        Surface brightness, NaN where no exposure is usable.
    unit : astropy unit or None
        The unit of `data`, if the exposures have one.
    variances : dict of arrays
        The parts of the variance, under the exposures' names for them. Empty unless every
        exposure has a variance.
    layers : dict of arrays
        The extra layers.
    weight : array
        The summed weight of the exposures that contribute; 0 where `data` is NaN. For
        ``joint`` it also follows the local density of good pixels.
    context : array
        uint32 of shape (planes, ny, nx). Bit ``i % 32`` of plane ``i // 32`` is set where
        exposure ``i`` contributes.
    grid : OutputGrid
        Where the pixels lie.
    settings : Settings
        The settings with every default filled in. Their ``fwhm`` is None if there is a `target`.
    target : TargetPSF or None
        The target, unless it is the Gaussian of width ``settings.fwhm``.
    exposures : tuple of Exposure
        The inputs, in order.
    exposure_weights : tuple of float
        The weight of each; 0 for one that contributes no pixel.
    individual : tuple of Reconstruction
        Each exposure's own image, with ``keep_individual``.
    convergence : dict
        For ``combine="joint"``, plain values that say how the iterations went.
    findings : dict
        Plain values that the stages found out about this image, for its provenance.
    slope, slope_residual : array or None
        After `correct_colors`, the smoothed spectral slope at each pixel, and the image times
        whatever slope that map lacks.
    """

    data: NDArray[np.float32]
    unit: Any
    variances: dict[str, NDArray[np.float32]]
    layers: dict[str, NDArray[np.float32]]
    weight: NDArray[np.float32]
    context: NDArray[np.uint32]
    grid: OutputGrid
    settings: Settings
    target: TargetPSF | None
    exposures: tuple[Exposure, ...]
    exposure_weights: tuple[float, ...]
    individual: tuple[Reconstruction, ...] = ()
    convergence: dict[str, Any] = field(default_factory=dict)
    findings: dict[str, Any] = field(default_factory=dict)
    slope: NDArray[np.float32] | None = None
    slope_residual: NDArray[np.float32] | None = None
    _flags: Callable[[], NDArray[np.uint32]]
    _filled: Callable[[], NDArray[np.float32]]
    _leakage: Callable[[], NDArray[np.float32]]
    _noise_correlation: Callable[[], NDArray[np.float32]]
    _psf_derivative: Callable[[Reconstruction], NDArray[np.float32] | None]

    @cached_property
    def err(self) -> NDArray[np.float32] | None:
        """The standard deviation of each pixel, or None without variances."""
        if not self.variances:
            return None
        first, *others = self.variances.values()
        total = first + (others.pop(0) if others else np.float32(0))
        for part in others:
            total += part
        return np.sqrt(total, out=total)

    @cached_property
    def leakage(self) -> NDArray[np.float32]:
        """The expected squared error of each pixel's PSF over the squared target (U/C)."""
        return self._leakage()

    @cached_property
    def filled(self) -> NDArray[np.float32]:
        """The share of each pixel that rests on input pixels that were bad, from 0 to 1."""
        return self._filled()

    @cached_property
    def dq(self) -> NDArray[np.uint32]:
        """The sum of the `OutputFlag` values that apply to each pixel; 0 where all is well."""
        flags = self._flags()
        np.bitwise_or(flags, np.uint32(OutputFlag.NO_DATA), flags, where=self.weight == 0)
        np.bitwise_or(flags, np.uint32(OutputFlag.FILLED), flags, where=self.filled > _MOST_FILLED)
        return flags

    @cached_property
    def noise_correlation(self) -> NDArray[np.float32]:
        """The mean correlation of the noise of two pixels against their offset [dy, dx].

        The array's sides are odd, and its centre, which is 1, is no offset.
        """
        return self._noise_correlation()

    @cached_property
    def psf_derivative(self) -> NDArray[np.float32] | None:
        """The change of a source's PSF for each unit of its spectral slope, if left uncorrected.

        It is in shares of the light in each output pixel, with the source on the middle one. It
        is None unless the filter is one of Roman's.
        """
        return self._psf_derivative(self)

    def __repr__(self) -> str:
        return f"<Reconstruction of {len(self.exposures)} exposure(s) on {self.grid!r}>"


def contributes(context: NDArray[np.uint32], number: int) -> NDArray[np.bool_]:
    """Return where an exposure's bit is set in context planes."""
    return context[number // 32] & np.uint32(1 << number % 32) != 0


def band_of(result: Reconstruction) -> str | None:
    """Return the filter of a result."""
    return next((exposure.band for exposure in result.exposures if exposure.band), None)


def target_of(result: Reconstruction) -> Target:
    """Return a result's PSF."""
    return result.target or GaussianTarget(target_fwhm(result))


def target_fwhm(result: Reconstruction) -> float:
    """Return the FWHM of a result's PSF in arcseconds."""
    return result.target.fwhm if result.target else result.settings.fwhm or 0.0
