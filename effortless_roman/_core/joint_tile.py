"""One tile of the joint coadd: from the exposures' pixels to the output's."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._values.errors import InputError
from .._values.exposure import Box
from .._values.sky import Floats, SkyMap
from .boxes import box_shape, intersect, whole, within
from .canvas import Canvas
from .cutout import Cutout
from .joint_errors import ErrorModel
from .joint_solver import Solver
from .nufft import REACH
from .plan import Plan
from .sky_patch import Singles, SkyPatch, Spectrum, View, dot, folded_power, gather
from .weight_field import WeightField, stamp_at

#: Input pixels of empty sky between the data and the side of the periodic patch
_GAP = 8
#: An exposure counts at an output pixel if this much of its nearest pixels is good.
_ENOUGH = 0.8
#: The tolerance is for a noise-free sky. Noise, which no sky explains, settles more slowly and
#: need only be steady to a percent or so of itself, so the data get this many times as much.
_SLACK = 30
#: A WCS and a user's PSF provider need not be thread-safe.
_FOREIGN = threading.Lock()
_NOT_SMOOTH = (
    "combine='joint' needs an output WCS that is defined and smooth over the whole grid and a few "
    "arcseconds around it; give another grid"
)


@dataclass(frozen=True)
class Layout:
    """What all tiles share, in arcseconds: the finest input pixel, the halo, band and lags."""

    pixel: float
    halo: float
    band: float
    lags: Floats


class Member(NamedTuple):
    """An exposure that reaches a group of tiles."""

    number: int
    field: WeightField
    cutout: Cutout


class Report(NamedTuple):
    """How a tile went."""

    iterations: int
    change: float
    converged: bool
    usable: int
    correlation: Floats
    weights: dict[int, float]


def surroundings(output: SkyMap, box: Box, margin: float) -> Floats:
    """Return unit vectors (9, 9, 3) over a box of output with a margin in arcseconds."""
    extra = margin / output.pixel_scale
    y, x = (np.linspace(s.start - extra, s.stop - 1 + extra, 9) for s in box)
    vectors = output.vectors(x, y[:, None])
    if not np.isfinite(vectors).all():
        raise InputError(_NOT_SMOOTH)
    return vectors


def input_box(source: SkyMap, vectors: Floats) -> Box | None:
    """Return the box of an exposure that holds a region with room to spare, or None."""
    rough = source.guess(vectors).reshape(-1, 2)
    if not np.isfinite(rough).all():
        return None
    slack = 3 + 0.02 * np.ptp(rough, axis=0)
    (x0, y0), (x1, y1) = (
        (rough.min(axis=0) - slack).astype(int).tolist(),
        (rough.max(axis=0) + slack).astype(int).tolist(),
    )
    box = intersect((slice(y0, y1), slice(x0, x1)), whole(source.shape))
    return box if min(box_shape(box)) else None


@dataclass
class _Seen:
    """An exposure's pixels in a tile, with those on the detector as (x, y) in `everywhere`."""

    member: Member
    view: View
    images: list[Singles]
    variances: list[Singles]
    everywhere: tuple[Floats, Floats]
    #: The area of its pixels in fine samples, and the leakage from the PSF's curvature
    area: float
    curvature: float


def _see(member: Member, patch: SkyPatch, around: Floats, half: Floats) -> _Seen | None:
    """Return an exposure's view of the data region, which is `half` samples from the centre."""
    exposure, cutout = member.field.exposure, member.cutout
    with _FOREIGN:
        box = input_box(exposure._sky, around)
        if box is None:
            return None
        box = intersect(box, cutout.box)
        rows, columns = np.mgrid[box]
        x, y = patch.place_box(exposure._sky, box)
        inside = (abs(x - patch.shape[1] / 2) < half[0]) & (abs(y - patch.shape[0] / 2) < half[1])
        local = within(box, cutout.box)
        good = inside & cutout.good[local]
        if np.count_nonzero(good) < 4:
            return None
        # The PSF at the middle of the pixels, and at each end of their two axes
        low, high = (np.array([f(columns[inside]), f(rows[inside])]) for f in (np.min, np.max))
        middle, arms = (low + high) / 2, np.maximum(0.35 * (high - low), 0.5)
        places = middle + arms * np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)])
        stamps = [stamp_at(exposure, *place) for place in places]
        jacobians = patch.axes.T @ exposure._sky.tangents(*places.T)
    # The PSFs and the data are both divided by the stamps' sums, so that a level passes unchanged.
    sums = [float(stamp.data.sum()) for stamp in stamps]
    central, *ends = (
        patch.response(stamp, jacobian) / total
        for stamp, jacobian, total in zip(stamps, jacobians, sums, strict=True)
    )
    slopes: list[Any] = []
    curvature, enclosed = 0.0, np.full(np.count_nonzero(good), sums[0], np.float32)
    for axis, pixels in enumerate((columns, rows)):
        ahead, behind = ends[2 * axis : 2 * axis + 2]
        ramp = ((pixels[good] - middle[axis]) / arms[axis]).astype(np.float32)
        slopes.append(((ahead - behind) / 2 * patch.sharpen, ramp))
        enclosed += ramp * (sums[1 + 2 * axis] - sums[2 + 2 * axis]) / 2
        bend = (ahead + behind) / 2 - central
        curvature += dot(bend, bend) / dot(central, central) * float(np.mean(ramp**4))
    return _Seen(
        member,
        View(
            patch,
            x[good],
            y[good],
            central * patch.sharpen,
            slopes,
            cutout.checked_weight(),
            folded_power(patch, stamps[0], jacobians[0]),
        ),
        [image[local][good] / enclosed for image in cutout.images],
        [part[local][good] / enclosed**2 for part in cutout.variances],
        (x[inside], y[inside]),
        abs(np.linalg.det(jacobians[0])) / patch.step**2,
        curvature,
    )


class _Tile:
    """The exposures' views of one box of output, and where they cover it."""

    def __init__(self, plan: Plan, layout: Layout, members: list[Member], box: Box) -> None:
        self.plan, self.layout, self.box = plan, layout, box
        with _FOREIGN:
            around = surroundings(plan.grid._sky, box, layout.halo)
        step = min(1 / (2.1 * layout.band), layout.pixel / 2.2)
        center, axes = around[4, 4], plan.grid._sky.axes
        trial = SkyPatch(center, axes, np.array([step, step]), layout.band, step)
        half = abs(np.array(trial.place(around.reshape(-1, 3))) - 1).max(axis=1)
        self.patch = SkyPatch(
            center, axes, 2 * (half * step + _GAP * layout.pixel), layout.band, step
        )
        with _FOREIGN:
            self.x, self.y = (part.ravel() for part in self.patch.place_box(plan.grid._sky, box))
        for places, size in zip((self.y, self.x), self.patch.shape, strict=True):
            if not (abs(places - size / 2) < size / 2 - REACH - 1).all():
                raise InputError(_NOT_SMOOTH)
        self.seen = [
            found for member in members if (found := _see(member, self.patch, around, half))
        ]
        self._kernel_sum = 1 / float(self.patch.sharpen[0, 0])

    def fraction(self, seen: _Seen, x: Floats, y: Floats, values: Singles | None = None) -> Singles:
        """Spread an exposure's pixels onto the fine grid, so that all of them would give 1."""
        values = np.ones(len(x), np.float32) if values is None else values
        return self.patch.scatter(x, y, values) * np.float32(seen.area / self._kernel_sum)

    def at_output(self, fine: Singles) -> Singles:
        """Return a fine grid at the output pixels, smoothed by the kernel."""
        return gather(fine, self.x, self.y) / np.float32(self._kernel_sum)

    def positive(self, fine: Singles) -> Singles:
        """Return a positive map on the fine grid at the output pixels, without smoothing it."""
        return np.exp(self.exactly(self.patch.spectrum(np.log(fine))))

    def exactly(self, spectrum: Spectrum) -> Singles:
        """Return a Fourier series at the output pixels."""
        return gather(self.patch.image(spectrum * self.patch.sharpen), self.x, self.y)


def solve_tile(
    plan: Plan, layout: Layout, members: list[Member], canvas: Canvas, leakage: Singles, box: Box
) -> Report | None:
    """Fill one box of the canvas and of the leakage map; return None if it has no usable pixel."""
    tile = _Tile(plan, layout, members, box)
    patch, seen, shape = tile.patch, tile.seen, box_shape(box)
    good = [tile.fraction(s, s.view.x, s.view.y) for s in seen]
    counts = [tile.at_output(fraction) > _ENOUGH for fraction in good]
    usable = np.any(counts, axis=0)
    if not usable.any():
        return None
    weights = np.array([s.view.weight for s in seen])
    shares = (weights / weights.sum()).astype(np.float32)
    density = np.tensordot(shares, good, 1)
    inside = np.max(good, axis=0) > _ENOUGH

    def store(array: NDArray, values: NDArray) -> None:
        array[box] = np.where(usable, values, np.nan).reshape(shape)

    for s, counted in zip(seen, counts, strict=True):
        number = s.member.number
        canvas.context[number // 32][box] |= counted.reshape(shape) * np.uint32(1 << number % 32)
    canvas.weight[box] = (usable * tile.at_output(density) * weights.sum()).reshape(shape)

    target = (plan.target.transfer(patch.ku, patch.kv) * (patch.k < patch.band)).astype(
        np.complex64
    )
    views = [s.view for s in seen]
    under = np.zeros(patch.shape, bool)
    under[tile.y[usable].astype(int), tile.x[usable].astype(int)] = True
    watched = np.flatnonzero(under)
    solver = Solver(patch, views, target, float(inside.mean()), watched, plan.settings)
    errors = ErrorModel(patch, density, inside, layout.pixel)
    smoothed = target * np.float32(1 + plan.settings.regularization)
    # The levels go back in as the mean would have them: that of the exposures at each pixel.
    present = [
        share * tile.fraction(s, *s.everywhere) for share, s in zip(shares, seen, strict=True)
    ]
    everyone = np.maximum(np.sum(present, axis=0), 1e-20)

    def level(levels: list[float]) -> Singles:
        return np.tensordot(np.array(levels, np.float32), present, 1) / everyone

    tolerance = plan.settings.tolerance
    rng = np.random.default_rng([box[0].start, box[1].start])
    sky = patch.spectrum(rng.standard_normal(patch.shape, np.float32))
    probe = solver.solve(
        [view.forward(sky) + view.variation(sky) for view in views], tolerance, truth=sky
    )
    error = patch.image(smoothed * probe.sky - target * sky) + level(probe.levels)
    missed = errors.mean_square(
        error * np.float32(math.sqrt(sky.shape[0] * patch.shape[1] / dot(target, target))), 5
    )
    store(leakage, tile.positive(missed) + shares**2 @ [s.curvature for s in seen])

    typical = np.array([np.median(sum(s.variances)) if s.variances else 1.0 for s in seen], float)
    unit = float(typical.max()) or 1.0
    typical = np.maximum(typical / unit, 1e-6)
    draws = [
        rng.standard_normal(len(s.view.x), np.float32) * np.float32(v**0.5)
        for s, v in zip(seen, typical, strict=True)
    ]
    allowed = _SLACK * max(tolerance, probe.change)
    solved = solver.solve(draws, allowed, probe.iterations)
    # No layer stops before the white sky and the noise did, so that both maps hold for it.
    iterations, converged = solved.iterations, probe.converged
    for index, image in enumerate(canvas.images):
        found = solver.solve([s.images[index] for s in seen], allowed, solved.iterations)
        store(image, tile.exactly(smoothed * found.sky) + tile.at_output(level(found.levels)))
        iterations, converged = max(iterations, found.iterations), converged and found.converged

    noise = patch.image(smoothed * solved.sky) + level(solved.levels)
    variance = errors.mean_square(noise, 12)
    # Where the variance is not typical, as on a star, the map is scaled by its local mean.
    usual = tile.at_output(np.tensordot((shares**2 * typical).astype(np.float32), good, 1))
    gain = tile.positive(variance) / np.maximum(usual, 1e-30)
    for index, part in enumerate(canvas.variances):
        local = [tile.fraction(s, s.view.x, s.view.y, s.variances[index]) for s in seen]
        store(part, gain * tile.at_output(np.tensordot(shares**2, local, 1)))
    ideal = abs(target) ** 2 * solver.power / (solver.power + plan.settings.regularization) ** 2
    return Report(
        iterations,
        probe.change,
        converged,
        int(np.count_nonzero(usable)),
        errors.covariance(noise, variance, ideal, layout.lags),
        {
            s.member.number: s.view.weight
            for s, counted in zip(seen, counts, strict=True)
            if counted.any()
        },
    )
