"""The verdict on an output's stars, and what could make it worthless."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.special

from ..._model import (
    FWHM_PER_SIGMA,
    Floats,
    InputError,
    OutputFlag,
    Reconstruction,
    amendments_of,
    target_fwhm,
    warn,
)
from ..stars import (
    LEAST_ON_LOCUS,
    Peaks,
    find_peaks,
    robust_scatter,
)
from . import thresholds
from .profile import stacked_profile
from .stars import compact_sources, on_locus, were_selected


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
        error, such as ``size_error``. ``wings``, ``ripples`` and ``profile`` describe their stack;
        see :doc:`/calibration`. If cleaning has flagged or masked so many sources that the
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
    if variance < thresholds.LEAST_VARIANCE:
        return _unknown("the output's pixels are too coarse to measure a star on")
    # A star that cleaning has replaced counts too, since it keeps all that its model missed.
    peaks = find_peaks(
        result.data, thresholds.SIGNIFICANCE, math.ceil(thresholds.REACH * math.sqrt(variance))
    )
    peaks = peaks.take(slice(thresholds.MOST_PEAKS))
    check = _from_locus(result, *compact_sources(result, peaks, variance))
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
    members = on_locus(shapes, errors, float(np.nanmedian(result.leakage[peaks.y, peaks.x])))
    if members is None and (members := were_selected(result, peaks)).sum() < LEAST_ON_LOCUS:
        return _unknown("the image has no clear stellar locus")
    mean, error, count = _mean(shapes[members], errors[members])
    is_crowded = False
    if result.variances:
        # Noise that is really faint stars widens every star a little, and so does not average out.
        stated = sum(part[peaks.y, peaks.x] for part in result.variances.values())
        faint = np.maximum(peaks.noise**2 - stated, 0) / peaks.height**2
        error[0] = math.hypot(error[0], math.sqrt(np.median(faint[members])))
        is_crowded = bool(np.median((peaks.noise**2 > thresholds.CROWDED * stated)[members]))
    check, stack = _summary(mean, error, count), stacked_profile(result, peaks.take(members))
    # Among so many neighbours, their light cannot be told from a star's own.
    return check | stack if is_crowded else _with_wings(check, stack)


def _with_wings(check: dict[str, Any], stack: dict[str, Any]) -> dict[str, Any]:
    """Add the stacked profile to a check, and a sentence if it is not the target's."""
    wings, noise = stack["wings"], _reach(stack["stacked"]) * stack["wings_error"]
    if abs(wings) > max(thresholds.WINGS_LIMIT, noise):
        fault = f"{abs(wings):.1%} of their light too {'much' if wings > 0 else 'little'}"
    elif stack["ripples"] > thresholds.RIPPLES_LIMIT:
        fault = f"{stack['ripples']:.1%} of their light in rings and spikes"
    else:
        return check | stack
    summary = check["summary"].replace("are consistent with the", "have the core of the")
    return check | stack | {"verdict": "off", "summary": f"{summary} Their wings have {fault}."}


def _reach(count: int) -> float:
    """Return how many errors noise can reach. Those come from the stars, so this is Student's t."""
    return float(scipy.special.stdtrit(max(count - 1, 1), 1 - thresholds.FALSE_ALARM / 2))


def _objection(result: Reconstruction, peaks: Peaks) -> str | None:
    """Return a sentence if cleaning has set aside so many sources that the rest prove nothing."""
    variable = np.count_nonzero(result.dq[peaks.y, peaks.x] & OutputFlag.VARIABLE)
    if variable >= max(LEAST_ON_LOCUS, thresholds.MOST_VARIABLE * len(peaks.x)):
        return (
            f"{variable} of {len(peaks.x)} bright sources are flagged as variable, which no real "
            "sky gives, so the exposures disagree in their flux scales, WCSs or PSFs."
        )
    for own in result.findings.get("outliers", ()):
        count, masked = own.get("bright_stars", 0), own.get("bright_stars_masked", 0)
        if masked >= max(LEAST_ON_LOCUS, thresholds.MOST_MASKED * count):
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


def _mean(shapes: Floats, errors: Floats) -> tuple[Floats, Floats, int]:
    """Return the mean of the stars, its standard error, and how many stars it rests on."""
    if len(shapes) >= 2 * LEAST_ON_LOCUS:
        pulls = (shapes - np.median(shapes, axis=0)) / np.hypot(errors, thresholds.LEAST_ERROR)
        usual = (abs(pulls) < thresholds.CLIP * np.maximum(robust_scatter(pulls), 1)).all(axis=1)
        shapes, errors = shapes[usual], errors[usual]
    weights = 1 / (errors[:, 0] ** 2 + thresholds.LEAST_WEIGHTED_ERROR**2)
    weights /= weights.sum()
    mean = weights @ shapes
    effective = 1 / float(weights @ weights)
    from_scatter = weights**2 @ (shapes - mean) ** 2 * effective / max(effective - 1, 0.1)
    return mean, np.sqrt(np.maximum(from_scatter, weights**2 @ errors**2)), len(shapes)


def _summary(mean: Floats, error: Floats, count: int) -> dict[str, Any]:
    size, ellipticity = mean[0], math.hypot(*mean[1:])
    reach = _reach(count) * error
    off = abs(size) > max(thresholds.LIMIT, reach[0]) or ellipticity > max(
        thresholds.LIMIT, *reach[1:]
    )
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
