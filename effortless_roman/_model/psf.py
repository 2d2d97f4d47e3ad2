"""What the package needs to know of an input PSF, and the two simplest ways to give it."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any, Literal, Protocol, runtime_checkable

import numpy as np
import scipy.fft
from numpy.typing import ArrayLike, NDArray
from scipy.linalg.blas import daxpy

from .errors import InputError
from .units import as_number


@runtime_checkable
class PSFProvider(Protocol):
    """Anything that gives the PSF at a position in an exposure.

    `at` is all that is required. Two attributes are used if present: ``nodes``, the x and the
    y coordinates between which the PSF varies smoothly, and ``provenance``, a mapping of plain
    values that goes into the product. A ``"band"`` in it names the filter. So is a
    method ``wide_at(x, y)``, which returns a larger stamp with the same conventions and flux scale
    for subtracting bright stars. For :doc:`colour </colour>`, ``slope`` is the spectral slope for
    which the PSF holds, and ``slope_derivative(x, y)`` returns the change of the stamp's samples
    for each unit of slope.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import PSFProvider, PSFStamp
    >>> class WiderToTheRight:
    ...     def at(self, x, y):
    ...         line = np.exp(-0.5 * (np.arange(-32, 33) / (2 + x / 4000)) ** 2)
    ...         return PSFStamp(np.outer(line, line) / line.sum() ** 2, oversample=4)
    >>> isinstance(WiderToTheRight(), PSFProvider)
    True
    """

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y)."""
        ...


@dataclass(frozen=True, eq=False)
class PSFStamp:
    """An oversampled image of a point source, with its conventions.

    A stamp is also the `PSFProvider` of a PSF that is the same everywhere. It is never
    renormalised or recentred.

    Parameters
    ----------
    data : array
        Samples as [y, x] along the exposure's axes. They sum to the fraction of the light
        that the stamp holds, which is 1 or a little less.
    oversample : float
        Samples per exposure pixel along each axis; at least 2.
    center : (float, float), optional
        The 0-based (x, y) of the source in the array; by default (N - 1) / 2.
    pixel_response : {"absent", "exact", "box"}
        Whether the samples are already convolved with the pixel: not at all, with the true
        square, or with a discrete box of samples as in STPSF's ``psf_grid``.
    diffusion : float
        Sigma in pixels of Gaussian charge diffusion that the samples still lack.
    ipc : array, optional
        A 3 x 3 convolution kernel of inter-pixel capacitance that the samples still lack.
    provenance : mapping
        Plain values to record in the product.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import PSFStamp
    >>> line = np.exp(-0.5 * (np.arange(-32, 33) / 2) ** 2)
    >>> PSFStamp(np.outer(line, line) / line.sum() ** 2, oversample=4).center
    (32.0, 32.0)
    """

    data: NDArray[np.float64] = dataclasses.field(repr=False)
    oversample: float
    _: KW_ONLY
    center: Any = None
    pixel_response: Literal["absent", "exact", "box"] = "absent"
    diffusion: float = 0.0
    ipc: NDArray[np.float64] | None = None
    provenance: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        data = np.array(self.data, dtype=float)
        with np.errstate(invalid="ignore"):
            total = data.sum()
        if data.ndim != 2 or not np.isfinite(total):
            raise InputError(f"a PSF must be a finite 2-D array; this one has shape {data.shape}")
        oversample = as_number(self.oversample, "", "oversample", positive=True)
        if oversample < 2 - 1e-3:
            raise InputError(
                f"the PSF has {oversample:g} samples per pixel, so it is aliased; "
                "give one that is oversampled at least twice"
            )
        if not 0.5 <= total <= 1.05:
            raise InputError(
                f"the PSF sums to {total:.4g}; scale it so that it sums to the fraction of "
                "the light that it holds, 1 or a little less"
            )
        if self.pixel_response not in ("absent", "exact", "box"):
            raise InputError(
                f"pixel_response must be absent, exact or box, not {self.pixel_response!r}"
            )
        if self.pixel_response == "box" and abs(oversample - round(oversample)) > 1e-3:
            raise InputError(f"a box pixel response needs a whole oversample, not {oversample:g}")
        if not as_number(self.diffusion, "", "diffusion") >= 0:
            raise InputError(f"diffusion cannot be negative: {self.diffusion}")
        last = np.array(data.shape[::-1]) - 1
        center = last / 2 if self.center is None else np.broadcast_to(self.center, 2)
        if not ((center >= 0) & (center <= last)).all():
            raise InputError(f"the PSF's center {self.center} is outside its array {data.shape}")
        if self.ipc is not None:
            ipc = np.array(self.ipc, dtype=float)
            if ipc.shape != (3, 3) or not abs(ipc.sum() - 1) < 1e-3:
                raise InputError("ipc must be a 3 x 3 kernel that sums to 1")
            object.__setattr__(self, "ipc", ipc)
        data.flags.writeable = False
        object.__setattr__(self, "data", data)
        object.__setattr__(self, "oversample", oversample)
        object.__setattr__(self, "diffusion", float(self.diffusion))
        object.__setattr__(self, "center", (float(center[0]), float(center[1])))

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the stamp itself, wherever the source is."""
        return self

    @property
    def radius(self) -> float:
        """The distance in pixels from the source to the farthest side of the stamp."""
        sides = zip(self.center, self.data.shape[::-1], strict=True)
        return (
            max(max(middle + 0.5, size - 0.5 - middle) for middle, size in sides) / self.oversample
        )

    def transfer(self, kx: ArrayLike, ky: ArrayLike) -> NDArray[np.complex128]:
        """Return the Fourier transform of the whole response to a point source.

        The pixel response is in it exactly once, as are `diffusion` and `ipc`.

        Parameters
        ----------
        kx, ky : 1-D arrays
            Frequencies in cycles per pixel. The result has shape (len(ky), len(kx)).
        """
        return stamp_transfer(self, np.asarray(kx, float), np.asarray(ky, float), np.float64)


def stamp_transfer(stamp: PSFStamp, kx: NDArray[Any], ky: NDArray[Any], real: type) -> Any:
    """Return `PSFStamp.transfer` in the precision of a real type."""
    across, up = stamp_waves(stamp, kx, 0, real), stamp_waves(stamp, ky, 1, real)
    result = up.T @ (stamp.data.astype(real, copy=False) @ across.view(real)).view(up.dtype)
    return _with_ipc(result, stamp, kx, ky)


def periodic_transfer(stamp: PSFStamp, mx: NDArray[Any], my: NDArray[Any], period: int) -> Any:
    """Return `stamp_transfer` in single precision, at whole numbers of cycles in some pixels.

    No number along x may be negative. A large stamp takes far less time this way.
    """
    size, kx, ky = round(period * stamp.oversample), mx / period, my / period
    if size != period * stamp.oversample or size < max(stamp.data.shape):
        return stamp_transfer(stamp, kx, ky, np.float32)
    columns = scipy.fft.rfft(stamp.data.astype(np.float32), size).take(mx, 1, mode="clip")
    result = scipy.fft.fft(columns, size, 0, overwrite_x=True).take(my, 0, mode="wrap")
    # The waves of a stamp's first sample hold its centre and all that it lacks.
    conventions = stamp.oversample, stamp.pixel_response, stamp.diffusion, np.float32
    result *= _fourier_matrix(kx.tobytes(), 1, stamp.center[0], *conventions)
    result *= _fourier_matrix(ky.tobytes(), 1, stamp.center[1], *conventions).T
    return _with_ipc(result, stamp, kx, ky)


def _with_ipc(transfer: Any, stamp: PSFStamp, kx: NDArray[Any], ky: NDArray[Any]) -> Any:
    if stamp.ipc is not None:
        steps = -2j * np.pi * np.arange(-1, 2)
        up, across = np.exp(np.outer(ky, steps)) @ stamp.ipc, np.exp(np.outer(steps, kx))
        transfer *= up.astype(transfer.dtype) @ across.astype(transfer.dtype)
    return transfer


def stamp_waves(stamp: PSFStamp, k: NDArray[Any], axis: int, real: type = np.float64) -> Any:
    """Return one axis's Fourier matrix (samples, k), with the separable responses in it."""
    sampling = stamp.data.shape[1 - axis], stamp.center[axis], stamp.oversample
    return _fourier_matrix(k.tobytes(), *sampling, stamp.pixel_response, stamp.diffusion, real)


@lru_cache(maxsize=32)
def _fourier_matrix(
    frequencies: bytes,
    size: int,
    center: float,
    oversample: float,
    pixel_response: str,
    diffusion: float,
    real: type,
) -> Any:
    k = np.frombuffer(frequencies)
    per_sample = k / oversample
    if pixel_response == "absent":
        response = np.sinc(k)
    elif pixel_response == "exact":
        response = np.ones_like(k)
    else:
        # The true sinc over the box's transform. An even box has half-weight end samples.
        response = np.sinc(per_sample)
        if round(oversample) % 2 == 0:
            response = response / np.maximum(np.cos(np.pi * per_sample), 0.1)
    response = response * np.exp(-2 * (np.pi * diffusion * k) ** 2)
    waves = np.empty((size, len(k)), complex)
    waves[0] = response * (abs(per_sample) <= 0.5) * np.exp(2j * np.pi * center * per_sample)
    waves[1:] = np.exp(-2j * np.pi * per_sample)
    return np.cumprod(waves, axis=0, out=waves).astype(np.result_type(real, 1j), copy=False)


class PSFGrid:
    """PSFs at the nodes of a rectangular grid, interpolated bilinearly between them.

    Beyond the outermost nodes the PSF stays as it is on the grid's border.

    Parameters
    ----------
    data : array
        Stamps of shape (len(y), len(x), ny, nx), each normalised as for `PSFStamp`.
    x, y : 1-D arrays
        The nodes in 0-based exposure pixels, increasing.
    oversample : float
        Samples per pixel.
    center, pixel_response, diffusion, ipc, provenance
        As for `PSFStamp`.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import PSFGrid
    >>> stamps = np.full((1, 2, 10, 10), 0.01) * np.array([0.9, 1.0])[:, None, None]
    >>> grid = PSFGrid(stamps, x=[0, 100], y=[0], oversample=4)
    >>> print(grid.at(50, 7).data.sum().round(3))
    0.95
    """

    def __init__(
        self,
        data: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        oversample: float,
        *,
        center: tuple[float, float] | None = None,
        pixel_response: Literal["absent", "exact", "box"] = "absent",
        diffusion: float = 0.0,
        ipc: NDArray[np.float64] | None = None,
        provenance: Mapping[str, Any] | None = None,
    ) -> None:
        self._data = np.array(data, dtype=float, order="C")
        self.nodes = np.array(x, float, ndmin=1), np.array(y, float, ndmin=1)
        counts = len(self.nodes[1]), len(self.nodes[0])
        if self._data.ndim != 4 or self._data.shape[:2] != counts:
            raise InputError(
                f"a PSF grid with {counts} nodes (y, x) cannot have shape {self._data.shape}"
            )
        if not all((np.diff(axis) > 0).all() for axis in self.nodes):
            raise InputError("the nodes of a PSF grid must increase along x and along y")
        for index in np.ndindex(counts):  # every stamp is checked; any one holds the conventions
            self._model = PSFStamp(
                self._data[index],
                oversample,
                center=center,
                pixel_response=pixel_response,
                diffusion=diffusion,
                ipc=ipc,
                provenance={} if provenance is None else provenance,
            )
        self.provenance = self._model.provenance

    def at(self, x: float, y: float) -> PSFStamp:
        """Return the PSF of a source at 0-based pixel (x, y)."""
        shares = np.outer(hat_weights(self.nodes[1], y), hat_weights(self.nodes[0], x))
        (first, *others) = ((shares[j, i], self._data[j, i]) for j, i in np.argwhere(shares))
        data = first[0] * first[1]
        for share, plane in others:
            daxpy(plane.ravel(), data.ravel(), a=share)
        data.flags.writeable = False
        stamp = copy.copy(self._model)  # a mean of valid stamps needs no new check
        object.__setattr__(stamp, "data", data)
        return stamp


def nodes_of(psf: PSFProvider) -> list[Any]:
    """Return the x and the y between which a PSF varies smoothly; either is None if not known."""
    own = ([0], [0]) if isinstance(psf, PSFStamp) else getattr(psf, "nodes", (None, None))
    return [None if axis is None else np.asarray(axis, float) for axis in own]


def middle_of(psf: Any, radius: float) -> Any:
    """Return a PSFStamp or a PSFGrid cut down to `radius` pixels on each side of the source."""
    stamp = psf._model if isinstance(psf, PSFGrid) else psf
    half = radius * stamp.oversample
    x, y = (slice(max(0, math.ceil(c - half)), math.floor(c + half) + 1) for c in stamp.center)
    part = copy.copy(stamp)
    object.__setattr__(part, "data", np.ascontiguousarray(stamp.data[y, x]))
    object.__setattr__(part, "center", (stamp.center[0] - x.start, stamp.center[1] - y.start))
    if stamp is psf:
        return part
    grid = copy.copy(psf)
    grid._model, grid._data = part, np.ascontiguousarray(psf._data[..., y, x])
    return grid


def with_samples(stamp: PSFStamp, data: NDArray[Any], center: Any = None) -> PSFStamp:
    """Return a stamp with other samples, which are trusted, and without its provenance."""
    data.flags.writeable = False
    other, center = copy.copy(stamp), stamp.center if center is None else center
    object.__setattr__(other, "data", data)
    object.__setattr__(other, "center", (float(center[0]), float(center[1])))
    object.__setattr__(other, "provenance", {})
    return other


def hat_weights(nodes: NDArray[Any], positions: Any) -> NDArray[np.float64]:
    """Return each node's share (..., nodes) in a linear interpolation that is flat outside."""
    place = np.interp(positions, nodes, np.arange(len(nodes)))
    return np.maximum(1 - abs(np.subtract.outer(place, np.arange(len(nodes)))), 0)
