"""The epsf and aperture-correction references that describe a mosaic's PSF to romancal."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.fft
from astropy.convolution import Box2DKernel
from astropy.time import Time
from scipy.special import j1

from .._values.bands import LETTER_NAMES, WFI_PIXEL_SCALE, WFI_SIZE
from .._values.errors import InputError
from .._values.target import GaussianTarget, Target, TargetPSF
from .disk import PathLike, check_output, existing_file, replacing
from .roman_file import lookup, open_roman

_OVERSAMPLE = 4
_SAMPLES = 30 * _OVERSAMPLE + 1


def product_target(mosaic: Any) -> Target:
    """Return the PSF of an open product."""
    record = lookup(mosaic["meta"], "effortless.target")
    if record is None:
        raise InputError(f"{mosaic['meta']['filename']}: was not made by effortless_roman")
    if record["kind"] == "gaussian":
        return GaussianTarget(record["fwhm"])
    return TargetPSF(mosaic["target_psf"], record["pixel_scale"])


def write_references(mosaic: Any, folder: PathLike, *, overwrite: bool = False) -> dict[str, Path]:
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

    Examples
    --------
    >>> from effortless_roman import write_references
    >>> write_references(demo_product, "references")["epsf"].name
    'demo_coadd_epsf.asdf'
    """
    if isinstance(mosaic, str | Path):
        with open_roman(existing_file(mosaic), "WfiMosaic") as node:
            references, name = _references(node), Path(mosaic).stem
    else:
        references, name = _references(mosaic), Path(mosaic.meta.filename).stem
    paths = {
        kind: check_output(Path(folder) / f"{name}_{kind}.asdf", overwrite) for kind in references
    }
    for kind, model in references.items():
        with replacing(paths[kind], overwrite) as temporary:
            model.save(temporary)
    return paths


def _references(mosaic: Any) -> dict[str, Any]:
    from roman_datamodels.datamodels import ApcorrRefModel, EpsfRefModel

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
    stamp = _sharpened(target, meta["resample"]["pixfrac"], scale)
    epsf["psf"] = np.tile(stamp.astype(np.float32), (1, 2, 4, 1, 1))

    # In arcseconds, as romancal reads them, although the schema speaks of pixels
    radii = np.geomspace(0.02, 3, 120)
    fractions = _encircled(target, radii, scale)
    apcorr = ApcorrRefModel.create_minimal({"meta": common})
    apcorr["data"] = {
        band: {
            "ee_radii": radii,
            "ee_fractions": fractions,
            "ap_corrections": 1 / fractions,
            "sky_background_rin": 2.4,
            "sky_background_rout": 2.8,
        }
    }
    return {"epsf": epsf, "apcorr": apcorr}


def _sharpened(target: Target, pixfrac: float, pixel_scale: float) -> Any:
    """Return the stamp that becomes the target when the catalogue blurs it as drizzle would."""
    k = scipy.fft.fftfreq(_SAMPLES)
    blur = np.ones(_SAMPLES)
    for width in (pixfrac, pixel_scale / WFI_PIXEL_SCALE):
        box = Box2DKernel(_OVERSAMPLE * width).array.sum(axis=0)
        blur *= (
            np.cos(2 * np.pi * np.outer(k, np.arange(len(box)) - len(box) // 2)) @ box / box.sum()
        )
    inverse = blur / (blur**2 + 1e-6)
    k = k * _OVERSAMPLE / WFI_PIXEL_SCALE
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
