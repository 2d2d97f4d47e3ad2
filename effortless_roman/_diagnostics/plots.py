"""Figures. None is registered with pyplot, so none needs a screen or has to be closed."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy.table import Table
from matplotlib.colorbar import Colorbar
from matplotlib.figure import Figure

from .._core import distortion
from .._model import FWHM_PER_SIGMA, Exposure, InputError, OutputGrid

#: The most targets in a plot of light curves
_MOST_CURVES = 24


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    """Return a figure and its axes as a flat array."""
    figure = Figure(figsize=(4 * columns, 3.2 * rows), layout="compressed")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def show(ax: Any, image: Any, x: Any, y: Any, title: str, unit: str, **style: Any) -> Colorbar:
    """Draw an image and return its colour bar; `x` and `y` are the centres of columns and rows."""
    halves = [(v[-1] - v[0]) / (len(v) - 1) / 2 if len(v) > 1 else 0.5 for v in (x, y)]
    extent = x[0] - halves[0], x[-1] + halves[0], y[0] - halves[1], y[-1] + halves[1]
    drawn = ax.imshow(image, origin="lower", extent=extent, **style)
    ax.set(title=title, xlabel=unit)
    return ax.figure.colorbar(drawn, ax=ax, shrink=0.9)


def signed(image: Any) -> dict[str, Any]:
    """Return the style of an image in which zero is white."""
    limit = np.nanmax(abs(image), initial=0) or 1
    return {"cmap": "RdBu_r", "vmin": -limit, "vmax": limit}


def plot_distortion(exposure: Exposure, grid: OutputGrid | None = None) -> Figure:
    """Map κ, γ1, γ2 and φ over an exposure, against a grid or by default one with north up.

    Parameters
    ----------
    exposure : Exposure
        The input image.
    grid : OutputGrid, optional
        The output image; by default one that covers the exposure.

    Returns
    -------
    matplotlib.figure.Figure
        It is not registered with pyplot.

    Raises
    ------
    InputError
        If either WCS is undefined at its image's centre.

    Examples
    --------
    >>> from effortless_roman import diagnostics, read_exposure
    >>> diagnostics.plot_distortion(read_exposure(demo_files[0], demo_psf)).savefig("map.png")
    """
    y, x = (np.linspace(0, size - 1, 33) for size in exposure.shape)
    found = distortion(exposure, grid or OutputGrid.covering([exposure]), x, y[:, None])
    middle = found.phi[16, 16]
    roll = np.degrees(np.angle(np.exp(1j * (found.phi - middle))))
    maps = {"κ": found.kappa, "γ1": found.gamma1, "γ2": found.gamma2}
    figure, axes = panels(2, 2)
    maps[f"φ, from {np.degrees(middle):.2f}°"] = roll
    for ax, (title, image) in zip(axes, maps.items(), strict=True):
        show(ax, image, x, y, title, "input pixels")
    return figure


def plot_phase_errors(table: Table) -> Figure:
    """Plot the usable stars of `~effortless_roman.measure_stars` against their subpixel place.

    The width is shown as a fractional error from the target's, and the others as they are.

    Parameters
    ----------
    table : astropy.table.Table
        What `~effortless_roman.measure_stars` returned.

    Returns
    -------
    matplotlib.figure.Figure
        It is not registered with pyplot.

    Raises
    ------
    InputError
        If a table has no usable star.

    Examples
    --------
    >>> from effortless_roman import diagnostics, measure_stars, read_exposures
    >>> raw = measure_stars(read_exposures(demo_files, demo_psf), demo_stars, calibration="none")
    >>> diagnostics.plot_phase_errors(raw).savefig("phases.png")
    """
    stars = table[np.array(table["usable"], bool)]
    if not len(stars):
        raise InputError("the table has no usable star to plot")
    width = np.array(stars["width"])
    fwhm = table.meta.get("effortless", {}).get("target", {}).get("fwhm")
    true = fwhm / FWHM_PER_SIGMA if fwhm else np.median(width)
    errors = {"width / true − 1": width / true - 1}
    errors |= {name: stars[name] for name in ("g1", "g2", "m4_real")}
    figure, axes = panels(2, 2)
    x, y = (np.array(stars[name]) % 1 for name in "xy")
    for ax, (title, values) in zip(axes, errors.items(), strict=True):
        dots = ax.scatter(x, values, c=y, s=12, cmap="twilight", vmin=0, vmax=1, ec="0.4", lw=0.3)
        ax.set(xlabel="subpixel x", ylabel=title, xlim=(0, 1))
    figure.colorbar(dots, ax=axes, label="subpixel y", shrink=0.6)
    return figure


def plot_light_curves(table: Table) -> Figure:
    """Plot the fluxes that `lightcurve` measured, with a panel for each of the first 24 targets.

    Each filter has a colour, and a flagged point is hollow.

    Parameters
    ----------
    table : Table
        What `~effortless_roman.lightcurve` returned, or some of its rows.

    Returns
    -------
    matplotlib.figure.Figure
        Flux against the date, or against the exposure's number if a date is unknown.

    Raises
    ------
    InputError
        If the table is empty or is no light curve.

    Examples
    --------
    >>> from astropy.coordinates import SkyCoord
    >>> from effortless_roman import diagnostics, lightcurve
    >>> place = SkyCoord(9.551, -44.101, unit="deg")
    >>> curve = lightcurve(demo_files, place, psf=demo_psf, self_calibrate=False, clean=False)
    >>> len(diagnostics.plot_light_curves(curve).axes)
    1
    """
    if not len(table) or {"id", "mjd", "band", "flux", "flux_err", "flag"} - {*table.colnames}:
        raise InputError("the table holds no light curve; give what lightcurve returns")
    targets, bands = list(dict.fromkeys(table["id"].tolist())), np.unique(table["band"])
    shown = targets[:_MOST_CURVES]
    figure, axes = panels(-(-len(shown) // 3), min(len(shown), 3))
    for ax, target in zip(axes, shown, strict=False):
        rows = table[table["id"] == target]
        dated = np.isfinite(rows["mjd"]).all()
        start = np.floor(rows["mjd"].min()) if dated else 0
        x = np.asarray(rows["mjd"]) - start if dated else np.arange(1, len(rows) + 1)
        for n, band in enumerate(bands):
            for flagged in (False, True):
                if (own := (rows["band"] == band) & ((rows["flag"] > 0) == flagged)).any():
                    style = {"mfc": "none"} if flagged else {"label": band or "unknown filter"}
                    values = (np.asarray(rows[name])[own] for name in ("flux", "flux_err"))
                    ax.errorbar(x[own], *values, fmt="o", ms=4, color=f"C{n}", **style)
        ax.axhline(0, color="0.6", lw=0.8)
        unit, xlabel = table["flux"].unit, f"MJD − {start:.0f}" if dated else "exposure"
        ax.set(title=f"target {target}", xlabel=xlabel, ylabel=f"flux [{unit}]" if unit else "flux")
        if ax.get_legend_handles_labels()[0]:
            ax.legend()
    for ax in axes[len(shown) :]:
        ax.remove()
    if len(shown) < len(targets):
        figure.suptitle(f"The first {len(shown)} of {len(targets)} targets")
    return figure
