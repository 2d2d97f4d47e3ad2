"""The PSF that the output is to have."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import ArrayLike, NDArray

from .errors import InputError
from .units import FWHM_PER_SIGMA, as_number

if TYPE_CHECKING:
    from astropy.units import Quantity
    from galsim import GSObject


class GaussianTarget:
    """The default target: a Gaussian that is round on the sky."""

    def __init__(self, fwhm: float) -> None:
        self.fwhm = fwhm
        #: Arcseconds beyond which the profile is below 1e-7 of its peak.
        self.radius = 2.5 * fwhm

    def transfer(self, ku: ArrayLike, kv: ArrayLike) -> NDArray[Any]:
        """Return the Fourier transform at frequencies in cycles per arcsecond."""
        sigma = self.fwhm / FWHM_PER_SIGMA
        return np.exp(-2 * (np.pi * sigma) ** 2 * (np.square(ku) + np.square(kv)))


class TargetPSF:
    """A target PSF other than the Gaussian, as a band-limited image.

    The image is centred on (N - 1) / 2, lies along the axes of the output grid, and is scaled
    to unit sum. It must be smoother than the exposures' PSF.

    Parameters
    ----------
    data : 2-D array
        Samples of the profile as [y, x].
    pixel_scale : float or Quantity
        Arcseconds per sample.

    Examples
    --------
    IMCOM's smoothed Airy disk:

    >>> import galsim
    >>> from effortless_roman import TargetPSF
    >>> airy = galsim.Convolve(galsim.Airy(lam_over_diam=0.138), galsim.Gaussian(fwhm=0.165))
    >>> round(TargetPSF.from_galsim(airy).fwhm, 2)
    0.21
    """

    def __init__(self, data: ArrayLike, pixel_scale: float | Quantity) -> None:
        image = np.array(data, dtype=float)
        if image.ndim != 2 or not np.isfinite(image).all() or not image.sum() > 0:
            raise InputError("a target PSF must be a finite 2-D array with a positive sum")
        total = image.sum()
        # An image that is normalised already stays the same to the bit, for a rerun.
        self.data = image if abs(total - 1) < 1e-12 else image / total
        self.pixel_scale = as_number(pixel_scale, "arcsec", "pixel_scale", positive=True)
        power = abs(scipy.fft.fft2(self.data)) ** 2
        ky, kx = (abs(scipy.fft.fftfreq(size)) > 0.45 for size in image.shape)
        if power[ky[:, None] | kx].sum() > 1e-6 * power.sum():
            raise InputError(
                f'the target PSF is not band-limited at {self.pixel_scale:g}" per sample; '
                "sample it more finely or smooth it"
            )

    @classmethod
    def from_galsim(cls, profile: GSObject, *, radius: float | Quantity = 3.0) -> TargetPSF:
        """Draw a GalSim profile.

        Parameters
        ----------
        profile : galsim.GSObject
            The profile, in arcseconds.
        radius : float or Quantity
            Arcseconds from the centre out to which it is drawn.

        Returns
        -------
        TargetPSF
            The target.

        Raises
        ------
        InputError
            If the profile is not band-limited.
        """
        scale = min(profile.nyquist_scale / 2, 0.05)
        size = 2 * math.ceil(as_number(radius, "arcsec", "radius", positive=True) / scale) + 1
        image = profile.drawImage(nx=size, ny=size, scale=scale, method="no_pixel", dtype=float)
        return cls(image.array, scale)

    @property
    def radius(self) -> float:
        """Arcseconds from the centre to the farthest side of the image."""
        return max(self.data.shape) / 2 * self.pixel_scale

    @cached_property
    def fwhm(self) -> float:
        """The diameter in arcseconds of a circle as large as the area above half the peak."""
        y, x = np.unravel_index(self.data.argmax(), self.data.shape)
        half = math.isqrt(np.count_nonzero(self.data > self.data.max() / 2)) + 2
        steps = np.linspace(-half, half, 401)
        fine = scipy.ndimage.map_coordinates(self.data, np.meshgrid(y + steps, x + steps), order=5)
        area = np.count_nonzero(fine > fine.max() / 2) * (half / 200 * self.pixel_scale) ** 2
        return 2 * math.sqrt(area / math.pi)

    @cached_property
    def _spline(self) -> NDArray[np.complex128]:
        """Quintic spline of the transform, padded 4 times, about the sample at N // 2."""
        ny, nx = self.data.shape
        padded = np.roll(
            np.pad(self.data, [(0, 3 * ny), (0, 3 * nx)]), (-(ny // 2), -(nx // 2)), (0, 1)
        )
        return scipy.ndimage.spline_filter(scipy.fft.fft2(padded), 5, complex, "grid-wrap")

    def transfer(self, ku: ArrayLike, kv: ArrayLike) -> NDArray[Any]:
        """Return the Fourier transform at frequencies in cycles per arcsecond."""
        kx, ky = np.broadcast_arrays(
            np.multiply(ku, self.pixel_scale), np.multiply(kv, self.pixel_scale)
        )
        ny, nx = self.data.shape
        values = scipy.ndimage.map_coordinates(
            self._spline, [4 * ny * ky, 4 * nx * kx], order=5, mode="grid-wrap", prefilter=False
        )
        to_center = np.exp(-1j * np.pi * (kx * (1 - nx % 2) + ky * (1 - ny % 2)))
        return values * to_center * (np.maximum(abs(kx), abs(ky)) <= 0.5)


Target = GaussianTarget | TargetPSF


def as_target(target: Any) -> TargetPSF | None:
    """Return None or a TargetPSF, drawing it if a GalSim profile is given."""
    if target is None or isinstance(target, TargetPSF):
        return target
    if hasattr(target, "drawImage"):
        return TargetPSF.from_galsim(target)
    raise InputError(
        f"target must be a TargetPSF or a GalSim profile, not a {type(target).__name__}; "
        "wrap an array as TargetPSF(array, pixel_scale)"
    )
