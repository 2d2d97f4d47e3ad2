"""Correcting an image, so that sources of every colour have the target PSF.

A source whose slope exceeds the PSF's by s is too wide by s times its image convolved with the
kernel of D. That is taken off, with s times the image from `SlopeMaps`.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.fft

from ..._core import add_star_colors, color_kernel, exposure_shares, thread_pool
from ..._model import (
    PASSBANDS,
    Exposure,
    InputError,
    Reconstruction,
    band_of,
    by_band,
    flux_unit,
    grids_agree,
    has_own_derivative,
    psf_slope,
    target_fwhm,
    warn,
)
from ..._model.options import ColorOptions
from ..._simulate import is_drawn_through_psf
from ..stars import Image, smooth_background
from .noise import NoiseResponse
from .resampling import Resampler
from .slope_maps import SlopeMap, SlopeMaps
from .slopes import assumed_slope, to_jansky

#: The share of an image that may lack every other filter without a warning, as its rim does
_MOST_UNCOVERED = 0.2


def correct_colors(
    results: Reconstruction | Iterable[Reconstruction],
    *,
    source_slope: float | None = None,
    psf_slope: float | None = None,
) -> list[Reconstruction]:
    """Give every source the target PSF, whatever its colour. :doc:`/colour` describes how.

    Parameters
    ----------
    results : Reconstruction or iterable of them
        One for each filter, on one grid. Their targets may differ. They are not changed.
    source_slope : float, optional
        The power of wavelength in the f_nu of sources that no other filter covers. By default it
        is that of the image's usual source. A single filter needs it.
    psf_slope : float, optional
        The same for the sources that the PSF holds for. By default the PSF says.

    Returns
    -------
    list of Reconstruction
        The corrected images in the same order, each with its map in ``slope``.

    Raises
    ------
    InputError
        If the filters are not Roman's or not calibrated, the grids differ, or an image has been
        corrected already.

    Examples
    --------
    >>> from effortless_roman import correct_colors, read_exposures, reconstruct
    >>> result = reconstruct(read_exposures(demo_files, "galsim"))
    >>> (corrected,) = correct_colors(result, source_slope=1.5)
    >>> corrected.findings["chromatic"]["psf_slope"]
    0.0
    """
    options = ColorOptions(chromatic=True, source_slope=source_slope, psf_slope=psf_slope)
    listed = list(results) if isinstance(results, Iterable) else [results]
    _require_one_field(listed)
    require_colors([each for result in listed for each in result.exposures], options)
    copies = list(map(_copy, listed))
    correct_in_place(copies, options)
    return copies


def _require_one_field(results: Sequence[Reconstruction]) -> None:
    if not results or not all(isinstance(result, Reconstruction) for result in results):
        raise InputError("correct_colors takes what reconstruct returns, once for each filter")
    bands = [*map(band_of, results)]
    for result, band in zip(results, bands, strict=True):
        if result.slope is not None:
            raise InputError(f"the image in {band} has been corrected for colour already")
        if bands.count(band) > 1:
            raise InputError(f"{bands.count(band)} images are in {band}; give one for each filter")
        if not grids_agree(results[0].grid, result.grid, 1e-3):
            raise InputError(
                f"the images in {bands[0]} and {band} lie on different grids; give reconstruct the "
                "same grid for each filter"
            )


def _copy(result: Reconstruction) -> Reconstruction:
    other = copy.copy(result)
    for name in ("data", "variances", "layers", "findings"):
        setattr(other, name, copy.deepcopy(getattr(result, name)))
    other.individual = tuple(map(_copy, result.individual))
    return other


def require_colors(exposures: Sequence[Exposure], options: ColorOptions) -> None:
    """Refuse, before the work, exposures whose image could not be corrected."""
    bands = by_band([exposure.band for exposure in exposures])
    for band, rows in bands.items():
        if band not in PASSBANDS:
            raise InputError(
                f"{exposures[rows[0]].name}: is in {band or 'no known filter'}, and chromatic "
                f"knows only {', '.join(PASSBANDS)}"
            )
        for exposure in (exposures[row] for row in rows if len(bands) > 1):
            if to_jansky(band, flux_unit(exposure)) is None:
                raise InputError(
                    f"{exposure.name}: is in {exposure.unit or 'no unit'}, which gives no colours; "
                    "give its zeropoint or unit"
                )
    if len(bands) == 1 and options.source_slope is None:
        raise InputError(
            f"all exposures are in {next(iter(bands))}, so chromatic has no colours to go by; add "
            "other filters, or set source_slope"
        )


def correct_in_place(results: Sequence[Reconstruction], options: ColorOptions) -> None:
    """Do what `correct_colors` does to the results themselves."""
    named = {band_of(result) or "": result for result in results}
    references = {band: _reference(result, band, options) for band, result in named.items()}

    def correct(band: str) -> None:
        result, reference = named[band], references[band]
        if maps:
            found = maps.of(band, options.source_slope, reference)
        else:
            own = reference if options.source_slope is None else options.source_slope
            record: Any = {"source_slope": options.source_slope, "filters": [], "covered": 0.0}
            found = SlopeMap(np.full(result.grid.shape, own, np.float32), None, record)
        found.record["psf_slope"] = reference
        found.record["summary"] = _summary(result, found.record)
        apply_slopes(result, *found, lights.pop(band))

    with thread_pool(results[0].settings.threads) as pool:
        lights = dict(zip(named, pool.map(lambda r: _light(r, r.data), results), strict=True))
        maps = SlopeMaps(named, lights, pool) if len(named) > 1 else None
        pool.each(correct, named)
    for band, result in named.items():
        _warn_of_gaps(band, result.findings["chromatic"])


def _warn_of_gaps(band: str, record: Mapping[str, Any]) -> None:
    if record["source_slope"] is None and (bare := 1 - record["covered"]) > _MOST_UNCOVERED:
        done = "corrected for the usual colour" if bare < 1 else "not corrected"
        warn(f"{bare:.0%} of the image in {band} is covered by no other filter, and is {done}")
    if (noisy := record.get("too_noisy", 0)) > _MOST_UNCOVERED:
        warn(
            f"in {noisy:.0%} of the image in {band} the other filters would add too much noise, so "
            "only bright sources are corrected for their own colours there"
        )


def _reference(result: Reconstruction, band: str, options: ColorOptions) -> float:
    """Return the slope of the sources that have the target PSF without a correction."""
    used = [(result.exposures[n], share) for n, share in exposure_shares(result).items()]
    slope = round(float(sum(share * assumed_slope(e, band, options) for e, share in used)), 4)
    unknown = [each.name for each, _ in used if psf_slope(each) is None]
    if unknown and options.psf_slope is None:
        warn(
            f"{unknown[0]}: the colour for which its PSF holds is unknown, so a star's slope of "
            f"{slope:.2f} is assumed; set psf_slope, or self-calibrate several filters together"
        )
    return slope


def _summary(result: Reconstruction, record: Mapping[str, Any]) -> str:
    if record["filters"]:
        bands = ", ".join(record["filters"])
        text = f"Slopes are from {bands}, and are usually {record['usual_slope']:.2f}."
    elif record["source_slope"] is not None:
        text = f"All sources are taken to have a slope of {record['source_slope']:g}."
    else:
        return "Nothing was corrected, since no other filter covers this image."
    is_known = all(map(has_own_derivative, result.exposures))
    note = "" if is_known else " Its change with slope is estimated from diffraction."
    return f"{text} The PSF holds for {record['psf_slope']:.2f}.{note}"


def apply_slopes(
    result: Reconstruction,
    slope: Image,
    residual: Image | None,
    record: Mapping[str, Any],
    light: Image | None = None,
) -> None:
    """Correct a result by a `SlopeMap`, which decides nothing. `light` is it less the sky."""
    colors = np.nan_to_num(slope - np.float32(record["psf_slope"]), copy=False)
    with scipy.fft.set_workers(result.settings.threads or 1):
        _correct(result, colors, residual, record, light)
        # The residual holds the noise of all the exposures, so a single one goes without it.
        for image in (each for each in result.individual if any(each.exposure_weights)):
            _correct(image, colors, None, record, None)
    slope[result.weight == 0] = np.nan
    for image in (result, *result.individual):
        image.slope = slope
    result.slope_residual, result.findings["chromatic"] = residual, dict(record)


def _light(result: Reconstruction, image: Image) -> Image:
    """Return an image less its sky, and 0 where it has no data."""
    stride = max(1, round(target_fwhm(result) / result.grid.pixel_scale))
    light = image - smooth_background(image, stride)
    light[np.isnan(light)] = 0
    return light


def _correct(
    result: Reconstruction,
    colors: Image,
    residual: Image | None,
    record: Mapping[str, Any],
    light: Image | None,
) -> None:
    kernel = color_kernel(result).astype(np.float32)
    half, (ny, nx) = len(kernel) // 2, result.grid.shape
    shape = [scipy.fft.next_fast_len(size + 2 * half, real=True) for size in (ny, nx)]
    transform = scipy.fft.rfft2(kernel, shape)

    def spread(image: Image) -> Image:
        spectrum = scipy.fft.rfft2(np.pad(image, half, "symmetric"), shape)
        spectrum *= transform
        return scipy.fft.irfft2(spectrum, shape, overwrite_x=True)[2 * half :, 2 * half :][:ny, :nx]

    colored = colors * (_light(result, result.data) if light is None else light)
    # This is the factor with which the filter's own noise went into the residual.
    own_weight: Any = np.float32(0)
    if residual is not None:
        np.add(colored, residual, out=colored, where=(known := ~np.isnan(residual)))
        own_weight = known * np.float32(record["own_weight"])
    # Bright stars were subtracted with their own colours, and put back with the target.
    add_star_colors(result, colored, -1)
    result.data -= spread(colored)
    resampler = Resampler(result, record.get("fwhm") or target_fwhm(result))
    for name, layer in result.layers.items():
        if is_drawn_through_psf(result.exposures[0].layers[name]):
            continue
        colored = colors * (light := _light(result, layer))
        if "noise" in name and np.any(own_weight):
            colored += own_weight * resampler.own_part(light)
        layer -= spread(colored)
    if result.variances:
        gain = NoiseResponse.of(resampler, kernel).own_gain(colors, own_weight)
        if residual is not None:
            gain += known * np.float32(record["added_variance"])
        for variance in result.variances.values():
            variance *= gain
        vars(result).pop("err", None)
