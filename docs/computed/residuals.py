"""The paper's sections 4 and 5: what is left of the PSF's error, and why."""

import functools

import numpy as np
from matplotlib import pyplot
from scenes import FWHM, grid_of, roman_psf

from effortless_roman import Exposure, Settings, diagnostics

PAPER = Settings(preset="paper")
WHOLE = PAPER.replace(accept_radius=48)
PATTERNS = ("single", "double resonance", "2x2")


def blank(band, mask=None):
    return Exposure(
        np.zeros((64, 64)), grid_of(64, 0.11).wcs, roman_psf(band), band=band, mask=mask
    )


@functools.cache
def output(band, pattern, settings):
    return diagnostics.output_psf(blank(band), settings=settings, dithers=pattern)


def peaks():
    """The paper's images have 8 x 8 samples to a pixel, and sum to 1."""
    yield "Largest residual", "The paper", *FWHM
    for name, paper, pattern, settings in [
        ("One exposure", "1e-4", "single", WHOLE),
        ("Double resonance", "1e-6", "double resonance", WHOLE),
        ("2 × 2: the bandlimit alone", "1e-9, 1e-10, 1e-8, 1e-6", "2x2", WHOLE),
        ("2 × 2 in the 16² window", "1e-6", "2x2", PAPER),
    ]:
        yield (
            name,
            paper,
            *(abs(output(band, pattern, settings).residual).max() / 64 for band in FWHM),
        )


def leakages():
    yield "Leakage", "Engine", *FWHM
    for pattern in PATTERNS:
        for name, settings in (("paper", PAPER), ("default", Settings())):
            yield pattern, name, *(output(band, pattern, settings).leakage for band in FWHM)


def plot_residuals():
    _, axes = pyplot.subplots(2, 4, figsize=(10, 4.2), layout="compressed")
    for row, pattern in zip(axes, PATTERNS[:2], strict=True):
        for ax, band in zip(row, FWHM, strict=True):
            found = output(band, pattern, WHOLE)
            near = abs(found.offsets) <= 6
            image = found.residual[np.ix_(near, near)] / 64
            limit = abs(image).max()
            drawn = ax.imshow(
                image, "RdBu_r", vmin=-limit, vmax=limit, origin="lower", extent=(-6, 6) * 2
            )
            pyplot.colorbar(drawn, shrink=0.75).formatter.set_powerlimits((0, 0))
            ax.set_title(f"{band}, {pattern.split()[0]}", size="small", loc="left")


def plot_scans():
    _, axes = pyplot.subplots(1, 2, figsize=(10, 4), layout="constrained")
    scans = {
        "bandlimit": (np.linspace(0.4, 0.98, 14), PAPER.replace(inner_bandlimit=0)),
        "accept_radius": ([3, 5, 8, 11, 14, 16], PAPER),
    }
    for ax, (setting, (values, settings)) in zip(axes, scans.items(), strict=True):
        for n, band in enumerate(FWHM):
            curves = diagnostics.leakage_scan(blank(band), setting, values, settings).leakage
            for (name, curve), style in zip(curves.items(), ("-", "--", ":"), strict=True):
                label = f"{band}, {name}" if n == 0 else band if style == "-" else None
                ax.semilogy(values, curve, style, color=f"C{n}", label=label)
        ax.set(xlabel=setting, ylabel="leakage")
    axes[1].legend(fontsize="small")


def diffusion():
    """Medians over places 1.5 to 2.5 pixels from a clump of 2 x 2 bad pixels."""
    mask = np.zeros((64, 64), bool)
    mask[31:33, 31:33] = True
    angles = np.arange(5)
    places = 31.5 + np.linspace(2.1, 3.1, 5)[:, None] * np.c_[np.cos(angles), np.sin(angles)]
    steps = (0, 1, 2, 5, 10)
    yield "Steps", "", *steps
    for band in FWHM:
        exposure = blank(band, mask)
        clean = [diagnostics.output_psf(exposure, place, PAPER) for place in places]
        lost, worse = [], []
        for count in steps:
            settings = PAPER.replace(diffusion_steps=count)
            found = [diagnostics.output_psf(exposure, at, settings, masked=True) for at in places]
            pairs = list(zip(found, clean, strict=True))
            lost.append(np.median([abs(a.psf.sum() / b.psf.sum() - 1) for a, b in pairs]))
            worse.append(f"{np.median([a.leakage / b.leakage for a, b in pairs]):.2f}")
        yield band, "weight lost", *lost
        yield "", "leakage over unmasked", *worse
