"""Checking that exposures belong together, and filling in the settings left open."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._model import (
    DEFAULT_FWHM,
    PAPER_BANDLIMITS,
    Exposure,
    Floats,
    GaussianTarget,
    InputError,
    OutputGrid,
    Reconstruction,
    Target,
    TargetPSF,
    central_stamp,
    sky_of,
    warn,
)
from .._model.options import Settings, default_fill, removes_wings
from .canvas import Canvas
from .color_response import psf_derivative
from .geometry import local_jacobian
from .machine import usable_cores
from .planes import Planes
from .weights import recovery, target_transfer, with_psf_middle

#: The leakage that no dither could remove, at which a width is suggested,
#: warned of, and refused.
_SUGGESTED_LEAKAGE, _WARNING_LEAKAGE, _MOST_LEAKAGE = 1e-7, 2e-6, 1e-3
#: No suggested target is narrower than this many pixels, below which aliasing soars.
_LEAST_WIDTH = 2.0
#: The default of ``psf_radius``. A wider stamp would cost time and change little.
_PSF_RADIUS = 24
#: The error that sampling may leave in the sum over a star before a finer grid is suggested
_SUM_ERROR = 1e-3
#: The noise correlation is given out to this many input pixels.
_CORRELATION_REACH = 12


@dataclass(frozen=True)
class Plan:
    """A whole job, with nothing left to decide."""

    exposures: tuple[Exposure, ...]
    grid: OutputGrid
    settings: Settings
    target: Target
    planes: Planes

    def correlation_lags(self, input_scale: float) -> Floats:
        """Return the offsets in arcseconds at which the correlation of the noise is given."""
        reach = min(math.ceil(_CORRELATION_REACH * input_scale / self.grid.pixel_scale), 128)
        return np.arange(-reach, reach + 1) * self.grid.pixel_scale

    def result(
        self,
        canvas: Canvas,
        weights: Mapping[int, float],
        leakage: Callable[[], Any],
        noise_correlation: Callable[[], Any],
        filled: Callable[[], Any] | None = None,
    ) -> Reconstruction:
        """Wrap a finished canvas, with the functions that make its maps on demand.

        `weights` are those of the exposures used, by their number.
        """
        return Reconstruction(
            data=canvas.images[0],
            unit=self.planes.unit,
            variances=dict(zip(self.planes.variances, canvas.variances, strict=True)),
            layers=dict(zip(self.planes.layers, canvas.images[1:], strict=True)),
            weight=canvas.weight,
            context=canvas.context,
            grid=self.grid,
            settings=self.settings,
            target=self.target if isinstance(self.target, TargetPSF) else None,
            exposures=self.exposures,
            exposure_weights=tuple(weights.get(n, 0.0) for n in range(len(self.exposures))),
            _flags=partial(getattr, canvas, "dq"),
            _filled=filled or partial(getattr, canvas, "filled"),
            _leakage=leakage,
            _noise_correlation=noise_correlation,
            _psf_derivative=psf_derivative,
        )


def make_plan(
    exposures: Sequence[Exposure],
    planes: Planes,
    grid: OutputGrid,
    settings: Settings,
    target: TargetPSF | None,
) -> Plan:
    """Check a job and resolve its settings."""
    if settings.weight_type.startswith("ivm") and not planes.variances:
        settings = settings.replace(weight_type="uniform")
    for exposure in exposures:
        if settings.weight_type == "exptime" and exposure.exposure_time is None:
            raise InputError(f"{exposure.name}: weight_type='exptime' needs its exposure time")
    settings, chosen = resolve(exposures, settings, target, sky_of(grid).axes)
    _check_sampling(grid, chosen)
    return Plan(tuple(exposures), grid, settings, chosen, planes)


def _check_sampling(grid: OutputGrid, target: Target) -> None:
    """Warn if a star's sum over the output's pixels depends on where it falls among them."""
    jacobian = local_jacobian(sky_of(grid).central_tangents, sky_of(grid).axes)

    def error(ratio: float) -> float:
        steps = np.arange(-2.0, 3)
        return float(abs(target_transfer(target, ratio * jacobian, steps, steps)).sum() - 1)

    if (found := error(1)) > _SUM_ERROR:
        ratio = target.fwhm / 2 / grid.pixel_scale
        while error(ratio) > _SUM_ERROR:
            ratio *= 0.9
        warn(
            f'output pixels of {grid.pixel_scale:.3g}" are too coarse for a PSF of FWHM '
            f'{target.fwhm:.3g}": the sum over a star can be off by {min(found, 1):.1%}; use '
            f"pixel_scale={ratio * grid.pixel_scale:.2g} or finer, or a wider fwhm"
        )


def resolve(
    exposures: Sequence[Exposure], settings: Settings, target: TargetPSF | None, axes: Floats
) -> tuple[Settings, Target]:
    """Return the settings with every default filled in, and the target."""
    band = common_band({exposure.band: exposure.name for exposure in exposures})
    direct = settings.uses_direct
    bandlimit, inner = settings.bandlimit, settings.inner_bandlimit
    if direct and bandlimit is None:
        if band not in PAPER_BANDLIMITS:
            raise InputError(
                f"the paper gives bandlimits for {', '.join(PAPER_BANDLIMITS)} only, and the "
                f"exposures' band is {band or 'unknown'}; set the band, or the bandlimit setting"
            )
        bandlimit = PAPER_BANDLIMITS[band][0]
    if direct and inner is None:
        inner = PAPER_BANDLIMITS.get(band or "", (0, 0.0))[1]
        inner = inner if inner < (bandlimit or 0) else 0.0

    fwhm = settings.fwhm
    if target is not None and fwhm is not None:
        raise InputError("give either fwhm or a target PSF, not both")
    passbands = [_Passband(exposure, settings, axes) for exposure in _one_per_psf(exposures)]
    if target is None and fwhm is None:
        fwhm = DEFAULT_FWHM.get(band or "") or max(suggested_fwhm(e, settings) for e in exposures)
    chosen = target or GaussianTarget(fwhm or 0)
    max(passbands, key=lambda passband: passband.shortfall(chosen)).check(chosen)
    resolved = settings.replace(
        engine="direct" if direct else "fourier",
        fwhm=fwhm,
        bandlimit=bandlimit,
        inner_bandlimit=inner,
        wings=removes_wings(settings),
        fill="diffusion" if direct else settings.fill or default_fill(settings),
        psf_radius=_psf_radius(settings),
        threads=settings.threads or usable_cores(),
    )
    return resolved, chosen


def suggested_fwhm(exposure: Exposure, settings: Settings) -> float:
    """Return the target's width for one exposure. The widest of these is the default."""
    return _Passband(exposure, settings, sky_of(exposure).axes).suggestion()


def _psf_radius(settings: Settings) -> float:
    default = 0 if settings.preset == "paper" else _PSF_RADIUS
    return default if settings.psf_radius is None else settings.psf_radius


def _one_per_psf(exposures: Sequence[Exposure]) -> list[Exposure]:
    return [*{(id(e.psf), round(sky_of(e).pixel_scale, 4)): e for e in exposures}.values()]


def common_band(names: Mapping[str | None, str], remedy: str = "do each on its own") -> str | None:
    """Return the one filter among some, each given with the name of an exposure that has it."""
    examples = {band: name for band, name in names.items() if band}
    if len(examples) > 1:
        listing = ", ".join(f"{name} is {band}" for band, name in examples.items())
        raise InputError(f"the exposures are in different filters ({listing}); {remedy}")
    return next(iter(examples), None)


class _Passband:
    """The frequencies that an exposure's PSF can supply to a target."""

    def __init__(self, exposure: Exposure, settings: Settings, axes: Floats) -> None:
        self._exposure = exposure = with_psf_middle(exposure, _psf_radius(settings))
        self._jacobian = local_jacobian(sky_of(exposure).central_tangents, axes)
        self._kx, self._ky = np.arange(48) / 24, np.arange(-47, 48) / 24
        psf = central_stamp(exposure).transfer(self._kx, self._ky)
        recovered = psf * recovery(psf, self._kx, self._ky, Settings.regularization)
        self._lost = (1 - recovered.real) ** 2

    def shortfall(self, target: Target) -> float:
        """Return the leakage that no dither could remove."""
        power = abs(target_transfer(target, self._jacobian, self._kx, self._ky)) ** 2
        power[:, 0] /= 2
        return float((power * self._lost).sum() / power.sum())

    def suggestion(self) -> float:
        """Return the narrowest Gaussian that the PSF supplies well, to three digits."""
        fwhm = _LEAST_WIDTH * sky_of(self._exposure).pixel_scale
        for _ in range(200):
            if self.shortfall(GaussianTarget(fwhm)) < _SUGGESTED_LEAKAGE:
                break
            fwhm *= 1.02
        return round(fwhm, 2 - math.floor(math.log10(fwhm)))

    def check(self, target: Target) -> None:
        """Warn of a target that is too narrow, and refuse one that is far too narrow."""
        shortfall = self.shortfall(target)
        if shortfall <= _WARNING_LEAKAGE:
            return
        message = (
            f'{self._exposure.name}: a target of FWHM {target.fwhm:.3g}" is too narrow for the '
            f"PSF, with a leakage of at least {shortfall:.0e} and amplified noise; "
            f"use a Gaussian of fwhm={self.suggestion():g} or wider"
        )
        if shortfall > _MOST_LEAKAGE:
            raise InputError(message)
        warn(message)
