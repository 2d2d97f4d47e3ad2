"""Where an exposure's filled pixels fall in the output, and how much rests on them there.

An output pixel rests on an input pixel as far as the square of its weight says, since that is
the input pixel's share of its variance.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._model import Box, Floats, box_shape, intersect
from ..canvas import Accumulator, Canvas
from ..kernels import inline, jit
from ..plan import Plan
from ..prepare import FADE, buried, fillable, rise, star_errors
from ..weights import Weights, target_transfer
from .added import Added
from .variance import square_integral

#: The table of the squared weights: its reach in pixels, and its samples in each pixel
_REACH, _PER_PIXEL = 3.5, 8
#: Output rows whose maps are made together
STRIP = 12


class Spots(NamedTuple):
    """Places (x, y) in the output in order of y, with an amount for each."""

    places: NDArray[np.float32]
    amounts: NDArray[np.float32]
    #: Input pixels per output pixel, and the output pixels that make up one input pixel at most
    to_input: Floats
    stretch: float


class Fills(NamedTuple):
    """An exposure's bad pixels, with the leakage of each, and the rims of its large holes."""

    bad: Spots
    rims: Spots
    #: Each input pixel's share of the squared weights, against its offset
    squares: NDArray[np.float32]
    #: The leakage that comes from beyond that table, on average
    far_leakage: float

    @classmethod
    def of(cls, added: Added, weights: Weights, plan: Plan) -> Fills:
        """Find them from what was kept of an exposure."""
        good, bad = added.masks()
        places, rims = fillable(bad), np.empty(0, np.int64)
        errors: Floats = np.zeros(len(places))
        if added.kriging:
            deep = buried(good, places)
            if deep.any():
                filled = ~np.zeros_like(good)
                filled.ravel()[places[deep]] = False
                rims = places[deep][~buried(filled, places[deep])]
            places = places[~deep]
            errors = star_errors(added.kriging, good, places)

        whole_square = square_integral(weights)
        steps = np.arange(-_REACH * _PER_PIXEL, _REACH * _PER_PIXEL + 1) / _PER_PIXEL
        squares = weights.sample(steps, steps) ** 2 / whole_square
        k = np.arange(-32, 32) / 32
        target = np.sum(abs(target_transfer(plan.target, added.jacobian, k, k)) ** 2) / 32**2
        errors *= whole_square / target
        far = max(0.0, 1 - squares.sum() / _PER_PIXEL**2) * errors.sum() / bad.size
        return cls(
            _spots(added, places, errors),
            _spots(added, rims, np.zeros(len(rims))),
            squares.astype(np.float32),
            float(far),
        )


def _spots(added: Added, flat: NDArray[np.int64], amounts: Floats) -> Spots:
    """Carry flat places in an exposure's remembered box to the output."""
    rows, columns = divmod(flat, box_shape(added.box)[1])
    pixels = np.column_stack([columns + added.box[1].start, rows + added.box[0].start])
    places, to_input = added.pixel_map.roughly_back(pixels)
    order = np.argsort(places[:, 1])
    stretch = float(np.linalg.norm(np.linalg.inv(to_input), 2))
    return Spots(
        places[order].astype(np.float32), amounts[order].astype(np.float32), to_input, stretch
    )


class StripShares(NamedTuple):
    """One exposure's part in some output rows, over the columns of `box`."""

    box: Box
    #: Its share of the summed weight, and how far it has faded
    shares: NDArray[np.float32]
    faded: NDArray[np.float32] | None

    @classmethod
    def of(cls, added: Added, fills: Fills, canvas: Canvas, rows: slice) -> StripShares | None:
        """Return None if the exposure does not reach the rows."""
        box = intersect(added.pixel_map.box, (rows, slice(0, canvas.weight.shape[1])))
        if not min(box_shape(box)):
            return None
        shares, corner = np.empty(box_shape(box), np.float32), (box[1].start, box[0].start)
        accumulator = canvas.accumulator(added.number, added.weight)
        if not _shares(accumulator, corner, shares):
            return None
        faded = None
        first, last = _near_rows(fills.rims, FADE[1] * fills.rims.stretch, corner[1], len(shares))
        if first < last:
            faded = np.zeros_like(shares)
            _fade(fills.rims, corner, faded)
            # This fade is only close to the painted one, which matters where both are faint.
            np.minimum(shares * np.maximum(1 - faded, 0.02), 1, out=shares)
        return cls(box, shares, faded)

    def add_fills(self, fills: Fills, filled: NDArray[np.float32]) -> NDArray[np.float32]:
        """Add to a whole map the share that rests on filled pixels; return their leakage."""
        corner = self.box[1].start, self.box[0].start
        own, leakage = spread = np.zeros((2, *self.shares.shape), np.float32)
        _spread(fills.bad, fills.squares, corner, spread)
        if self.faded is not None:  # the rim of a large hole rests on its fill too
            np.maximum(own, self.faded, out=own)
        _add_share(filled, corner, self.shares, own)
        return leakage


@jit
def _add_share(total: NDArray, corner: tuple[int, int], shares: NDArray, filled: NDArray) -> None:
    one = np.float32(1)
    for j in range(len(shares)):
        line = total[corner[1] + j, corner[0] :]
        for i in range(shares.shape[1]):
            line[i] = min(one, line[i] + shares[j, i] * min(filled[j, i], one))


@jit
def _shares(accumulator: Accumulator, corner: tuple[int, int], out: NDArray[np.float32]) -> bool:
    weight, bit, found = np.float32(accumulator.weight), accumulator.bit, np.uint32(0)
    for j in range(len(out)):
        sums, bits, line = (
            accumulator.weights[corner[1] + j, corner[0] :],
            accumulator.context[corner[1] + j, corner[0] :],
            out[j],
        )
        for i in range(len(line)):
            found = np.uint32(found | bits[i])
        for i in range(len(line)):
            share = weight / sums[i]
            line[i] = share if np.uint32(bits[i] & bit) else np.float32(0)
    return bool(found & bit)


@inline
def _rows_below(spots: Spots, row: float) -> int:
    low, high = 0, len(spots.places)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if spots.places[middle, 1] < row else (low, middle)
    return low


@inline
def _near_rows(spots: Spots, reach: float, top: int, height: int) -> tuple[Any, Any]:
    return _rows_below(spots, top - reach), _rows_below(spots, top + height + reach)


@inline
def _matrix(spots: Spots, scale: int) -> tuple[float, float, float, float]:
    own = spots.to_input
    return scale * own[0, 0], scale * own[0, 1], scale * own[1, 0], scale * own[1, 1]


@inline
def _within(center: float, reach: float, size: int) -> tuple[int, int]:
    return max(0, math.ceil(center - reach)), min(size, math.floor(center + reach) + 1)


@jit
def _spread(spots: Spots, squares: NDArray, corner: tuple[int, int], out: NDArray) -> None:
    """Add the table around each spot to `out[0]`, and the same times its amount to `out[1]`."""
    _, height, width = out.shape
    last = len(squares) - 1
    a, b, c, d = _matrix(spots, _PER_PIXEL)
    reach = _REACH * spots.stretch
    for n in range(*_near_rows(spots, reach, corner[1], height)):
        x, y = spots.places[n, 0] - corner[0], spots.places[n, 1] - corner[1]
        amount = spots.amounts[n]
        left, right = _within(x, reach, width)
        for j in range(*_within(y, reach, height)):
            u = a * (left - x) + b * (j - y) + last / 2 + 0.5
            v = c * (left - x) + d * (j - y) + last / 2 + 0.5
            for i in range(left, right):
                if 0 <= u < last + 1 and 0 <= v < last + 1:
                    share = squares[np.uint64(v), np.uint64(u)]
                    out[0, np.uint64(j), np.uint64(i)] += share
                    out[1, np.uint64(j), np.uint64(i)] += amount * share
                u, v = u + a, v + c


@jit
def _fade(rims: Spots, corner: tuple[int, int], faded: NDArray[np.float32]) -> None:
    reach, (a, b, c, d) = FADE[1] * rims.stretch, _matrix(rims, 1)
    for n in range(*_near_rows(rims, reach, corner[1], len(faded))):
        x, y = rims.places[n, 0] - corner[0], rims.places[n, 1] - corner[1]
        for j in range(*_within(y, reach, len(faded))):
            for i in range(*_within(x, reach, faded.shape[1])):
                distance = math.hypot(a * (i - x) + b * (j - y), c * (i - x) + d * (j - y))
                if distance < FADE[1]:
                    faded[j, i] = max(faded[j, i], 1 - rise(distance))
