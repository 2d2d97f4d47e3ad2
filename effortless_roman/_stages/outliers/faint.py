"""Finding defects that no single pixel gives away: halos, trails and faint spots.

They show once the residual of a rough prediction is summed over many pixels. Only light that an
exposure has too much of is sought, so a defect of another exposure cannot count against it.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Floats
from ..prediction import Comparison
from ..stars import Image, gaussian_smooth, medians, robust_scatter
from . import thresholds
from .trails import find_trails

Mask = NDArray[np.bool_]


class FaintDefects(NamedTuple):
    """What was found in a cell."""

    #: The pixels of halos and trails
    mask: Mask
    #: The x, y and radius of each spot that is small enough to be a source
    spots: Floats


def find_faint(
    cell: Comparison, hits: Mask, changed: Mask, threshold: float, tolerance: float
) -> FaintDefects:
    """Search a cell whose hits, and whose sources that changed, are known."""
    predicted = cell.interpolated()
    covered = np.isfinite(predicted)
    predicted[~covered] = cell.sky
    light, known = predicted - np.float32(cell.sky), cell.good & ~hits & covered
    if known.mean() < thresholds.LEAST_KNOWN or min(known.shape) < thresholds.LEAST_SIDE:
        return FaintDefects(np.zeros_like(known), np.empty((0, 3)))
    pulls = _pulls(cell, predicted, light, known, tolerance)
    sigma = max(thresholds.SMOOTHING, 2 * math.sqrt(cell.response.variance))
    smoothed = gaussian_smooth(pulls, sigma, truncate=3)
    white = 1 / (2 * math.sqrt(math.pi) * sigma)
    smoothed /= max(float(robust_scatter(smoothed[::3, ::3][known[::3, ::3]])), white / 2)
    varied = changed & (light > threshold)
    mask, spots = _regions(smoothed, varied, sigma, threshold)
    mask |= find_trails(pulls, known, threshold)
    if (excess := (cell.pixels.data - predicted)[mask & cell.good & covered]).size:
        # A source that far outshines the defect is better left whole, or its wings would stay.
        mask &= light < thresholds.OUTSHINES * max(float(np.percentile(excess, 90)), 1.0)
    return FaintDefects(mask, spots)


def _pulls(
    cell: Comparison, predicted: Image, light: Image, known: Mask, tolerance: float
) -> Image:
    """Return the residuals in standard deviations, less the stripes, and 0 where not `known`."""
    contrast = _extreme_near(np.maximum, light) - _extreme_near(np.minimum, light)
    allowed = np.maximum(contrast - thresholds.NOISE_CONTRAST, 0) + tolerance * abs(light)
    pulls = (cell.pixels.data - predicted) / np.sqrt(cell.pixels.variance + allowed**2 + ~known)
    pulls = np.clip(pulls, -thresholds.FAINT_CLIP, thresholds.FAINT_CLIP) * known
    pulls -= medians(pulls.T).astype(np.float32) * known
    pulls -= medians(pulls).astype(np.float32)[:, None] * known
    return pulls


def _extreme_near(extreme: np.ufunc, image: Image) -> Image:
    """Return the extreme of each 3 x 3 pixels, several times faster than SciPy's filters do."""
    padded = np.pad(image, 1, "edge")
    rows = extreme(extreme(padded[:-2], padded[1:-1]), padded[2:])
    return extreme(extreme(rows[:, :-2], rows[:, 1:-1]), rows[:, 2:])


def _regions(smoothed: Image, varied: Mask, sigma: float, threshold: float) -> tuple[Mask, Floats]:
    """Return the regions of excess light that no point source could make, and the other spots."""
    labels, _ = scipy.ndimage.label(smoothed > thresholds.REGION_EDGE)
    mask, spots = np.zeros(smoothed.shape, bool), []
    high = np.unique(labels[smoothed >= thresholds.FAINTEST_SPOT * threshold])
    boxes = scipy.ndimage.find_objects(labels) if high.any() else []
    for label in high[high > 0].tolist():
        own = labels[box := boxes[label - 1]] == label
        heights = smoothed[box] * own
        top, radius = heights.max(), math.sqrt(own.sum() / math.pi)
        y, x = scipy.ndimage.center_of_mass(np.maximum(heights - top / 2, 0))
        # A bright source that varied has wings, but it lies in the middle of them.
        is_source = (np.hypot(*(np.argwhere(varied[box]) - (y, x)).T) < 2 * sigma).any()
        if radius > thresholds.LARGEST_POINT * sigma and not is_source:
            mask[box] |= own & (top > threshold)
        else:
            spots.append((x + box[1].start, y + box[0].start, radius))
    if mask.any():  # The light goes on below the noise, and across the sources that hide it.
        grown = scipy.ndimage.distance_transform_edt(~mask) <= 3 * sigma + thresholds.WIDEST_GAP
        mask = (
            grown
            if grown.all()
            else scipy.ndimage.distance_transform_edt(grown) > thresholds.WIDEST_GAP
        )
    return mask, np.reshape(spots, (-1, 3))
