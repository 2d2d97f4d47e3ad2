"""The paper's algorithm as it is written (sections 2 to 5): a plain sum for each output pixel."""

from __future__ import annotations

from functools import partial

import numpy as np
from numpy.typing import NDArray

from ..._model import Floats, PSFStamp, stamp_at
from ..canvas import Accumulator, add
from ..kernels import jit
from ..threads import Advance, Pool
from ..weights import Weights
from .contribution import Contribution
from .selection import Selector, Swaths

#: The weights are tabulated at this many phases per pixel and interpolated by quintics, which
#: is good to about 1e-6.
_PHASES = 12
_TAPS = 6
_SUBSLICES_PER_BATCH = 64


def run_direct(work: Contribution, accumulator: Accumulator, pool: Pool, advance: Advance) -> bool:
    """Reconstruct one exposure, with one PSF and one distortion for each subslice.

    Return whether it gave any pixel.
    """
    field, cutout = work.field, work.cutout
    size = field.settings.subslice_size
    subslices = Swaths.of(work.pixel_map, (size, size)).touching(work.cells)
    ny, nx = field.exposure.shape
    centers = np.clip((subslices.low + subslices.high) / 2, 0, (nx - 1, ny - 1))
    jacobians = field.jacobians(*centers.T)
    images = np.where(cutout.good, cutout.images, 0)
    selector = Selector.of(cutout, cutout.box, work.cells, field.settings)
    run = partial(_run_subslice, work, accumulator, selector, images)
    painted = False
    for start in range(0, len(centers), _SUBSLICES_PER_BATCH):
        batch = range(len(centers))[start : start + _SUBSLICES_PER_BATCH]
        stamps = [stamp_at(field.exposure, x, y) for x, y in centers[batch]]
        swaths = [subslices.take(slice(n, n + 1)) for n in batch]
        for done in pool.map(run, swaths, stamps, jacobians[batch]):
            painted |= done
            advance(1 / len(centers))
    return painted


def _run_subslice(
    work: Contribution,
    accumulator: Accumulator,
    selector: Selector,
    images: NDArray[np.float32],
    subslice: Swaths,
    stamp: PSFStamp,
    jacobian: Floats,
) -> bool:
    found = next(selector.points(work.pixel_map, subslice), None)
    if found is None:
        return False
    points, settings = found.only_kept(), work.field.settings
    values, noise = _sum_windows(
        _tabulate(work.field.solve(stamp, jacobian)),
        images,
        work.cutout.variances,
        selector.bad,
        points.x,
        points.y,
        settings.diffusion_steps,
        settings.renormalize,
    )
    add(accumulator, points.runs, points.shares, values, noise)
    return True


def _tabulate(weights: Weights) -> Floats:
    """Return t as [y phase, x phase, row, column], for phases from a little before 0 to past 1."""
    phases = (np.arange(_PHASES + _TAPS - 1) + 1 - _TAPS // 2) / _PHASES
    offsets = phases[:, None] + weights.reach - 1 - np.arange(2 * weights.reach)
    # The window is the choice of pixels, so the table runs smoothly past its sides.
    uncut = Weights(weights.spectrum, weights.period, weights.reach + 1, 0, weights.enclosed)
    table = uncut.sample(offsets.ravel(), offsets.ravel()).reshape(offsets.shape * 2)
    return np.ascontiguousarray(table.transpose(0, 2, 1, 3))


@jit
def _lagrange(fraction: float, out: Floats) -> None:
    for tap in range(_TAPS):
        out[tap] = 1.0
        for other in range(_TAPS):
            if other != tap:
                out[tap] *= (fraction + _TAPS // 2 - 1 - other) / (tap - other)


@jit
def diffuse(weights: Floats, bad: NDArray[np.bool_], steps: int) -> None:
    """Pass the weight of bad pixels to their four neighbours; what leaves the window is lost."""
    side = len(weights)
    rows, columns = np.nonzero(bad)
    quarters = np.empty(len(rows))
    for step in range(steps + 1):
        for n in range(len(rows)):
            quarters[n] = weights[rows[n], columns[n]] / 4
            weights[rows[n], columns[n]] = 0
        if step == steps:
            break
        for n in range(len(rows)):
            for down, right in ((-1, 0), (1, 0), (0, -1), (0, 1)):
                j, i = rows[n] + down, columns[n] + right
                if 0 <= j < side and 0 <= i < side:
                    weights[j, i] += quarters[n]


@jit
def _sum_windows(
    table: Floats,
    images: NDArray[np.float32],
    variances: NDArray[np.float32],
    bad: NDArray[np.bool_],
    x: Floats,
    y: Floats,
    diffusion_steps: int,
    renormalize: bool,
) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    side = table.shape[-1]
    values = np.empty((len(images), len(x)), np.float32)
    noise = np.empty((len(variances), len(x)), np.float32)
    weights, across, up = np.empty((side, side)), np.empty(_TAPS), np.empty(_TAPS)
    flat = weights.ravel()
    for n in range(len(x)):
        x_fine, y_fine = x[n] * _PHASES, y[n] * _PHASES
        column, x_phase = divmod(int(x_fine), _PHASES)
        row, y_phase = divmod(int(y_fine), _PHASES)
        _lagrange(x_fine - int(x_fine), across)
        _lagrange(y_fine - int(y_fine), up)
        flat[:] = 0
        for j in range(_TAPS):
            for i in range(_TAPS):
                share, samples = up[j] * across[i], table[y_phase + j, x_phase + i].ravel()
                for k in range(len(flat)):
                    flat[k] += share * samples[k]

        top, left = row + 1 - side // 2, column + 1 - side // 2
        unmasked = flat.sum()
        diffuse(weights, bad[top : top + side, left : left + side], diffusion_steps)
        if renormalize:
            flat *= unmasked / flat.sum()
        for layer in range(len(images)):
            values[layer, n] = (weights * images[layer, top : top + side, left : left + side]).sum()
        for part in range(len(variances)):
            window = variances[part, top : top + side, left : left + side]
            noise[part, n] = (weights**2 * window).sum()
    return values, noise
