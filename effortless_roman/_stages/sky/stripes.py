"""The model of stripes: an offset for each row, and a slower one for each channel in it.

Columns are treated as the rows of the transposed image. The offsets are a Wiener filter of the
means of the rows in each channel, in their cosine transform. The stripes' power is measured over a
few rows, where the sky has as much power across the rows as along them and stripes have not. On
larger scales it is taken to go on as 1/f, and the filter spares the modes in which there is sky.
"""

from __future__ import annotations

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.optimize
from scipy.sparse.linalg import LinearOperator, cg

from ..._model import WFI_CHANNEL, Floats
from ..stars import Image
from . import thresholds
from .images import BinSums

#: The parts of a channel in which a row is summed
_PARTS = 4
_WIDTH = WFI_CHANNEL // _PARTS


class Segments(NamedTuple):
    """The rows of an image in each channel, as arrays (rows, channels)."""

    means: Floats
    #: The share of each segment's pixels that are good
    weights: Floats
    #: The same sums as `weights` times `means`, without what is smooth
    ripples: Floats
    #: The same with the middle half of each segment negated, which takes out the stripes
    control: Floats

    @classmethod
    def of(cls, parts: BinSums) -> Segments:
        """Join the `line_sums` of an image."""
        sums, counts = (
            scipy.ndimage.gaussian_filter(each, (thresholds.SMOOTH_ROWS, 0.2), truncate=5)
            for each in parts
        )
        known = counts > thresholds.LEAST_COVER * _WIDTH
        smooth = np.divide(sums, counts, out=np.zeros_like(sums), where=known)
        if known.any():
            nearest = scipy.ndimage.distance_transform_edt(~known, (1, _WIDTH), False, True)
            smooth = smooth[*nearest]
        rest = (parts.sums - parts.counts * smooth).reshape(len(sums), -1, _PARTS) / WFI_CHANNEL
        weights = parts.counts.reshape(rest.shape).sum(axis=2) / WFI_CHANNEL
        ripples = rest.sum(axis=2)
        means = smooth.reshape(rest.shape).mean(axis=2) + ripples / np.maximum(weights, 1e-9)
        return cls(means, weights, ripples, rest @ (1, -1, -1, 1))

    @property
    def is_enough(self) -> bool:
        """Whether there are enough rows and good pixels to fit stripes to."""
        rows, cover = len(self.weights), self.weights.mean()
        return bool(rows >= thresholds.LEAST_ROWS and cover > thresholds.LEAST_COVER)

    def filled(self) -> Floats:
        """Return the means, with what is smooth and the rest of the row in place of bad pixels."""
        smooth = self.means - self.ripples / np.maximum(self.weights, 1e-9)
        offsets = self.ripples.sum(axis=1) / np.maximum(self.weights.sum(axis=1), 1e-9)
        return smooth + self.ripples + (1 - self.weights) * offsets[:, None]


def line_sums(image: Image, start: int, by_columns: bool) -> BinSums:
    """Return the sums along the rows of an image that begins `start` pixels into a channel."""
    if by_columns:
        parts = BinSums(*(each.T for each in BinSums.of(image, _WIDTH, 1)))
    else:
        parts = BinSums.of(image, 1, _WIDTH, start)
    return BinSums(*(np.pad(each, [(0, 0), (0, -each.shape[1] % _PARTS)]) for each in parts))


def _frequencies(shape: tuple[int, ...]) -> tuple[Floats, Floats]:
    """Return each mode's cycles per pixel across the rows, and in all."""
    up, across = (np.arange(size) / (2 * size) for size in shape)
    return up[:, None], np.hypot(up[:, None], across / WFI_CHANNEL)


def _transform(values: Floats) -> Floats:
    return scipy.fft.dctn(values, norm="ortho")


def _octaves(frequencies: Floats) -> list[Any]:
    """Return which frequencies lie in each octave where the stripes' power is measured."""
    edges = 0.5 / 2.0 ** np.arange(thresholds.OCTAVES, -1, -1)
    return [(frequencies >= low) & (frequencies < high) for low, high in pairwise(edges)]


class StripePower(NamedTuple):
    """The variance of each mode of an image's `Segments`."""

    #: The factors of 1/f and of white noise, for whole rows and for each channel's own offsets
    rows: list[float]
    channels: list[float]
    #: That of the pixels' noise, where all are good
    noise: float
    #: That of the sky, in each octave of frequency from the highest down
    sky: list[float]

    @classmethod
    def of(
        cls, segments: Segments, significance: float = thresholds.SIGNIFICANT_STRIPES
    ) -> StripePower | None:
        """Measure the stripes' power, or return None if there are none. `beside` adds the rest."""
        if not segments.is_enough:
            return None
        weights, (up, _) = segments.weights, _frequencies(segments.means.shape)
        ripples, control = (_transform(each) ** 2 for each in (segments.ripples, segments.control))
        bands, count = _octaves(up[:, 0]), weights.shape[1]
        # Channels that are mostly masked leave fewer independent modes.
        modes = np.array([band.sum() for band in bands]) * weights.mean() ** 2 / (weights**2).mean()
        inverses = np.array([np.mean(1 / up[band]) for band in bands])
        floor = np.array([control[band, count > 2 :].mean() for band in bands])
        if not floor.all():
            return None
        powers = [np.array([ripples[band, own].mean() for band in bands]) for own in (0, np.s_[:])]
        within = (count * powers[1] - powers[0]) / (count - 1) if count > 1 else floor
        own, own_score = _fit_power(within, floor, modes * max(count - 1, 1) / 2, inverses)
        own *= own_score > thresholds.BORNE_OUT
        floor = floor + own[0] * inverses + own[1]
        shared, score = _fit_power(powers[0], floor, modes * count / (count + 1), inverses)
        # Where there are stripes of one kind, those of the other need little proof.
        if max(score, own_score) < significance or not (shared + own).any():
            return None
        rows, channels = (np.divide(each, weights.mean() ** 2).tolist() for each in (shared, own))
        return cls(rows, channels, 0.0, [])

    def beside(self, segments: Segments, difference: Segments | None = None) -> StripePower:
        """Return the same stripes, with the noise and the sky of some segments.

        Given their `difference` from other exposures, the sky is what those show too.
        """
        (up, radii), weight = _frequencies(segments.means.shape), segments.weights.mean()
        control, bands = _transform(segments.control) ** 2, _octaves(up[:, 0])[::-1]
        floors = [float(control[band].mean() / weight) for band in bands]
        noise = max(min(floors), 1e-6 * sum(self.rows + self.channels))
        sky, ours = [max(each - noise, 0.0) for each in floors], segments.filled()
        expected = self.stripes(up, radii.shape[1]) + noise
        if difference is None:
            seen = _transform(ours) ** 2 - (1 + thresholds.UNSURE_POWER) * expected
            variances = 2 * expected**2
        else:
            cover = np.minimum(segments.weights, difference.weights) + 1e-9
            cover = scipy.ndimage.uniform_filter1d(cover, thresholds.SMOOTH_ROWS, 0)
            both = ours, ours - difference.filled()
            mine, theirs = (_transform(cover * (v - np.average(v, weights=cover))) for v in both)
            seen, variances = mine * theirs, expected * theirs**2
            seen, variances = seen / np.mean(cover**2), variances / np.mean(cover**2)
        octaves = _octave_of(radii)

        def amplitude(template: Floats) -> tuple[float, bool]:
            weights = (radii > 0) * template / expected**2
            total, error = np.sum(weights * seen), np.sqrt(np.sum(weights**2 * variances))
            is_there = total > thresholds.SIGNIFICANT_SKY * error
            return total / (np.sum(weights * template) or 1), is_there

        # A faint nebula shows only in all octaves together, as power that grows with the scale.
        growing, is_nebula = amplitude((octaves >= len(sky)) * thresholds.SKY_GROWTH**octaves)
        for octave in range(len(sky), octaves.max() + 1):
            power, is_sky = amplitude(octaves == octave)
            least = growing * thresholds.SKY_GROWTH**octave
            sky.append(float(power if is_sky else max(power, least) if is_nebula else 0))
        return self._replace(noise=noise, sky=sky)

    def stripes(self, up: Floats, channels: int) -> Floats:
        """Return the stripes' variance in each mode, for frequencies (rows, 1)."""
        inverse = 1 / np.maximum(up, up[1] / 2)
        power = np.repeat(self.channels[0] * inverse + self.channels[1], channels, axis=1)
        power[:, :1] += self.rows[0] * inverse + self.rows[1]
        return power

    def fit(self, segments: Segments, period: int = thresholds.CHANNEL_PERIOD) -> Floats:
        """Return the modes of the stripes in some segments. They are linear in the means."""
        weights, (up, radii) = segments.weights, _frequencies(segments.means.shape)
        stripes = self.stripes(up, weights.shape[1])
        total = stripes + np.take(self.sky, _octave_of(radii), mode="clip")
        # The mean is the sky's.
        stripes[0, 0], total[0, 0] = 0, 1e3 * total.max()
        root, shape = np.sqrt(total / self.noise), (weights.size,) * 2

        def normal(vector: Floats) -> Floats:
            modes = vector.reshape(root.shape)
            return modes + root * _transform(weights * scipy.fft.idctn(root * modes, norm="ortho"))

        values = segments.means - (weights * segments.means).sum() / max(weights.sum(), 1e-9)
        gain = 1 / (1 + weights.mean() * root.ravel() ** 2)
        found, _ = cg(
            LinearOperator(shape, normal, dtype=float),
            (root * _transform(weights * values)).ravel(),
            rtol=1e-4,
            maxiter=thresholds.MOST_STEPS,
            M=LinearOperator(shape, lambda vector: gain * vector, dtype=float),
        )
        modes = found.reshape(root.shape) * root * stripes / np.where(total > 0, total, 1)
        modes[slow_modes(len(modes), period) :, 1:] = 0
        return modes


def _octave_of(radii: Floats) -> Any:
    """Return how many octaves below the highest frequency each mode lies."""
    return np.maximum(-np.log2(np.maximum(radii, radii[radii > 0].min())) - 1 - 1e-9, 0).astype(int)


def _fit_power(
    seen: Floats, floor: Floats, modes: Floats, inverses: Floats
) -> tuple[Floats, float]:
    """Return the factors of 1/f and of white noise in some octaves' excess, and its sigmas."""
    # The ratio of two powers has a long tail if they have few modes, and its logarithm has not.
    excess = np.log(np.maximum(seen / floor, 1e-3) / (1 + thresholds.UNSURE_POWER))
    chances = (
        np.sum(modes * own * excess) / np.sqrt(2 * np.sum(modes * own**2)) for own in (1, inverses)
    )
    weights = np.sqrt(modes) / np.maximum(seen, floor)
    terms = np.c_[inverses, np.ones(len(seen))] * weights[:, None]
    scale = terms.max()
    return scipy.optimize.nnls(terms / scale, (seen - floor) * weights)[0] / scale, max(chances)


def slow_modes(rows: int, period: int = thresholds.CHANNEL_PERIOD) -> int:
    """Return how many modes a channel's own offsets have, down to a period of some rows."""
    return -(-2 * rows // period)
