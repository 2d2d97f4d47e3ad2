"""The epsf and aperture-correction references that describe a mosaic's PSF to romancal."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.fft
from astropy.convolution import Box2DKernel
from astropy.time import Time
from scipy.special import j1

from ..._model import (
    LETTER_NAMES,
    WFI_PIXEL_SCALE,
    WFI_SIZE,
    GaussianTarget,
    InputError,
    Target,
    TargetPSF,
)
from ..._model.options import PathLike
from ..disk import check_output, existing_file, is_file_source, replacing
from ..roman_file import lookup, open_roman

if TYPE_CHECKING:
    from roman_datamodels.datamodels import MosaicModel

_OVERSAMPLE = 4
_SAMPLES = 30 * _OVERSAMPLE + 1


def product_target(mosaic: Any) -> Target:
    """Return the PSF of an open product."""
    record = lookup(mosaic["meta"], "effortless.target")
    if record is None:
        raise InputError(f"{mosaic['meta']['filename']}: was not made by effortless_roman")
    if record["kind"] == "gaussian":
        return GaussianTarget(record["fwhm"])
    return target_image(mosaic, record, mosaic["meta"]["filename"])


def target_image(arrays: Any, record: Any, name: Any) -> TargetPSF:
    """Return the target of an open product whose `record` of it says that it is an image."""
    if "target_psf" not in arrays:
        raise InputError(
            f"{name}: has lost its target PSF, as a cut-out does; give the whole mosaic"
        )
    return TargetPSF(arrays["target_psf"], record["pixel_scale"])


def write_references(
    mosaic: MosaicModel | PathLike, folder: PathLike, *, overwrite: bool = False
) -> dict[str, Path]:
    """Write the references that make romancal's source catalogue right on a mosaic.

    Parameters
    ----------
    mosaic : MosaicModel or path
        A product of this package.
    folder : path
        Where to put ``<name>_epsf.asdf`` and ``<name>_apcorr.asdf``.
    overwrite : bool
        Whether to replace files of those names.

    Returns
    -------
    dict
        The paths under ``"epsf"`` and ``"apcorr"``, for ``override_epsf`` and ``override_apcorr``.

    Raises
    ------
    InputError
        If the mosaic is not one of ours, or is not in a Roman filter.
    OutputError
        If a file exists and `overwrite` is false, or cannot be written.

    Examples
    --------
    >>> from effortless_roman import write_references
    >>> write_references(demo_product, "references")["epsf"].name
    'demo_coadd_epsf.asdf'
    """
    if is_file_source(mosaic):
        path = existing_file(mosaic)
        with open_roman(path, "WfiMosaic") as node:
            references, name = _references(node), Path(path.name).stem
    else:
        model: Any = mosaic
        references, name = _references(model), Path(model.meta.filename).stem
    paths = {
        kind: check_output(Path(folder) / f"{name}_{kind}.asdf", overwrite) for kind in references
    }
    for kind, model in references.items():
        with replacing(paths[kind], overwrite) as temporary:
            model.save(temporary)
    return paths


def write_matching_epsf(mosaic: MosaicModel, path: Path) -> Path:
    """Write the epsf to which the multiband catalogue is to match the bluer filters.

    romancal blurs its matching kernel by an output pixel, which would cost an aperture of 0.1"
    2.5% of its flux. This epsf is narrower by that much.
    """
    with replacing(path, overwrite=False) as temporary:
        _epsf(mosaic, for_matching=True).save(temporary)
    return path


def _references(mosaic: Any) -> dict[str, Any]:
    return {"epsf": _epsf(mosaic), "apcorr": _apcorr(mosaic)}


def _described(mosaic: Any) -> tuple[Target, float, dict[str, Any]]:
    """Return a mosaic's PSF, its pixel in arcseconds, and the metadata of a reference for it."""
    target, meta = product_target(mosaic), mosaic["meta"]
    scale, band = meta["wcsinfo"]["pixel_scale"] * 3600, meta["instrument"]["optical_element"]
    if band not in LETTER_NAMES:
        raise InputError(f"{meta['filename']}: is not in a Roman filter, which romancal needs")
    common = {
        "author": "effortless_roman",
        "description": f'For mosaics with a PSF of {target.fwhm:.4g}" on pixels of {scale:.4g}"',
        "origin": "STSCI",
        "pedigree": "GROUND",
        "useafter": Time("2020-01-01T00:00:00"),
        "instrument": {"name": "WFI", "detector": "WFI01", "optical_element": band},
    }
    return target, scale, common


def _epsf(mosaic: Any, for_matching: bool = False) -> Any:
    from roman_datamodels.datamodels import EpsfRefModel

    target, scale, common = _described(mosaic)
    edge = float(WFI_SIZE - 1)
    epsf = EpsfRefModel.create_minimal({"meta": common})
    # romancal gives a mosaic a jitter of 8 mas, and adds the difference from these.
    for key, value in {
        "oversample": _OVERSAMPLE,
        "pixel_x": [0.0, edge, 0.0, edge],
        "pixel_y": [0.0, 0.0, edge, edge],
        "defocus": [0],
        "spectral_type": ["A0V", "G2V"],
        "jitter_major": 8.0,
        "jitter_minor": 8.0,
        "jitter_position_angle": 0.0,
    }.items():
        epsf.meta[key] = value
    ratio = scale / WFI_PIXEL_SCALE
    # The catalogue blurs an epsf as drizzle would, by the drop and by the output pixel.
    blur = _box(mosaic["meta"]["resample"]["pixfrac"]) * _box(ratio)
    stamp = _sharpened(target, blur * _box(1, spacing=ratio) if for_matching else blur)
    epsf["psf"] = np.tile(stamp.astype(np.float32), (1, 2, 4, 1, 1))
    return epsf


def _apcorr(mosaic: Any) -> Any:
    from roman_datamodels.datamodels import ApcorrRefModel

    target, scale, common = _described(mosaic)
    # In arcseconds, as romancal reads them, although the schema speaks of pixels
    radii = np.geomspace(0.02, 3, 120)
    fractions = _encircled(target, radii, scale)
    apcorr = ApcorrRefModel.create_minimal({"meta": common})
    apcorr["data"] = {
        common["instrument"]["optical_element"]: {
            "ee_radii": radii,
            "ee_fractions": fractions,
            "ap_corrections": 1 / fractions,
            "sky_background_rin": 2.4,
            "sky_background_rout": 2.8,
        }
    }
    return apcorr


def _box(width: float, spacing: float = 1.0) -> Any:
    """Return the transform along one axis of romancal's box of some pixels.

    `spacing` is the size of those pixels over that of the detector's.
    """
    box = Box2DKernel(_OVERSAMPLE * width).array.sum(axis=0)
    places = (np.arange(len(box)) - len(box) // 2) * spacing
    return np.cos(2 * np.pi * np.outer(scipy.fft.fftfreq(_SAMPLES), places)) @ box / box.sum()


def _sharpened(target: Target, blur: Any) -> Any:
    """Return the stamp that a blur along both axes turns into the target."""
    inverse = blur / (blur**2 + 1e-6)
    k = scipy.fft.fftfreq(_SAMPLES) * _OVERSAMPLE / WFI_PIXEL_SCALE
    spectrum = target.transfer(k, k[:, None]) * np.outer(inverse, inverse)
    return scipy.fft.fftshift(scipy.fft.ifft2(spectrum).real) * _OVERSAMPLE**2


def _encircled(target: Target, radii: Any, pixel_scale: float) -> Any:
    """Return the fraction of a star in apertures that take each pixel as evenly lit."""
    k, step = np.linspace(0, 3 / target.fwhm, 3000, retstep=True)
    angles = (np.arange(24) + 0.5) * np.pi / 24
    ku, kv = np.outer(k, np.cos(angles)), np.outer(k, np.sin(angles))
    ring = (
        target.transfer(ku, kv).real * np.sinc(ku * pixel_scale) * np.sinc(kv * pixel_scale)
    ).mean(axis=1)
    return 2 * np.pi * radii * (j1(2 * np.pi * np.outer(radii, k)) @ ring) * step
