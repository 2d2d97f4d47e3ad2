"""One input image: its pixels, its WCS and its PSF."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import astropy.units as u
import numpy as np
from numpy.typing import NDArray

from .bands import band_name
from .errors import InputError
from .psf import PSFProvider
from .sky import SkyMap
from .units import as_number

#: Rows and columns of an image, as slices with explicit bounds inside it.
Box = tuple[slice, slice]


@dataclass
class Pixels:
    """A rectangle of an exposure, in fresh native-endian arrays that the receiver may change.

    `variances` are independent parts that add up to the whole. `typical_variance` describes
    the whole exposure and not this rectangle, so that every output gives it the same weight.
    """

    data: NDArray[np.float32]
    mask: NDArray[np.bool_]
    variances: dict[str, NDArray[np.float32]] = field(default_factory=dict)
    typical_variance: float | None = None


class PixelSource(Protocol):
    """Where an exposure's pixels are kept until a part of them is needed."""

    @property
    def shape(self) -> tuple[int, int]: ...

    @property
    def variance_names(self) -> tuple[str, ...]: ...

    def read(self, box: Box) -> Pixels: ...


def sample_box(shape: tuple[int, ...]) -> Box:
    """Return slices that take some 200 x 200 pixels spread over a whole image."""
    return slice(None, None, max(1, shape[0] // 200)), slice(None, None, max(1, shape[1] // 200))


def typical_variance(sample: NDArray[Any]) -> float | None:
    """Return the median of the finite, positive values, or None if there are none."""
    usable = sample[np.isfinite(sample) & (sample > 0)]
    return float(np.median(usable.astype(float))) if usable.size else None


class _Arrays:
    """Pixels held in the caller's arrays, which are neither copied whole nor changed."""

    def __init__(self, data: Any, masks: list[Any], variances: dict[str, Any]) -> None:
        self._data, self._masks, self._variances = data, masks, variances
        self.shape = data.shape
        self.variance_names = tuple(variances)

    def read(self, box: Box) -> Pixels:
        data = as_float32(self._data[box])
        mask = np.zeros(data.shape, bool)
        for flags in self._masks:
            mask |= np.asarray(flags[box]) != 0
        variances = {name: as_float32(part[box]) for name, part in self._variances.items()}
        typical = None
        if variances:
            every = sample_box(self.shape)
            names = ["var_rnoise"] if "var_rnoise" in variances else list(variances)
            typical = typical_variance(
                np.sum([as_float32(self._variances[name][every]) for name in names], axis=0)
            )
        return Pixels(data, mask, variances, typical)


def as_float32(array: Any) -> NDArray[np.float32]:
    """Return a fresh C-ordered float32 copy, with NaN where a masked array is masked."""
    with np.errstate(over="ignore"):
        result = np.array(array, dtype=np.float32, order="C")
    if hasattr(array, "mask"):
        result[np.broadcast_to(array.mask, result.shape)] = np.nan
    return result


class Exposure:
    """One image from any telescope, with what is needed to reconstruct it.

    `read_exposure` makes one from a file, and then reads only the pixels that an output needs.

    Parameters
    ----------
    data : 2-D array or Quantity
        The image. Pixels that are NaN or infinite count as bad.
    wcs : gwcs.WCS or astropy.wcs.WCS
        From 0-based pixels to the sky.
    psf : PSFProvider
        The PSF over the image.
    mask : 2-D array, optional
        True or non-zero where a pixel is bad.
    variance : 2-D array or mapping of them, optional
        The variance of `data`, or its independent parts by name, such as ``var_poisson`` and
        ``var_rnoise``.
    layers : mapping of 2-D arrays, optional
        Further images, in the units of `data`, to reconstruct with the same weights.
    flux_per_pixel : bool
        Whether `data` is flux per pixel and not surface brightness. Each pixel is then
        divided by its area, and the result is per square arcsecond.
    unit : astropy unit, optional
        The unit of `data`, if that is not a Quantity.
    band : str, optional
        The filter. For Roman's it sets the default target width.
    exposure_time : float or Quantity, optional
        Seconds, for ``weight_type="exptime"``.
    name : str
        What messages and the provenance call this exposure.
    meta : mapping, optional
        Anything else to keep with it.

    Examples
    --------
    >>> import numpy as np
    >>> from effortless_roman import Exposure, OutputGrid, PSFStamp
    >>> wcs = OutputGrid.centered(9.55, -44.1, shape=(64, 64), pixel_scale=0.11).wcs
    >>> line = np.exp(-0.5 * (np.arange(-32, 33) / 2) ** 2)
    >>> psf = PSFStamp(np.outer(line, line) / line.sum() ** 2, oversample=4)
    >>> Exposure(np.ones((64, 64)), wcs, psf, band="Y106")
    <Exposure 'exposure' (64, 64) F106>
    """

    def __init__(
        self,
        data: Any,
        wcs: Any,
        psf: PSFProvider,
        *,
        mask: Any = None,
        variance: Any = None,
        layers: Mapping[str, Any] | None = None,
        flux_per_pixel: bool = False,
        unit: Any = None,
        band: str | None = None,
        exposure_time: Any = None,
        name: str = "exposure",
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        self.name = name
        self.unit = getattr(data, "unit", None) if unit is None else u.Unit(unit)
        if not isinstance(psf, PSFProvider):
            raise InputError(
                f"{name}: psf must be a PSF provider, such as a PSFStamp or what read_psf "
                f"returns, not a {type(psf).__name__}"
            )
        self.psf = psf
        self.flux_per_pixel = bool(flux_per_pixel)
        band = band or getattr(psf, "provenance", {}).get("band")
        self.band = band_name(band) if band else None
        self.exposure_time = (
            None
            if exposure_time is None
            else as_number(exposure_time, "s", f"{name}: exposure_time", positive=True)
        )
        self.meta = dict(meta or {})
        # The readers pass a PixelSource in place of the arrays.
        self._source: PixelSource = (
            data if hasattr(data, "variance_names") else self._hold(data, mask, variance)
        )
        try:
            self._sky = SkyMap(wcs, self.shape, name)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        self.layers = self._checked_layers(layers or {})

    def _hold(self, data: Any, mask: Any, variance: Any) -> _Arrays:
        shape = np.shape(data)
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"{self.name}: data must be a 2-D image, not of shape {shape}")
        if not isinstance(variance, Mapping):
            variance = {} if variance is None else {"variance": variance}
        return _Arrays(
            self._plain(data, shape, "data"),
            [] if mask is None else [self._plain(mask, shape, "mask")],
            {name: self._plain(part, shape, name, power=2) for name, part in variance.items()},
        )

    def _plain(self, array: Any, shape: tuple[int, ...], what: str, power: int = 1) -> Any:
        """Return something to slice, of the given shape and in this exposure's unit."""
        if isinstance(array, u.Quantity):
            try:
                array = array.to_value(u.Unit(self.unit or "") ** power)
            except u.UnitsError as error:
                raise InputError(f"{self.name}: {what} has the wrong unit: {error}") from None
        if not hasattr(array, "shape"):
            array = np.asarray(array)
        if tuple(array.shape) != shape:
            raise InputError(f"{self.name}: {what} has shape {array.shape}, but data has {shape}")
        return array

    def _checked_layers(self, layers: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: self._plain(layer, self.shape, f"layer {name!r}")
            for name, layer in layers.items()
        }

    def with_layers(self, **layers: Any) -> Exposure:
        """Return a copy that has these layers too.

        A layer is an array, or any object with a ``shape`` that can be sliced like one.
        """
        other = copy.copy(self)
        other.layers = self.layers | self._checked_layers(layers)
        return other

    def _without_layers(self) -> Exposure:
        other = copy.copy(self)
        other.layers = {}
        return other

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self._source.shape

    @property
    def wcs(self) -> Any:
        """The WCS, from 0-based pixels to the sky."""
        return self._sky.wcs

    @property
    def data(self) -> NDArray[np.float32]:
        """A copy of the whole image, in `unit`."""
        return self._whole().data

    @property
    def mask(self) -> NDArray[np.bool_]:
        """A copy of the whole mask: True where a pixel is flagged or not finite."""
        pixels = self._whole()
        return pixels.mask | ~np.isfinite(pixels.data)

    @property
    def variances(self) -> dict[str, NDArray[np.float32]]:
        """Copies of the parts of the variance, by name."""
        return self._whole().variances

    def _whole(self) -> Pixels:
        return self._source.read((slice(0, self.shape[0]), slice(0, self.shape[1])))

    def __repr__(self) -> str:
        return f"<Exposure {self.name!r} {self.shape} {self.band or 'of unknown band'}>"
