"""Distortion matrices between an input and an output image (equations 6 and 8 of the paper)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._model import Exposure, Floats, OutputGrid, sky_of


class Distortion(NamedTuple):
    """Distortion matrices and their parts, at one position or at many.

    With ``M = diag(-1, 1)`` where `mirrored` and the identity elsewhere,

    ``matrix = [[1 - κ - γ1, -γ2], [-γ2, 1 - κ + γ1]] @ [[cos φ, -sin φ], [sin φ, cos φ]] @ M``.

    Attributes
    ----------
    matrix : array (..., 2, 2)
        d(x_out, y_out) / d(x_in, y_in), both in arcseconds at their image's central scale.
    kappa, gamma1, gamma2 : array
        Convergence and shear.
    phi : array
        Roll angle in radians, from -π to π.
    mirrored : array of bool
        Whether the two images have opposite parity.
    """

    matrix: Floats
    kappa: Floats
    gamma1: Floats
    gamma2: Floats
    phi: Floats
    mirrored: np.ndarray


def distortion(exposure: Exposure, grid: OutputGrid, x: ArrayLike, y: ArrayLike) -> Distortion:
    """Return the distortion between an exposure and a grid at exposure pixels (x, y).

    Parameters
    ----------
    exposure : Exposure
        The input image.
    grid : OutputGrid
        The output image.
    x, y : float or array
        0-based pixels of the exposure.

    Returns
    -------
    Distortion
        The matrix and its parts at each position.

    Raises
    ------
    InputError
        If either WCS is undefined at its image's centre.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import Exposure, OutputGrid, PSFStamp
    >>> from effortless_roman.diagnostics import distortion
    >>> wcs = OutputGrid.centered(0, 0, shape=(9, 9), pixel_scale=0.11, rotation=30).wcs
    >>> exposure = Exposure(np.ones((9, 9)), wcs, PSFStamp(np.full((10, 10), 0.01), 4))
    >>> grid = OutputGrid.covering([exposure])
    >>> print(np.degrees(distortion(exposure, grid, 4, 4).phi).round(3))
    30.0
    """
    source, output = sky_of(exposure), sky_of(grid)
    # The margin lets the whole of a detector be mapped against a small block.
    margin = 2 * max(source.shape) * source.pixel_scale / output.pixel_scale
    there = output.locate(source.vectors(x, y), margin)
    outward, inward = output.tangents(there[..., 0], there[..., 1]), source.tangents(x, y)
    across = outward.swapaxes(-1, -2)
    matrix = np.linalg.solve(across @ outward, across @ inward)
    return decompose(matrix * output.pixel_scale / source.pixel_scale)


def decompose(matrix: Floats) -> Distortion:
    """Split matrices (..., 2, 2) into convergence, shear, roll and parity."""
    (a, b), (c, d) = np.moveaxis(matrix, (-2, -1), (0, 1))
    mirrored = a * d - b * c < 0
    a, c = np.where(mirrored, -a, a), np.where(mirrored, -c, c)
    # As a map of complex numbers this is z -> (1 - κ) e^{iφ} z - γ e^{-iφ} z*.
    similar, sheared = (a + d + 1j * (c - b)) / 2, (a - d + 1j * (c + b)) / 2
    gamma = -sheared * similar / abs(similar)
    return Distortion(matrix, 1 - abs(similar), gamma.real, gamma.imag, np.angle(similar), mirrored)


def local_jacobian(tangents: Floats, axes: Floats) -> Floats:
    """Return arcseconds per pixel (..., 2, 2) in a square frame on the sky.

    The frame is `axes` (3, 2) carried to the place of `tangents` (..., 3, 2).
    """
    left, _, right = np.linalg.svd(tangents, full_matrices=False)
    turn_left, _, turn_right = np.linalg.svd(axes.T @ left @ right)
    return turn_left @ turn_right @ (left @ right).swapaxes(-1, -2) @ tangents
