"""Finding stars that lie off the detector, by the spikes that they throw onto its edges."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.typing import NDArray

from . import thresholds
from .fitting import StarFit, Window
from .noise import Image, ScaledPixels
from .response import STEPS, Response
from .thresholds import EDGE_DEPTH, SPIKE_WIDTH


def places_beyond_edges(pixels: ScaledPixels, wide: Response) -> Iterator[tuple[float, float]]:
    """Yield the (x, y) off a detector at which a star best explains its edges."""
    ny, nx = pixels.data.shape
    star = wide.table[::STEPS, ::STEPS]
    for turned, flipped in np.ndindex(2, 2):
        # Each edge in turn is brought to the first row.
        data, variance, pattern = (
            (each.T if turned else each)[:: 1 - 2 * flipped] for each in (*pixels, star)
        )
        for along, beyond in _matches(data[:EDGE_DEPTH], variance[:EDGE_DEPTH] > 0, pattern):
            across = (nx if turned else ny) - 1 + beyond if flipped else -beyond
            yield (across, along) if turned else (along, across)


def _matches(strip: Image, good: NDArray[np.bool_], star: Image) -> Iterator[tuple[float, float]]:
    """Yield the column of each match, and how far it lies before the strip's first row."""
    half = len(star) // 2
    if not good.any() or half <= EDGE_DEPTH + 4:
        return
    values = (
        np.clip(
            _ridges(np.where(good, strip, np.median(strip[good]))),
            -thresholds.EDGE_CLIP,
            thresholds.EDGE_CLIP,
        )
        * good
    )
    rows, columns = np.ogrid[: half + 1, -half : half + 1]
    pattern = _ridges(star[half:] * (rows**2 + columns**2).astype(np.float32))

    def sums(image: Image, kernel: Image) -> Image:
        padded = np.pad(image, ((0, 0), (half, half)))
        full = np.add(padded.shape, kernel.shape) - 1
        shape = [scipy.fft.next_fast_len(size, real=True) for size in full]
        product = scipy.fft.rfft2(padded, shape) * scipy.fft.rfft2(kernel[::-1, ::-1], shape)
        whole = scipy.fft.irfft2(product, shape)
        return whole[half::-1, 2 * half : full[1] - 2 * half][: half - EDGE_DEPTH]

    norm = sums(good.astype(np.float32), pattern**2)
    match = sums(values, pattern) / np.sqrt(abs(norm) + 1e-3 * norm.max() + 1e-30)
    match[:3] = 0
    for _ in range(thresholds.MOST_PER_EDGE):
        beyond, column = np.unravel_index(match.argmax(), match.shape)
        if match[beyond, column] < thresholds.LEAST_MATCH:
            return
        yield float(column), float(beyond)
        match[:, max(0, column - half) : column + half] = 0


def _ridges(image: Image) -> Image:
    return image - scipy.ndimage.uniform_filter1d(image, SPIKE_WIDTH, axis=1)


def explains_both_sides(window: Window, response: Response, fit: StarFit) -> bool:
    """Return whether a star off the detector accounts for ridges to its left and to its right."""
    model = fit.amount * window.stars(response, [(fit.x, fit.y)])[0]
    rows, columns = np.ogrid[window.box]
    up, across = rows - fit.y, columns - fit.x
    inward = (up * window.good).sum(), (across * window.good).sum()
    left = up * inward[1] > across * inward[0]
    data = np.where(window.good, window.data - fit.sky, model)
    seen, expected = (
        each - scipy.ndimage.uniform_filter(each, SPIKE_WIDTH) for each in (data, model)
    )
    for side in (left, ~left):
        ridges = (
            side & window.good & (expected > thresholds.RIDGE_HEIGHT * np.sqrt(window.variance))
        )
        if ridges.sum() < thresholds.LEAST_RIDGE:
            return False
        share = np.median(seen[ridges] / expected[ridges])
        if not thresholds.LEAST_EXPLAINED < share < 1 / thresholds.LEAST_EXPLAINED:
            return False
    return True


def shows_detail(window: Window, response: Response, fit: StarFit) -> bool:
    """Return whether the data have a star's rings or spikes, and not only a slope like its halo."""
    good, model = window.good, fit.amount * window.stars(response, [(fit.x, fit.y)])[0]
    smooth = partial(scipy.ndimage.uniform_filter, size=SPIKE_WIDTH, mode="constant")
    cover = smooth(good.astype(np.float32))
    used = good & (cover > thresholds.LEAST_COVER)
    # Both are clipped, so that no speck of the model can meet a source by chance and decide.
    seen, expected = (
        np.clip(
            (each[used] - smooth(each * good)[used] / cover[used]) / np.sqrt(window.variance[used]),
            -limit,
            limit,
        )
        for each, limit in ((window.data, thresholds.EDGE_CLIP), (model, 1))
    )
    return bool(seen @ expected > thresholds.LEAST_DETAIL * np.linalg.norm(expected))
