"""What a reconstruction returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .exposure import Exposure
from .grid import OutputGrid
from .settings import Settings
from .target import TargetPSF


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
    _leakage: Callable[[], NDArray[np.float32]]
    _noise_correlation: Callable[[], NDArray[np.float32]]

    @cached_property
    def err(self) -> NDArray[np.float32] | None:
        """The standard deviation of each pixel, or None without variances."""
        if not self.variances:
            return None
        total = np.zeros_like(self.data)
        for part in self.variances.values():
            total += part
        return np.sqrt(total, out=total)

    @cached_property
    def leakage(self) -> NDArray[np.float32]:
        """The expected squared error of each pixel's PSF over the squared target (U/C)."""
        return self._leakage()

    @cached_property
    def noise_correlation(self) -> NDArray[np.float32]:
        """The mean correlation of the noise of two pixels against their offset [dy, dx].

        The array's sides are odd, and its centre, which is 1, is no offset.
        """
        return self._noise_correlation()

    def __repr__(self) -> str:
        return f"<Reconstruction of {len(self.exposures)} exposure(s) on {self.grid!r}>"
