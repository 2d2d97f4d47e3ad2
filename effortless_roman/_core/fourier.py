"""The fast engine: the sum over input pixels as FFTs of tiles and an interpolation.

A tile's spectrum is repeated out to 1 cycle per pixel, multiplied by the weights' transform,
and taken back onto a finer grid, from which the output pixels are interpolated. The weights
vary over a tile as a short sum of fixed fields, each with a smooth ramp that is put on the data.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
import scipy.fft
from numpy.typing import NDArray

from .._values.exposure import Box
from .._values.sky import Floats
from .boxes import box_shape, grow, intersect, split, within
from .compiled import jit
from .nufft import interpolate, kernel_transform
from .selection import Selector
from .task import Task
from .threads import Map
from .variance import VariancePropagator
from .weight_field import WeightField

#: Fine samples per input pixel.
FINE = 2.5
_TILE = 256
#: Tiles share their fixed fields in squares of about this many pixels.
_GROUP = 1400
#: The sum of fields is cut where it is this close to the weights, in relative L2 norm.
_TOLERANCE = 3e-6


def run_fourier(task: Task) -> None:
    """Reconstruct one exposure."""
    reach = task.field.reach
    core = _core_shape(task.cells, reach, task.field.settings.tile_size)
    group_ny, group_nx = (size * max(1, _GROUP // size) for size in core)
    for group in split(task.cells, (group_ny, group_nx)):
        tiles = [(box, task.patches.touching(box).corners) for box in split(group, core)]
        tiles = sorted((tile for tile in tiles if len(tile[1])), key=lambda tile: -len(tile[1]))
        if not tiles:
            continue
        shape = core[0] + 2 * reach, core[1] + 2 * reach
        basis = _Basis(task.field, grow(group, reach), shape, task.map)
        noise = None
        if task.cutout.variances:
            noise = VariancePropagator(task.field, grow(group, reach), task.map)
        for _ in task.map(partial(_run_tile, task, basis, noise), *zip(*tiles, strict=True)):
            pass
        task.advance(math.prod(box_shape(group)) / math.prod(box_shape(task.cells)))


def _core_shape(cells: Box, reach: int, wanted: int | None) -> tuple[int, int]:
    """Return the size that cuts the cells evenly and, with its halo, suits the FFT."""
    wanted = wanted or max(_TILE, 6 * reach)
    even = (math.ceil(size / math.ceil(size / wanted)) for size in box_shape(cells))
    ny, nx = (
        4 * scipy.fft.next_fast_len(math.ceil(size / 4 + reach / 2), real=True) for size in even
    )
    return ny - 2 * reach, nx - 2 * reach


def _leading(rows: Floats, tolerance: float) -> Floats:
    """Return the fewest orthonormal directions that give each row to within a tolerance."""
    power, mixing = np.linalg.eigh(rows @ rows.T)
    # What each row would lose with each number of the weakest directions left out
    lost = np.cumsum(mixing**2 * np.maximum(power, 0), axis=1).max(axis=0)
    keep = lost > tolerance**2 * power[-1] / len(rows)
    return np.linalg.qr((mixing[:, keep].T @ rows)[::-1].T)[0].T


class _Basis:
    """Fixed fields whose sums give the weights over a box, with their transforms for one tile."""

    def __init__(self, field: WeightField, box: Box, shape: tuple[int, int], mapper: Map) -> None:
        self._field, self._box, self.shape = field, box, shape
        self._span = field.span(box)
        nodes = field.nodes(self._span, mapper)
        steps = np.arange(-2 * field.reach, 2 * field.reach + 1) / 2
        samples = np.array([*mapper(lambda w: w.sample(steps, steps).ravel(), np.ravel(nodes))])  # type: ignore[arg-type]
        fields = _leading(
            self._at_breaks(samples.reshape(len(nodes), len(nodes[0]), -1), box), _TOLERANCE
        )
        self._amounts = (samples @ fields.T).reshape(len(nodes), len(nodes[0]), -1)
        self.spectra = np.empty((len(fields), 2 * shape[0], shape[1]), np.complex64)
        for _ in mapper(self._transform, fields.reshape(-1, len(steps), len(steps)), self.spectra):
            pass

    def _at_breaks(self, values: Floats, box: Box) -> Floats:
        """Interpolate node values to where they take their extremes in a box, one place a row."""
        y, x = (
            np.unique(np.clip(nodes, s.start, s.stop - 1))
            for nodes, s in zip((self._field.y, self._field.x), box, strict=True)
        )
        across, up = self._field.shares(self._span, x, y)
        return np.kron(up, across) @ values.reshape(-1, values.shape[-1])

    def _transform(self, samples: Floats, out: NDArray[np.complex64]) -> None:
        """Transform half-pixel samples, with every constant factor of the engine folded in."""
        ny, nx = self.shape
        middle = len(samples) // 2
        offsets = np.arange(-middle, middle + 1)
        rows = np.zeros((len(samples), 2 * nx), np.float32)
        rows[:, offsets] = samples
        across = 1 / kernel_transform(np.arange(nx) / nx / FINE) / (4 * ny * nx)
        out[:] = 0
        out[offsets] = scipy.fft.rfft(rows)[:, :nx] * across
        up = 1 / kernel_transform(scipy.fft.fftfreq(2 * ny, 0.5) / FINE)
        np.multiply(
            scipy.fft.fft(out, axis=0, overwrite_x=True), up[:, None].astype(np.float32), out=out
        )

    def ramps(self, box: Box) -> tuple[Floats, NDArray[np.float32]]:
        """Return ramps over a tile, and the mixture of fixed fields that goes with each."""
        mixtures = _leading(self._at_breaks(self._amounts, intersect(box, self._box)), _TOLERANCE)
        y, x = (np.arange(s.start, s.stop) for s in box)
        across, up = (part.astype(np.float32) for part in self._field.shares(self._span, x, y))
        at_nodes = np.moveaxis(self._amounts @ mixtures.T, -1, 0).astype(np.float32)
        return up @ at_nodes @ across.T, mixtures.astype(np.float32)


def _run_tile(
    task: Task,
    basis: _Basis,
    noise: VariancePropagator | None,
    cells: Box,
    corners: NDArray[np.int64],
) -> None:
    cutout, reach = task.cutout, task.field.reach
    box = grow(cells, reach)
    ramps, mixtures = basis.ramps(box)
    fine = [
        _to_fine_grid(image[within(box, cutout.box)], ramps, mixtures, basis)
        for image in cutout.images
    ]
    propagate = None
    if noise:
        propagate = noise.for_tile(
            [part[within(box, cutout.box)] for part in cutout.variances], box
        )
    selector = Selector(cutout.bad, cutout.box, cells, task.field.settings)
    for points in selector.points(
        task.pixel_map, corners, task.width, (box[0].start, box[1].start)
    ):
        values = np.empty((len(fine), len(points.x)), np.float32)
        for image, out in zip(fine, values, strict=True):
            interpolate(image, points.x, points.y, FINE, out)
        task.deliver(points.flat, values, propagate(points) if propagate else values[:0])


def _to_fine_grid(
    image: NDArray[np.float32],
    ramps: Floats,
    mixtures: NDArray[np.float32],
    basis: _Basis,
) -> NDArray[np.float32]:
    ny, nx = basis.shape
    fine_ny, fine_nx = int(FINE * ny), int(FINE * nx)
    spectrum = np.zeros((fine_ny, fine_nx // 2 + 1), np.complex64)
    _apply_weights(scipy.fft.rfft2(ramps * image, (ny, nx)), mixtures, basis.spectra, spectrum)
    # The columns beyond 1 cycle per pixel are empty and need no transform.
    filled = spectrum[:, :nx]
    transformed = scipy.fft.ifft(filled, axis=0, norm="forward", overwrite_x=True)
    if not np.may_share_memory(transformed, filled):
        filled[:] = transformed
    return scipy.fft.irfft(spectrum, fine_nx, norm="forward", overwrite_x=True)


@jit
def _apply_weights(
    ramped: NDArray[np.complex64],
    mixtures: NDArray[np.float32],
    spectra: NDArray[np.complex64],
    out: NDArray[np.complex64],
) -> None:
    """Add up the ramped spectra, repeated out to 1 cycle per pixel, times their weights."""
    ny, nx = spectra.shape[1] // 2, spectra.shape[2]
    half = nx // 2 + 1
    weights, data = np.empty(nx, np.complex64), np.empty(nx, np.complex64)
    parts = weights.view(np.float32)
    for ky in range(1 - ny, ny):
        count = min(nx, int(nx * math.sqrt(1.02 - (ky / ny) ** 2)))
        row = out[ky]
        for term in range(len(ramped)):
            parts[:] = 0
            for fixed in range(len(spectra)):
                amount, source = mixtures[term, fixed], spectra[fixed, ky].view(np.float32)
                for i in range(2 * count):
                    parts[i] += amount * source[i]
            direct, mirrored = ramped[term, ky % ny], ramped[term, -ky % ny]
            for i in range(half):
                data[i] = direct[i]
            for i in range(half, count):
                data[np.uint64(i)] = mirrored[np.uint64(nx - i)].conjugate()
            for i in range(count):
                row[i] += weights[i] * data[i]
