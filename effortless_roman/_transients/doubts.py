"""The reasons to doubt a source that lie in its surroundings, and not in its own shape."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._model import DifferenceFlag, Floats
from .._stages.outliers import HALF
from .._stages.stars import Image, Peaks, Response, above_sky, cutouts, medians
from . import thresholds
from .difference import OF_PLACE, DifferenceImage, Glare
from .motion import nearest_pixels


def doubt_places(
    rows: NDArray[Any], difference: DifferenceImage, significance: Image, threshold: float
) -> None:
    """Add the flags that depend on where each source lies."""
    peaks, response = nearest_pixels(rows["x"], rows["y"]), difference.central
    dq, depth = (cutouts(each, peaks, 0).ravel() for each in (difference.dq, difference.depth))
    is_source = rows["flag"] & (DifferenceFlag.HIT | DifferenceFlag.BAD_PIXEL) == 0
    sources = rows[is_source]
    new = sources["x"], sources["y"], response.spike * abs(sources["flux"]), 0 * sources["x"]
    glare = Glare(*map(np.concatenate, zip(difference.glare, new, strict=True)))
    unrest = _unrest(significance, peaks, difference.width)
    doubts = {
        DifferenceFlag.ONE_REFERENCE: (rows["flux"] < 0) & (depth == 1),
        DifferenceFlag.BRIGHT_STAR: _in_glare(
            rows, abs(rows["flux"]) * response.table.max(), glare
        ),
        DifferenceFlag.BAD_PIXEL: _too_dark(rows, peaks, difference.reference, response),
        DifferenceFlag.EXTENDED: is_source & (abs(rows["significance"]) < threshold * unrest),
    }
    rows["flag"] |= dq & np.uint8(OF_PLACE)
    for flag, applies in doubts.items():
        rows["flag"] |= applies * np.uint8(flag)


def _unrest(significance: Image, peaks: Peaks, width: float) -> Floats:
    """Return the significance's scatter around some peaks or along their lines, or 0 if usual."""
    inner, outer = np.multiply(thresholds.RING, width)
    y, x = np.mgrid[(slice(-thresholds.LINE_REACH, thresholds.LINE_REACH + 1),) * 2]
    distance, found = np.hypot(x, y), np.zeros(len(peaks.x))
    for near in (distance < outer, x == 0, y == 0):
        places = (
            p[:, None] + d[near & (distance > inner)] for p, d in ((peaks.y, y), (peaks.x, x))
        )
        rows, columns = (p.clip(0, n - 1) for p, n in zip(places, significance.shape, strict=True))
        middle = medians(abs(significance[rows, columns]))
        found = np.fmax(found, middle / scipy.special.ndtri(0.75))
    return found * (found > thresholds.UNREST)


def _too_dark(
    rows: NDArray[Any], peaks: Peaks, reference: Image, response: Response
) -> NDArray[np.bool_]:
    """Return which sources have lost far more light than the references could hold there."""
    windows = above_sky(cutouts(reference, peaks, HALF))
    (star,) = response.stars(windows.shape[-1], np.array([[HALF, HALF]]))
    hidden = windows.std(axis=(1, 2)) / np.linalg.norm(star)  # by noise, or in a crowd
    held = np.maximum(rows["reference_flux"], 0) + hidden
    return held < -thresholds.LEAST_HELD * rows["flux"]


def _in_glare(rows: NDArray[Any], heights: Floats, glare: Glare) -> NDArray[np.bool_]:
    """Return which sources are no higher than a spike of a brighter one would be there."""
    places, doubted = np.c_[rows["x"], rows["y"]], np.zeros(len(rows), bool)
    if len(rows):
        centers, reach = np.c_[glare.x, glare.y], np.sqrt(glare.spike / (heights.min() + 1e-3))
        nearby = KDTree(places).query_ball_point(centers, reach)
        for center, spike, near in zip(centers, glare.spike, nearby, strict=True):
            squares = np.square(places[near] - center).sum(axis=1)
            doubted[near] |= (squares > thresholds.NEAREST_SPIKE**2) & (
                heights[near] * squares < spike
            )
    return doubted
