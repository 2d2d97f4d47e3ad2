"""Adaptive moments of a star's stamp, by GalSim's HSM, on the sky's axes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import galsim
import numpy as np
from numpy.typing import NDArray

from .._core.kernels import jit
from .._model import Floats


class Moments(NamedTuple):
    """A centroid in pixels, a flux, a sigma in arcseconds, a shear and a spin-2 fourth moment."""

    x: float
    y: float
    amplitude: float
    width: float
    g1: float
    g2: float
    m4_real: float
    m4_imag: float

    def errors(self, truth: Moments) -> Floats:
        """Return the differences from a truth, as fractions for the amplitude and the width."""
        errors = np.subtract(self, truth)
        errors[2:4] /= truth[2:4]
        return errors

    def without(self, errors: Floats) -> Moments:
        """Return the truth from which these moments have the given errors."""
        truth = np.subtract(self, errors)
        truth[2:4] = np.divide(self[2:4], 1 + errors[2:4])
        return Moments(*truth.tolist())


def adaptive_moments(
    stamp: NDArray[Any], first: Floats, step: float, jacobian: Floats, guess: Moments
) -> Moments | None:
    """Return a stamp's moments, or None if they do not converge.

    Its samples are `step` pixels apart from the pixel (x, y) `first`, and `jacobian` is arcseconds
    (west, north) per pixel. Adaptive moments follow any linear map, so the stamp may be sheared.
    """
    peak = float(stamp.max())
    if not peak > 0:
        return None
    to_sky = jacobian * step
    area = abs(to_sky[0, 0] * to_sky[1, 1] - to_sky[0, 1] * to_sky[1, 0])
    image = stamp.astype(float) / peak
    found = galsim.hsm.FindAdaptiveMom(
        galsim.Image(image, xmin=0, ymin=0),
        guess_sig=guess.width / math.sqrt(area),
        guess_centroid=galsim.PositionD(*(np.array(guess[:2]) - first) / step),
        precision=1e-8,
        strict=False,
    )
    if found.error_message or not found.moments_amp > 0:
        return None
    x, y = found.moments_centroid.x, found.moments_centroid.y
    shape = to_sky @ found.observed_shape.getMatrix() * found.moments_sigma
    (xx, xy), (_, yy) = shape @ shape.T
    width = (xx * yy - xy**2) ** 0.25
    g = complex(xx - yy, 2 * xy) / (xx + yy + 2 * width**2)

    # Positions as complex numbers, stretched so that the weight is a unit Gaussian
    axes = to_sky[0] + 1j * to_sky[1]
    across, up = (axes - g * axes.conj()) / (width * math.sqrt(1 - abs(g) ** 2))
    m4 = _fourth_moment(image, x, y, across, up)
    x, y = first + step * np.array([x, y])
    return Moments(x, y, found.moments_amp * peak * area, width, g.real, g.imag, m4.real, m4.imag)


@jit
def _fourth_moment(image: Floats, x: float, y: float, across: complex, up: complex) -> complex:
    """Return M40 - M04 + 2i (M31 + M13), which is the weighted mean of z³ z*."""
    moment, total = 0j, 0.0
    for j in range(image.shape[0]):
        for i in range(image.shape[1]):
            z = (i - x) * across + (j - y) * up
            square = z.real**2 + z.imag**2
            weighted = image[j, i] * math.exp(-square / 2)
            moment += weighted * square * z * z
            total += weighted
    return moment / total
