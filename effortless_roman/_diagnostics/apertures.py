"""The error of a sum over output pixels, whose noise is correlated."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.special
from numpy.typing import ArrayLike

from .._io import lookup
from .._io.product import noise_correlation_of
from .._model import Floats, InputError, Reconstruction, sample_box

if TYPE_CHECKING:
    from photutils.aperture import PixelAperture
    from roman_datamodels.datamodels import MosaicModel

#: A measured noise replaces the stated one if it differs by so many errors, and by this share.
_SIGNIFICANT, _LEAST_OFF = 3.0, 0.05


def aperture_error(
    product: Reconstruction | MosaicModel, aperture: ArrayLike | PixelAperture
) -> float:
    """Return the standard deviation of ``(aperture * product.data).sum()``.

    Neighbouring output pixels share their input pixels, so adding ``err`` in quadrature
    understates this several times over. If `check_noise` has found more noise than ``err``
    implies, or less, that counts too.

    Parameters
    ----------
    product : Reconstruction or MosaicModel
        An image from this package, with errors. The ``roman`` node of a cut-out will do too.
    aperture : 2-D array or photutils pixel aperture
        The weight of each pixel in the sum, with the image's shape.

    Returns
    -------
    float
        In the image's unit, times pixels. NaN if the aperture holds a rejected pixel.

    Raises
    ------
    InputError
        If the product has no errors, or the aperture does not lie on it.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import aperture_error, read_exposures, reconstruct
    >>> result = reconstruct(read_exposures(demo_files, demo_psf))
    >>> aperture = np.zeros(result.data.shape)
    >>> aperture[300:310, 300:310] = 1
    >>> bool(aperture_error(result, aperture) > 1.5 * np.hypot.reduce(result.err[aperture > 0]))
    True
    """
    noise = SharedNoise.of(product)
    err, weight = (_array(product, name) for name in ("err", "weight"))
    if noise is None or err is None:
        raise InputError("aperture_error needs a product of effortless_roman that has errors")
    shape = err.shape
    if hasattr(aperture, "to_mask"):
        if not getattr(aperture, "isscalar", True):
            raise InputError("aperture_error takes one aperture at a time")
        aperture = aperture.to_mask().to_image(shape)
    weights = np.asarray(aperture, float)
    if weights.shape != shape or not weights.any():
        raise InputError(
            f"the aperture must have the image's shape {shape} and cover a pixel of it"
        )
    rows, columns = (np.flatnonzero(weights.any(axis=axis)) for axis in (1, 0))
    box = slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    weights = weights[box]
    variance, sky = np.where(weights != 0, np.asarray(err[box], float) ** 2, 0), 0.0
    if noise.further:
        # It is the sky's, so it follows the depth and not the sources.
        every, depth = sample_box(shape), np.asarray(weight[box], float)
        sky = np.nanmedian(np.asarray(err[every], float) ** 2 * weight[every])
        sky = np.divide(sky, depth, out=np.zeros_like(depth), where=depth > 0)
    return noise.error_of_sum(weights, variance, sky)


def _array(product: Any, name: str) -> Any:
    return product.get(name) if isinstance(product, Mapping) else getattr(product, name, None)


@dataclass(frozen=True)
class SharedNoise:
    """How the noise of a product's pixels is correlated."""

    correlation: Any
    #: The noise that `check_noise` found beyond ``err``, as shares of the sky's power. Each part is
    #: correlated as a Gaussian, whose sigma in pixels is its key. That of 0 is white.
    further: Mapping[float, float]

    @classmethod
    def of(cls, product: Any) -> SharedNoise | None:
        """Return that of a reconstruction or a mosaic, or None if it is not one of ours."""
        if isinstance(product, Reconstruction):
            further = _further_noise(product.findings, product.grid.pixel_scale)
            return cls(product.noise_correlation, further)
        if not (isinstance(product, Mapping) or hasattr(product, "meta")):
            return None
        if (correlation := noise_correlation_of(product)) is None:
            return None
        record = lookup(product["meta"], "effortless") or {}
        further = _further_noise(record.get("findings", {}), lookup(record, "grid.pixel_scale"))
        return cls(correlation, further)

    def error_of_sum(self, weights: Floats, variance: ArrayLike, sky: ArrayLike) -> float:
        """Return the error of a weighted sum, from the pixels' variance and the sky's share."""
        # A pair's covariance is the correlation times the mean of its two variances. Unlike the
        # product of the two errors, that also holds where one bright pixel brings all the noise.
        correlation = np.asarray(self.correlation, float)
        products = weights * scipy.signal.fftconvolve(weights, correlation, mode="same")
        total = (products * variance).sum()
        for sigma, share in self.further.items():
            if sigma:
                shared = scipy.ndimage.gaussian_filter(weights, sigma, mode="constant")
                total += share * correlation.sum() * (weights * shared * sky).sum()
            else:
                total += share * (products * sky).sum()
        return float(np.sqrt(np.maximum(total, 0)))


def _further_noise(findings: Mapping[str, Any], scale: float) -> dict[float, float]:
    check = findings.get("noise_check", {})
    sides, ratios, errors = (np.array(check.get(k, ())) for k in ("sides", "ratios", "errors"))
    if not (abs(ratios - 1) > np.maximum(_SIGNIFICANT * errors, _LEAST_OFF)).any():
        return {}
    sigmas = np.r_[sides[:-1] / 2, sides[-1]]
    # The share of each part's power that the sum over a square has, along one axis
    widths = sides[:, None] / sigmas / np.sqrt(2)
    shares = scipy.special.erf(widths) + np.expm1(-(widths**2)) / (np.sqrt(np.pi) * widths)
    weights = 1 / (ratios * np.hypot(errors, _LEAST_OFF / 3))
    terms = np.c_[np.ones(len(sides)), shares**2] * weights[:, None]
    white, *others = scipy.optimize.nnls(terms, ratios**2 * weights)[0]
    return {0.0: white - 1} | dict(zip(sigmas / scale, others, strict=True))
