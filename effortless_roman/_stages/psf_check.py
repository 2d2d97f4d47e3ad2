"""Comparing the bright stars of an output with its target PSF."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.special
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._model import (
    ARCSEC_PER_RADIAN,
    FWHM_PER_SIGMA,
    Floats,
    InputError,
    OutputFlag,
    Reconstruction,
    amendments_of,
    sky_of,
    target_fwhm,
    warn,
)
from .star_selection import selected_stars
from .stars import (
    LEAST_ON_LOCUS,
    Gaussians,
    Peaks,
    above_sky,
    cutouts,
    find_locus,
    find_peaks,
    fit_gaussians,
    robust_scatter,
    size_and_shape,
)

#: The error of T, as a share, or of the ellipticity beyond which the PSF is called wrong
_LIMIT = 0.01
#: The chance that a right PSF is called wrong by noise alone
_FALSE_ALARM = 1e-3
#: The least variance of the target in square output pixels. Coarser pixels alias its moments.
_LEAST_VARIANCE = 0.5
#: The least height of a star's peak, in units of the noise. A fainter one says little.
_SIGNIFICANCE = 40
#: The most peaks that are looked at, and fitted. More would add time, and no accuracy.
_MOST_PEAKS, _MOST_FITTED = 5000, 500
#: The range of T, over the target's, in which stars are sought: roughly at first, then by a fit
_ROUGH_SIZES, _SIZES = (0.55, 3.0), (0.7, 2.5)
#: A locus of a larger T than this could be galaxies, unless it has so many members.
_SURE_SIZE, _LEAST_IF_WIDE = 1.6, 20
#: The most of the bright sources that can be variable, or have a hit on them in one exposure
_MOST_VARIABLE, _MOST_MASKED = 0.15, 0.5
#: The most misfit of a Gaussian to a star: a share, and a multiple of the noise over the peak
_MOST_MISFIT, _MISFIT_NOISE = 0.2, 4
#: How much stars may differ in T and ellipticity, mostly by the aliasing that is left in each
_SCATTER = np.array([0.03, 0.02, 0.02])
#: The leakage above which they may differ by more
_ALIASED = 3e-5
#: Standard deviations of the locus within which a source joins it, and at which a star is then left
#: out of the mean, as one with a bad pixel on its peak should be
_JOIN, _CLIP = 4.0, 3.5
#: The least error of one star's T or ellipticity: for that clipping, and for its weight
_LEAST_ERROR, _LEAST_WEIGHTED_ERROR = 0.002, 0.005
#: A star's error of T or ellipticity, over the noise as a share of its peak, and over its misfit
_NOISE_GAIN, _BLEND_GAIN = 1.2, 0.5
#: The half side of a cutout, in sigma of the target
_REACH = 4.5


def check_psf(result: Reconstruction) -> dict[str, Any]:
    """Compare the bright stars of a reconstruction with its target PSF, and warn if they differ.

    The command line and the step do this for every product. The answer is also put into
    ``result.findings["psf_check"]``, so that it is saved with the image.

    Parameters
    ----------
    result : Reconstruction
        The image to check.

    Returns
    -------
    dict
        ``verdict`` is "good", "off", or "unknown" if there is no clear stellar locus. ``summary``
        is a sentence, and ``stars`` says how many were measured. Unless the verdict is "unknown",
        ``size`` is their mean T over the target's, less 1, and ``e1`` and ``e2`` are their mean
        ellipticity along the grid's axes, less the target's. Each of these three has a standard
        error, such as ``size_error``. If cleaning has flagged or masked so many sources that the
        rest prove nothing, ``objection`` says so, and the verdict is not "good".

    Raises
    ------
    InputError
        If `result` is not a reconstruction.

    Examples
    --------
    >>> from effortless_roman import check_psf, read_exposures, reconstruct
    >>> check_psf(reconstruct(read_exposures(demo_files, demo_psf)))["verdict"] == "off"
    False
    """
    if not isinstance(result, Reconstruction):
        raise InputError(
            f"check_psf takes what reconstruct returns, not a {type(result).__name__}; "
            "a product's own check is in its provenance, under findings"
        )
    check = result.findings["psf_check"] = _compare_stars(result)
    _warn_if_off(result, check)
    return check


def _compare_stars(result: Reconstruction) -> dict[str, Any]:
    """Return the mean errors of the stars' size and shape, with a verdict and a summary."""
    variance = (target_fwhm(result) / FWHM_PER_SIGMA / result.grid.pixel_scale) ** 2
    if variance < _LEAST_VARIANCE:
        return _unknown("the output's pixels are too coarse to measure a star on")
    # A star that cleaning has replaced counts too, since it keeps all that its model missed.
    peaks = find_peaks(result.data, _SIGNIFICANCE, math.ceil(_REACH * math.sqrt(variance)))
    peaks = peaks.take(slice(_MOST_PEAKS))
    check = _from_locus(result, *_compact_sources(result, peaks, variance))
    if not (objection := _objection(result, peaks)):
        return check
    verdict = "unknown" if check["verdict"] == "unknown" else "off"
    return check | {
        "verdict": verdict,
        "objection": objection,
        "summary": f"{objection} {check['summary']}",
    }


def _from_locus(
    result: Reconstruction, peaks: Peaks, shapes: Floats, errors: Floats
) -> dict[str, Any]:
    if len(shapes) < LEAST_ON_LOCUS:
        return _unknown("the image has too few bright and compact sources")
    members = _locus(shapes, errors, float(np.nanmedian(result.leakage[peaks.y, peaks.x])))
    if members is None and (members := _were_selected(result, peaks)).sum() < LEAST_ON_LOCUS:
        return _unknown("the image has no clear stellar locus")
    mean, error, count = _mean(shapes[members], errors[members])
    if result.variances:
        # Noise that is really faint stars widens every star a little, and so does not average out.
        faint = (
            np.maximum(
                peaks.noise**2 - sum(v[peaks.y, peaks.x] for v in result.variances.values()), 0
            )
            / peaks.height**2
        )
        error[0] = math.hypot(error[0], math.sqrt(np.median(faint[members])))
    return _summary(mean, error, count)


def _locus(shapes: Floats, errors: Floats, leakage: float) -> NDArray[np.bool_] | None:
    """Return the stars, with all the scatter that the aliasing of some leakage can give them."""
    members = find_locus(shapes, errors, _SCATTER)
    if members is not None:
        is_wide = np.median(shapes[members, 0]) > _SURE_SIZE - 1
        members = None if is_wide and members.sum() < _LEAST_IF_WIDE else members
    elif leakage > _ALIASED:
        members = find_locus(shapes, errors, _SCATTER, is_aliased=True)
        # Aliasing scatters stars about the target. So wide a clump far from it could be galaxies.
        if members is not None and np.median(shapes[members, 0]) > 3 * _SCATTER[0]:
            members = None
    if members is None:
        return None
    for _ in range(4):  # A part of a locus would have a mean of its own, and too small an error.
        reach = _JOIN * min(shapes[members, 1:].std(axis=0).max(), math.sqrt(leakage))
        members = members | (abs(shapes - shapes[members].mean(axis=0)) < reach).all(axis=1)
    return members


def _were_selected(result: Reconstruction, peaks: Peaks) -> NDArray[np.bool_]:
    """Return which peaks self-calibration took for stars."""
    known = [
        sky_of(exposure).vectors(*places.T)
        for exposure in result.exposures
        if not isinstance(places := selected_stars(exposure), str)
    ]
    reach = target_fwhm(result) / ARCSEC_PER_RADIAN
    tree = KDTree(np.concatenate([np.empty((0, 3)), *known]))
    return tree.query(sky_of(result.grid).vectors(peaks.x, peaks.y))[0] < reach


def _objection(result: Reconstruction, peaks: Peaks) -> str | None:
    """Return a sentence if cleaning has set aside so many sources that the rest prove nothing."""
    variable = np.count_nonzero(result.dq[peaks.y, peaks.x] & OutputFlag.VARIABLE)
    if variable >= max(LEAST_ON_LOCUS, _MOST_VARIABLE * len(peaks.x)):
        return (
            f"{variable} of {len(peaks.x)} bright sources are flagged as variable, which no real "
            "sky gives, so the exposures disagree in their flux scales, WCSs or PSFs."
        )
    for own in result.findings.get("outliers", ()):
        count, masked = own.get("bright_stars", 0), own.get("bright_stars_masked", 0)
        if masked >= max(LEAST_ON_LOCUS, _MOST_MASKED * count):
            return (
                f"{masked} of {count} bright stars have pixels masked as outliers in "
                f"{own['exposure']}, so they hide a fault that the galaxies keep."
            )
    return None


def _warn_if_off(result: Reconstruction, check: dict[str, Any]) -> None:
    """Warn of stars that do not match the target, and say what to do about it."""
    if check["verdict"] != "off" and "objection" not in check:
        return
    if not any(a.stage == "psf_fit" for e in result.exposures for a in amendments_of(e)):
        advice = "The PSF or the alignment of the exposures is off; --self-calibrate fits both."
    else:
        advice = (
            "--self-calibrate has not removed this; see that every exposure was fitted and "
            "aligned, and that the target is not too narrow."
        )
    warn(f"{check['summary']} {advice}")


def _unknown(reason: str) -> dict[str, Any]:
    summary = f"The PSF was not checked, because {reason}."
    return {"verdict": "unknown", "stars": 0, "summary": summary}


def _measure(squares: Floats, variance: float) -> Gaussians:
    """Fit cutouts. Finely sampled ones lose nothing if only every few pixels are taken."""
    step = max(1, int(math.sqrt(variance) / 1.5))
    start = squares.shape[1] // 2 % step
    fits = fit_gaussians(above_sky(squares[:, start::step, start::step]), variance / step**2)
    return fits._replace(covariance=fits.covariance * step**2)


def _target_shape(result: Reconstruction, variance: float, half: int) -> Floats:
    """Return the target's T in square arcseconds and its ellipticities, as stars are measured."""
    scale, target = result.grid.pixel_scale, result.target
    if target is None:
        return np.array([2 * variance * scale**2, 0, 0])
    steps = np.arange(-half, half + 1) * scale / target.pixel_scale
    places = np.meshgrid(*(steps + (n - 1) / 2 for n in target.data.shape), indexing="ij")
    square = scipy.ndimage.map_coordinates(target.data, places, order=5)
    return size_and_shape(_measure(square[None], variance).covariance[0] * scale**2)


def _compact_sources(
    result: Reconstruction, peaks: Peaks, variance: float
) -> tuple[Peaks, Floats, Floats]:
    """Return the peaks that could be stars, how they differ from the target, and their noise."""
    half = math.ceil(_REACH * math.sqrt(variance))
    peaks = peaks.take(_roughly_compact(result, peaks, variance))
    flags = cutouts(result.dq, peaks, half // 3) & ~np.uint32(OutputFlag.FILLED)
    peaks = peaks.take(~flags.any(axis=(1, 2))).take(slice(_MOST_FITTED))
    if len(peaks.x) < LEAST_ON_LOCUS:
        return peaks, np.empty((0, 3)), np.empty((0, 3))
    squares = cutouts(result.data, peaks, half)
    fits, expected = _measure(squares, variance), _target_shape(result, variance, half)
    sky = sky_of(result.grid)
    jacobians = sky.axes.T @ sky.tangents(peaks.x, peaks.y)
    shapes = size_and_shape(jacobians @ fits.covariance @ jacobians.swapaxes(1, 2))
    shapes[:, 0] /= expected[0]
    noise = peaks.noise / peaks.height
    plausible = (shapes[:, 0] > _SIZES[0]) & (shapes[:, 0] < _SIZES[1])
    plausible &= (fits.misfit < _MOST_MISFIT + _MISFIT_NOISE * noise) & np.isfinite(squares).all(
        axis=(1, 2)
    )
    # A neighbour changes a star's shape by about as much as it adds to the misfit.
    misfit = fits.misfit[plausible] ** 2 - (_MISFIT_NOISE / 2 * noise[plausible]) ** 2
    blend = np.maximum(misfit - max(np.percentile(misfit, 25) if misfit.size else 0, 0), 0)
    errors = np.sqrt((_NOISE_GAIN * noise[plausible]) ** 2 + _BLEND_GAIN**2 * blend)[
        :, None
    ].repeat(3, 1)
    return peaks.take(plausible), shapes[plausible] - [1, *expected[1:]], errors


def _roughly_compact(result: Reconstruction, peaks: Peaks, variance: float) -> Any:
    """Return which peaks fall off about as fast as the target does, judging by four pixels."""
    step = round(1.5 * math.sqrt(variance))
    x, y, image = peaks.x, peaks.y, result.data
    around = [image[y, x - step], image[y, x + step], image[y - step, x], image[y + step, x]]
    share = 1 - (image[y, x] - np.mean(around, axis=0, dtype=float)) / peaks.height
    least, most = (math.exp(-(step**2) / (2 * variance * s)) for s in _ROUGH_SIZES)
    return (share > least) & (share < most)


def _mean(shapes: Floats, errors: Floats) -> tuple[Floats, Floats, int]:
    """Return the mean of the stars, its standard error, and how many stars it rests on."""
    if len(shapes) >= 2 * LEAST_ON_LOCUS:
        pulls = (shapes - np.median(shapes, axis=0)) / np.hypot(errors, _LEAST_ERROR)
        usual = (abs(pulls) < _CLIP * np.maximum(robust_scatter(pulls), 1)).all(axis=1)
        shapes, errors = shapes[usual], errors[usual]
    weights = 1 / (errors[:, 0] ** 2 + _LEAST_WEIGHTED_ERROR**2)
    weights /= weights.sum()
    mean = weights @ shapes
    effective = 1 / float(weights @ weights)
    from_scatter = weights**2 @ (shapes - mean) ** 2 * effective / max(effective - 1, 0.1)
    return mean, np.sqrt(np.maximum(from_scatter, weights**2 @ errors**2)), len(shapes)


def _summary(mean: Floats, error: Floats, count: int) -> dict[str, Any]:
    size, ellipticity = mean[0], math.hypot(*mean[1:])
    # The error comes from the stars' own scatter, so Student's t says how far noise can reach.
    reach = scipy.special.stdtrit(max(count - 1, 1), 1 - _FALSE_ALARM / 2) * error
    off = abs(size) > max(_LIMIT, reach[0]) or ellipticity > max(_LIMIT, *reach[1:])
    summary = (
        f"{count} stars {'do not match' if off else 'are consistent with'} the target PSF: their "
        f"size T is off by {size:+.2%} +/- {error[0]:.2%}, and their ellipticity by "
        f"{ellipticity:.4f} +/- {error[1:].max():.4f}."
    )
    names = ("size", "e1", "e2")
    return (
        {"verdict": "off" if off else "good", "stars": count, "summary": summary}
        | {name: round(float(value), 6) for name, value in zip(names, mean, strict=True)}
        | {f"{n}_error": round(float(value), 6) for n, value in zip(names, error, strict=True)}
    )
