"""The PSF leakage to expect in a mean of exposures.

Sampling folds each integer frequency m into an exposure's output PSF as a lobe, with the
phase exp(2πi m·r) of the output pixel's place r among the input pixels. Lobes of different
exposures add coherently if they lie at the same frequency on the sky, which is how a good
dither cancels them. Lobes at other frequencies, and what is left without aliasing, add in
quadrature.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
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


def _lobes(footprint: Footprint, target: Target, settings: Settings) -> tuple[Any, float, float]:
    """Return the aliases' complex amplitudes, and the leakages of the window and of the mask."""
    per_cycle = 48
    k, wide = (np.arange(-n * per_cycle // 4, n * per_cycle // 4 + 1) / per_cycle for n in (5, 9))
    weights = footprint.weights(target, settings)
    psf = stamp_at(footprint.exposure, *footprint.center).transfer(k, k)
    wanted, field = target_transfer(target, footprint.jacobian, k, k), weights.transfer(wide, wide)
    norm = (abs(wanted) ** 2).sum()

    def response(mx: int, my: int) -> NDArray[np.complex128]:
        return field[(1 + my) * per_cycle :, (1 + mx) * per_cycle :][: len(k), : len(k)] * psf

    amplitudes = []
    for lobe in (response(*m) for m in ALIASES):
        phase = np.angle((lobe * abs(lobe)).sum())
        amplitudes.append(np.sqrt((abs(lobe) ** 2).sum() / norm) * np.exp(1j * phase))
    floor = (abs(response(0, 0) - wanted) ** 2).sum() / norm

    # A filled pixel stands in for itself with the mean of its four neighbours.
    wrong = psf * (1 - (np.cos(2 * np.pi * k) + np.cos(2 * np.pi * k)[:, None]) / 2)
    steps = np.arange(-2 * weights.reach, 2 * weights.reach + 1) / 2
    allowed = np.hypot(steps, steps[:, None]) >= settings.reject_radius
    exposed = (weights.sample(steps, steps)[allowed] ** 2).sum() / 4
    return (
        np.array(amplitudes),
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
    frequencies: list[Floats] = []
    plans = []
    for footprint in footprints:
        amplitudes, floor, incoherent = _lobes(footprint, target, settings)
        lobes = []
        for m, amplitude in zip(ALIASES, amplitudes, strict=True):
            if abs(amplitude) ** 2 < _WEAK_LOBE * max(abs(amplitudes)) ** 2:
                incoherent += 2 * abs(amplitude) ** 2
                continue
            slot, sign = _slot(frequencies, np.linalg.solve(footprint.jacobian.T, m))
            lobes.append((slot, *(sign * m), amplitude if sign > 0 else amplitude.conjugate()))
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


def _slot(frequencies: list[Floats], frequency: Floats) -> tuple[int, int]:
    """Return the place of ± a frequency in a list, which grows if need be, and the sign."""
    for slot, known in enumerate(frequencies):
        for sign in (1, -1):
            if math.hypot(*(sign * frequency - known)) < _SAME_LOBE * math.hypot(*known):
                return slot, sign
    frequencies.append(frequency)
    return len(frequencies) - 1, 1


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
