"""The error of a sum over output pixels, whose noise is correlated."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import scipy.signal
from numpy.typing import ArrayLike

from .._model import Floats, InputError, Reconstruction

if TYPE_CHECKING:
    from photutils.aperture import PixelAperture
    from roman_datamodels.datamodels import MosaicModel


def aperture_error(
    product: Reconstruction | MosaicModel, aperture: ArrayLike | PixelAperture
) -> float:
    """Return the standard deviation of ``(aperture * product.data).sum()``.

    Neighbouring output pixels share their input pixels, so adding ``err`` in quadrature
    understates this several times over.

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
    return error_of_sum(weights, variance, correlation)


def error_of_sum(weights: Floats, variance: ArrayLike, correlation: ArrayLike) -> float:
    """Return the standard deviation of a weighted sum of pixels."""
    # A pair's covariance is the correlation times the mean of its two variances. Unlike the
    # product of the two errors, that also holds where one bright pixel brings all the noise.
    shared = scipy.signal.fftconvolve(weights, np.asarray(correlation, float), mode="same")
    return float(np.sqrt((weights * shared * variance).sum()))
