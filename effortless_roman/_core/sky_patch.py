"""A square of sky as a Fourier series, and the operator that takes it to an exposure's pixels."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.fft
from numpy.typing import NDArray
from scipy.interpolate import RectBivariateSpline

from .._values.exposure import Box
from .._values.psf import PSFStamp
from .._values.sky import Floats, SkyMap
from .._values.units import ARCSEC_PER_RADIAN
from . import fft
from .compiled import jit
from .nufft import interpolate, kernel_transform, spread

Spectrum = NDArray[np.complex64]
Singles = NDArray[np.float32]

#: The PSF is sampled this many times a pixel on its way to the sky's axes.
_PSF_SAMPLING = 3
#: Samples of a WCS along each side of a box
_KNOTS = 41


class SkyPatch:
    """A periodic rectangle in a tangent plane, band-limited to `band` cycles per arcsecond.

    Positions are in samples of its fine grid, which are `step` arcseconds apart.
    """

    def __init__(
        self, center: Floats, axes: Floats, sides: Floats, band: float, step: float
    ) -> None:
        self.center, self.step = center, float(step)
        left, _, right = np.linalg.svd(axes - np.outer(center, center @ axes), full_matrices=False)
        self.axes = left @ right
        nx, ny = (
            2 * scipy.fft.next_fast_len(math.ceil(side / step / 2), real=True) for side in sides
        )
        self.shape = ny, nx
        self.ku, self.kv = scipy.fft.rfftfreq(nx, step), scipy.fft.fftfreq(ny, step)[:, None]
        self.k = np.hypot(self.ku, self.kv)
        self.band = band
        self.sharpen = (
            1 / (kernel_transform(self.ku * step) * kernel_transform(self.kv * step))
        ).astype(np.float32)

        self._in_band = self.sharpen * (self.k < band)

    def place(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Return the fine-grid (x, y) of unit vectors."""
        scale = ARCSEC_PER_RADIAN / self.step / (vectors @ self.center)
        return vectors @ self.axes[:, 0] * scale + self.shape[1] / 2, vectors @ self.axes[
            :, 1
        ] * scale + self.shape[0] / 2

    def image(self, spectrum: Spectrum, factor: Spectrum | Singles | None = None) -> Singles:
        """Return the sum of a Fourier series, perhaps times a factor, on the fine grid."""
        modes = spectrum.astype(np.complex64) if factor is None else spectrum * factor
        fft.along_columns(modes, False)
        return fft.inverse_rows(modes)

    def spectrum(self, image: Singles) -> Spectrum:
        """Return the Fourier series of an image on the fine grid."""
        modes = fft.forward(image.astype(np.float32, copy=False))
        modes *= np.float32(1 / image.size)
        return modes

    def place_box(self, sky: SkyMap, box: Box) -> tuple[Floats, Floats]:
        """Return the fine-grid (x, y) of an image's pixels, by splines if the WCS is smooth."""
        rows, columns = (np.arange(s.start, s.stop) for s in box)
        y, x = (np.linspace(s.start - 1, s.stop, _KNOTS) for s in box)
        sparse = self.place(sky.vectors(x, y[:, None]))
        if np.isfinite(sparse).all():
            # Every other sample is a knot, and the rest check the splines.
            splines = [
                RectBivariateSpline(y[::2], x[::2], part[::2, ::2], kx=5, ky=5) for part in sparse
            ]
            if abs(np.array([spline(y, x) for spline in splines]) - sparse).max() < 1e-5:
                return splines[0](rows, columns), splines[1](rows, columns)
        return self.place(sky.vectors(columns, rows[:, None]))

    def scatter(self, x: Floats, y: Floats, values: Singles) -> Singles:
        """Return values spread onto the fine grid by the interpolation kernel."""
        fine = np.zeros(self.shape, np.float32)
        spread(fine, x, y, values)
        return fine

    def response(self, stamp: PSFStamp, jacobian: Floats) -> Spectrum:
        """Return a PSF's transform on this patch; `jacobian` is arcseconds per pixel."""
        size = 2 * scipy.fft.next_fast_len(_PSF_SAMPLING * math.ceil(stamp.radius + 3), real=True)
        kx, ky = (
            scipy.fft.rfftfreq(size, 1 / _PSF_SAMPLING),
            scipy.fft.fftfreq(size, 1 / _PSF_SAMPLING),
        )
        (a, b), (c, d) = np.linalg.inv(jacobian).T
        inside = np.hypot(a * kx + b * ky[:, None], c * kx + d * ky[:, None]) < 0.5 / self.step
        samples = scipy.fft.irfft2(stamp._transfer(kx, ky, np.float32) * inside, (size, size))
        offsets = scipy.fft.fftfreq(size, _PSF_SAMPLING / size)
        x, y = jacobian @ np.stack(np.meshgrid(offsets, offsets)).reshape(2, -1) / self.step
        ny, nx = self.shape
        fits = (abs(x) < nx / 2 - 5) & (abs(y) < ny / 2 - 5)
        fine = self.scatter(x[fits] + nx / 2, y[fits] + ny / 2, samples.ravel()[fits])
        return fft.forward(scipy.fft.ifftshift(fine)) * self._in_band


def folded_power(patch: SkyPatch, stamp: PSFStamp, jacobian: Floats) -> Singles:
    """Return the PSF's power summed over the frequencies that its pixels cannot tell apart."""
    k = np.arange(-64, 64) / 64
    table = (
        (abs(stamp.transfer(k, k) / stamp.data.sum()) ** 2).reshape(2, 64, 2, 64).sum(axis=(0, 2))
    )
    kx, ky = (np.rint(64 * (a * patch.ku + b * patch.kv)).astype(int) % 64 for a, b in jacobian.T)
    return table.astype(np.float32)[ky, kx]


def gather(fine: Singles, x: Floats, y: Floats) -> Singles:
    """Return a fine grid interpolated at some points."""
    values = np.empty(len(x), np.float32)
    interpolate(np.ascontiguousarray(fine, np.float32), x, y, 1.0, (0, 0), values)
    return values


def dot(first: Spectrum, second: Spectrum) -> float:
    """Return the inner product over the whole plane of two spectra that hold half of it."""
    return float(2 * np.vdot(first, second).real - np.vdot(first[:, 0], second[:, 0]).real)


@dataclass
class View:
    """How one exposure sees a patch: its good pixels at (x, y), through its PSF.

    `transfer` is the PSF at the patch's centre, with the interpolation kernel divided out.
    `slopes` holds its change along each axis, with the ramp over the pixels that goes with it,
    and `folded` is its `folded_power`.
    """

    patch: SkyPatch
    x: Floats
    y: Floats
    transfer: Spectrum
    slopes: list[tuple[Spectrum, Singles]]
    weight: float
    folded: Singles | float = 0.0

    def forward(self, sky: Spectrum) -> Singles:
        """Return the pixel values that the central PSF gives."""
        return gather(self.patch.image(sky, self.transfer), self.x, self.y)

    def add_adjoint(self, values: Singles, total: Spectrum) -> None:
        """Add the transpose of `forward` to a spectrum."""
        spectrum = fft.forward(self.patch.scatter(self.x, self.y, values))
        _add_product(total.ravel(), spectrum.ravel(), self.transfer.ravel())

    def variation(self, sky: Spectrum) -> Singles:
        """Return what the change of the PSF and the distortion over the patch adds to `forward`."""
        total = np.zeros(len(self.x), np.float32)
        for slope, ramp in self.slopes:
            total += ramp * gather(self.patch.image(sky, slope), self.x, self.y)
        return total


@jit
def _add_product(total: Spectrum, first: Spectrum, second: Spectrum) -> None:
    for i in range(len(total)):
        total[i] += first[i] * second[i].conjugate()
