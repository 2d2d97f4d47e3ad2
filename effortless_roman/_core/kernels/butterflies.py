"""Eight complex Fourier transforms side by side, one in each lane of a vector.

An *element* is sixteen floats: the real parts of the eight transforms, then their imaginary
parts. The transform is Cooley and Tukey's, in place, with the sign exp(+2πi jk/n).
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .compiled import LANES, inline, leaf, load, load_wide, splat_wide, store, turned

ELEMENT = 2 * LANES
_ROOT_HALF, _SINE_THIRD = math.sqrt(0.5), math.sqrt(0.75)
_COSINE_FIFTH, _COSINE_TWO_FIFTHS = math.cos(0.4 * math.pi), math.cos(0.8 * math.pi)
_SINE_FIFTH, _SINE_TWO_FIFTHS = math.sin(0.4 * math.pi), math.sin(0.8 * math.pi)


class Schedule(NamedTuple):
    """The passes of a transform of one length."""

    #: The radix of each pass after the first, whose radix is 8
    radices: NDArray[np.int64]
    #: Their twiddle factors in turn, as pairs of floats
    twiddles: NDArray[np.float32]
    #: Where in the buffer each input belongs. The output is in its natural order.
    slots: NDArray[np.int64]


@lru_cache(maxsize=32)
def schedule(length: int) -> Schedule:
    """Return the passes for a multiple of 16 that has no prime factor above 5."""
    radices, rest = [], length // 8
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    slots, twiddles = np.arange(8), []
    for radix in radices:
        span = len(slots)
        turns = np.outer(np.arange(span), np.arange(1, radix)) / (span * radix)
        twiddles.append(np.exp(2j * np.pi * turns).astype(np.complex64).ravel())
        slots = (slots[:, None] + span * np.arange(radix)).ravel()
    return Schedule(np.array(radices), np.concatenate(twiddles).view(np.float32), slots * ELEMENT)


@inline
def get(buffer: NDArray[np.float32], at: int) -> Any:
    """Return the element at a flat index, as its real and its imaginary vector."""
    return load(buffer, at), load(buffer, at + LANES)


@inline
def put(buffer: NDArray[np.float32], at: int, value: Any) -> None:
    """Write an element at a flat index."""
    store(buffer, at, value[0])
    store(buffer, at + LANES, value[1])


@inline
def times(a: Any, b: Any) -> Any:
    """Return the product of two elements."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inline
def _four(a: Any, b: Any, c: Any, d: Any) -> Any:
    even, odd, other_even, other_odd = a + c, a - c, b + d, turned(b - d)
    return even + other_even, odd + other_odd, even - other_even, odd - other_odd


@inline
def _store_pair(buffer: NDArray[np.float32], first: int, second: int, a: Any, b: Any) -> None:
    """Write a + b and a - b."""
    store(buffer, first, a + b)
    store(buffer, second, a - b)


@inline
def _twiddled(buffer: NDArray[np.float32], at: int, twiddles: NDArray[np.float32], n: int) -> Any:
    cosine, sine = splat_wide(twiddles[np.uint64(n)]), splat_wide(twiddles[np.uint64(n + 1)])
    value = load_wide(buffer, at)
    return value * cosine + turned(value) * sine


@inline
def _every_other(buffer: NDArray[np.float32], at: int) -> Any:
    step = 2 * ELEMENT
    a, b = load_wide(buffer, at), load_wide(buffer, at + step)
    return _four(a, b, load_wide(buffer, at + 2 * step), load_wide(buffer, at + 3 * step))


@inline
def _radix_8(buffer: NDArray[np.float32], at: int) -> None:
    even, odd = _every_other(buffer, at), _every_other(buffer, at + ELEMENT)
    one = (turned(odd[1]) + odd[1]) * splat_wide(_ROOT_HALF)
    three = (turned(odd[3]) - odd[3]) * splat_wide(_ROOT_HALF)
    _store_pair(buffer, at, at + 4 * ELEMENT, even[0], odd[0])
    _store_pair(buffer, at + ELEMENT, at + 5 * ELEMENT, even[1], one)
    _store_pair(buffer, at + 2 * ELEMENT, at + 6 * ELEMENT, even[2], turned(odd[2]))
    _store_pair(buffer, at + 3 * ELEMENT, at + 7 * ELEMENT, even[3], three)


@inline
def _radix_2(buffer: Any, at: int, step: int, twiddles: Any, n: int) -> None:
    b = _twiddled(buffer, at + step, twiddles, n)
    _store_pair(buffer, at, at + step, load_wide(buffer, at), b)


@inline
def _radix_3(buffer: Any, at: int, step: int, twiddles: Any, n: int) -> None:
    a, b = load_wide(buffer, at), _twiddled(buffer, at + step, twiddles, n)
    c = _twiddled(buffer, at + 2 * step, twiddles, n + 2)
    store(buffer, at, a + (b + c))
    cosines, sines = a + (b + c) * splat_wide(-0.5), turned(b - c) * splat_wide(_SINE_THIRD)
    _store_pair(buffer, at + step, at + 2 * step, cosines, sines)


@inline
def _radix_4(buffer: Any, at: int, step: int, twiddles: Any, n: int) -> None:
    a, b = load_wide(buffer, at), _twiddled(buffer, at + step, twiddles, n)
    c = _twiddled(buffer, at + 2 * step, twiddles, n + 2)
    d = _twiddled(buffer, at + 3 * step, twiddles, n + 4)
    _store_pair(buffer, at, at + 2 * step, a + c, b + d)
    _store_pair(buffer, at + step, at + 3 * step, a - c, turned(b - d))


@inline
def _radix_5(buffer: Any, at: int, step: int, twiddles: Any, n: int) -> None:
    a, b = load_wide(buffer, at), _twiddled(buffer, at + step, twiddles, n)
    c = _twiddled(buffer, at + 2 * step, twiddles, n + 2)
    d = _twiddled(buffer, at + 3 * step, twiddles, n + 4)
    e = _twiddled(buffer, at + 4 * step, twiddles, n + 6)
    outer, inner, outer_apart, inner_apart = b + e, c + d, turned(b - e), turned(c - d)
    store(buffer, at, a + (outer + inner))
    near, far = splat_wide(_COSINE_FIFTH), splat_wide(_COSINE_TWO_FIFTHS)
    first, second = a + outer * near + inner * far, a + outer * far + inner * near
    near, far = splat_wide(_SINE_FIFTH), splat_wide(_SINE_TWO_FIFTHS)
    _store_pair(buffer, at + step, at + 4 * step, first, outer_apart * near + inner_apart * far)
    _store_pair(
        buffer, at + 2 * step, at + 3 * step, second, outer_apart * far - inner_apart * near
    )


@leaf
def _one_pass(
    buffer: NDArray[np.float32], start: Any, stop: int, radix: int, span: Any, twiddles: Any
) -> None:
    """Join the transforms of `span` elements in a part of the buffer, `radix` at a time."""
    step = span * ELEMENT
    for block in range(start, stop, radix * step):
        if radix == 4:
            for j in range(span):
                _radix_4(buffer, block + j * ELEMENT, step, twiddles, 6 * j)
        elif radix == 2:
            for j in range(span):
                _radix_2(buffer, block + j * ELEMENT, step, twiddles, 2 * j)
        elif radix == 3:
            for j in range(span):
                _radix_3(buffer, block + j * ELEMENT, step, twiddles, 4 * j)
        else:
            for j in range(span):
                _radix_5(buffer, block + j * ELEMENT, step, twiddles, 8 * j)


@leaf
def transform(buffer: NDArray[np.float32], passes: Schedule) -> None:
    """Transform the elements that were put into their slots."""
    radices, twiddles, slots = passes
    last, size = len(radices) - 1, len(slots) * ELEMENT
    # All passes but the last are done on one part at a time, which stays in the fastest cache.
    part, span, used = size // radices[last], np.int64(8), 0
    for start in range(0, size, part):
        for at in range(start, start + part, 8 * ELEMENT):
            _radix_8(buffer, at)
        span, used = np.int64(8), 0
        for radix in radices[:last]:
            _one_pass(buffer, start, start + part, radix, span, twiddles[used:])
            span, used = span * radix, used + 2 * (radix - 1) * span
    _one_pass(buffer, np.int64(0), size, radices[last], span, twiddles[used:])
