"""The sky that some exposures show, kept so that any other exposure can be predicted from it.

It is the joint solution before a target is applied. Each tile also keeps the variance of a
prediction, from the exposures' noise and from the aliasing that their dithers leave.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from numpy.typing import NDArray

from ..._model import Box, Exposure, GaussianTarget, OutputGrid, sky_of
from ..._model.options import Settings
from ..plan import Plan
from ..planes import shared_planes
from ..threads import Pool
from ..weights import WeightField
from .coverage import TileCoverage
from .equations import Equations
from .error_model import ErrorModel, InputNoise
from .forward import Observed
from .layout import Layout, Tile, choose_layout
from .members import Member, Reader
from .placement import Placed, place
from .probes import Probes
from .sky_patch import Singles, Spectrum
from .solver import Solution, Stop

#: How pixels are read. The solver leaves bad pixels out, so the quickest fill serves.
_SETTINGS = Settings(
    combine="joint", fill="diffusion", diffusion_steps=0, wings=True, psf_radius=24, tolerance=2e-3
)
#: The width in input pixels of a target that sets only the rim of the coverage
_RIM_FWHM = 2.0
#: The least regularization, which the most crowded skies get
_LEAST_DAMPING = 1e-6
#: The side in pixels of the squares whose median says how crowded a tile is
_CROWDING_SIDE = 16
#: The data's solution may still change by this share of their noise.
_SETTLED = 0.02
#: The sigmas in input pixels over which the noise, the leakage and fine detail are smoothed
_NOISE_SCALE, _LEAKAGE_SCALE, _DETAIL_SCALE = 30.0, 8.0, 1.0
#: Fine detail counts beyond this many times what noise gives on average.
_DETAIL_FLOOR = 3.0


class SolvedTile(NamedTuple):
    """The sky in one box of a grid, and maps over that box."""

    box: Box
    spectrum: Spectrum
    level: float
    #: The variance of a predicted pixel
    variance: Singles
    #: The variance of independent pixels that would give a star's fitted flux the same error
    point_variance: Singles
    #: How many exposures cover each place, which is 0 where there is no prediction
    depth: NDArray[np.uint8]


class SkyModel(NamedTuple):
    """The sky over a grid, in the surface brightness of the first exposure that it came from."""

    grid: OutputGrid
    layout: Layout
    unit: Any
    tiles: Sequence[SolvedTile]


def plan_for(exposures: Sequence[Exposure], grid: OutputGrid) -> tuple[Plan, list[WeightField]]:
    """Return what the joint method needs to read some exposures."""
    target = GaussianTarget(_RIM_FWHM * sky_of(exposures[0]).pixel_scale)
    plan = Plan(tuple(exposures), grid, _SETTINGS, target, shared_planes(exposures))
    return plan, [WeightField(each, target, sky_of(grid).axes, _SETTINGS) for each in exposures]


def solve_sky(
    exposures: Sequence[Exposure], grid: OutputGrid, damping: float, pool: Pool
) -> SkyModel:
    """Solve for the sky of exposures that have variances, on a grid of about their pixel scale.

    `damping` is the regularization of one exposure of a sparse field. More of it gives a
    prediction with less noise, and with more error on point sources.
    """
    plan, fields = plan_for(exposures, grid)
    layout = choose_layout(plan, fields)
    tiles: list[SolvedTile] = []
    for members, boxes in Reader(plan, layout, fields).tiles():
        tiles += filter(None, pool.map(partial(_solve, plan, layout, damping, members), boxes))
        members.clear()  # with their cutouts, before the next are read
    return SkyModel(grid, layout, plan.planes.unit, tiles)


def _solve(
    plan: Plan, layout: Layout, damping: float, members: list[Member], box: Box
) -> SolvedTile | None:
    tile = Tile(sky_of(plan.grid), layout, box)
    if not (placed := [each for member in members if (each := place(member, tile))]):
        return None
    coverage = TileCoverage(tile, placed, plan.target.fwhm)
    if not coverage.usable.any() or not (trusted := coverage.trusted()).any():
        return None
    observed, noise = [Observed(each, tile) for each in placed], InputNoise(tile, placed, coverage)
    depth, weightiest = coverage.depth(), max(placed, key=lambda each: each.weight * len(each.x))
    count = float(np.median(depth[depth > 0]))
    own = min(damping, _crowded_damping(weightiest, layout))
    settings = plan.settings.replace(regularization=max(own / count, _LEAST_DAMPING))

    def mean_psf(ku: Singles, kv: Singles) -> Singles:
        return np.sqrt(np.interp(np.hypot(ku, kv), layout.rings, layout.power))

    equations = Equations(tile, observed, coverage, mean_psf, settings)
    probes, images = Probes(equations, noise.typical, 1), [each.layer(0) for each in observed]
    spread = max(float(each.std()) for each in images) * math.sqrt(weightiest.weight * count)
    stop = Stop(_SETTLED / max(spread, 1.0), probes.stop.least)
    found = equations.solver.solve(images, stop)
    variances = _variances(equations, noise, probes, trusted, found)
    return SolvedTile(
        box, found.sky, float(equations.solver.parts @ found.levels), *variances, depth
    )


def _crowded_damping(placed: Placed, layout: Layout) -> float:
    """Return the noise of an exposure over the power of its stars, as a Wiener filter has it."""
    cutout, side = placed.member.cutout, _CROWDING_SIDE
    rows, columns = (
        slice(own.min() - s.start, own.min() - s.start + np.ptp(own) // side * side)
        for own, s in zip((placed.rows, placed.columns), cutout.box, strict=True)
    )
    image, good = cutout.images[0][rows, columns], cutout.good[rows, columns]
    if not good.any():
        return math.inf
    bends = np.diff(image.astype(float), 2, prepend=image[:, :1], append=image[:, -1:])
    variance = cutout.variances[0][rows, columns]
    squares, noise = (
        float(np.median(each.reshape(len(image) // side, side, -1, side).mean(axis=(1, 3))))
        for each in (bends**2, np.where(good, variance, np.median(variance[good])))
    )
    # A second difference multiplies the power of noise by 6, and that of stars by this.
    k = layout.rings * layout.pixel
    bent = 6 - 8 * scipy.special.j0(2 * np.pi * k) + 2 * scipy.special.j0(4 * np.pi * k)
    gain = np.trapezoid(2 * np.pi * k * layout.power * bent, k)
    return gain * noise / max(squares - 6 * noise, 1e-6 * noise)


def _variances(
    equations: Equations,
    noise: InputNoise,
    probes: Probes,
    trusted: NDArray[np.bool_],
    found: Solution,
) -> tuple[Singles, Singles]:
    """Return a tile's `variance` and `point_variance`."""
    tile, psf = equations.tile, equations.solver.target.real
    patch, pixel = tile.patch, tile.layout.pixel
    # A fit of the PSF filters by it once more. This leaves independent pixels as they are.
    fit = (
        psf**2 / np.sqrt(2 * (psf @ psf) / math.prod(patch.shape)) * np.float32(patch.step / pixel)
    )
    detail = psf * (patch.k * np.float32(pixel)) ** 4
    model, white = ErrorModel(tile, noise, trusted), np.sqrt(noise.white)

    def power(image: Singles) -> float:
        return float(np.var(image[trusted], dtype=float))

    in_pixel, in_fit, in_detail = (
        patch.image(probes.noises[0].sky, each) / white for each in (psf, fit, detail)
    )
    usual = model.log_mean_square(in_fit[None], _NOISE_SCALE) + np.log(noise.white)
    (from_noise,) = noise.parts(tile.positive(usual), 0.0)

    # Aliasing is in proportion to the sky's finest detail, which galaxies have little of.
    missed = probes.missed(psf)
    missed -= missed[trusted].mean()
    leakage = tile.positive(model.log_mean_square(missed[None], _LEAKAGE_SCALE))
    leakage /= power(patch.image(probes.sky.sky, detail))
    fine = patch.image(found.sky, detail)
    scale = max(float(abs(fine).max()), 1e-30)
    squares = tile.at_output(tile.smooth((fine / scale) ** 2, _DETAIL_SCALE)) * scale**2
    squares -= _DETAIL_FLOOR * from_noise * (power(in_detail) / power(in_fit))
    aliasing = leakage * np.maximum(squares, 0)
    return (
        from_noise * (power(in_pixel) / power(in_fit)) + aliasing,
        from_noise + aliasing * (power(probes.missed(fit)) / power(missed)),
    )
