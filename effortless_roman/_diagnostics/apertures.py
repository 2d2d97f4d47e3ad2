"""The error of a sum over output pixels, whose noise is correlated."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.ndimage
import scipy.optimize
import scipy.signal
import scipy.special
from numpy.typing import ArrayLike

from .._io import lookup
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
        An image from this package, with errors.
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
    correlation = getattr(product, "noise_correlation", None)
    if correlation is None or product.err is None:
        raise InputError("aperture_error needs a product of effortless_roman that has errors")
    shape = product.err.shape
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
    variance = np.where(weights != 0, np.asarray(product.err[box], float) ** 2, 0)
    total = error_of_sum(weights, variance, correlation) ** 2
    if kinds := _further_noise(product):
        # It is the sky's, so it follows the depth and not the sources.
        every, depth = sample_box(shape), np.asarray(product.weight[box], float)
        sky = np.nanmedian(np.asarray(product.err[every], float) ** 2 * product.weight[every])
        sky = np.divide(sky, depth, out=np.zeros_like(depth), where=depth > 0)
        total += kinds.pop(0.0) * error_of_sum(weights, sky, correlation) ** 2
        for sigma, share in kinds.items():
            shared = scipy.ndimage.gaussian_filter(weights, sigma, mode="constant")
            total += share * np.sum(correlation, dtype=float) * (weights * shared * sky).sum()
    return float(np.sqrt(np.maximum(total, 0)))


def _further_noise(product: Reconstruction | MosaicModel) -> dict[float, float]:
    """Return the noise that `check_noise` found beyond ``err``, as shares of the sky's power.

    Each part is correlated as a Gaussian, whose sigma in pixels is its key. That of 0 is white.
    """
    if isinstance(product, Reconstruction):
        findings, scale = product.findings, product.grid.pixel_scale
    else:
        record = lookup(product.meta, "effortless") or {}
        findings, scale = record.get("findings", {}), lookup(record, "grid.pixel_scale")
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


def error_of_sum(weights: Floats, variance: ArrayLike, correlation: ArrayLike) -> float:
    """Return the standard deviation of a weighted sum of pixels."""
    # A pair's covariance is the correlation times the mean of its two variances. Unlike the
    # product of the two errors, that also holds where one bright pixel brings all the noise.
    shared = scipy.signal.fftconvolve(weights, np.asarray(correlation, float), mode="same")
    return float(np.sqrt((weights * shared * variance).sum()))
