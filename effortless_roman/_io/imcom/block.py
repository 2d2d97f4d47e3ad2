"""Writing a reconstruction as one of pyimcom's blocks."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from numpy.typing import NDArray

from ..._model import (
    WFI_PIXEL_SCALE,
    Box,
    Exposure,
    Pixels,
    Reconstruction,
    WrappedPixels,
    contributes,
    pixels_of,
    sky_of,
    to_angles,
    to_vectors,
    with_pixels,
)
from ..disk import replacing
from ..product import (
    FORMAT_VERSION,
    Origin,
    color_arrays,
    provenance_hdu,
    record_product,
    truth_hdus,
)
from .config import ImcomConfig
from .stored import IN_FOLDERS

#: Square arcseconds in a nominal pixel. pyimcom's images hold the flux that falls on one.
_PIXEL_AREA = WFI_PIXEL_SCALE**2
#: The part of the variance that measures the noise gain, and its size in a block's squared unit.
#: It is too small to bear on anything that goes by the whole variance.
_UNIT_VARIANCE, _SMALL = "var_unit", 1e-10
#: For each map: its extension, its type, the factor of its logarithm, and its unit and quantity
_MAPS = {
    "U": ("FIDELITY", np.uint16, -5000, "-0.2mB", "U/C"),
    "S": ("SIGMA", np.int16, -10000, "-0.1mB", "Sigma"),
    "T": ("INWTSUM", np.int16, 200000, "5uB", "Tsum"),
    "N": ("EFFCOVER", np.uint16, 50000, "20uB", "Neff"),
}


@dataclass(frozen=True)
class BlockUnit:
    """The unit of a mosaic's blocks, which is that of the exposures' files, as in pyimcom."""

    #: What the readers multiply a file's values by. Detectors differ, so this is their median.
    factor: float
    #: The share of the target PSF's light that lies within its stamp
    enclosed: float = 1.0


@dataclass(frozen=True)
class _WithConstant(WrappedPixels):
    """Pixels with one more part of the variance, which is the same everywhere."""

    value: float

    @property
    def variance_names(self) -> tuple[str, ...]:
        return *self.source.variance_names, _UNIT_VARIANCE

    def read(self, box: Box) -> Pixels:
        pixels = self.source.read(box)
        if not pixels.variances:
            pixels.typical_variance = 1.0  # so that the exposures still have equal weights
        pixels.variances[_UNIT_VARIANCE] = np.full_like(pixels.data, self.value)
        return pixels


def with_unit_variance(exposure: Exposure, unit: BlockUnit) -> Exposure:
    """Return an exposure whose reconstruction also gives the variance for uniform white noise."""
    return with_pixels(exposure, _WithConstant(pixels_of(exposure), _SMALL * unit.factor**2))


def write_block(
    result: Reconstruction,
    config: ImcomConfig,
    place: tuple[int, int],
    unit: BlockUnit,
    origin: Origin,
    path: Path,
    overwrite: bool,
) -> None:
    """Save the reconstruction of exposures from `with_unit_variance` as the block (ix, iy)."""
    # What a value of the result becomes, if the inputs' pixels held that value
    gain = unit.enclosed * (_PIXEL_AREA if result.exposures[0].flux_per_pixel else 1)
    brightness = result.unit and u.Unit(result.unit * unit.factor * unit.enclosed / gain)
    wcs = result.grid.wcs.to_header()
    primary = fits.PrimaryHDU(_cube(result, config, unit, gain), wcs)
    primary.header["EFFFMT"] = FORMAT_VERSION, "effortless_roman provenance format"
    if brightness is not None:
        primary.header["SCIUNIT"] = brightness.to_string(), "surface brightness of 1 in layer 0"
    shares, coverage = _weights(result, config.stamp)
    noise = result.variances[_UNIT_VARIANCE] * np.float32(gain**2 / _SMALL / unit.factor**2)
    maps = {"U": result.leakage, "S": noise, "T": _weight_sum(result, gain), "N": coverage}
    hdus = [
        primary,
        _config_hdu(config, place),
        _inputs_hdu(result.exposures),
        fits.ImageHDU(shares[None], name="INWEIGHT"),
        fits.ImageHDU(np.concatenate(shares, axis=1), name="INWTFLAT"),
        *(_map_hdu(key, maps[key], result, wcs) for key in _MAPS if key in config.maps),
        fits.ImageHDU(result.dq.astype(np.uint16)[None], wcs, name="DQ"),
        *([fits.ImageHDU(result.target.data, name="TARGET_PSF")] if result.target else []),
        *(fits.ImageHDU(array, name=name) for name, array in color_arrays(result).items()),
        *truth_hdus(result),
        provenance_hdu(record_product(result, brightness, origin)),
    ]
    with replacing(path, overwrite) as temporary:
        fits.HDUList(hdus).writeto(temporary)


def _cube(
    result: Reconstruction, config: ImcomConfig, unit: BlockUnit, gain: float
) -> NDArray[Any]:
    """Return the science image and the layers as (1, layer, y, x), and 0 where they are NaN."""
    scales = {}
    for asked in config.layers.named_layers():
        if asked.order is not None:  # sources have a flux, whatever the exposures' unit
            scales[asked.name] = unit.enclosed * _PIXEL_AREA
        else:
            from_file = asked.kind in ("stored noise", *IN_FOLDERS)
            scales[asked.name] = gain / unit.factor if from_file else gain
    images = [(result.data, gain / unit.factor)]
    images += [(result.layers[name], scales[name]) for name in config.values["EXTRAINPUT"]]
    cube, covered = np.zeros((1, len(images), *result.grid.shape), np.float32), result.weight > 0
    for plane, (image, scale) in zip(cube[0], images, strict=True):
        np.multiply(image, np.float32(scale), out=plane, where=covered)
    return cube


def _weights(result: Reconstruction, stamp: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return each exposure's mean share of each stamp, and each pixel's effective depth."""
    weights = np.divide(result.exposure_weights, max(result.exposure_weights)).astype(np.float32)
    total, squares = np.zeros((2, *result.grid.shape), np.float32)
    for number, weight in enumerate(weights):
        used = contributes(result.context, number)
        total += weight * used
        squares += weight**2 * used
    inverse = np.divide(1, total, out=np.zeros_like(total), where=total > 0)
    count = len(total) // stamp
    shares = [
        weight
        * (inverse * contributes(result.context, n))
        .reshape(count, stamp, count, stamp)
        .mean((1, 3))
        for n, weight in enumerate(weights)
    ]
    return np.array(shares), total**2 / np.maximum(squares, 1e-30)


def _weight_sum(result: Reconstruction, gain: float) -> NDArray[np.float32]:
    """Return the block's value for inputs that are 1 everywhere, since the sky is kept exactly."""
    first = result.exposures[0]
    area = sky_of(first).pixel_scale ** 2 if first.flux_per_pixel else 1
    return np.full(result.grid.shape, gain / area, np.float32)


def _map_hdu(key: str, values: NDArray[Any], result: Reconstruction, wcs: Any) -> fits.ImageHDU:
    """Return a map as the scaled logarithm that pyimcom stores."""
    name, kind, factor, unit, quantity = _MAPS[key]
    # Without data the leakage is 1, which pyimcom's readers mask, and the other maps are 0.
    values = np.where(result.weight > 0, values, np.float32(key == "U"))
    steps = np.rint(factor * np.log10(np.maximum(values, np.float32(1e-32))))
    limits = np.iinfo(kind)
    hdu = fits.ImageHDU(steps.clip(limits.min, limits.max).astype(kind)[None], wcs, name=name)
    hdu.header["UNIT"] = unit, f"{factor}*log10({quantity})"
    return hdu


def _config_hdu(config: ImcomConfig, place: tuple[int, int]) -> fits.TableHDU:
    lines = json.dumps(config.recorded, indent=4).splitlines()
    width = max(512, *map(len, lines))
    column = fits.Column("text", f"A{width}", array=lines, ascii=True)
    hdu = fits.TableHDU.from_columns([column], name="CONFIG")
    hdu.header.update({key: config.values[key] for key in ("TILESCHM", "RERUN", "MOSAIC")})
    hdu.header.update(FILTER=config.filter_name, BLOCKX=place[0], BLOCKY=place[1])
    return hdu


def _inputs_hdu(exposures: Sequence[Exposure]) -> fits.BinTableHDU:
    """Return pyimcom's list of inputs. The place and the angle are those of each detector."""
    rows = []
    for exposure in exposures:
        numbers = re.search(r"_(\d{1,9})_\d{1,2}\.\w+$", exposure.name)
        detector = re.fullmatch(r"WFI(\d+)", exposure.meta.get("detector") or "")
        ra, dec = map(float, to_angles(sky_of(exposure).center))
        up = sky_of(exposure).central_tangents[:, 1]
        angle = math.atan2(up @ to_vectors(ra + 90, 0), up @ to_vectors(ra, dec + 90))
        labels = (int(found[1]) if found else -1 for found in (numbers, detector))
        rows.append((*labels, ra, dec, math.degrees(angle) % 360, True))
    table = Table(
        rows=rows,
        names=("obsid", "sca", "ra", "dec", "pa", "valid"),
        dtype=("i4", "i2", "f8", "f8", "f8", "?"),
        units=(None, None, "deg", "deg", "deg", None),
    )
    return fits.BinTableHDU(table, name="INDATA")
