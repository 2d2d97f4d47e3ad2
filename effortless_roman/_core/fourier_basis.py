"""The weights over part of an exposure as a short sum of fixed fields, each with a smooth ramp."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._values.exposure import Box
from .._values.sky import Floats
from . import fft
from .boxes import grow, intersect, within
from .compiled import aligned, inline, jit, load, permutation, splat, store
from .nufft import kernel_transform
from .threads import Map
from .weight_field import WeightField
from .weights import Weights

#: Fine samples per input pixel.
FINE = 2.5
#: The sum is cut where it is this close to the weights everywhere, in relative L2 norm.
_TOLERANCE = 1e-5
#: It is held to that this many pixels around the cells. Beyond, the weights are a hundredth.
_NEAR = 3
#: Columns of modes that are worked on together. A tile's width is a multiple of this.
BLOCK = 32
#: Each row's share of the rows of nodes, and each ramp along those rows
Ramps = tuple[NDArray[np.float32], NDArray[np.float32]]


def _leading(rows: Floats) -> Floats:
    """Return the fewest orthonormal directions that give each row to within the tolerance."""
    left, values, right = np.linalg.svd(rows, full_matrices=False)
    # What each row would lose without each direction and those weaker than it
    lost = np.cumsum((left * values)[:, ::-1] ** 2, axis=1).max(axis=0)[::-1]
    return right[lost > _TOLERANCE**2 * values[0] ** 2 / len(rows)]


class Basis:
    """Fixed fields for some cells, with their transforms for tiles of one shape."""

    def __init__(self, field: WeightField, cells: Box, shape: tuple[int, int], mapper: Map) -> None:
        self.shape, self._box = shape, grow(cells, field.reach)
        span = field.span(self._box)
        y, x = (np.arange(s.start, s.stop) for s in self._box)
        self._shares = field.shares(span, x, y)[::-1]
        self._nodes = field.y[span[0]] - y[0], field.x[span[1]] - x[0]
        nodes = [node for row in field.nodes(span) for node in row]
        spectra = np.array([node.spectrum for node in nodes]).view(float).reshape(len(nodes), -1)
        # Coordinates of the nodes' weights in an orthonormal frame
        power, frame = np.linalg.eigh(spectra @ spectra.T)
        keep = power > 1e-14 * power[-1]
        roots, frame = np.sqrt(power[keep]), frame[:, keep]
        coordinates = (frame * roots).reshape(len(self._nodes[0]), len(self._nodes[1]), -1)
        directions = _leading(self._extremes(coordinates, cells))
        self._amounts = coordinates @ directions.T
        fields = (directions @ (frame / roots).T @ spectra).astype(np.float32).view(np.complex64)
        first = nodes[0]
        weights = [
            Weights(spectrum, first.period, first.reach, first.fade, 1)
            for spectrum in fields.reshape(-1, *first.spectrum.shape)
        ]
        self._spectra = _transform(weights, shape, mapper)
        sharpen = 1 / kernel_transform(scipy.fft.fftfreq(2 * shape[0], 0.5) / FINE)
        self._row_factors = sharpen.astype(np.float32)

    def _extremes(self, values: Floats, cells: Box) -> Floats:
        """Interpolate node values to where they take their extremes near some cells, as rows."""
        near = within(intersect(grow(cells, _NEAR), self._box), self._box)
        up, across = (
            shares[[s.start, *(round(n) for n in nodes if s.start < n < s.stop - 1), s.stop - 1]]
            for shares, nodes, s in zip(self._shares, self._nodes, near, strict=True)
        )
        columns = across @ values
        return (up @ columns.reshape(len(columns), -1)).reshape(-1, values.shape[-1])

    def ramps(self, cells: Box, box: Box) -> tuple[Ramps, NDArray[np.float32]]:
        """Return ramps over a tile's box, and the mixture of fixed fields that goes with each."""
        mixtures = _leading(self._extremes(self._amounts, cells))
        rows, columns = within(box, self._box)
        across = (self._amounts @ mixtures.T).transpose(2, 0, 1) @ self._shares[1][columns].T
        up = self._shares[0][rows]
        return (up.astype(np.float32), across.astype(np.float32, order="C")), mixtures.astype(
            np.float32
        )

    def fine_image(
        self, image: NDArray[np.float32], ramps: Ramps, mixtures: NDArray, rows: slice
    ) -> NDArray[np.float32]:
        """Return some rows of a tile's weighted sum on the fine grid, ready to interpolate."""
        ny, nx = self.shape
        ramped = _ramped(image, *ramps, self.shape)
        spectrum = np.zeros((int(FINE * ny), int(FINE * nx) // 2 + 1), np.complex64)
        halves = fft.forward(ramped).view(np.float32)
        _apply_weights(
            halves, mixtures, self._spectra, self._row_factors, spectrum.view(np.float32)
        )
        # The columns beyond 1 cycle per pixel are empty and need no transform.
        fft.along_columns(spectrum[:, :nx], False)
        return fft.inverse_rows(spectrum[rows])


def _transform(fields: list[Weights], shape: tuple[int, int], mapper: Map) -> NDArray[np.float32]:
    """Transform half-pixel samples, with the engine's constant factors along x folded in.

    The result is [block of columns, ky, field, modes as floats], which is read as one stream.
    """
    (ny, nx), reach = shape, fields[0].reach
    steps, kx = np.arange(-2 * reach, 2 * reach + 1) / 2, np.arange(nx) / nx
    to_center = np.exp(2j * np.pi * kx * reach)
    across = (to_center / kernel_transform(kx / FINE) / (4 * ny * nx)).astype(np.complex64)
    rows = np.empty((len(fields), len(steps), nx), np.complex64)
    spectra = aligned((nx // BLOCK, 2 * ny, len(fields), 2 * BLOCK))

    def transform_rows(field: Weights, out: NDArray[np.complex64]) -> None:
        np.multiply(scipy.fft.rfft(field.sample(steps, steps), 2 * nx)[:, :nx], across, out=out)

    def transform_columns(block: int) -> None:
        _wrap(rows.view(np.float32), block, spectra[block])
        fft.along_columns(spectra[block].reshape(2 * ny, -1).view(np.complex64), True)

    list(mapper(transform_rows, fields, rows))
    list(mapper(transform_columns, range(len(spectra))))
    return spectra


@jit
def _wrap(rows: NDArray[np.float32], block: int, out: NDArray[np.float32]) -> None:
    """Put a block of centred rows around the ends of a taller array, and zeros between."""
    out.fill(0)
    for field in range(len(rows)):
        for row in range(rows.shape[1]):
            source, target = (
                rows[field, row, 2 * BLOCK * block :],
                out[row - rows.shape[1] // 2, field],
            )
            for n in range(2 * BLOCK):
                target[n] = source[n]


@jit
def _ramped(image: NDArray, up: NDArray, across: NDArray, shape: tuple[int, int]) -> NDArray:
    """Return the image times each ramp, padded with zeros to a shape."""
    result, line = np.empty((len(across), *shape), np.float32), np.zeros(shape[1], np.float32)
    for j in range(len(image)):
        for i in range(image.shape[1]):
            line[i] = image[j, i]
        below = min(np.argmax(up[j] > 0), up.shape[1] - 2)
        for term in range(len(across)):
            a, b, out = across[term, below], across[term, below + 1], result[term, j]
            p, q = up[j, below], up[j, below + 1]
            for i in range(len(a)):
                out[i] = line[i] * (p * a[i] + q * b[i])
            out[len(a) :] = 0
    result[:, len(image) :] = 0
    return result


# A vector holds four complex numbers.
_real, _imaginary = permutation(0, 0, 2, 2, 4, 4, 6, 6), permutation(1, 1, 3, 3, 5, 5, 7, 7)
_swapped, _reversed = permutation(1, 0, 3, 2, 5, 4, 7, 6), permutation(6, 7, 4, 5, 2, 3, 0, 1)
_SIGNS = np.array([1, -1] * 5, np.float32)


@jit
def _apply_weights(
    ramped: NDArray[np.float32],
    mixtures: NDArray[np.float32],
    spectra: NDArray[np.float32],
    row_factors: NDArray[np.float32],
    out: NDArray[np.float32],
) -> None:
    """Add up the ramped spectra, repeated out to 1 cycle per pixel, times their weights.

    The arrays are complex ones seen as floats.
    """
    terms, ny, half = ramped.shape
    blocks, _, fields, side = spectra.shape
    conjugate, times_i = load(_SIGNS, 0), load(_SIGNS, 1)
    for block in range(blocks):
        reach = min(ny - 1, int(ny * np.sqrt(1.02 - (block / blocks) ** 2)))
        for ky in range(-reach, reach + 1):
            source = (block * 2 * ny + ky % (2 * ny)) * fields * side
            direct, mirrored = ky % ny * half, -ky % ny * half + blocks * side - 6
            factor = splat(row_factors[ky])
            for start in range(0, side, 32):
                i = block * side + start
                p = q = r = s = splat(0.0)
                for term in range(terms):
                    a = b = c = d = splat(0.0)
                    for fixed in range(fields):
                        amount, at = splat(mixtures[term, fixed]), source + fixed * side + start
                        a, b = a + amount * load(spectra, at), b + amount * load(spectra, at + 8)
                        c = c + amount * load(spectra, at + 16)
                        d = d + amount * load(spectra, at + 24)
                    if 2 * i < blocks * side:
                        at = term * ny * half + direct + i
                        t, u = load(ramped, at), load(ramped, at + 8)
                        v, w = load(ramped, at + 16), load(ramped, at + 24)
                    else:
                        at = term * ny * half + mirrored - i
                        t = _reversed(load(ramped, at)) * conjugate
                        u = _reversed(load(ramped, at - 8)) * conjugate
                        v = _reversed(load(ramped, at - 16)) * conjugate
                        w = _reversed(load(ramped, at - 24)) * conjugate
                    p, q = _add_product(p, a, t, times_i), _add_product(q, b, u, times_i)
                    r, s = _add_product(r, c, v, times_i), _add_product(s, d, w, times_i)
                at = ky % len(out) * out.shape[1] + i
                store(out, at, p * factor)
                store(out, at + 8, q * factor)
                store(out, at + 16, r * factor)
                store(out, at + 24, s * factor)


@inline
def _add_product(total: Any, first: Any, second: Any, times_i: Any) -> Any:
    return total + _real(first) * second + _imaginary(first) * (_swapped(second) * times_i)
