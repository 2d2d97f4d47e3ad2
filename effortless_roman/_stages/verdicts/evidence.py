"""What is measured of each exposure, and how that compares with the exposures that overlap it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import ARCSEC_PER_RADIAN, Floats, InputError, unit_ratio
from ..sources import Matches, SourceList, difference
from . import thresholds


class Witness(NamedTuple):
    """One exposure. A blur has three parts in square arcseconds, as in a `SourceList`."""

    name: str
    sources: SourceList
    band: str | None
    unit: str | None
    #: What the fit of its PSF added to that, or None if there was no fit
    fitted_blur: Floats | None
    #: A few of its pixels
    sample: Floats

    @classmethod
    def of(cls, name: str, findings: Mapping[str, Any]) -> Witness:
        """Return the exposure of some findings."""
        blur, sample = findings["fitted_blur"], np.array(findings["sample"], float)
        labels = findings["band"], findings["unit"]
        return cls(
            name, SourceList.of(findings["sources"]), *labels, blur and np.array(blur), sample
        )

    def flux_ratio(self, other: Witness) -> float | None:
        """Return the factor from its fluxes to another's, or None if they cannot be compared."""
        if self.band == other.band or not (self.band and other.band):
            with suppress(InputError):
                return unit_ratio(self.unit, other.unit)
        return None

    def is_copy_of(self, other: Witness) -> bool:
        """Return whether it has another's pixels, perhaps in another unit or on another level."""
        known = np.isfinite(self.sample + other.sample)
        if known.sum() < len(known) / 4:
            return False
        ours, theirs = (
            each.sample[known] - np.median(each.sample[known]) for each in (self, other)
        )
        sizes = np.median(abs(ours)), np.median(abs(theirs))
        if not min(sizes) > 0:
            return False
        return bool(np.median(abs(ours / sizes[0] - theirs / sizes[1])) < thresholds.SAME_PIXELS)


class Evidence(NamedTuple):
    """How an exposure stands beside the others. What could not be measured is NaN."""

    #: How many strong sources the others show where it could, and the share of those that it shows
    expected: float
    agreement: float
    #: Whether most of the exposures there are tied to each other and not to it, or it shows nothing
    is_outvoted: bool
    #: The share of its own strong sources that the others show
    confirmed: float = np.nan
    #: The pixels by which it lies off the others
    offset: float = np.nan
    #: Whether most of the others agree on another place
    is_in_minority: bool = False
    #: The logarithm of its fluxes over the others', and how far noise and method could take that
    flux: float = np.nan
    flux_error: float = np.nan
    flux_allowed: float = np.nan
    #: Whether the exposures are so divided that there is no telling whose fluxes are right
    is_tied: bool = False
    #: Its blur beyond the others', with its PSF as it is and as it was given, and what is allowed
    blur: Floats = np.full(3, np.nan)
    whole_blur: Floats = np.full(3, np.nan)
    blur_allowed: float = np.nan


def weigh(witnesses: Sequence[Witness], matches: Matches, number: int) -> Evidence:
    """Compare one exposure with its partners."""
    ours, lists = witnesses[number], [each.sources for each in witnesses]
    ratios = {
        m: r for m in matches.partners[number].tolist() if (r := ours.flux_ratio(witnesses[m]))
    }
    evidence = _agreement(lists, matches, number, ratios)
    pairs = {m: own for m in ratios if (own := difference(lists, matches, number, m))}
    if not pairs:
        return evidence
    # The exposure has a vote too, and does not differ from itself.
    rows = [number, *pairs]
    steps = np.array(
        [np.zeros(4), *(own.values + np.log([ratios[m], 1, 1, 1]) for m, own in pairs.items())]
    )
    errors = np.median([own.errors for own in pairs.values()], axis=0)
    square = ours.sources.width**2
    leak = thresholds.WIDTH_LEAK * max(abs(math.log(lists[m].width ** 2 / square)) for m in pairs)
    flux_allowed = max(thresholds.SIGNIFICANCE * errors[0], thresholds.LEAST_RESCALED) + leak
    blur_allowed = thresholds.SIGNIFICANCE * errors[1:].max() + leak * square
    agreeing, is_tied = _consensus(steps[:, 0], flux_allowed)
    flux = float(np.median(steps[agreeing, 0]))

    def usual(blurs: Floats) -> Floats:
        return np.median(blurs[_consensus(blurs[:, 0], blur_allowed)[0]], axis=0)

    # PSFs that were fitted to stars are right, and the others only as good as their model.
    fitted = [witnesses[m].fitted_blur for m in rows]
    trusted = [each is not None or all(own is None for own in fitted) for each in fitted]
    added = np.array([np.zeros(3) if each is None else each for each in fitted])
    offsets = np.linalg.norm(matches.shifts[rows] - np.median(matches.shifts[rows], axis=0), axis=1)
    offsets *= ARCSEC_PER_RADIAN / ours.sources.pixel_scale
    return evidence._replace(
        confirmed=_confirmed(
            lists, matches, number, {m: ratios[m] / math.exp(flux) for m in pairs}
        ),
        offset=offsets[0],
        is_in_minority=2 * (offsets < thresholds.DOUBTFUL_OFFSET).sum() > len(rows),
        flux=flux,
        flux_error=errors[0],
        flux_allowed=flux_allowed,
        is_tied=is_tied,
        blur=usual(steps[trusted, 1:]),
        whole_blur=usual(steps[:, 1:] + added[0] - added),
        blur_allowed=blur_allowed,
    )


def _consensus(values: Floats, allowed: float) -> tuple[NDArray[np.bool_], bool]:
    """Return which values most others agree with, and whether another choice is as good.

    Of two such choices the higher is taken. For a blur, that trusts the sharper exposures.
    """
    near = abs(values - values[:, None]) < allowed
    best = np.flatnonzero(near.sum(axis=1) == near.sum(axis=1).max())
    if near[np.ix_(best, best)].all():
        return np.logical_and.reduce(near[best]), False
    lower, upper = np.argsort(values)[[(len(values) - 1) // 2, len(values) // 2]]
    return near[upper], not near[lower, upper]


def _agreement(
    lists: Sequence[SourceList], matches: Matches, number: int, ratios: Mapping[int, float]
) -> Evidence:
    """Return how many of the other exposures' sources one exposure shows."""
    if not ratios:
        return Evidence(0, np.nan, False)
    ours, sizes = lists[number], np.bincount(matches.groups)
    labels, first, counts = np.unique(
        np.concatenate([matches.labels[m] for m in ratios]), return_index=True, return_counts=True
    )
    vectors = np.concatenate([lists[m].vectors + matches.shifts[m] for m in ratios])[first]
    strength = np.concatenate([lists[m].strength / ratio for m, ratio in ratios.items()])[first]
    strong = (strength > ours.limit) & (counts >= min(2, len(ratios)))
    chances = ours.chance_to_show(vectors[strong] - matches.shifts[number])
    expected = chances.sum()
    if expected < (thresholds.LEAST_EXPECTED if len(ratios) > 1 else thresholds.LEAST_UNCONFIRMED):
        return Evidence(expected, np.nan, False)
    shown = np.isin(labels[strong], matches.labels[number]) @ (chances > 0).astype(int)
    is_blank = (ours.strength > ours.limit).sum() + len(ours.hidden) < expected / 10
    is_fewer = sizes[matches.groups[number]] < sizes[matches.groups[list(ratios)]].max()
    return Evidence(expected, min(shown / expected, 1.0), bool(is_blank or is_fewer))


def _confirmed(
    lists: Sequence[SourceList], matches: Matches, number: int, ratios: Mapping[int, float]
) -> float:
    """Return the share of an exposure's strong sources that a typical partner shows."""
    ours, shares = lists[number], []
    for m, ratio in ratios.items():
        chances = lists[m].chance_to_show(ours.vectors + matches.shifts[number] - matches.shifts[m])
        chances *= ours.strength * ratio > lists[m].limit
        if chances.sum() >= thresholds.LEAST_EXPECTED:
            shares.append(
                np.isin(matches.labels[number][chances > 0], matches.labels[m]).sum()
                / chances.sum()
            )
    return float(np.median(shares)) if shares else np.nan
