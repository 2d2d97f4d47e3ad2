"""The PSF leakage to expect in a mean of exposures.

Sampling folds each integer frequency m into an exposure's output PSF as a lobe, with the
phase exp(2πi m·r) of the output pixel's place r among the input pixels. Lobes of different
exposures add coherently as far as they have the same frequency and shape on the sky, which is
how a good dither cancels them. The rest of them, and what is left without aliasing, add in
quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
from numpy.typing import NDArray

from .._values.settings import Settings
from .._values.sky import Floats
from .._values.target import Target
from .canvas import contributes
from .compiled import jit
from .pixel_map import map_rows
from .task import Footprint
from .threads import Map
from .weight_field import stamp_at
from .weights import target_transfer

#: One of each pair ±m of the aliases that matter, as (mx, my).
ALIASES = np.array([(1, 0), (0, 1), (1, 1), (1, -1)])
#: Lobes nearer to each other than this fraction of their frequency are coherent.
_SAME_LOBE = 0.06
#: Lobes weaker than this leakage, relative to the strongest, are taken as incoherent.
_WEAK_LOBE = 1e-9
_PER_CYCLE = 48
_K = np.arange(-5 * _PER_CYCLE // 4, 5 * _PER_CYCLE // 4 + 1) / _PER_CYCLE


def _lobes(footprint: Footprint, target: Target, settings: Settings) -> tuple[Any, float, float]:
    """Return each alias's lobe, and the leakages of the window and of the mask.

    A lobe is given at the frequencies `_K`, and its squared norm is its leakage.
    """
    k, wide = _K, np.arange(-9 * _PER_CYCLE // 4, 9 * _PER_CYCLE // 4 + 1) / _PER_CYCLE
    weights = footprint.weights(target, settings)
    psf = stamp_at(footprint.exposure, *footprint.center).transfer(k, k)
    wanted, field = target_transfer(target, footprint.jacobian, k, k), weights.transfer(wide, wide)
    norm = (abs(wanted) ** 2).sum()

    def response(mx: int, my: int) -> NDArray[np.complex128]:
        return field[(1 + my) * _PER_CYCLE :, (1 + mx) * _PER_CYCLE :][: len(k), : len(k)] * psf

    lobes = [response(*m) / np.sqrt(norm) for m in ALIASES]
    floor = (abs(response(0, 0) - wanted) ** 2).sum() / norm

    # A filled pixel stands in for itself with the mean of its four neighbours.
    wrong = psf * (1 - (np.cos(2 * np.pi * k) + np.cos(2 * np.pi * k)[:, None]) / 2)
    steps = np.arange(-2 * weights.reach, 2 * weights.reach + 1) / 2
    allowed = np.hypot(steps, steps[:, None]) >= settings.reject_radius
    exposed = (weights.sample(steps, steps)[allowed] ** 2).sum() / 4
    return (
        lobes,
        floor,
        footprint.bad_fraction * exposed * (abs(wrong) ** 2).sum() / norm,
    )


def leakage_map(
    footprints: Sequence[Footprint],
    context: NDArray[np.uint32],
    weight: NDArray[np.float32],
    target: Target,
    settings: Settings,
    mapper: Map,
) -> NDArray[np.float32]:
    """Return the expected U/C of each pixel of a mean."""
    known: list[_Slot] = []
    plans = []
    for footprint in footprints:
        shapes, floor, incoherent = _lobes(footprint, target, settings)
        powers = [np.vdot(shape, shape).real for shape in shapes]
        lobes = []
        for m, shape, power in zip(ALIASES, shapes, powers, strict=True):
            amplitude = 0j
            if power > _WEAK_LOBE * max(powers):
                slot, sign, amplitude = _match(known, m, shape, footprint.jacobian)
                lobes.append((slot, *(sign * m), amplitude))
            incoherent += 2 * max(0, power - abs(amplitude) ** 2)
        plans.append((footprint, lobes, floor, incoherent))
    sharers = np.bincount([lobe[0] for plan in plans for lobe in plan[1]], minlength=1)
    slots = np.cumsum(sharers > 1) - 1
    calls = []
    for footprint, lobes, floor, incoherent in plans:
        # A lobe that no other exposure shares needs no phase.
        incoherent += sum(2 * abs(lobe[3]) ** 2 for lobe in lobes if sharers[lobe[0]] == 1)
        shared = [lobe for lobe in lobes if sharers[lobe[0]] > 1]
        places = np.array([(slots[lobe[0]], *lobe[1:3]) for lobe in shared], np.int64).reshape(
            -1, 3
        )
        amplitudes = np.array([lobe[3] for lobe in shared], complex)
        calls.append(
            (footprint, (footprint.weight, math.sqrt(floor), incoherent, places, amplitudes))
        )

    result = np.empty_like(weight)
    height, width = weight.shape

    def strip(start: int) -> None:
        stop = min(start + 8, height)
        coherent = np.zeros((stop - start, slots[-1] + 1, width), np.complex64)
        rest = np.zeros((2, stop - start, width), np.float32)
        for footprint, terms in calls:
            rows, columns = footprint.pixel_map.box
            if rows.start < stop and rows.stop > start:
                bounds = max(start, rows.start), min(stop, rows.stop), columns.start, columns.stop
                used = contributes(context[:, start:stop], footprint.number)
                packed = footprint.pixel_map.packed
                _add_lobes(packed, bounds, start, used, weight[start:stop], terms, coherent, rest)
        lobes = 2 * (coherent.real**2 + coherent.imag**2).sum(axis=1)
        result[start:stop] = np.where(
            weight[start:stop] > 0, lobes + rest[0] ** 2 + rest[1], np.nan
        )

    for _ in mapper(strip, range(0, height, 8)):
        pass
    return result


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


_TURNS = 4096
_CIRCLE = np.exp(2j * np.pi * (np.arange(_TURNS) + 0.5) / _TURNS).astype(np.complex64)


@jit
def _add_lobes(
    packed: tuple,
    bounds: tuple[int, int, int, int],
    top: int,
    used: NDArray[np.bool_],
    weights: NDArray[np.float32],
    terms: tuple,
    coherent: NDArray[np.complex64],
    rest: NDArray[np.float32],
) -> None:
    row_start, row_stop, start, stop = bounds
    weight, floor, incoherent, places, amplitudes = terms
    x, y, shares = (
        np.empty(stop - start),
        np.empty(stop - start),
        np.empty(stop - start, np.float32),
    )
    for row in range(row_start, row_stop):
        line = row - top
        taken, sums = used[line, start:stop], weights[line, start:stop]
        linear, square = rest[0, line, start:stop], rest[1, line, start:stop]
        for n in range(stop - start):
            shares[n] = np.float32(weight) / sums[n] if taken[n] else np.float32(0)
            linear[n] += shares[n] * floor
            square[n] += shares[n] ** 2 * incoherent
        if len(places):
            map_rows(packed, (row, row + 1, start, stop), (0, 0), x, y)
        for lobe in range(len(places)):
            slot, mx, my = places[lobe]
            amplitude, out = np.complex64(amplitudes[lobe]), coherent[line, slot, start:stop]
            for n in range(stop - start):
                if taken[n]:
                    turn = math.floor((mx * x[n] + my * y[n]) * _TURNS) & (_TURNS - 1)
                    out[n] += amplitude * _CIRCLE[turn] * shares[n]
