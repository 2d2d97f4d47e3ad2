"""The offsets at which the correlation of the noise is given."""

from __future__ import annotations

import math

import numpy as np

from .._model import Floats

#: The noise correlation is given out to this many input pixels.
CORRELATION_REACH = 12


def correlation_lags(input_scale: float, pixel_scale: float) -> Floats:
    """Return the offsets in arcseconds at which the correlation is given."""
    reach = min(math.ceil(CORRELATION_REACH * input_scale / pixel_scale), 128)
    return np.arange(-reach, reach + 1) * pixel_scale
