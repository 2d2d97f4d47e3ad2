"""Measuring the noise that is left over arcseconds, from the differences between exposures."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..._io.product import history_of
from ..._model import (
    Box,
    Exposure,
    Floats,
    InputError,
    Reconstruction,
    amendments_of,
    around,
    contributes,
    intersect,
    pixels_of,
    sample_box,
    sky_of,
    warn,
    whole,
)
from ..prediction import node_vectors, subtract_resampled
from ..stage import latest
from ..stars import Image, robust_scatter
from . import thresholds
from .destriping import Destriping
from .images import BinSums, as_brightness, in_one_pixel, pixel_noise, unit_size
from .matching import SkyMatching
from .sources import blank, find_light


def check_noise(result: Reconstruction) -> dict[str, Any]:
    """Measure the noise on scales of 1" to 10", and warn if ``err`` is off by more than 20%.

    The command line and the step do this for every product. The answer is also put into
    ``result.findings["noise_check"]``, where `aperture_error` finds it. See :doc:`/sky`.

    Parameters
    ----------
    result : Reconstruction
        The image to check. Its exposures are compared with each other where it is deepest.

    Returns
    -------
    dict
        ``verdict`` is "good", "off", or "unknown" if no two exposures with errors share some
        empty sky. ``summary`` is a sentence. For squares with each of the ``sides``, in
        arcseconds, ``ratios`` has the measured noise over what the exposures' variances imply, and
        ``errors`` has the standard error of that.

    Raises
    ------
    InputError
        If `result` is not a reconstruction.

    Examples
    --------
    >>> from effortless_roman import check_noise, read_exposure, reconstruct
    >>> check_noise(reconstruct(read_exposure(demo_files[0], demo_psf)))["verdict"]
    'unknown'
    """
    if not isinstance(result, Reconstruction):
        raise InputError(
            f"check_noise takes what reconstruct returns, not a {type(result).__name__}; "
            "a product's own check is in its provenance, under findings"
        )
    samples = [own for own in _samples(result) if own] if result.variances else []
    pairs = [own for both in pairwise(samples) if (own := _PatchPair.of(*both))]
    check = result.findings["noise_check"] = _verdict(pairs)
    if check["verdict"] == "off":
        stages = {each.stage for exposure in result.exposures for each in amendments_of(exposure)}
        is_striped = _grows(check)
        advice = " --destripe may help." * (is_striped and Destriping.name not in stages)
        warn(f"{check['summary']} aperture_error allows for that, but err does not.{advice}")
    _warn_of_steps(pairs)
    return check


def _grows(check: dict[str, Any]) -> bool:
    """Return whether the noise is surely further off in some large squares than in small ones."""
    least = np.subtract(check["ratios"], thresholds.SIGNIFICANT_NOISE * np.array(check["errors"]))
    return bool(least.max() > max(check["ratios"][0], 1))


class _Patch(NamedTuple):
    """A part of an exposure's empty sky, in the unit of the first exposure."""

    exposure: Exposure
    box: Box
    image: Image
    #: The mean variance of its pixels, as it is stated and as their scatter has it
    stated: float
    measured: float


def _samples(result: Reconstruction) -> list[_Patch | None]:
    """Read a few of the exposures around the deepest place that is near the middle of an image."""
    every = sample_box(result.grid.shape)
    context = result.context[:, *every]
    depth = np.sum([contributes(context, n) for n in range(len(result.exposures))], axis=0)
    places = np.argwhere(depth == depth.max())
    nearest = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()]
    there = [e for n, e in enumerate(result.exposures) if contributes(context[:, *nearest], n)]
    # The order is that of the sky, so that the order of the inputs changes nothing.
    there.sort(key=lambda each: (*sky_of(each).outline(1)[0].round(12), each.name))
    vector = sky_of(result.grid).vectors(*(nearest * [s.step for s in every])[::-1])
    chosen = there[:: -(-len(there) // thresholds.MOST_SAMPLED)] if len(there) > 1 else []
    return [_sample(each, vector, unit_size(result.exposures[0])) for each in chosen]


def _sample(exposure: Exposure, vector: Floats, unit: float) -> _Patch | None:
    x, y = sky_of(exposure).guess(vector[None])[0]
    box = intersect(around(x, y, thresholds.SAMPLE_SIDE // 2), whole(exposure.shape))
    pixels, gain = pixels_of(exposure).read(box), unit_size(exposure) / unit
    variance = sum(pixels.variances.values()) * (gain / in_one_pixel(exposure, box)) ** 2
    image = as_brightness(exposure, box, pixels) * np.float32(gain)
    image = blank(image, find_light(image)[0])
    image[~np.isfinite(variance)] = np.nan
    if not (good := np.isfinite(image)).any():
        return None
    stated, measured = float(variance[good].mean(dtype=float)), pixel_noise(image) ** 2
    # A simulation may have errors and no noise.
    has_noise = measured > thresholds.LEAST_NOISE**2 * stated > 0
    return _Patch(exposure, box, image, stated, measured) if has_noise else None


class _PatchPair(NamedTuple):
    """One sample less another, without its level."""

    ours: _Patch
    theirs: _Patch
    image: Image
    level: float

    @classmethod
    def of(cls, ours: _Patch, theirs: _Patch) -> _PatchPair | None:
        nodes = sky_of(theirs.exposure).guess(node_vectors(sky_of(ours.exposure), ours.box))
        corner = theirs.box[1].start, theirs.box[0].start
        image = subtract_resampled(ours.image, theirs.image, nodes - corner)
        # If much of the scatter cancels, it is that of crowded stars and no noise.
        if pixel_noise(image) ** 2 <= ours.measured + thresholds.LEAST_UNSHARED * theirs.measured:
            return None
        level = float(np.nanmean(image, dtype=float))
        return cls(ours, theirs, image - np.float32(level), level)

    def variances(self, arcseconds: float) -> Floats:
        """Return the squared sums in squares of some side, over their expected values."""
        side = round(arcseconds / sky_of(self.ours.exposure).pixel_scale)
        if side < thresholds.LEAST_SQUARE:
            return np.empty(0)
        sums, counts = BinSums.of(self.image, side, side)
        sums, counts = (each[counts > side**2 / 2] for each in (sums, counts))
        # Interpolation softens the edges of a square in the other exposure.
        shares = np.array([1, (1 - 1 / (3 * side)) ** 2])
        stated, white = shares @ [each[-2:] for each in (self.ours, self.theirs)]
        if not (seen := sums**2 / counts).size:
            return seen
        usual = seen < (thresholds.NOISE_CLIP * robust_scatter(np.sqrt(seen))) ** 2
        # What the pixels share grows faster with their number than their own noise does.
        return (white + (seen - white) * side**2 / counts)[usual] / stated


def _verdict(pairs: list[_PatchPair]) -> dict[str, Any]:
    rows = []
    for side in thresholds.SIDES:
        variances = np.concatenate([np.empty(0), *(pair.variances(side) for pair in pairs)])
        if len(variances) >= thresholds.LEAST_SQUARES:
            ratio = np.sqrt(max(variances.mean(), 1e-4))
            # Each exposure is in two of the pairs, so they are not independent.
            rows.append((side, round(ratio, 3), round(max(ratio, 1) / len(variances) ** 0.5, 3)))
    if not rows:
        summary = "The noise was not checked, because no two exposures with errors share empty sky."
        return {"verdict": "unknown", "summary": summary, "sides": [], "ratios": [], "errors": []}
    sides, ratios, errors = np.transpose(rows)
    sure = abs(ratios - 1) - thresholds.SIGNIFICANT_NOISE * errors
    is_off = (abs(ratios - 1) > thresholds.MOST_OFF) & (sure > thresholds.MOST_OFF / 2)
    worst = np.argmax(sure + 1e3 * is_off)
    return {
        "verdict": "off" if is_off.any() else "good",
        "summary": f'In squares of {sides[worst]:g}" the noise is {ratios[worst]:.2f} +/- '
        f"{errors[worst]:.2f} times what the exposures' errors imply.",
        "sides": sides.tolist(),
        "ratios": ratios.tolist(),
        "errors": errors.tolist(),
    }


def _warn_of_steps(pairs: list[_PatchPair]) -> None:
    """Warn if levels that were kept as a pipeline matched them do not agree."""
    for ours, theirs, _, level in pairs:
        both, step = (ours.exposure, theirs.exposure), abs(level) / ours.measured**0.5
        are_kept = all(latest(history_of(each), SkyMatching.name).get("kept") for each in both)
        if are_kept and step > thresholds.PLAIN_STEP:
            warn(
                f"{both[0].name} and {both[1].name} differ in their sky by {step:.2g} times a "
                "pixel's noise, though a pipeline has matched them; --match-sky matches them again"
            )
            return
