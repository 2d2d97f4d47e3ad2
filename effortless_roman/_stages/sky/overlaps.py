"""How the skies of two exposures differ where they overlap."""

from __future__ import annotations

import hashlib
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ..._io import array_checksum
from ..._model import Exposure, Floats, SkyMap, reading_of, sky_of
from ..stars import medians, robust_scatter
from . import thresholds
from .images import BinSums, fit_plane, pixel_noise, read_brightness, unit_size

#: The plane by which our sky exceeds another's, as its values at three points that stand for the
#: overlap. Each has the error `error`, and a place in each frame, from -0.5 to 0.5.
OVERLAP = np.dtype(
    [
        ("other", "<u8"),
        ("ours", "<f4", (3, 2)),
        ("theirs", "<f4", (3, 2)),
        ("excess", "<f4", 3),
        ("error", "<f4"),
    ]
)
#: Three points with a mean of 0 and a covariance of 1
_TRIANGLE = np.array([(2, 0), (-1, 3**0.5), (-1, -(3**0.5))]) / 2**0.5


def key_of(exposure: Exposure) -> int:
    """Return a number by which the findings of any run, on any worker, know an exposure."""
    reading = reading_of(exposure)
    own = f"{reading.checksum()} {reading.options.get('extension')}" if reading else ""
    own = own or array_checksum(exposure.data[::37, ::37], sky_of(exposure).outline(1))
    return int.from_bytes(hashlib.sha256(f"{exposure.name} {own}".encode()).digest()[:7])


class Thumbnail(NamedTuple):
    """The mean surface brightness of an exposure in squares, and samples of it on the sky."""

    sky: SkyMap
    side: int
    means: Floats
    #: The size of its unit, and the noise of one pixel
    unit: float
    noise: float
    #: The (x, y) of each sample, and its unit vector
    places: Floats
    vectors: Floats

    @classmethod
    def of(cls, exposure: Exposure) -> Thumbnail:
        """Read a whole exposure."""
        image, sky = read_brightness(exposure), sky_of(exposure)
        side = max(thresholds.LEAST_SQUARE, round(np.sqrt(image.size) / thresholds.THUMBNAIL))
        rows, columns = (n // side * side for n in image.shape)
        # Only whole squares are kept, or their means would not be those of their centres.
        means = BinSums.of(image, side, side).means(side**2 / 2)[: rows // side, : columns // side]
        # Samples at all phases are smoothed as much in this exposure as in any other, so the
        # light of a source is as often too much as too little.
        phases = np.outer(np.arange(means.size), thresholds.EVEN_PHASES) % 1
        places = (np.argwhere(np.ones_like(means))[:, ::-1] + phases + 0.5) * side - 0.5
        labels = unit_size(exposure), pixel_noise(image)
        return cls(sky, side, means, *labels, places, sky.vectors(*places.T))

    def at(self, places: Floats) -> Floats:
        """Return the brightness at some (x, y), which is NaN off the exposure."""
        squares = np.nan_to_num((places[:, ::-1].T + 0.5) / self.side - 0.5, nan=-9)
        return scipy.ndimage.map_coordinates(self.means, squares, order=1, cval=np.nan)

    def in_frame(self, places: Floats) -> Floats:
        """Return some (x, y) as shares of the frame, from its centre."""
        return (places + 0.5) / self.sky.shape[::-1] - 0.5


def compare_skies(ours: Thumbnail, theirs: Thumbnail, key: int) -> tuple[Any, ...] | None:
    """Return a row of `OVERLAP` in our unit, or None if two exposures share too little."""
    if not (ours.means.size and theirs.means.size):
        return None
    places, gain = theirs.sky.guess(ours.vectors), theirs.unit / ours.unit
    values = ours.at(ours.places)
    excess = values - gain * theirs.at(places)
    if not (shared := np.isfinite(excess)).any():
        return None
    # Over a few squares, most of what the interpolation moves between them cancels.
    rows, columns = (np.indices(ours.means.shape).reshape(2, -1) // thresholds.JOINED)[:, shared]
    _, groups, counts = np.unique(rows << 20 | columns, return_inverse=True, return_counts=True)
    samples = np.c_[ours.in_frame(ours.places), theirs.in_frame(places), excess][shared]
    joined = np.transpose([np.bincount(groups, column) / counts for column in samples.T])
    if len(joined := joined[counts >= thresholds.JOINED]) < thresholds.LEAST_SHARED:
        return None
    here, there = joined[:, :2], joined[:, 2:4]
    plane, residuals = fit_plane(here, joined[:, 4])
    spreads, axes = np.linalg.eigh(np.cov(here.T))
    points = here.mean(axis=0) + _TRIANGLE * np.sqrt(np.maximum(spreads, 0)) @ axes.T
    to_theirs = np.linalg.lstsq(np.c_[np.ones(len(here)), here], there)[0]
    terms = np.c_[np.ones(3), points]
    errors = (
        robust_scatter(residuals) * np.sqrt(3 * thresholds.ROBUST_LOSS / len(residuals)),
        _unevenness(here @ axes, residuals),
        thresholds.LEAST_ERROR * max(ours.noise, gain * theirs.noise),
        thresholds.ROUNDING * abs(np.r_[values[shared], plane[0]]).max(),
    )
    return key, points, terms @ to_theirs, terms @ plane, np.hypot.reduce(errors)


def _unevenness(places: Floats, residuals: Floats) -> float:
    """Return the error that a difference adds which is no plane, from nine parts of an overlap."""
    thirds = np.array_split(np.argsort(places[:, 1]), 3)
    parts = [part for own in thirds for part in np.array_split(own[np.argsort(places[own, 0])], 3)]
    by_chance = np.pi / 2 * robust_scatter(residuals) ** 2 / len(parts[0])
    return float(np.sqrt(max(np.mean([medians(residuals[p]) ** 2 for p in parts]) - by_chance, 0)))
