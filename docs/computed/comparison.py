"""Drizzle, the mean and the joint coadd on one scene."""

import functools

import numpy as np
from drizzle.resample import Drizzle
from matplotlib import pyplot
from matplotlib.colors import AsinhNorm
from scenes import (
    galaxies,
    grid_of,
    leakage,
    masked,
    moments,
    observe,
    roman_psf,
    six_dithers,
    true_image,
)

from effortless_roman import Settings, reconstruct

GRID = grid_of(220)


def drizzled(exposures):
    peer = Drizzle(kernel="square", out_shape=GRID.shape)
    for exposure in exposures:
        y, x = np.indices(exposure.shape)
        places = np.dstack(GRID.wcs.invert(*exposure.wcs(x, y), with_bounding_box=False))
        weight = (~exposure.mask).astype(np.float32)
        peer.add_image(np.nan_to_num(exposure.data), 1.0, places, weight_map=weight)
    return peer.out_img


@functools.cache
def images():
    seen = observe(galaxies(), roman_psf("F106"), size=150, dithers=six_dithers(), band="F106")
    exposures = masked(seen)
    found = {"drizzle": drizzled(exposures)}
    for combine in ("mean", "joint"):
        found[combine] = reconstruct(exposures, GRID, Settings(combine=combine)).data
    return found, true_image(GRID, galaxies(), 0.22)


def shapes(image):
    """Return each source's shear and size; NaN where its stamp has a hole."""
    found = []
    for source in galaxies():
        x, y = np.rint(GRID.wcs.invert(source.ra, source.dec)).astype(int)
        if np.isnan(image[y - 8 : y + 9, x - 8 : x + 9]).any():
            found.append((np.nan, np.nan))
        else:
            each = moments(np.nan_to_num(image), GRID, source, 16)[0]
            found.append((each.observed_shape.shear, each.moments_sigma))
    return np.array(found).T


def table():
    found, truth = images()
    stars = np.array([source.profile is None for source in galaxies()])
    true_shear, _ = shapes(truth)
    yield (
        "",
        "Usable",
        "Leakage",
        "rms ellipticity of stars",
        "Scatter of their size",
        "rms ellipticity error of galaxies",
    )
    for name, image in found.items():
        shear, size = shapes(image)
        errors = abs(shear - true_shear) ** 2 / 2
        aims = name != "drizzle"
        yield (
            name,
            f"{np.isfinite(image).mean():.1%}",
            float(leakage(image, truth)) if aims else "no target",
            float(np.sqrt(np.nanmean(errors[stars]))),
            float(np.nanstd(size[stars].real) / np.nanmean(size[stars].real)),
            float(np.sqrt(np.nanmean(errors[~stars]))) if aims else "no target",
        )


def plot():
    found, truth = images()
    _, axes = pyplot.subplots(2, 3, figsize=(10, 6), layout="constrained")
    for (top, bottom), (name, image) in zip(axes.T, found.items(), strict=True):
        top.imshow(image / truth.max(), "magma", AsinhNorm(0.003, vmin=0, vmax=1), origin="lower")
        residual = (image - truth) / truth.max()
        limit = np.nanmax(abs(residual))
        drawn = bottom.imshow(residual, "RdBu_r", vmin=-limit, vmax=limit, origin="lower")
        pyplot.colorbar(drawn, shrink=0.8)
        top.set(title=name, xticks=[], yticks=[])
        bottom.set(title="less the truth", xticks=[], yticks=[])
