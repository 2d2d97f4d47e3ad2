"""The sky around one target in one filter, and each exposure's difference from it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from .._core import Pool
from .._core.joint import SkyModel, solve_sky
from .._model import (
    Box,
    EditedPixels,
    Exposure,
    Floats,
    NoCoverageError,
    OutputGrid,
    Pixels,
    around,
    flux_in_pixel,
    intersect,
    on_image,
    pixels_of,
    sky_of,
    to_angles,
    whole,
    with_pixels,
)
from .._stages.stars import Response, ResponseCache
from . import thresholds
from .difference import DifferenceImage, subtract_sky
from .forced import measure_target
from .sightings import flux_scale_of
from .variances import with_one_variance


def covers(exposure: Exposure, vector: Floats, margin: float = 0.0) -> bool:
    """Return whether a unit vector lies on an exposure, or within some pixels of it."""
    return bool(on_image(sky_of(exposure).guess(vector), exposure.shape, margin))


def sky_around(references: Sequence[Exposure], vector: Floats, pool: Pool) -> list[SkyModel]:
    """Return the sky of some references around a target, or nothing if none shows it."""
    side = thresholds.TARGET_SIDE
    if not (near := [with_one_variance(e)[0] for e in references if covers(e, vector, side / 2)]):
        return []
    scale = min(sky_of(each).pixel_scale for each in near)
    grid = OutputGrid.centered(*to_angles(vector), shape=(side, side), pixel_scale=scale)
    return [solve_sky(near, grid, thresholds.PHOTOMETRY_DAMPING, pool)]


def difference_around(
    sky: list[SkyModel], vector: Floats, responses: ResponseCache, exposure: Exposure
) -> DifferenceImage | None:
    """Return an exposure's difference around a target, or None if it has no usable pixel there."""
    x, y = sky_of(exposure).guess(vector)
    box = intersect(around(x, y, thresholds.TARGET_SIDE // 2), whole(exposure.shape))
    with suppress(NoCoverageError):
        return subtract_sky(sky, exposure, box, responses, Pool(), check=False)
    return None


def to_flux(difference: DifferenceImage, place: Floats) -> float:
    """Return the factor from a difference's unit to that of tables, at a pixel of its exposure."""
    exposure = difference.exposure
    return flux_scale_of(exposure)[0] * difference.sigma * float(flux_in_pixel(exposure, *place))


def without_changes(
    references: Sequence[Exposure], differences: Sequence[DifferenceImage | None], vector: Floats
) -> tuple[list[Exposure], Floats]:
    """Return some references without a target's change from its mean, and that change in sigma.

    Each has its own difference. A source that differs between exposures would otherwise be taken
    for fine detail of the sky.
    """
    pairs = [(n, e, measure_target(e, vector)) for n, e in enumerate(differences) if e]
    pairs = [(n, own, fit) for n, own, fit in pairs if np.isfinite(fit.flux)]
    steady, changes = list(references), np.zeros(len(references))
    if not pairs:
        return steady, changes
    scales = np.array([to_flux(own, fit.place) for _, own, fit in pairs])
    mean = np.average(scales * [fit.flux for *_, fit in pairs], weights=scales**-2)
    for (n, own, fit), scale in zip(pairs, scales, strict=True):
        response, change = own.response(*fit.place - own.corner), fit.flux - mean / scale
        edit = partial(_subtract, response, fit.place, change * own.sigma)
        steady[n] = with_pixels(steady[n], EditedPixels(pixels_of(steady[n]), edit))
        changes[n] = change / fit.error
    return steady, changes


def _subtract(response: Response, place: Floats, amount: float, box: Box, pixels: Pixels) -> None:
    response.add_to(pixels.data, place[0] - box[1].start, place[1] - box[0].start, -amount)
