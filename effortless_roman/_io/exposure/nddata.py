"""Reading exposures from astropy's NDData and CCDData."""

from __future__ import annotations

from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.nddata import NDData, VarianceUncertainty

from ..._model import InputError, as_float32
from ..._model.options import ReadOptions
from ..disk import array_checksum
from ..fits_file import mend_cards
from .chips import image_axes
from .headers import describe_header, require_image
from .sky_coordinates import nddata_wcs


def describe_nddata(image: NDData, name: str, options: ReadOptions) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF, for an NDData or CCDData."""
    stored = np.shape(image.data)
    axes = image_axes(stored)
    if image.wcs is None or len(axes) != 2:
        raise InputError(f"{name}: an NDData must be a 2-D image with a WCS")
    shape = stored[axes[0]], stored[axes[1]]

    def flat(array: Any) -> Any:
        return None if array is None else np.broadcast_to(array, stored).reshape(shape)

    wcs, start = nddata_wcs(image.wcs, axes, name)
    cards = mend_cards(image.meta.copy()) if isinstance(image.meta, fits.Header) else image.meta
    header = {str(key).upper(): value for key, value in cards.items()}
    require_image(header, name)
    found = describe_header(header, image.unit, wcs, shape, name, options)
    found["meta"]["sha256"] = array_checksum(image.data)
    conventions = found["meta"]["conventions"]
    conventions["format"] = conventions["format"].replace("FITS", "NDData")
    conventions["detector_origin"] = np.add(conventions["detector_origin"], start).tolist()
    factor, background = conventions["factor"], conventions["background"]
    data = image.data.reshape(shape)
    if factor != 1 or background:
        data = (as_float32(data) - np.float32(background)) * np.float32(factor)
    variance = None if image.uncertainty is None else _variance(image, name) * factor**2
    return found | {
        "data": data,
        "mask": flat(image.mask),
        "variance": flat(variance),
        "name": name,
    }


def _variance(image: NDData, name: str) -> Any:
    """Return the variance in the square of the data's unit."""
    uncertainty = image.uncertainty
    if not hasattr(uncertainty, "_convert_to_variance"):
        raise InputError(f"{name}: its uncertainty is of unknown type; use StdDevUncertainty")
    wide = type(uncertainty)(uncertainty.array.astype(float), unit=uncertainty.unit)
    with np.errstate(divide="ignore"):
        squared = wide.represent_as(VarianceUncertainty)
    own = 1.0 if squared.unit is None else squared.unit.to(u.Unit(image.unit or "") ** 2)
    return squared.array * own
