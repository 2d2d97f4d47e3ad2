"""Solving for the offsets of all the exposures at once, from the sources that they share.

Each exposure has four unknowns: a shift to the east and to the north, a rotation and a scale.
Each source's true place is unknown too, and is eliminated. A catalogue counts as one more exposure,
which cannot move. Without one, weak priors keep the exposures' mean offsets as they were. The
equations are sparse, so a whole survey is solved in one piece. Lengths are in arcseconds.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from ..._model import Floats
from ..sources import Indices
from ..stars import HELD_OUT_EVERY, LEAST_TO_HOLD_OUT, robust_scatter
from . import thresholds
from .detections import Detections
from .thresholds import CLIP, LEAST_FOR_SHIFT

#: A prior that fixes an unknown
_FIXED = 1e-12
_ITERATIONS = 7


class Offsets(NamedTuple):
    """One row for each exposure."""

    #: The four unknowns, and how many of them were solved for
    offsets: Floats
    freedom: Indices
    #: The sources that were used, and the error of the shift against the other exposures
    stars: Indices
    error: Floats
    #: The number of sources that were held out and the rms miss in mas of the best, or None
    held_out: list[Any]
    #: How many of a catalogue's stars were found in the exposures that it is tied to
    listed: Indices


def solve_offsets(seen: Detections, radii: Floats) -> Offsets:
    """Solve for exposures of some radii."""
    count, radii = len(radii), np.r_[radii, np.inf]
    listed = seen.exposure == count
    held_out = _hold_out(seen)
    good = np.ones(len(seen.star), bool)
    floors = np.full(len(seen.star), thresholds.FIRST_FLOOR)
    for _ in range(_ITERATIONS):
        used, freedom = _usable(seen, good & ~held_out, radii)
        places = seen.moved(_solve(seen, used / (seen.error**2 + floors**2), freedom))
        placed = (freedom[seen.exposure] > 0) | listed
        floors = _floors(seen, places, good & placed, listed, floors)
        good = _agreeing(seen, places, good & placed, seen.error**2 + floors**2)
    variance = seen.error**2 + floors**2
    misses, others = _from_others(seen, places, (good & placed) / variance)
    weights = (good & placed) / (variance + others)
    scatter = _rms_by_exposure(seen.exposure, misses, weights**2 * held_out, count)
    # Once they have tested the solution, the sources that were held out join it.
    used, freedom = _usable(seen, good, radii)
    offsets = _solve(seen, used / variance, freedom)
    stars = np.bincount(seen.exposure[used], minlength=count + 1)
    error = (np.bincount(seen.exposure, weights, count + 1) + 1e-30) ** -0.5
    return Offsets(offsets[:-1], freedom[:-1], stars[:-1], error[:-1], scatter, 0 * stars[:-1])


def _sums(labels: Indices, values: Any) -> NDArray[Any]:
    """Return for each row the sum of the values (n,) or (n, 2) that have its label."""
    if np.ndim(values) == 2:
        return np.stack([_sums(labels, column) for column in values.T], axis=1)
    return np.bincount(labels, values)[labels]


def _hold_out(seen: Detections) -> NDArray[np.bool_]:
    """Return the detections of every fifth shared star, where the exposure can spare them."""
    shared = np.bincount(seen.star) > 1
    chosen = (shared & (np.cumsum(shared) % HELD_OUT_EVERY == 2))[seen.star]
    enough = _sums(seen.exposure, shared[seen.star] & ~chosen) >= LEAST_TO_HOLD_OUT
    return chosen & (_sums(seen.star, ~enough) == 0)


def _usable(seen: Detections, used: NDArray[np.bool_], radii: Floats) -> tuple[Any, Indices]:
    """Return the detections to solve with, and how many of each exposure's unknowns they fix."""
    count, before = len(radii), -1
    while used.sum() != before:  # Dropping one exposure may leave another with too few.
        before = used.sum()
        used = used & (_sums(seen.star, used) > 1)
        stars = np.bincount(seen.exposure, used, count)
        used = used & np.r_[stars[:-1] >= LEAST_FOR_SHIFT, True][seen.exposure]
    levers = seen.slopes[:, :, 3] * used[:, None]
    means = _sums(seen.exposure, levers) / np.maximum(stars, 1)[seen.exposure, None]
    squares = np.bincount(seen.exposure, np.square(levers - means).sum(axis=1) * used, count)
    spread = np.sqrt(squares / np.maximum(stars, 1)) / radii
    turns = (stars >= thresholds.LEAST_FOR_ROTATION) & (spread > thresholds.LEAST_SPREAD)
    freedom = np.where(turns, 4, 2) * (stars >= LEAST_FOR_SHIFT)
    freedom[-1] = 0
    return used, freedom


def _solve(seen: Detections, weights: Floats, freedom: Indices) -> Floats:
    """Return the unknowns (exposures, 4) that bring each star's detections closest together."""
    count, priors = (
        len(weights),
        np.where(np.arange(4) < freedom[:, None], thresholds.PRIORS, _FIXED),
    )
    root = np.sqrt(weights)
    # In units of the priors, and with a row for each coordinate of each detection
    blocks = seen.slopes * priors[seen.exposure, None] * root[:, None, None]
    design = scipy.sparse.bsr_array(
        (blocks, seen.exposure, np.arange(count + 1)), shape=(2 * count, priors.size)
    ).tocsr()
    shares = root / np.sqrt(np.maximum(_sums(seen.star, weights), 1e-300))
    means = scipy.sparse.kron(
        scipy.sparse.csr_array(
            (shares, (seen.star, np.arange(count))), shape=(seen.star.max(initial=0) + 1, count)
        ),
        scipy.sparse.eye_array(2),
        "csr",
    )
    through, places = means @ design, (seen.place * root[:, None]).ravel()
    matrix = design.T @ design - through.T @ through + scipy.sparse.eye_array(priors.size)
    vector = through.T @ (means @ places) - design.T @ places
    options = {"SymmetricMode": True}
    factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options)
    return factors.solve(vector).reshape(priors.shape) * priors * (priors > _FIXED)


def _from_others(seen: Detections, places: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Return each detection's offset from the mean of the others, and that mean's variance."""
    rest = _sums(seen.star, weights) - weights
    has_others = _sums(seen.star, weights > 0) > (weights > 0)
    variance = np.divide(1, rest, out=np.full(len(rest), np.inf), where=has_others & (rest > 0))
    weighted = places * weights[:, None]
    share = np.where(np.isfinite(variance), variance, 0)[:, None]
    return places - (_sums(seen.star, weighted) - weighted) * share, variance


def _floors(seen: Detections, places: Floats, trusted: Any, listed: Any, floors: Floats) -> Floats:
    """Return for each detection the error besides noise that its kind must have, given the misses.

    The exposures are judged among themselves first, lest a poor catalogue count against them.
    """
    for kind in (~listed, listed):
        weights = (trusted & ~listed) / (seen.error**2 + floors**2)
        misses, others = _from_others(seen, places, weights)
        rows = kind & trusted & np.isfinite(others)
        if not rows.any():
            continue
        # Among exposures, the others' variance grows with the floor as a detection's own does.
        share = 1 + others[rows] * weights[rows]
        fixed = np.where(listed[rows], others[rows], 0)
        for floor in thresholds.FLOORS:
            deviation = np.sqrt((seen.error[rows] ** 2 + floor**2) * share + fixed)
            if robust_scatter((misses[rows] / deviation[:, None]).ravel()) <= 1:
                break
        floors = np.where(kind, floor, floors)
    return floors


def _agreeing(seen: Detections, places: Floats, good: Any, variance: Floats) -> NDArray[np.bool_]:
    """Return the detections that lie where the other good ones of their star do."""
    misses, others = _from_others(seen, places, good / variance)
    pulls = np.hypot(*misses.T) / np.sqrt(variance + others)
    # One wrong detection pulls the others off too, so only a star's worst is dropped at a time.
    worst = np.zeros(seen.star.max(initial=0) + 1)
    np.maximum.at(worst, seen.star, pulls * good)
    dropped = (pulls > CLIP) & (pulls >= worst[seen.star] * 0.999)
    return np.where(good, ~dropped, (pulls <= CLIP) & np.isfinite(others))


def _rms_by_exposure(exposure: Indices, misses: Floats, weights: Floats, count: int) -> list[Any]:
    parts = weights > 0, weights, weights * np.square(misses).mean(axis=1)
    sums = np.transpose([np.bincount(exposure, part, count + 1)[:count] for part in parts])
    return [
        {"stars": int(n), "rms": round(1000 * np.sqrt(squares / weight), 3)} if n else None
        for n, weight, squares in sums
    ]
