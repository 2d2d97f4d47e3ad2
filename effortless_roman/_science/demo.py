"""A small simulated field, and a picture of it before and after reconstruction."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import galsim
import numpy as np
from astropy.io import fits
from astropy.table import Table
from matplotlib.colors import AsinhNorm
from matplotlib.figure import Figure

from .._files.disk import replacing
from .._files.psfs import read_psf
from .._values.psf import PSFStamp
from .._values.result import Reconstruction
from .drawing import Source, draw, place, response
from .mock_level2 import level2_model, wfi_like_wcs

RA, DEC = 9.55, -44.1
SHAPE = (128, 128)
#: A half-pixel square, on top of whole pixels that move the bad pixels about
_DITHERS = ((0, 0), (6.5, 0), (-3, 7.5), (-5.5, -4.5))


def _scene() -> list[Source]:
    def at(west: float, north: float, flux: float, profile: Any = None) -> Source:
        return Source(
            RA - west / 3600 / math.cos(math.radians(DEC)), DEC + north / 3600, flux, profile
        )

    disc = galsim.Exponential(half_light_radius=0.35)
    return [
        at(0, 0, 150),
        at(-3.1, 2.4, 12),
        at(2.9, -3.2, 6),
        at(-1.2, -3.6, 3),
        at(3.0, 2.2, 25, disc.shear(g1=0.3, g2=0.25)),
        at(-3.3, -1.6, 8, disc.dilate(0.5).shear(g1=-0.2, g2=0.1)),
    ]


def input_names(folder: Path) -> list[Path]:
    """Return the files that `simulate` writes: the PSF, the stars, and then the exposures."""
    exposures = [folder / f"demo_{n}_cal.asdf" for n in range(1, len(_DITHERS) + 1)]
    return [folder / "demo_psf.fits", folder / "demo_stars.ecsv", *exposures]


def simulate(folder: Path, overwrite: bool) -> None:
    """Write dithered Level-2 files in F158, with their PSF and a list of their stars."""
    psf_path, stars_path, *paths = input_names(folder)
    stamp = read_psf("galsim", detector=1, band="F158").at(2043.5, 2043.5)
    stamp = PSFStamp(stamp.data / stamp.data.sum(), stamp.oversample)
    header = {
        "INSTRUME": "WFI",
        "DETECTOR": "WFI01",
        "FILTER": "F158",
        "DET_SAMP": round(stamp.oversample),
    }
    with replacing(psf_path, overwrite) as temporary:
        fits.writeto(temporary, stamp.data, fits.Header(header))
    sources = _scene()
    stars = Table(
        rows=[source[:2] for source in sources if source.profile is None], names=("ra", "dec")
    )
    with replacing(stars_path, overwrite) as temporary:
        stars.write(temporary)

    rng = np.random.default_rng(2027)
    first = wfi_like_wcs(RA, DEC, SHAPE, roll=25)
    for number, (path, (dx, dy)) in enumerate(zip(paths, _DITHERS, strict=True), 1):
        ra, dec = first(63.5 + dx, 63.5 + dy)
        wcs = wfi_like_wcs(ra, dec, SHAPE, roll=25)
        image = 0.15 + draw(wcs, SHAPE, sources, lambda x, y: response(stamp), radius=28)
        model = level2_model(image, wcs, number=number, bad=rng.random(SHAPE) < 0.001, rng=rng)
        with replacing(path, overwrite) as temporary:
            model.save(temporary)


def comparison(result: Reconstruction) -> Figure:
    """Return the first exposure beside the reconstruction, whole and close up on a star."""
    exposure = result.exposures[0]
    figure = Figure(figsize=(8, 8.3), layout="constrained")
    axes = figure.subplots(2, 2)
    views = [
        ("One Level-2 exposure", exposure.data, exposure.wcs, exposure._sky.pixel_scale),
        (
            f"{len(result.exposures)} exposures reconstructed",
            result.data,
            result.grid.wcs,
            result.grid.pixel_scale,
        ),
    ]
    for column, (title, image, wcs, scale) in zip(axes.T, views, strict=True):
        x, y = place(wcs, image.shape, RA, DEC)[0][0]
        extent = (
            np.array([-0.5 - x, image.shape[1] - 0.5 - x, -0.5 - y, image.shape[0] - 0.5 - y])
            * scale
        )
        for ax, half, peak in zip(column, (4.7, 1.2), (300, 3000), strict=True):
            ax.imshow(
                image,
                origin="lower",
                extent=extent,
                cmap="magma",
                norm=AsinhNorm(0.5, vmin=0, vmax=peak),
            )
            ax.set(xlim=(-half, half), ylim=(-half, half))
        column[0].set_title(title)
        column[1].set(title="Its brightest star", xlabel="arcseconds")
    return figure
