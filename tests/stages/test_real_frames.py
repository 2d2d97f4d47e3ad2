"""The README's command on real frames from Spitzer's IRAC, which have cosmic rays.

The truth is found here with astropy's WCS and GalSim's moments, and with none of our own code.
"""

import galsim
import numpy as np
import pytest
import scipy.ndimage
from astropy.io import fits
from astropy.stats import mad_std
from astropy.table import Table
from astropy.wcs import WCS
from scenes import shared
from scipy.spatial import KDTree

from effortless_roman import OutputFlag
from effortless_roman._cli.entry import main

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")


def frames():
    return sorted(shared("irac/with_hits").glob("*.fits"))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("irac")
    psf = "--psf", shared("irac/IRAC2_col129_row129.fits"), "--oversample", 5
    stages = "--self-calibrate", "--clean", "--stars", shared("irac/gaia.csv")
    outputs = "--save-masks", folder, "-o", folder / "field.fits"
    assert not main([str(word) for word in ("reconstruct", *frames(), *psf, *stages, *outputs)])
    return folder


def hits_and_sources():
    """Yield where each frame has a peak above 10 sigma that the others lack, and one that all have.

    A hit is over three times what any other frame has within a pixel, with at least three to ask.
    """
    images = [fits.getdata(path).astype(float) for path in frames()]
    images = [(image - np.nanmedian(image)) / mad_std(image, ignore_nan=True) for image in images]
    highest = [scipy.ndimage.maximum_filter(np.nan_to_num(image), 3) for image in images]
    wcss = [WCS(fits.getheader(path)) for path in frames()]
    for image, top, wcs in zip(images, highest, wcss, strict=True):
        y, x = np.nonzero((image == top) & (image > 10))
        others = []
        for their_top, their_wcs in zip(highest, wcss, strict=True):
            if their_wcs is not wcs:
                places = their_wcs.all_world2pix(*wcs.all_pix2world(x, y, 0), 0, quiet=True)[::-1]
                others.append(
                    scipy.ndimage.map_coordinates(their_top, places, order=0, cval=np.nan)
                )
        asked = np.isfinite(others).sum(axis=0) >= 3
        hit = asked & (image[y, x] > 3 * np.fmax.reduce(others))
        source = asked & (image[y, x] < 2 * np.fmin.reduce(others))
        yield (y[hit], x[hit]), (y[source], x[source])


def test_the_hits_are_masked_and_the_sources_are_not(folder, figure):
    with fits.open(next(folder.glob("*_outliers.fits"))) as hdus:
        pairs = zip(hdus[1:], hits_and_sources(), strict=True)
        masked = [[hdu.data[places] for places in both] for hdu, both in pairs]
    hits, sources = (np.concatenate(each) for each in zip(*masked, strict=True))
    assert min(len(hits), len(sources)) > 400
    assert figure("Share of the hits above 10 sigma that are masked", hits.mean(), 0.01) > 0.95
    text = "Share of the peaks of sources above 10 sigma that are masked"
    assert figure(text, sources.mean(), at_most=0.01) < 0.01


def test_gaias_stars_have_the_size_of_the_target(folder, figure):
    with fits.open(folder / "field.fits") as hdus:
        image, flags, wcs = hdus["SCI"].data.astype(float), hdus["DQ"].data, WCS(hdus["SCI"].header)
        sigma = (
            hdus[0].header["PSF_FWHM"] / 2.35482 / (3600 * wcs.proj_plane_pixel_scales()[0].value)
        )
        assert (flags & OutputFlag.SPIKE > 0).mean() < 0.01
    gaia = Table.read(shared("irac/gaia.csv"))
    places = np.transpose(wcs.all_world2pix(gaia["ra"], gaia["dec"], 0))
    alone = KDTree(places).query(places, 2)[0][:, 1] > 16
    noise, sizes = mad_std(image, ignore_nan=True), []
    for x, y in places[alone & ((places > 10) & (places < min(image.shape) - 11)).all(axis=1)]:
        stamp = image[round(y) - 10 : round(y) + 11, round(x) - 10 : round(x) + 11]
        stamp = stamp - np.median([stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1]])
        if np.isfinite(stamp).all() and stamp[10, 10] > 30 * noise:
            found = galsim.Image(stamp).FindAdaptiveMom(guess_sig=sigma)
            sizes.append(found.moments_sigma**2 / np.sqrt(1 - found.observed_shape.e**2) / sigma**2)
    assert len(sizes) > 30
    text = "Mean size T of Gaia's isolated stars, over the target's"
    assert figure(text, np.mean(sizes), 0.01) == pytest.approx(1, abs=0.05)
    assert figure("Scatter of that ratio from star to star", np.std(sizes)) < 0.1
