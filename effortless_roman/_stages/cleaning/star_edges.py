"""Finding stars that lie off the detector, by the spikes that they throw onto its edges."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .levels import Cutout
from .response import STEPS, Image, Response
from .star_fit import Fit, Window

#: So many pixels along each edge are searched.
_DEPTH = 24
#: Spikes are narrow, so whatever is smooth over so many pixels along the edge is taken out.
_SMOOTH = 9
#: Values are cut at so many standard deviations, so that no hit or galaxy counts for much.
_CUT = 3.0
#: A place is worth a fit if it matches by so many standard deviations; only the best few are.
_LEAST_MATCH, _MOST_PER_EDGE = 12.0, 2
#: On each side of the star, the data and the fit must each have this share of the other's spikes.
_LEAST_EXPLAINED = 0.6


def places_beyond_edges(cutout: Cutout, wide: Response) -> Iterator[tuple[float, float]]:
    """Yield the (x, y) off a detector at which a star best explains its edges."""
    ny, nx = cutout.data.shape
    star = wide.table[::STEPS, ::STEPS]
    for turned, flipped in np.ndindex(2, 2):
        # Each edge in turn is brought to the first row.
        data, variance, pattern = (
            (each.T if turned else each)[:: 1 - 2 * flipped] for each in (*cutout, star)
        )
        for along, beyond in _matches(data[:_DEPTH], variance[:_DEPTH] > 0, pattern):
            across = (nx if turned else ny) - 1 + beyond if flipped else -beyond
            yield (across, along) if turned else (along, across)


def _matches(strip: Image, good: NDArray[np.bool_], star: Image) -> Iterator[tuple[float, float]]:
    """Yield the column of each match, and how far it lies before the strip's first row."""
    from scipy.signal import fftconvolve  # here, since only cleaning should wait for its import

    half = len(star) // 2
    if not good.any() or half <= _DEPTH + 4:
        return
    values = np.clip(_ridges(np.where(good, strip, np.median(strip[good]))), -_CUT, _CUT) * good
    rows, columns = np.ogrid[: half + 1, -half : half + 1]
    pattern = _ridges(star[half:] * (rows**2 + columns**2).astype(np.float32))

    def sums(image: Image, kernel: Image) -> Image:
        padded = np.pad(image, ((0, 0), (half, half)))
        whole = fftconvolve(padded, kernel[::-1, ::-1], "full")
        return whole[half::-1, 2 * half : -2 * half][: half - _DEPTH]

    norm = sums(good.astype(np.float32), pattern**2)
    match = sums(values, pattern) / np.sqrt(abs(norm) + 1e-3 * norm.max() + 1e-30)
    match[:3] = 0
    for _ in range(_MOST_PER_EDGE):
        beyond, column = np.unravel_index(match.argmax(), match.shape)
        if match[beyond, column] < _LEAST_MATCH:
            return
        yield float(column), float(beyond)
        match[:, max(0, column - half) : column + half] = 0


def _ridges(image: Image) -> Image:
    return image - scipy.ndimage.uniform_filter1d(image, _SMOOTH, axis=1)


def explains_both_sides(window: Window, response: Response, fit: Fit) -> bool:
    """Return whether a star off the detector accounts for ridges to its left and to its right."""
    model = fit.amount * window.star(response, fit.x, fit.y)
    rows, columns = np.ogrid[window.box]
    up, across = rows - fit.y, columns - fit.x
    inward = (up * window.good).sum(), (across * window.good).sum()
    left = up * inward[1] > across * inward[0]
    data = np.where(window.good, window.data - fit.sky, model)
    seen, expected = (each - scipy.ndimage.uniform_filter(each, _SMOOTH) for each in (data, model))
    for side in (left, ~left):
        ridges = side & window.good & (expected > 0.5 * np.sqrt(window.variance))
        if ridges.sum() < 20:
            return False
        share = np.median(seen[ridges] / expected[ridges])
        if not _LEAST_EXPLAINED < share < 1 / _LEAST_EXPLAINED:
            return False
    return True
