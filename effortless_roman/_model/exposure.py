"""One input image: its pixels, its WCS and its PSF."""

from __future__ import annotations

import copy
import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from types import MappingProxyType
from typing import Any

import astropy.units as u
import numpy as np
from numpy.typing import ArrayLike, NDArray

from .bands import band_name
from .boxes import Box, whole
from .errors import InputError, naming
from .exposure_times import require_one_scale
from .fill_values import WithoutFillValues
from .history import Amendment, BrightSources, Reading, require_smooth_change
from .pixels import ArrayPixels, EditedPixels, Pixels, PixelSource
from .psf import PSFProvider
from .sky import AnyWCS, SkyMap
from .units import as_number

#: The attributes that a reader works out, and that bear on the output's pixels
_CALIBRATION = ("flux_per_pixel", "unit", "band", "exposure_time")


def _read_only(array: NDArray[Any]) -> NDArray[Any]:
    array.flags.writeable = False
    return array


class Exposure:
    """One image from any telescope, with what is needed to reconstruct it.

    `read_exposure` makes one from a file, and then reads only the pixels that an output needs.
    The arrays `data`, `mask` and `variances` cannot be written to; `replace` makes a changed copy.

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

    Raises
    ------
    InputError
        If the arrays differ in shape or unit, the WCS is not celestial, or `psf` is no provider.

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
        data: ArrayLike | u.Quantity,
        wcs: AnyWCS,
        psf: PSFProvider,
        *,
        mask: ArrayLike | None = None,
        variance: ArrayLike | Mapping[str, ArrayLike] | None = None,
        layers: Mapping[str, ArrayLike] | None = None,
        flux_per_pixel: bool = False,
        unit: u.UnitBase | str | None = None,
        band: str | None = None,
        exposure_time: float | u.Quantity | None = None,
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
        pixels = data if isinstance(data, PixelSource) else self._hold(data, mask, variance)
        self._source: PixelSource = WithoutFillValues(pixels, name)
        self._reading: tuple[Reading, Any] | None = None
        self._amendments: tuple[Amendment, ...] = ()
        #: The PSF as it was given, and as the last stage left it
        self._amended_psf: tuple[PSFProvider, PSFProvider] | None = None
        with naming(name):
            self._sky = SkyMap(wcs, self.shape, name)
        self.layers = self._checked_layers(layers or {})

    def _hold(self, data: Any, mask: Any, variance: Any) -> ArrayPixels:
        shape = np.shape(data)
        if len(shape) != 2 or 0 in shape:
            raise InputError(f"{self.name}: data must be a 2-D image, not of shape {shape}")
        if not isinstance(variance, Mapping):
            variance = {} if variance is None else {"variance": variance}
        return ArrayPixels(
            self._plain(data, shape, "data"),
            None if mask is None else self._plain(mask, shape, "mask"),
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

    def replace(self, **changes: Any) -> Exposure:
        """Return a copy with some of the constructor's arguments changed.

        A copy with other pixels, another WCS or another calibration no longer counts as the file
        that was read. Its product records it as data in memory, and cannot be rerun.

        Once `subtract_stars` or `clean` has taken stars out, the PSF cannot be replaced, and the
        data can change only by something smooth, such as a sky level, or by stripes. The stars
        could not be put back otherwise.

        Parameters
        ----------
        **changes
            Any of ``data``, ``wcs``, ``psf``, ``mask``, ``variance``, ``layers``,
            ``flux_per_pixel``, ``unit``, ``band``, ``exposure_time``, ``name`` and ``meta``.
            A new ``mask`` takes the place of the old one, so give ``exposure.mask | more`` to add.

        Returns
        -------
        Exposure
            The copy.

        Raises
        ------
        InputError
            If a name is not one of these, the constructor would refuse the values, or stars were
            subtracted that the change would make wrong.

        Examples
        --------
        >>> from effortless_roman import read_exposure
        >>> exposure = read_exposure(demo_files[0], demo_psf)
        >>> mask = exposure.mask.copy()
        >>> mask[:10] = True
        >>> bool(exposure.replace(mask=mask).mask[:10].all())
        True
        """
        if unknown := changes.keys() - inspect.signature(Exposure).parameters.keys():
            raise InputError(f"{self.name}: an exposure has no {min(unknown)!r} to replace")
        kept = ("wcs", "psf", "layers", "name", "meta", *_CALIBRATION)
        arguments: Any = {name: getattr(self, name) for name in kept} | {"data": self._source}
        pixels = self._whole() if changes.keys() & {"data", "mask", "variance"} else None
        if pixels:
            arguments |= {"data": pixels.data, "mask": pixels.mask, "variance": pixels.variances}
            arguments["unit"] = self.unit or getattr(changes.get("data"), "unit", None)
        other = Exposure(**arguments | changes)
        if other.shape != self.shape and bright_sources(self):
            raise InputError(f"{self.name}: was cleaned, so its shape cannot change; cut it first")
        if "wcs" not in changes and other.shape == self.shape:
            other._sky = self._sky  # with all that it has worked out
        other._amendments, other._amended_psf = self._amendments, self._amended_psf
        if changes.keys() <= {"psf", "layers", "name", "meta"}:
            other._reading = self._reading
        if not pixels:
            other._source = self._source
        elif other.shape == self.shape:
            other._source.source.saturated = pixels.saturated  # type: ignore[attr-defined]
        if changes.keys() & {"data", "variance"}:
            other._amendments = tuple(map(_without_noise, other._amendments))
        if pixels and "data" in changes and (stars := subtracted_stars(self)):
            require_smooth_change(pixels.data, other.data, stars, self.name)
        _require_same_psf(other)
        return other

    def with_layers(self, **layers: ArrayLike) -> Exposure:
        """Return a copy that has these layers too.

        Parameters
        ----------
        **layers : 2-D arrays
            By name. Any object with a ``shape`` that can be sliced like an array will do.

        Returns
        -------
        Exposure
            The copy.

        Raises
        ------
        InputError
            If a layer's shape or unit is not that of the data.
        """
        return self.replace(layers=self.layers | layers)

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self._source.shape

    @property
    def wcs(self) -> AnyWCS:
        """The WCS, from 0-based pixels to the sky."""
        return self._sky.wcs

    @property
    def data(self) -> NDArray[np.float32]:
        """The whole image in `unit`, read-only."""
        return _read_only(self._whole().data)

    @property
    def mask(self) -> NDArray[np.bool_]:
        """The whole mask, read-only: True where a pixel is flagged or not finite."""
        pixels = self._whole()
        return _read_only(pixels.mask | ~np.isfinite(pixels.data))

    @property
    def variances(self) -> Mapping[str, NDArray[np.float32]]:
        """The parts of the variance by name, read-only."""
        parts = self._whole().variances
        return MappingProxyType({name: _read_only(part) for name, part in parts.items()})

    def _whole(self) -> Pixels:
        return self._source.read(whole(self.shape))

    def __repr__(self) -> str:
        return f"<Exposure {self.name!r} {self.shape} {self.band or 'of unknown band'}>"


def _without_noise(amendment: Amendment) -> Amendment:
    sources = amendment.sources and dataclasses.replace(amendment.sources, noise=None)
    return dataclasses.replace(amendment, sources=sources)


def _require_same_psf(exposure: Exposure) -> None:
    if (stars := subtracted_stars(exposure)) and stars.psf is not exposure.psf:
        raise InputError(
            f"{exposure.name}: its bright stars were subtracted with another PSF; replace the PSF "
            "first, and then clean"
        )


def pixels_of(exposure: Exposure, ignore_mask: bool = False) -> PixelSource:
    """Return where rectangles of an exposure's pixels can be read, with or without its mask."""
    source = exposure._source
    return WithoutFillValues(source, exposure.name, ignore_mask) if ignore_mask else source


def with_pixels(exposure: Exposure, source: PixelSource) -> Exposure:
    """Return an exposure that is read through a wrapper, and still counts as the same file."""
    other = copy.copy(exposure)
    other._source = source
    return other


def mark_as_read(exposure: Exposure, reading: Reading) -> None:
    """Record what a reader has just made an exposure from."""
    exposure._reading = reading, [getattr(exposure, name) for name in _CALIBRATION]


def reading_of(exposure: Exposure) -> Reading | None:
    """Return what an exposure was read from, or None if reading that again would not give it."""
    reading, calibration = exposure._reading or (None, None)
    if exposure._amended_psf and exposure.psf is not exposure._amended_psf[1]:
        return None
    return reading if calibration == [getattr(exposure, name) for name in _CALIBRATION] else None


def amend(
    exposure: Exposure,
    amendment: Amendment,
    *,
    psf: PSFProvider | None = None,
    wcs: AnyWCS | None = None,
    edit: Callable[[Box, Pixels], None] | None = None,
) -> Exposure:
    """Return an exposure as a stage leaves it, which still counts as the file that was read.

    `edit` changes each rectangle of pixels in place as it is read, in the exposure's own unit.
    """
    other = copy.copy(exposure)
    other.psf = psf or exposure.psf
    if wcs is not None:
        other._sky = SkyMap(wcs, exposure.shape, exposure.name)
    if edit is not None:
        other._source = EditedPixels(exposure._source, edit)
    other._reading = exposure._reading if reading_of(exposure) else None
    other._amendments = *exposure._amendments, amendment
    other._amended_psf = given_psf(exposure), other.psf
    return other


def amendments_of(exposure: Exposure) -> tuple[Amendment, ...]:
    """Return what the stages have done to an exposure, in order."""
    return exposure._amendments


def bright_sources(exposure: Exposure) -> BrightSources | None:
    """Return the bright sources that were last found in an exposure, if any were looked for."""
    return next((each.sources for each in reversed(exposure._amendments) if each.sources), None)


def subtracted_stars(exposure: Exposure) -> BrightSources | None:
    """Return an exposure's bright sources if the stars among them were subtracted."""
    sources = bright_sources(exposure)
    return sources if sources and sources.subtracted else None


def given_psf(exposure: Exposure) -> PSFProvider:
    """Return an exposure's PSF as it was before any stage corrected it."""
    given, amended = exposure._amended_psf or (exposure.psf, exposure.psf)
    return given if exposure.psf is amended else exposure.psf


def as_exposures(exposures: Exposure | Iterable[Exposure]) -> list[Exposure]:
    """Return a list of one or more distinct exposures."""
    listed = list(exposures) if isinstance(exposures, Iterable) else [exposures]
    if not listed:
        raise InputError("there are no exposures")
    seen = set()
    for exposure in listed:
        if not isinstance(exposure, Exposure):
            raise InputError(
                f"an exposure must be an Exposure, not a {type(exposure).__name__}; "
                "read_exposure makes one from a file or a model"
            )
        identity = exposure._reading[0].identity if exposure._reading else id(exposure)
        if identity in seen:
            raise InputError(f"{exposure.name} is given twice, which would understate the errors")
        seen.add(identity)
        _require_same_psf(exposure)
    require_one_scale(listed)
    return listed
