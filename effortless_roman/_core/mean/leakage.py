"""The PSF leakage to expect in a mean of exposures.

Sampling folds each integer frequency m into an exposure's output PSF as a lobe, with the
phase exp(2πi m·r) of the output pixel's place r among the input pixels. Lobes of different
exposures add coherently as far as they have the same frequency and shape on the sky, which is
how a good dither cancels them. The rest of them, and what is left without aliasing, add in
quadrature, and so does the error of each filled pixel.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from ..._model import Floats, stamp_at
from ..canvas import Canvas
from ..kernels import inline, jit
from ..plan import Plan
from ..threads import Pool
from ..weights import Weights, target_transfer
from .added import Added
from .filled import STRIP, Fills, StripShares
from .pixel_map import map_rows

#: One of each pair ±m of the aliases that matter, as (mx, my).
ALIASES = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
#: Lobes nearer to each other than this fraction of their frequency are coherent.
_SAME_LOBE = 0.06
#: Lobes weaker than this leakage, relative to the strongest, are taken as incoherent.
_WEAK_LOBE = 1e-9
_PER_CYCLE = 48
_K = np.arange(-5 * _PER_CYCLE // 4, 5 * _PER_CYCLE // 4 + 1) / _PER_CYCLE


def _lobes(added: Added, weights: Weights, plan: Plan) -> tuple[Any, float, float]:
    """Return each alias's lobe, and the leakages of the window and of diffusion.

    A lobe is given at the frequencies `_K`, and its squared norm is its leakage.
    """
    k, wide = _K, np.arange(-9 * _PER_CYCLE // 4, 9 * _PER_CYCLE // 4 + 1) / _PER_CYCLE
    target, settings = plan.target, plan.settings
    psf = stamp_at(added.exposure, *added.center).transfer(k, k)
    wanted, field = target_transfer(target, added.jacobian, k, k), weights.transfer(wide, wide)
    norm = (abs(wanted) ** 2).sum()

    def response(mx: int, my: int) -> NDArray[np.complex128]:
        return field[(1 + my) * _PER_CYCLE :, (1 + mx) * _PER_CYCLE :][: len(k), : len(k)] * psf

    lobes = [response(*m) / np.sqrt(norm) for m in ALIASES]
    floor = (abs(response(0, 0) - wanted) ** 2).sum() / norm

    if settings.fill == "kriging":
        return lobes, floor, 0.0
    # A filled pixel stands in for itself with the mean of its four neighbours.
    wrong = psf * (1 - (np.cos(2 * np.pi * k) + np.cos(2 * np.pi * k)[:, None]) / 2)
    steps = np.arange(-2 * weights.reach, 2 * weights.reach + 1) / 2
    allowed = np.hypot(steps, steps[:, None]) >= settings.reject_radius
    exposed = (weights.sample(steps, steps)[allowed] ** 2).sum() / 4
    return (
        lobes,
        floor,
        added.bad_fraction * exposed * (abs(wrong) ** 2).sum() / norm,
    )


class _Terms(NamedTuple):
    """What one exposure adds: amplitudes that add up, powers that do, and lobes with a phase."""

    floor: float
    incoherent: float
    #: Each lobe's slot, its row of `ALIASES`, and -1 if it is the opposite of that
    places: NDArray[np.int64]
    amplitudes: NDArray[np.complex64]


def _all_terms(
    parts: Sequence[tuple[Added, Weights, Fills]], plan: Plan, pool: Pool
) -> tuple[list[_Terms], int]:
    """Sort the exposures' lobes into slots of one frequency on the sky; count those shared."""
    known: list[_Slot] = []
    found = []
    every = pool.map(lambda part: _lobes(part[0], part[1], plan), parts)
    for (added, _, fills), (shapes, floor, incoherent) in zip(parts, every, strict=True):
        powers = [np.vdot(shape, shape).real for shape in shapes]
        lobes = []
        for alias, (shape, power) in enumerate(zip(shapes, powers, strict=True)):
            amplitude = 0j
            if power > _WEAK_LOBE * max(powers):
                slot, sign, amplitude = _match(known, ALIASES[alias], shape, added.jacobian)
                lobes.append((slot, alias, sign, amplitude))
            incoherent += 2 * max(0, power - abs(amplitude) ** 2)
        found.append((lobes, floor, incoherent + fills.far_leakage))
    is_shared = np.bincount([lobe[0] for each in found for lobe in each[0]], minlength=1) > 1
    slots, terms = np.cumsum(is_shared) - 1, []
    for lobes, floor, incoherent in found:
        # A lobe that no other exposure shares needs no phase.
        incoherent += sum(2 * abs(lobe[3]) ** 2 for lobe in lobes if not is_shared[lobe[0]])
        shared = [lobe for lobe in lobes if is_shared[lobe[0]]]
        places = np.array([(slots[lobe[0]], *lobe[1:3]) for lobe in shared], np.int64)
        amplitudes = np.array([lobe[3] for lobe in shared], np.complex64)
        terms.append(_Terms(math.sqrt(floor), float(incoherent), places.reshape(-1, 3), amplitudes))
    return terms, int(is_shared.sum())


def leakage_and_filled(
    plan: Plan, canvas: Canvas, parts: Sequence[tuple[Added, Weights, Fills]], pool: Pool
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Return the expected U/C of each pixel of a mean, and how much of it is filled."""
    all_terms, slots = _all_terms(parts, plan, pool)
    result, filled = np.empty_like(canvas.weight), np.zeros(canvas.weight.shape, np.float32)
    height, width = result.shape

    def strip(start: int) -> None:
        rows = slice(start, min(start + STRIP, height))
        # For each row: the summed amplitude and power, and each slot's real and imaginary parts
        sums = np.zeros((rows.stop - start, 2 + 2 * slots, width), np.float32)
        for (added, _, fills), terms in zip(parts, all_terms, strict=True):
            if own := StripShares.of(added, fills, canvas, rows):
                corner = own.box[1].start, own.box[0].start
                extra = own.add_fills(fills, filled)
                _add_terms(
                    added.pixel_map.packed,
                    corner,
                    own.shares,
                    extra,
                    terms,
                    sums[corner[1] - start :],
                )
        _add_up(sums, canvas.weight[rows], result[rows])

    pool.each(strip, range(0, height, STRIP))
    return result, filled


class _Slot(NamedTuple):
    """A frequency on the sky, with the first lobe found there and that exposure's Jacobian."""

    frequency: Floats
    shape: NDArray[np.complex128]
    jacobian: Floats


def _match(known: list[_Slot], m: Any, lobe: Any, jacobian: Floats) -> tuple[int, int, complex]:
    """Return the slot of ± an alias, the sign, and how much of the slot's lobe this one holds.

    The list grows if need be.
    """
    frequency, size = np.linalg.solve(jacobian.T, m), np.linalg.norm(lobe)
    for number, slot in enumerate(known):
        for sign in (1, -1):
            if math.dist(sign * frequency, slot.frequency) < _SAME_LOBE * math.hypot(*frequency):
                here = np.linalg.solve(slot.jacobian, jacobian).T * sign
                x, y = np.tensordot(here, np.meshgrid(_K, _K), 1) * _PER_CYCLE + len(_K) // 2
                own = scipy.ndimage.map_coordinates(
                    lobe if sign > 0 else lobe.conj(), [y, x], order=1
                )
                return number, sign, np.vdot(slot.shape, own) * size / np.linalg.norm(own)
    known.append(_Slot(frequency, (lobe / size), jacobian))
    return len(known) - 1, 1, complex(size)


@inline
def _waves(places: Floats, cosines: NDArray[np.float32], sines: NDArray[np.float32]) -> None:
    """Fill in the cosine and the sine of 2π times each place, from those of half the angle."""
    for n in range(len(places)):
        half = np.float32(places[n] - np.rint(places[n])) * np.float32(np.pi)
        square, sine, cosine = half * half, np.float32(1), np.float32(1)
        for order in (10, 8, 6, 4, 2):
            sine = np.float32(1) - sine * square * np.float32(1 / (order * (order + 1)))
            cosine = np.float32(1) - cosine * square * np.float32(1 / (order * (order - 1)))
        sine *= half
        cosines[n], sines[n] = cosine * cosine - sine * sine, np.float32(2) * sine * cosine


@jit
def _add_terms(
    packed: tuple,
    corner: tuple[int, int],
    shares: NDArray[np.float32],
    extra: NDArray[np.float32],
    terms: _Terms,
    sums: NDArray[np.float32],
) -> None:
    width, left, origin = shares.shape[1], corner[0], (np.int64(0), np.int64(0))
    x, y, waves = np.empty(width), np.empty(width), np.empty((2, 4, width), np.float32)
    cosines, sines = waves[0], waves[1]
    floor, incoherent = np.float32(terms.floor), np.float32(terms.incoherent)
    for j in range(len(shares)):
        share, linear, square = shares[j], sums[j, 0, left:], sums[j, 1, left:]
        for n in range(width):
            linear[n] += share[n] * floor
            square[n] += share[n] * share[n] * (incoherent + extra[j, n])
        if not len(terms.places):
            continue
        map_rows(packed, (corner[1] + j, corner[1] + j + 1, left, left + width), origin, x, y)
        for n in range(width):
            if not share[n]:  # where the map may be NaN
                x[n] = y[n] = 0.0
        _waves(x, cosines[0], sines[0])
        _waves(y, cosines[1], sines[1])
        for alias, sign in ((2, np.float32(1)), (3, np.float32(-1))):
            real, imaginary = cosines[alias], sines[alias]
            for n in range(width):
                real[n] = cosines[0, n] * cosines[1, n] - sign * sines[0, n] * sines[1, n]
                imaginary[n] = sines[0, n] * cosines[1, n] + sign * cosines[0, n] * sines[1, n]
        for lobe in range(len(terms.places)):
            slot, alias, turn = terms.places[lobe]
            a, b, way = terms.amplitudes[lobe].real, terms.amplitudes[lobe].imag, np.float32(turn)
            real, imaginary = sums[j, 2 + 2 * slot, left:], sums[j, 3 + 2 * slot, left:]
            cosine, sine = cosines[alias], sines[alias]
            for n in range(width):
                real[n] += share[n] * (a * cosine[n] - b * way * sine[n])
                imaginary[n] += share[n] * (b * cosine[n] + a * way * sine[n])


@jit
def _add_up(sums: NDArray[np.float32], weights: NDArray[np.float32], out: NDArray) -> None:
    for j in range(len(sums)):
        line = out[j]
        for n in range(len(line)):
            line[n] = sums[j, 0, n] ** 2 + sums[j, 1, n] if weights[j, n] else np.float32(np.nan)
        for part in range(2, sums.shape[1]):
            for n in range(len(line)):
                line[n] += np.float32(2) * sums[j, part, n] * sums[j, part, n]
