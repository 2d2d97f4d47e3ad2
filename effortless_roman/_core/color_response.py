"""How the output's PSF changes with the colour of a source.

The weights turn each exposure's PSF into the target. So a source whose slope is that of the PSF
plus s comes out with the target's transform times 1 + s D(k), where D is the exposures' mean.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from .._model import (
    COLOR_REACH,
    PASSBANDS,
    Floats,
    Reconstruction,
    band_of,
    color_term,
    contributes,
    sample_box,
    sky_of,
    target_of,
)
from .geometry import local_jacobian
from .weights import target_transfer

#: The frequencies in cycles per input pixel at which D is worked out. The output has none above 1.
_STEP = 1 / (3 * COLOR_REACH)
_FREQUENCIES = np.arange(-1 / _STEP, 1 / _STEP + 0.5) * _STEP
#: The most output pixels on each side of a kernel's centre
_MOST_PIXELS = 256


def exposure_shares(result: Reconstruction) -> dict[int, float]:
    """Return each exposure's share of a whole image, by its number, if it has any."""
    context, weights = result.context[:, *sample_box(result.grid.shape)], result.exposure_weights
    shares = {n: w * (contributes(context, n).sum() or 0.5) for n, w in enumerate(weights) if w}
    return {n: share / sum(shares.values()) for n, share in shares.items()}


def color_kernel(result: Reconstruction) -> Floats:
    """Return the kernel on the output's pixels whose transform is D. Its sides are odd."""
    return _image(_mean_term(result)[0])


def psf_derivative(result: Reconstruction) -> NDArray[np.float32] | None:
    """Return `Reconstruction.psf_derivative`."""
    if band_of(result) not in PASSBANDS or not any(result.exposure_weights):
        return None
    term, jacobian = _mean_term(result)
    k = scipy.fft.fftfreq(len(term))
    return _image(term * target_transfer(target_of(result), jacobian, k, k)).astype(np.float32)


def _image(transform: Any) -> Floats:
    return scipy.fft.fftshift(scipy.fft.ifft2(transform).real)


def _mean_term(result: Reconstruction) -> tuple[Any, Floats]:
    """Return D in the order of an FFT, and the output's arcseconds per pixel."""
    sky, band = sky_of(result.grid), band_of(result) or ""
    scale = max(sky_of(exposure).pixel_scale for exposure in result.exposures)
    half = min(math.ceil(COLOR_REACH * scale / sky.pixel_scale), _MOST_PIXELS)
    jacobian, k = local_jacobian(sky.central_tangents, sky.axes), scipy.fft.fftfreq(2 * half + 1)
    on_sky = np.tensordot(np.linalg.inv(jacobian).T, np.meshgrid(k, k), 1)
    total = np.zeros(on_sky.shape[1:], complex)
    for number, share in exposure_shares(result).items():
        own = sky_of(exposure := result.exposures[number])
        x, y = np.clip(np.nan_to_num(own.guess(sky.center)), 0, np.array(own.shape[::-1]) - 1)
        kx, ky = np.tensordot(local_jacobian(own.tangents(x, y), sky.axes).T, on_sky, 1)
        term = color_term(exposure, x, y, _FREQUENCIES, _FREQUENCIES, band)
        total += share * scipy.ndimage.map_coordinates(term, [(ky + 1) / _STEP, (kx + 1) / _STEP])
    return total, jacobian
