"""The demo's survey field, and a picture of it as drizzle and as this package combine it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from .._io import replacing
from .._model import Exposure, OutputGrid, Reconstruction, sky_of
from .drawing import Source, place
from .optics import DIFFUSION, OVERSAMPLE, draw_whole, psf_stamp
from .survey_field import DEC, RA, SKY, as_level2, expose, pointings, populate, stripes

BAND = "F158"
_SIDE, _EXPOSURES = 256, 6
#: The stars of the catalogue: a saturated one, and enough others to calibrate the PSF with
_MAGNITUDES = (14.0, *np.linspace(17.9, 20.0, 20).round(2))
#: Further stars, which are too faint for the cleaning to replace
_FAINT_MAGNITUDES = tuple(np.linspace(21.4, 21.8, 14).round(2))
_GALAXIES = 60
#: The side in arcseconds of the square that holds the sources, and that every exposure covers
_WIDTH = 21.0
#: The half side in pixels of the PSF's file. The stars' light reaches twice as far.
_PSF_RADIUS = 128
#: The shares by which each exposure's sky is brighter than the mean, and by which it is tilted
_LEVELS, _TILT = (-0.07, -0.08, -0.06, 0.07, 0.08, 0.06), 0.01
#: The stripes' rms in electrons
_STRIPES = 3.0


def input_names(folder: Path) -> list[Path]:
    """Return the files that `simulate` writes: the PSF, the stars, and then the exposures."""
    exposures = [folder / f"demo_{n}_cal.asdf" for n in range(1, _EXPOSURES + 1)]
    return [folder / "demo_psf.fits", folder / "demo_stars.ecsv", *exposures]


def simulate(folder: Path, overwrite: bool) -> None:
    """Write dithered Level-2 files, with their PSF and a list of their bright stars."""
    psf_path, stars_path, *paths = input_names(folder)
    rng = np.random.default_rng(2027)
    sources = populate(_WIDTH, _MAGNITUDES + _FAINT_MAGNITUDES, _GALAXIES, rng)
    with replacing(psf_path, overwrite) as temporary:
        write_psf(temporary, BAND, _PSF_RADIUS)
    with replacing(stars_path, overwrite) as temporary:
        _star_table(sources[: len(_MAGNITUDES)]).write(temporary)
    for number, (path, wcs) in enumerate(
        zip(paths, pointings(_SIDE, _EXPOSURES, rng), strict=True)
    ):
        frame = expose(draw_whole(wcs, _SIDE, sources, BAND), wcs, rng)
        faults = stripes(frame.data.shape, _STRIPES, np.random.default_rng(number))
        faults += SKY * (_LEVELS[number] + _TILT * (-1) ** number * np.linspace(-0.5, 0.5, _SIDE))
        frame.data[~(frame.bad | frame.saturated)] += faults[~(frame.bad | frame.saturated)]
        with replacing(path, overwrite) as temporary:
            as_level2(frame, BAND, number + 1).save(temporary)


def write_psf(path: Path, band: str, radius: int) -> None:
    """Write the PSF, with STPSF's keywords to say that the detector's effects are in it."""
    cards = [
        ("INSTRUME", "WFI"),
        ("DETECTOR", "WFI01"),
        ("FILTER", band),
        ("DET_SAMP", OVERSAMPLE, "samples per pixel; the pixel response is absent"),
        ("CHDFSIGM", round(DIFFUSION * 0.11, 4), "[arcsec] charge diffusion is included"),
        ("IPCINST", "WFI", "inter-pixel capacitance is included"),
        ("IPCFILE", "romanisim's default kernel"),
    ]
    fits.writeto(path, psf_stamp(band, radius).data.astype(np.float32), fits.Header(cards))


def _star_table(stars: Sequence[Source]) -> Table:
    table = Table(rows=[star[:3] for star in stars], names=("ra", "dec", "flux"))
    table["flux"].unit = u.MJy / u.sr * u.arcsec**2
    table["flux"].description = "the true flux: a sum over pixels, times a pixel's area"
    table["magnitude"] = _MAGNITUDES
    table["magnitude"].description = "the true AB magnitude"
    return table


def drizzled(exposures: Sequence[Exposure], grid: OutputGrid) -> NDArray[np.float32]:
    """Return drizzle's image of the exposures' good pixels, with whole pixels as drops."""
    from drizzle.resample import Drizzle

    coadd = Drizzle(out_shape=grid.shape, fillval="NaN", disable_ctx=True)
    for exposure in exposures:
        rows, columns = np.indices(exposure.shape)
        vectors = sky_of(exposure).vectors(columns, rows)
        coadd.add_image(
            np.nan_to_num(exposure.data),
            exptime=1.0,
            pixmap=sky_of(grid).locate(vectors, margin=sum(exposure.shape)),
            weight_map=(~exposure.mask).astype(np.float32),
        )
    return coadd.out_img


def comparison(result: Reconstruction, title: str, other: NDArray[np.float32]) -> Figure:
    """Return another image beside the reconstruction, whole and close to the brightest star."""
    figure = Figure(figsize=(9, 9.3), layout="constrained")
    axes: Any = figure.subplots(2, 2)
    grid = result.grid
    x, y = place(grid.wcs, grid.shape, RA, DEC)[0][0]
    extent = (
        np.array([0, grid.shape[1], 0, grid.shape[0]]) - 0.5 - (x, x, y, y)
    ) * grid.pixel_scale
    views = {title: other, "effortless-roman reconstruct --clean": result.data}
    for column, (label, image) in zip(axes.T, views.items(), strict=True):
        for ax, half, peak in zip(column, (_WIDTH / 2, 2.5), (5, 3000), strict=True):
            norm = AsinhNorm(0.05, vmin=-0.03, vmax=peak)
            ax.imshow(image - SKY, origin="lower", extent=extent, cmap="magma", norm=norm)
            ax.set(xlim=(-half, half), ylim=(-half, half))
        column[0].set_title(label)
        column[1].set(title="The saturated star, of magnitude 14", xlabel="arcseconds")
    return figure
