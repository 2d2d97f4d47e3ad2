"""Fitting an exposure's stripes, to its empty sky and then to its difference from the others.

The first fit takes a little of the faintest light with it, and cannot tell broad stripes from a
nebula. In the second the sky cancels.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._model import (
    WFI_BORDER,
    WFI_CHANNEL,
    WFI_SIZE,
    Box,
    Exposure,
    Floats,
    cached,
    on_image,
    sky_of,
    whole,
)
from ..prediction import UNDITHERED, node_vectors, subtract_resampled
from ..stars import Image, robust_scatter
from . import thresholds
from .images import BinSums, remove_plane, unit_size
from .sources import Mask, blank, find_light
from .stripes import Segments, StripePower, line_sums

DIRECTIONS = "rows", "columns"


@dataclass(frozen=True, eq=False)
class Stripes:
    """The stripes of an exposure that run one way."""

    direction: str
    #: Pixels into a channel at which the image begins
    start: int
    power: StripePower
    #: The cosine transform of the offsets (rows, channels)
    modes: Floats

    def parts(self, image: Image) -> BinSums:
        """Return an image's sums along these stripes."""
        return line_sums(image, self.start, self.direction == "columns")

    @cached
    def _offsets(self) -> Image:
        return scipy.fft.idctn(self.modes, norm="ortho").astype(np.float32)

    def subtract(self, image: Image, box: Box, factor: Any = 1.0) -> None:
        """Take the stripes, times a factor for each pixel or for all, out of a box of pixels."""
        if self.direction == "columns":
            image, box, factor = image.T, box[::-1], np.transpose(factor)
        first = box[1].start + self.start
        for channel in range(first // WFI_CHANNEL, -(-(box[1].stop + self.start) // WFI_CHANNEL)):
            own = np.s_[
                :, max(channel * WFI_CHANNEL - first, 0) : (channel + 1) * WFI_CHANNEL - first
            ]
            offsets = self._offsets[box[0], channel, None]
            image[own] -= offsets * factor[own] if np.ndim(factor) else offsets * np.float32(factor)


def _segments(image: Image, direction: str, start: int) -> Segments:
    return Segments.of(line_sums(image, start, direction == "columns"))


class EmptySky(NamedTuple):
    """An image's sums without its compact sources, and without its large ones either."""

    near: Segments
    far: Segments

    @classmethod
    def of(cls, image: Image, large: Mask, direction: str, start: int) -> EmptySky:
        """Sum an image whose compact sources are NaN."""
        both = image, blank(image.copy(), large)
        return cls(*(_segments(each, direction, start) for each in both))

    def fit(self, power: StripePower, period: int = thresholds.CHANNEL_PERIOD) -> Floats:
        """Return the modes of the stripes. A large source is smooth, and hides only slow ones."""
        modes = power.fit(self.far, period)
        fast = len(modes) >> thresholds.OCTAVES
        modes[fast:, 0] = power.fit(self.near)[fast:, 0]
        return modes


def with_lone_lines(stripes: Stripes, segments: Segments) -> Stripes:
    """Add what is left of the few lines that are far stronger than the filter expects."""
    cover = segments.weights.sum(axis=1)
    left = segments.means - scipy.fft.idctn(stripes.modes, norm="ortho")
    left -= scipy.ndimage.median_filter(left, (thresholds.SMOOTH_ROWS, 1))
    pulls = (segments.weights * left).sum(axis=1) / np.sqrt(cover + 1e-9)
    is_lone = abs(pulls) > thresholds.LONE_LINE * robust_scatter(pulls[cover > 0])
    lines = is_lone * pulls / np.sqrt(cover + 1e-9)
    return replace(
        stripes, modes=stripes.modes + scipy.fft.dctn(lines[:, None] + 0 * left, norm="ortho")
    )


class FirstFit(NamedTuple):
    """An exposure's stripes as its own empty sky shows them, and the sums that they come from."""

    stripes: list[Stripes]
    sums: list[EmptySky]
    #: The squares of compact sources, and those near large ones
    compact: Mask
    large: Mask

    def under(self, sky: list[float], period: int) -> list[Stripes]:
        """Return the stripes for another power of the sky, and another period of the channels'."""
        powers = [each.power._replace(sky=sky) for each in self.stripes]
        rows = zip(self.stripes, powers, self.sums, strict=True)
        return [
            replace(each, power=power, modes=own.fit(power, period)) for each, power, own in rows
        ]


def fit_empty_sky(exposure: Exposure, image: Image) -> FirstFit:
    """Fit the stripes of an exposure, given its surface brightness, which is used up."""
    fit = FirstFit([], [], *find_light(image))
    blank(image, fit.compact)
    for direction, start in zip(DIRECTIONS, (_into_channel(exposure), 0), strict=True):
        near = _segments(image, direction, start)
        if power := StripePower.of(near):
            sums = EmptySky(near, _segments(blank(image.copy(), fit.large), direction, start))
            power = power.beside(sums.far)
            fit.stripes.append(Stripes(direction, start, power, sums.fit(power)))
            fit.sums.append(sums)
            without(fit.stripes[-1:], image)
    return fit


def without(stripes: list[Stripes], image: Image) -> Image:
    """Take some stripes out of a whole image, and return it."""
    for each in stripes:
        each.subtract(image, whole(image.shape))
    return image


def _into_channel(exposure: Exposure) -> int:
    """Return how many pixels into a channel an image begins. The WFI's lack their border."""
    is_wfi = str(exposure.meta.get("detector")).startswith("WFI") or exposure.shape[1] == WFI_SIZE
    origin = exposure.meta.get("conventions", {}).get("detector_origin", [0])[0]
    return (origin + WFI_BORDER * is_wfi) % WFI_CHANNEL


class _Neighbour(NamedTuple):
    """An exposure that overlaps the one whose stripes are fitted."""

    exposure: Exposure
    #: The (x, y) in it of our nodes, and the share of those that are on it
    nodes: Floats
    share: float
    #: The factor from its unit to ours, and its weight
    gain: float
    weight: float
    #: Whether a pattern of the detector would lie elsewhere on the sky in it
    is_dithered: bool


def _neighbours(ours: Exposure, others: Sequence[Exposure]) -> list[_Neighbour]:
    """Return the exposures that overlap one, from the largest overlap down."""
    sky, found = sky_of(ours), []
    own_nodes = sky.guess(vectors := node_vectors(sky, whole(ours.shape)))
    for theirs in others:
        nodes = sky_of(theirs).guess(vectors)
        if share := on_image(nodes, theirs.shape).mean():
            along = abs(sky.axes[:, 0] @ sky_of(theirs).axes[:, 0])
            is_turned = along < np.cos(np.radians(thresholds.LEAST_TURN))
            gain, weight = (
                unit_size(theirs) / unit_size(ours),
                1 if is_turned else thresholds.SAME_ROLL,
            )
            is_dithered = np.nanmedian(abs(nodes - own_nodes), axis=(0, 1)).min() > UNDITHERED
            found.append(_Neighbour(theirs, nodes, share, gain, weight, is_dithered))
    return sorted(found, key=lambda each: -each.share)


def fit_differences(
    ours: Exposure,
    others: Sequence[Exposure],
    fit_of: Callable[[Exposure], FirstFit],
    image_of: Callable[[Exposure], Image],
) -> list[Stripes]:
    """Return the stripes that the other exposures bear out, with what they show to be left.

    `image_of` returns an exposure without its compact sources, which must not be changed.
    """
    fit = fit_of(ours)
    if not (fit.stripes and (neighbours := _neighbours(ours, others))):
        return fit.stripes
    image = image_of(ours).copy()
    chosen = sorted(neighbours, key=lambda n: -n.share * n.weight)[: thresholds.MOST_NEIGHBOURS]
    # What another roll can tell is left to it, since the empty sky has faint galaxies in it.
    is_crossed = sum(n.share for n in chosen if n.weight == 1) > thresholds.LEAST_OVERLAP
    period = thresholds.CROSSED_PERIOD if is_crossed else thresholds.CHANNEL_PERIOD

    def theirs(neighbour: _Neighbour, sky: list[float] | None = None) -> Image:
        own, gain = fit_of(neighbour.exposure), neighbour.gain
        stripes = [] if sky is None else own.under([each / gain**2 for each in sky], period)
        other = image_of(neighbour.exposure)
        other = without(stripes, other.copy()) if stripes else other
        return other if gain == 1 else other * np.float32(gain)

    witnesses = [n for n in neighbours if n.is_dithered and n.share > thresholds.LEAST_OVERLAP]
    if witnesses := witnesses[: thresholds.MOST_WITNESSES]:
        raw = ((n, subtract_resampled(image, theirs(n), n.nodes)) for n in witnesses)
        fit = _borne_out(fit, _summed(fit.stripes, image, raw, as_evidence=True))
        if not fit.stripes:
            return []
    # The stripes that could pass for sky are those of the mean of all exposures, and so are weaker.
    depth = 1 + sum(each.share for each in neighbours)
    sky = [
        own * depth ** (n >= thresholds.OCTAVES) for n, own in enumerate(fit.stripes[0].power.sky)
    ]
    without(stripes := fit.under(sky, period), image)
    differences = ((n, subtract_resampled(image, theirs(n, sky), n.nodes)) for n in chosen)
    return [
        replace(each, modes=each.modes + each.power.beside(left).fit(left))
        if left.is_enough
        else each
        for each, left in zip(stripes, _summed(stripes, image, differences), strict=True)
    ]


def _borne_out(fit: FirstFit, differences: list[Segments]) -> FirstFit:
    """Keep the stripes that other exposures do not show, and measure the sky that they do."""
    kept = fit._replace(stripes=[], sums=[])
    for each, own, difference in zip(fit.stripes, fit.sums, differences, strict=True):
        if difference.is_enough and not StripePower.of(difference, thresholds.BORNE_OUT):
            continue
        power = each.power.beside(own.far, difference) if difference.is_enough else each.power
        kept.stripes.append(replace(each, power=power))
        kept.sums.append(own)
    return kept


def _summed(
    stripes: list[Stripes],
    image: Image,
    differences: Iterable[tuple[_Neighbour, Image]],
    as_evidence: bool = False,
) -> list[Segments]:
    """Return the mean of an image's differences from others, along each of some stripes."""
    good = [each.parts(image).counts for each in stripes]
    totals = [np.zeros((3, *each.shape)) for each in good]
    for neighbour, difference in differences:
        remove_plane(difference, thresholds.BACKGROUND, tilted=not as_evidence)
        weight = 1 if as_evidence else neighbour.weight
        for each, total in zip(stripes, totals, strict=True):
            sums, counts = each.parts(difference)
            total += weight * sums, weight * counts, counts
    found = []
    for own, (sums, weights, counts) in zip(good, totals, strict=True):
        counts = np.minimum(counts, own)
        # In a fit the exposure counts among its references, or two would swap their stripes.
        weights += 0 if as_evidence else thresholds.SAME_ROLL * counts
        found.append(Segments.of(BinSums(sums / np.maximum(weights, 1e-9) * counts, counts)))
    return found
