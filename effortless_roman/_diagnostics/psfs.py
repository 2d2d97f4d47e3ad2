"""The weights of one output position, and the PSF that they give it."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.fft
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from numpy.typing import ArrayLike, NDArray

from .._core import resolve
from .._core.mean import diffuse
from .._core.prepare import Kriging
from .._core.weights import WeightField, Weights, target_transfer
from .._model import (
    EffortlessWarning,
    Exposure,
    Floats,
    InputError,
    box_shape,
    intersect,
    pixels_of,
    sky_of,
    stamp_at,
    whole,
    within,
)
from .._model.options import Settings
from .plots import panels, show, signed

#: The paper's ideal patterns, as (x, y) shifts in pixels
DITHERS = {
    "single": ((0, 0),),
    "double resonance": ((0, 0), (0.5, 0.5)),
    "2x2": ((0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5)),
}
#: Samples to a pixel in the images, and the highest frequency in cycles per pixel
_SAMPLING, _BAND = 8, 2


def field_of(exposure: Exposure, settings: Settings | None) -> WeightField:
    """Return the weights that `reconstruct` would use on an exposure's own axes."""
    axes = sky_of(exposure).axes
    resolved, target = resolve([exposure], settings or Settings(), None, axes)
    return WeightField(exposure, target, axes, resolved)


def _position(exposure: Exposure, position: Any) -> tuple[float, float]:
    ny, nx = exposure.shape
    x, y = (nx // 2, ny // 2) if position is None else position
    if not (-0.5 <= x <= nx - 0.5 and -0.5 <= y <= ny - 0.5):
        raise InputError(f"{exposure.name}: the position {position} is outside its {ny} x {nx}")
    return float(x), float(y)


def local_weights(field: WeightField, x: float, y: float) -> Weights:
    """Return the weights for the PSF and the distortion at a pixel."""
    return field.solve(stamp_at(field.exposure, x, y), field.jacobian_near(x, y))


@dataclass(frozen=True, eq=False)
class WeightMap:
    """The weight of an input pixel against the output position's offset from it.

    Attributes
    ----------
    offsets : array
        Along either axis, in input pixels.
    weights : array
        As [y, x].
    """

    offsets: Floats
    weights: Floats

    def plot(self) -> Figure:
        """Draw the field, and a cut through its centre."""
        figure, (left, right) = panels(1, 2)
        peak = abs(self.weights).max()
        style = {"cmap": "RdBu_r", "norm": SymLogNorm(1e-3, vmin=-peak, vmax=peak)}
        show(left, self.weights, self.offsets, self.offsets, "Weights", "input pixels", **style)
        right.plot(self.offsets, self.weights[len(self.offsets) // 2])
        right.axhline(0, color="0.7", lw=0.5)
        right.set(title="Along x", xlabel="input pixels", xlim=(-8, 8))
        return figure


def weight_field(
    exposure: Exposure,
    position: tuple[float, float] | None = None,
    settings: Settings | None = None,
) -> WeightMap:
    """Return the weight field at a pixel (x, y) of an exposure, by default its centre.

    Parameters
    ----------
    exposure : Exposure
        Gives the PSF, the distortion and the mask.
    position : (float, float), optional
        The exposure's pixel (x, y).
    settings : Settings, optional
        As for `~effortless_roman.reconstruct`.

    Returns
    -------
    WeightMap
        The weights against the offset.

    Raises
    ------
    InputError
        If the position is off the exposure, or the settings do not suit it.

    Examples
    --------
    >>> from effortless_roman import diagnostics, read_exposure
    >>> field = diagnostics.weight_field(read_exposure(demo_files[0], demo_psf))
    >>> field.plot().savefig("weights.png")
    """
    weights = local_weights(field_of(exposure, settings), *_position(exposure, position))
    offsets = np.arange(-_SAMPLING * weights.reach, _SAMPLING * weights.reach + 1) / _SAMPLING
    return WeightMap(offsets, weights.sample(offsets, offsets))


@dataclass(frozen=True, eq=False)
class OutputPSF:
    """What one output position makes of a source, against its offset from the source.

    Attributes
    ----------
    offsets : array
        Along either of the exposure's axes, in its pixels.
    psf, residual : array
        The PSF, and the PSF less the target, as [y, x] in flux per input pixel.
    leakage : float
        The residual's squared norm over the target's, U/C.
    """

    offsets: Floats
    psf: Floats
    residual: Floats
    leakage: float

    def plot(self, radius: float = 6) -> Figure:
        """Draw the PSF and the residual out to a distance in input pixels."""
        figure, (left, right) = panels(1, 2)
        near = abs(self.offsets) <= radius
        steps, box = self.offsets[near], np.ix_(near, near)
        show(left, self.psf[box], steps, steps, "Output PSF", "input pixels", cmap="magma")
        title, residual = f"Residual: leakage {self.leakage:.1e}", self.residual[box]
        show(right, residual, steps, steps, title, "input pixels", **signed(residual))
        return figure


def _shifts(dithers: Any) -> Floats:
    try:
        shifts = np.array(DITHERS[dithers] if isinstance(dithers, str) else dithers, float)
    except (KeyError, ValueError):
        shifts = np.empty(0)
    if shifts.ndim != 2 or shifts.shape[1:] != (2,) or not shifts.size:
        raise InputError(f"dithers must be (x, y) pairs or one of {list(DITHERS)}, not {dithers!r}")
    return shifts


def _spectra(
    field: WeightField, x: float, y: float, dithers: Any, masked: bool
) -> tuple[Any, Any, int]:
    """Return the transforms of the output PSF and of the target, and their period in pixels."""
    exposure, reach = field.exposure, field.reach
    psf, weights = stamp_at(exposure, x, y), local_weights(field, x, y)
    period = 2 * math.ceil(reach + psf.radius)
    k = np.arange(-_BAND * period, _BAND * period + 1) / period
    shifts = _shifts(dithers)
    sampled = np.zeros((len(k), len(k)), complex)
    for at in shifts + np.array([x, y]):
        left, top = (math.floor(value) + 1 - reach for value in at)
        box = slice(top, top + 2 * reach), slice(left, left + 2 * reach)
        sx, sy = at[0] - left - np.arange(2 * reach), at[1] - top - np.arange(2 * reach)
        values = weights.sample(sx, sy)
        if masked:
            bad, known = np.zeros(box_shape(box), bool), intersect(box, whole(exposure.shape))
            pixels = pixels_of(exposure).read(known)
            bad[within(known, box)] = pixels.mask | ~np.isfinite(pixels.data)
            values = _moved_off(values, bad, field)
        across, up = (np.exp(-2j * np.pi * np.outer(k, s)) for s in (sx, sy))
        sampled += up @ values @ across.T / len(shifts)
    wanted = target_transfer(field.target, field.jacobian_near(x, y), k, k)
    return sampled * psf.transfer(k, k), wanted, period


def _moved_off(weights: Floats, bad: NDArray[np.bool_], field: WeightField) -> Floats:
    """Return the weights that the good pixels of a window have once the bad ones are filled."""
    settings, before = field.settings, weights.sum()
    if settings.fill == "kriging":
        fill = Kriging.of(field.exposure, field.target, settings).operator(~bad, bad)
        return (weights.ravel() @ fill).reshape(weights.shape)
    diffuse(weights, bad, settings.diffusion_steps)
    return weights * (before / weights.sum() if settings.renormalize else 1)


def _leakage(found: Any, wanted: Any) -> float:
    return float((abs(found - wanted) ** 2).sum() / (abs(wanted) ** 2).sum())


def output_psf(
    exposure: Exposure,
    position: tuple[float, float] | None = None,
    settings: Settings | None = None,
    *,
    dithers: str | Sequence[tuple[float, float]] = "single",
    masked: bool = False,
) -> OutputPSF:
    """Return the PSF of the output at one position, worked out from its weights.

    Parameters
    ----------
    exposure : Exposure
        Gives the PSF, the distortion and the mask.
    position : (float, float), optional
        The exposure's pixel (x, y), whose fraction matters; by default its central pixel.
    settings : Settings, optional
        As for `~effortless_roman.reconstruct`.
    dithers : str or sequence of (float, float)
        Shifts in pixels of copies of the exposure to average, or one of ``"single"``,
        ``"double resonance"`` and ``"2x2"``.
    masked : bool
        Whether to fill the exposure's bad pixels, as the settings say.

    Returns
    -------
    OutputPSF
        The PSF, its difference from the target, and the leakage.

    Raises
    ------
    InputError
        If the position is off the exposure, or the settings do not suit it.

    Examples
    --------
    >>> from effortless_roman import diagnostics, read_exposure
    >>> exposure = read_exposure(demo_files[0], demo_psf)
    >>> diagnostics.output_psf(exposure, dithers="2x2").leakage < 1e-7
    True
    """
    field = field_of(exposure, settings)
    found, wanted, period = _spectra(field, *_position(exposure, position), dithers, masked)
    size, modes = _SAMPLING * period, np.arange(len(found)) - len(found) // 2

    def image(spectrum: Any) -> Floats:
        padded = np.zeros((size, size), complex)
        padded[np.ix_(modes, modes)] = spectrum
        return scipy.fft.fftshift(scipy.fft.ifft2(padded).real) * _SAMPLING**2

    offsets = (np.arange(size) - size // 2) / _SAMPLING
    return OutputPSF(offsets, image(found), image(found - wanted), _leakage(found, wanted))


@dataclass(frozen=True, eq=False)
class LeakageScan:
    """The leakage of some dither patterns against one setting.

    Attributes
    ----------
    setting : str
        Its name.
    values : array
        Its values.
    leakage : dict of arrays
        U/C at each value, by the pattern's name.
    """

    setting: str
    values: Floats
    leakage: dict[str, Floats]

    def plot(self) -> Figure:
        """Draw a curve for each pattern."""
        figure, (ax,) = panels(1, 1)
        for name, curve in self.leakage.items():
            ax.semilogy(self.values, curve, marker=".", label=name)
        ax.set(xlabel=self.setting, ylabel="leakage")
        ax.legend()
        return figure


def leakage_scan(
    exposure: Exposure,
    setting: str,
    values: Sequence[float],
    settings: Settings | None = None,
    *,
    dithers: Mapping[str, ArrayLike] | Sequence[tuple[float, float]] | str | None = None,
    position: tuple[float, float] | None = None,
) -> LeakageScan:
    """Return the leakage against a setting, without masks.

    Parameters
    ----------
    exposure, settings, position
        As for `output_psf`.
    setting : str
        A field of `~effortless_roman.Settings`, such as ``"fwhm"``. ``"bandlimit"``,
        ``"inner_bandlimit"`` and ``"accept_radius"``, the window, take the direct engine.
    values : sequence of float
        Its values.
    dithers : optional
        A pattern as for `output_psf`, or a mapping of them by name. By default the paper's three.

    Returns
    -------
    LeakageScan
        A curve for each dither pattern.

    Raises
    ------
    InputError
        If the position is off the exposure, or the settings do not suit it.

    Examples
    --------
    >>> from effortless_roman import diagnostics, read_exposure
    >>> exposure = read_exposure(demo_files[0], demo_psf)
    >>> diagnostics.leakage_scan(exposure, "accept_radius", [5, 8, 11]).plot().savefig("scan.png")
    """
    settings, at = settings or Settings(), _position(exposure, position)
    if setting in ("bandlimit", "inner_bandlimit", "accept_radius"):
        settings = settings.replace(engine="direct")
    if not isinstance(dithers, Mapping):
        name = dithers if isinstance(dithers, str) else "dithers"
        dithers = DITHERS if dithers is None else {name: dithers}
    with warnings.catch_warnings():  # the scan itself shows what a narrow target costs
        warnings.simplefilter("ignore", EffortlessWarning)
        fields = [field_of(exposure, settings.replace(**{setting: value})) for value in values]
    curves = {
        name: np.array([_leakage(*_spectra(field, *at, pattern, False)[:2]) for field in fields])
        for name, pattern in dithers.items()
    }
    return LeakageScan(setting, np.array(values), curves)
