"""A rectangle of sky as a Fourier series."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from ..._model import Floats, PSFStamp, stamp_transfer
from ..kernels import REACH, aligned, disc_fft, interpolate, kernel_transform, spread
from .sampling import Taps, deposit, sample, sampling_transform

Spectrum = NDArray[np.complex64]
#: An array in single precision, which a type checker cannot follow through arithmetic
Singles = Floats

#: The PSF is sampled this many times a pixel on its way to the sky's axes.
_PSF_SAMPLING = 3
#: The rows of the working image are this much longer, so that they spread over the cache.
_PADDING = 16


class SkyPatch:
    """A periodic rectangle in a tangent plane, band-limited to `band` cycles per arcsecond.

    Positions are in samples of its fine grid, which are `step` arcseconds apart. A spectrum is
    a flat array over half of the frequencies (`ku`, `kv`), and stands for twice the real part
    of its series. A patch has scratch space, so it belongs to one thread.
    """

    def __init__(self, shape: tuple[int, int], step: float, band: float) -> None:
        self.shape, self.step = shape, step
        ny, nx = shape
        self._disc = disc_fft.make_disc(shape, band * step)
        kx, ky = self._cycles = disc_fft.frequencies(self._disc)
        self.ku, self.kv = (
            (kx / (nx * step)).astype(np.float32),
            (ky / (ny * step)).astype(np.float32),
        )
        self.k = np.sqrt(self.ku**2 + self.kv**2)
        #: 1 for each mode that is in use, and 0 for those that only fill the array
        self.in_band = ((self.k < band) & ((ky > 0) | (kx >= 0))).astype(np.float32)
        #: What undoes the smoothing of `gather` or `scatter`, and that of `sample`
        self.sharpen, self.sharpen_sampling = (
            self.separable(1 / kernel(scipy.fft.fftfreq(nx)), 1 / kernel(scipy.fft.fftfreq(ny)))
            for kernel in (kernel_transform, sampling_transform)
        )
        #: What moves the origin to the middle of the patch, or back
        self.recenter = self.separable((-1.0) ** np.arange(nx), (-1.0) ** np.arange(ny))
        self._ones = self.in_band.astype(np.complex64)
        self._to_series = (
            self._ones * np.where(self.k > 0, 0.5, 0.25).astype(np.float32) / (nx * ny)
        )
        self._work = _cleared(aligned((ny, nx + _PADDING)))
        self.row_length = nx + _PADDING
        self._to_filter = (self.recenter / 2).astype(np.complex64)
        self._blurs: dict[float, Spectrum] = {}

    def separable(self, across: Floats, up: Floats) -> Singles:
        """Return the product of two functions that are given at the FFT's frequencies."""
        kx, ky = self._cycles
        return across.astype(np.float32)[kx] * up.astype(np.float32)[ky] * self.in_band

    def blur(self, sigma: float) -> Spectrum:
        """Return the transform of a Gaussian whose sigma is in arcseconds."""
        if sigma not in self._blurs:
            exponent = np.maximum(np.float32(-2 * (np.pi * sigma) ** 2) * self.k**2, -30)
            self._blurs[sigma] = np.exp(exponent).astype(np.complex64)
        return self._blurs[sigma]

    def zeros(self) -> Spectrum:
        """Return the spectrum of an empty sky."""
        return _cleared(aligned((2 * len(self.k),))).view(np.complex64)

    def image(
        self, spectrum: Spectrum | Singles, factor: Spectrum | Singles | None = None
    ) -> Singles:
        """Return the sum of a Fourier series, perhaps times a factor, on the fine grid."""
        image, factor = aligned(self.shape), self._ones if factor is None else factor
        disc_fft.synthesize(self._disc, floats(spectrum), floats(factor), image)
        return image

    def spectrum(self, image: Floats) -> Spectrum:
        """Return the Fourier series of an image on the fine grid."""
        return self._analyzed(image, self._to_series)

    def transform(self, image: Singles) -> Spectrum:
        """Return the filter that convolves with an image about the middle of the patch."""
        return self._analyzed(image, self._to_filter)

    def _analyzed(self, image: Floats, factor: Spectrum | Singles) -> Spectrum:
        modes, image = self.zeros(), np.ascontiguousarray(image, np.float32)
        disc_fft.analyze(self._disc, image, floats(factor), floats(modes))
        return modes

    def sample(self, spectrum: Spectrum, factor: Spectrum, taps: Taps) -> Singles:
        """Return a series at some points; the factor must include `sharpen_sampling`."""
        disc_fft.synthesize(self._disc, floats(spectrum), floats(factor), self._work)
        return self.sample_again(taps)

    def sample_again(self, taps: Taps) -> Singles:
        """Return the series that was just sampled at some other points."""
        values = np.empty(len(taps.first), np.float32)
        sample(self._work, taps, values)
        return values

    def deposit(
        self, parts: Iterable[tuple[Taps, Singles]], factor: Spectrum, total: Spectrum
    ) -> None:
        """Add the transpose of `sample` to a spectrum, for some sets of points with values."""
        _cleared(self._work)
        for taps, values in parts:
            deposit(self._work, taps, values)
        disc_fft.analyze(self._disc, self._work, floats(factor), floats(total))


def _cleared(array: Singles) -> Singles:
    array.view(np.uint8).fill(0)  # which is several times as fast as filling in floats
    return array


def floats(spectrum: Spectrum | Singles) -> Singles:
    """Return a spectrum as pairs of real numbers."""
    return spectrum.astype(np.complex64, copy=False).view(np.float32)


def paint_psf(patch: SkyPatch, stamp: PSFStamp, jacobian: Floats) -> Singles:
    """Return a PSF of unit sum as `scatter` spreads it about the middle of a patch.

    `jacobian` is arcseconds per pixel.
    """
    size = 2 * scipy.fft.next_fast_len(_PSF_SAMPLING * math.ceil(stamp.radius + 3), real=True)
    kx = scipy.fft.rfftfreq(size, 1 / _PSF_SAMPLING)
    ky = scipy.fft.fftfreq(size, 1 / _PSF_SAMPLING)
    (a, b), (c, d) = np.linalg.inv(jacobian).T * patch.step
    inside = (a * kx + b * ky[:, None]) ** 2 + (c * kx + d * ky[:, None]) ** 2 < 0.25
    samples = scipy.fft.irfft2(stamp_transfer(stamp, kx, ky, np.float32) * inside, (size, size))
    samples /= stamp.data.sum()
    offsets = scipy.fft.fftfreq(size, _PSF_SAMPLING / size) / patch.step
    x, y = (across * offsets + up * offsets[:, None] for across, up in jacobian)
    ny, nx = patch.shape
    fits = (abs(x) < nx / 2 - REACH - 1) & (abs(y) < ny / 2 - REACH - 1)
    return scatter(patch.shape, x[fits] + nx / 2, y[fits] + ny / 2, samples[fits])


def folded_power(patch: SkyPatch, stamp: PSFStamp, jacobian: Floats) -> Singles:
    """Return the PSF's power summed over the frequencies that its pixels cannot tell apart."""
    k = np.arange(-64, 64) / 64
    power = abs(stamp_transfer(stamp, k, k, np.float32) / np.float32(stamp.data.sum())) ** 2
    table = power.reshape(2, 64, 2, 64).sum(axis=(0, 2))
    kx, ky = (
        np.rint(a * patch.ku + b * patch.kv).astype(np.int32) & 63
        for a, b in (64 * jacobian.T).tolist()
    )
    return table.ravel()[64 * ky + kx]


def scatter(shape: tuple[int, int], x: Floats, y: Floats, values: Singles) -> Singles:
    """Return values spread onto a fine grid by the interpolation kernel."""
    fine = np.zeros(shape, np.float32)
    spread(fine, x, y, values)
    return fine


def gather(fine: Singles, x: Floats, y: Floats) -> Singles:
    """Return a fine grid interpolated at some points."""
    values = np.empty(len(x), np.float32)
    interpolate(np.ascontiguousarray(fine, np.float32), x, y, values)
    return values


#: The sum of the weights of `gather` and of `scatter`
KERNEL_SUM = float(kernel_transform(np.zeros(1))[0] ** 2)
