"""Reading exposures from FITS files."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.io import fits
from numpy.typing import NDArray

from ..._model import (
    Box,
    InputError,
    Pixels,
    as_float32,
    box_shape,
    cached,
    sample_box,
    typical_variance,
    warn,
)
from ..._model.options import ReadOptions
from ..disk import File
from ..fits_file import open_fits, reopen_fits
from .chips import Chip, FitsContents, Plane, layout_of, noise_planes, planes_beside
from .headers import describe_header, input_unit, require_image
from .observatories import BAD_PLANES, first_text, observatory_of
from .quality import EVERY_BIT, bad_bits, flagged
from .sky_coordinates import fits_wcs
from .unit_names import parse_unit

#: The power of the data's unit in which each kind of noise is given
_POWERS = {"error": 1, "variance": 2, "inverse variance": -2}


@dataclass(frozen=True)
class FitsPixels:
    """The pixels of one chip, less the background and times a factor."""

    path: File
    science: Plane
    #: The planes whose variances add up, each with the factor that puts it in the data's unit
    noise: tuple[tuple[Plane, float], ...]
    #: The planes of flags, each with the bits that make a pixel bad
    masks: tuple[tuple[Plane, int], ...]
    factor: float
    background: float
    #: The flag of a saturated pixel, or 0
    saturated: int

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        ny, nx = self.science.shape
        return ny, nx

    @property
    def variance_names(self) -> tuple[str, ...]:
        """The one part of the variance, if there are errors."""
        return ("variance",) if self.noise else ()

    def read(self, box: Box) -> Pixels:
        """Return a rectangle."""
        with reopen_fits(self.path) as hdus, np.errstate(over="ignore", invalid="ignore"):
            data = as_float32(_cut(hdus, self.science, box))
            data -= self.background
            data *= self.factor
            pixels = Pixels(data, np.zeros(data.shape, bool))
            for plane, bits in self.masks:
                flags = _cut(hdus, plane, box)
                pixels.mask |= flagged(flags, bits)
                if self.saturated and plane.role == "flags" and data.shape == self.shape:
                    pixels.saturated = flagged(flags, self.saturated)
            if self.noise:
                pixels.variances["variance"] = self._variance(hdus, box)
        pixels.typical_variance = self._typical_variance
        return pixels

    @cached
    def _typical_variance(self) -> float | None:
        if not self.noise:
            return None
        with reopen_fits(self.path) as hdus:
            rows, columns = sample_box(self.shape)
            box = slice(0, self.shape[0], rows.step), slice(0, self.shape[1], columns.step)
            return typical_variance(self._variance(hdus, box))

    def _variance(self, hdus: fits.HDUList, box: Box) -> NDArray[np.float32]:
        total: Any = 0
        with np.errstate(all="ignore"):
            for plane, scale in self.noise:
                # Variances in physical units can be too small for single precision until scaled.
                values = _cut(hdus, plane, box).astype(float) * scale
                variance = values ** (2 / _POWERS[str(plane.role)])
                total = total + np.maximum(variance, 0)
            return as_float32(total * self.factor**2)


def _cut(hdus: fits.HDUList, plane: Plane, box: Box) -> NDArray[Any]:
    """Return a rectangle of a plane, reading only its rows."""
    if plane.constant is not None:
        return np.full(box_shape(box), plane.constant)[:: box[0].step, :: box[1].step]
    if plane.file is not None:
        with reopen_fits(plane.file) as own:
            return np.array(_cut(own, replace(plane, file=None), box))
    hdu = hdus[plane.index]
    index: list[Any] = [0] * len(plane.stored_shape)
    index[plane.axes[0]], index[plane.axes[1]] = slice(box[0].start, box[0].stop), slice(None)
    if 0 in box_shape(box):
        return np.zeros(box_shape(box))
    values = np.asarray(hdu.section[tuple(index)]).reshape(-1, plane.shape[1])
    values = values[:: box[0].step, box[1]]
    if values.dtype.kind in "iu" and isinstance(hdu.header.get("BLANK"), int):
        blank = values == hdu.header["BLANK"] + hdu.header.get("BZERO", 0)
        return np.where(blank, np.nan, values)
    return values


def chip_numbers(path: File) -> list[int]:
    """Return what ``extension`` calls each exposure in a file. Reads of one exposure count once."""
    with open_fits(path, "a FITS image") as hdus:
        layout = _layout(hdus, path)
    return [chip.number for chip in (layout.chips[:1] if layout.reads else layout.chips)]


def describe_fits(path: File, options: ReadOptions) -> dict[str, Any]:
    """Return the arguments of an Exposure, bar its PSF, for a FITS file."""
    name = str(path)
    with open_fits(path, "a FITS image") as hdus:
        layout = _layout(hdus, path)
        chip = _chosen(layout, name, options.extension)
        own = hdus[chip.science.index].header
        header = {**hdus[0].header, **own}
        require_image(header, name)
        # A WCS in the primary header cannot be that of each of several chips.
        holders = [own] if len(layout.chips) > 1 and not layout.reads else [own, hdus[0].header]
        wcs, source = fits_wcs(hdus, holders, chip.science, name, options.wcs_source)
        headers = {plane: hdus[plane.index].header for plane in chip.companions}
    observatory = observatory_of(header)
    beside = planes_beside(path, observatory) if options.use_ancillary else {}
    chip.companions += beside
    headers |= beside
    ny, nx = chip.science.shape
    found = describe_header(header, None, wcs, (ny, nx), name, options)
    meta, good_bits = found["meta"], options.good_bits or observatory.good_bits
    meta["conventions"] |= {"good_bits": good_bits, "wcs_source": source}
    meta["ancillary"] = tuple(plane.file for plane in beside)
    if len(layout.chips) > 1:  # a chip is named by its own header, or else by its extension
        named = first_text(own, observatory.detector) or "".join(chip.science.key[0])
        meta["detector"] = named or meta["detector"]
    noise, masks = noise_planes(chip), chip.having("flags", "mask")
    for plane in (*noise, *masks):
        if plane.constant is None and plane.shape != (ny, nx):
            raise InputError(
                f"{name}: {plane.label} has shape {plane.shape}, but the image {(ny, nx)}; "
                "cut them alike"
            )
    if layout.unused:
        labels = ", ".join(f"[{plane.label}]" for plane in layout.unused[:6])
        warn(
            f"{name}: leaves the extensions {labels}{' and more' * (len(layout.unused) > 6)} "
            "unused; to use one, name it SCI, ERR, VAR, IVAR, DQ or MASK, with its chip's EXTVER"
        )
    unit, bits = input_unit(header, None, name, options), bad_bits(good_bits, observatory.flags)
    pixels = FitsPixels(
        path,
        chip.science,
        tuple((p, 1.0 if options.input_unit else _to_unit(headers[p], p, unit)) for p in noise),
        tuple((p, _bits(headers[p], p, bits, options)) for p in masks),
        meta["conventions"]["factor"],
        meta["conventions"]["background"],
        observatory.saturated,
    )
    is_sci = chip.science.label == f"SCI,{options.extension}"
    part = chip.science.label if is_sci else f"{own.get('EXTNAME', '')},{chip.number}".lstrip(",")
    label = path.name if options.extension is None else f"{path.name}[{part}]"
    return found | {"data": pixels, "name": label, "part": chip.science.index}


def _layout(hdus: fits.HDUList, path: File) -> FitsContents:
    if "EFFFMT" in hdus[0].header:
        raise InputError(f"{path}: is a mosaic, but an exposure is needed")
    first = {**hdus[0].header, **hdus[min(1, len(hdus) - 1)].header}
    return layout_of(hdus, observatory_of(first), str(path))


def _chosen(layout: FitsContents, name: str, number: int | None) -> Chip:
    numbers = ", ".join(str(chip.number) for chip in layout.chips)
    if number is not None:
        for chip in layout.chips:
            if chip.number == number:
                return chip
        raise InputError(f"{name}: has no image for extension {number}, only for {numbers}")
    if layout.reads:
        warn(
            f"{name}: its {len(layout.chips)} SCI extensions are reads of one exposure, so only "
            f"the last read, [{layout.chips[0].science.label}], is used; the _flt file is better"
        )
    elif len(layout.chips) > 1:
        kind = "SCI" if layout.chips[0].science.role == "science" else "image"
        raise InputError(
            f"{name}: has {len(layout.chips)} {kind} extensions; read them all with "
            f"read_exposures, or set extension to one of {numbers}"
        )
    return layout.chips[0]


def _to_unit(header: Any, plane: Plane, unit: Any) -> float:
    """Return the factor from the unit of a plane of noise to the matching power of the data's.

    Many files copy the data's BUNIT to a variance, so a unit that does not fit is passed over.
    """
    with suppress(InputError, AttributeError, TypeError, ValueError):
        return float(parse_unit(header.get("BUNIT"), "").to(unit ** _POWERS[str(plane.role)]))
    return 1.0


def _bits(header: Any, plane: Plane, chosen: int, options: ReadOptions) -> int:
    """Return the bits that make a pixel bad in a plane of flags, or in a mask."""
    named = [header[f"MP_{name}"] for name in BAD_PLANES if f"MP_{name}" in header]
    if named:
        return chosen if options.good_bits else sum(1 << bit for bit in named)
    return chosen if plane.role == "flags" else EVERY_BIT
