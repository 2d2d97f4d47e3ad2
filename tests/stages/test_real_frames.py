"""The README's command on real frames from Spitzer's IRAC, with cosmic rays or wrong WCSs.

The truth is found here with astropy's WCS and GalSim's moments, and with none of our own code.
"""

import functools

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

from effortless_roman import OutputFlag, destripe, read_exposures, read_provenance, read_psf
from effortless_roman._cli.entry import main

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")


def frames(visit="with_hits"):
    return sorted(shared(f"irac/{visit}").glob("*.fits"))


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    """Return a function that makes a visit's product, with its masks in the same folder."""

    @functools.cache
    def make(visit, on_gaia=False):
        path = tmp_path_factory.mktemp(visit) / "field.fits"
        words = "--psf", shared("irac/IRAC2_col129_row129.fits"), "--oversample", 5
        words += "--self-calibrate", "--clean", "--save-masks", path.parent, "-o", path
        words += ("--stars", shared("irac/gaia.csv"), "--align-to", "catalog") * on_gaia
        words += ("--center", 277.128, 26.843, "--shape", 700, 700) * on_gaia
        assert not main([str(word) for word in ("reconstruct", *frames(visit), *words)])
        return path

    return make


def hits_and_sources():
    """Yield where each frame has a peak above 10 sigma that the others lack, and one that all have.

    A hit is over three times what any other frame has within a pixel, with at least three to ask.
    """
    images = [fits.getdata(path).astype(float) for path in frames()]
    images = [(image - np.nanmedian(image)) / mad_std(image, ignore_nan=True) for image in images]
    highest = [scipy.ndimage.maximum_filter(np.nan_to_num(image), 3) for image in images]
    wcss = [WCS(fits.getheader(path)) for path in frames()]
    for number, (image, top, wcs) in enumerate(zip(images, highest, wcss, strict=True)):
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
        for earlier in highest[:number]:  # An afterimage is rightly masked, even on a source.
            source &= scipy.ndimage.maximum_filter(earlier, 5)[y, x] < 500
        yield (y[hit], x[hit]), (y[source], x[source])


def test_the_hits_are_masked_and_the_sources_are_not(product, figure):
    with fits.open(next(product("with_hits", True).parent.glob("*_outliers.fits"))) as hdus:
        pairs = zip(hdus[1:], hits_and_sources(), strict=True)
        masked = [[hdu.data[places] for places in both] for hdu, both in pairs]
    hits, sources = (np.concatenate(each) for each in zip(*masked, strict=True))
    assert min(len(hits), len(sources)) > 400
    assert figure("Share of the hits above 10 sigma that are masked", hits.mean(), 0.01) > 0.95
    text = "Share of the peaks of sources above 10 sigma that are masked"
    assert figure(text, sources.mean(), at_most=0.01) < 0.01


def test_the_frames_lose_their_stripes(figure):
    """A stripe is a column whose median stands out from those of its neighbours."""

    def stripes(exposure):
        columns = np.nanmedian(exposure.data, axis=0) / mad_std(exposure.data, ignore_nan=True)
        return abs(columns - scipy.ndimage.median_filter(columns, 15)).max()

    psf = read_psf(shared("irac/IRAC2_col129_row129.fits"), oversample=5, stamp_center=(62, 63.5))
    before = read_exposures(frames(), psf)
    worst = [max(map(stripes, each)) for each in (before, destripe(before))]
    assert figure("Hits: the strongest stripe in sigma, as the frames come", worst[0], 0.1) > 3
    assert figure("Hits: the same after destriping", worst[1], 0.1) < 1


def planes(path):
    with fits.open(path, memmap=False) as hdus:
        wcs = WCS(hdus["SCI"].header)
        scale = 3600 * wcs.proj_plane_pixel_scales()[0].value
        return (
            hdus["SCI"].data.astype(float),
            hdus["DQ"].data,
            wcs,
            hdus[0].header["PSF_FWHM"] / scale,
        )


def gaias_stars(path):
    """Return each isolated star's T over the target's, its flags, and its offset in pixels."""
    image, flags, wcs, fwhm = planes(path)
    gaia, sigma = Table.read(shared("irac/gaia.csv")), fwhm / 2.35482
    places = np.transpose(wcs.all_world2pix(gaia["ra"], gaia["dec"], 0))
    alone = KDTree(places).query(places, 2)[0][:, 1] > 16
    noise, rows = mad_std(image, ignore_nan=True), []
    for x, y in places[alone & ((places > 10) & (places < min(image.shape) - 11)).all(axis=1)]:
        i, j = round(x), round(y)
        stamp = image[j - 10 : j + 11, i - 10 : i + 11]
        stamp = stamp - np.median([stamp[0], stamp[-1], stamp[:, 0], stamp[:, -1]])
        if np.isfinite(stamp).all() and stamp[8:13, 8:13].max() > 30 * noise:
            found = galsim.Image(stamp, xmin=i - 10, ymin=j - 10).FindAdaptiveMom(guess_sig=sigma)
            size = found.moments_sigma**2 / np.sqrt(1 - found.observed_shape.e**2) / sigma**2
            rows.append(
                (size, flags[j, i], found.moments_centroid.x - x, found.moments_centroid.y - y)
            )
    assert len(rows) > 30
    sizes, flags, *offsets = np.transpose(rows)
    return sizes, flags.astype(int), np.transpose(offsets)


@pytest.mark.parametrize(("visit", "on_gaia"), [("mispointed", False), ("with_hits", True)])
def test_gaias_stars_have_the_size_of_the_target(product, visit, on_gaia, figure):
    sizes, flags, _ = gaias_stars(path := product(visit, on_gaia))
    record, what = read_provenance(path), {"mispointed": "Wrong WCSs", "with_hits": "Hits"}[visit]
    text = f"{what}: mean size T of Gaia's isolated stars, over the target's"
    assert figure(text, sizes.mean(), 0.01) == pytest.approx(1, abs=0.03)
    assert figure(f"{what}: scatter of that ratio from star to star", sizes.std()) < 0.1
    text = f"{what}: share of those stars that are flagged as variable"
    assert figure(text, np.mean(flags & OutputFlag.VARIABLE > 0), at_most=0.1) < 0.1
    check = record["findings"]["psf_check"]
    found = figure(
        f"{what}: the same ratio, as the product's own check has it", 1 + check["size"], 0.01
    )
    assert found == pytest.approx(sizes.mean(), abs=0.015)
    assert (planes(path)[1] & OutputFlag.SPIKE > 0).mean() < 0.01
    assert all(entry["weight"] for entry in record["inputs"])


def test_the_frames_are_aligned_as_they_were_upstream(product, figure):
    """There they were moved onto Gaia one by one, and here only onto each other."""
    misses = []
    for entry, moved in zip(
        read_provenance(product("mispointed"))["inputs"], frames("on_gaia"), strict=True
    ):
        (record,) = (step["record"] for step in entry["stages"] if step["name"] == "alignment")
        given, right = (
            WCS(fits.getheader(p)).pixel_to_world(127.5, 127.5) for p in (entry["path"], moved)
        )
        needed = [angle.mas for angle in given.spherical_offsets_to(right)]
        misses.append(np.subtract(needed, (record["east"], record["north"])))
    text = "Wrong WCSs: worst difference in mas between our shifts and those found upstream"
    assert figure(text, np.hypot(*(misses - np.mean(misses, axis=0)).T).max()) < 60


def test_the_image_can_be_put_on_gaia(product, figure):
    *_, offsets = gaias_stars(product("mispointed", True))
    text = "Wrong WCSs: median offset in mas of the stars from Gaia's, with --align-to catalog"
    assert figure(text, 610 * np.hypot(*np.median(offsets, axis=0)), at_most=100) < 100


def test_no_afterimage_is_left_as_a_source(product, figure):
    """Where a frame's pixel had a bright peak before, the image shows what the other visit does."""
    (image, _, wcs, _), (other, *_) = (
        planes(product(each, True)) for each in ("with_hits", "mispointed")
    )
    difference = np.nan_to_num(image - other)
    difference -= scipy.ndimage.median_filter(difference, 15)
    # The noise is the local one, since it grows towards the edges.
    noise = 1.4826 * scipy.ndimage.median_filter(abs(difference), 25)
    bright, places = np.empty((0, 2)), []
    for path in frames():
        places += [WCS(fits.getheader(path)).pixel_to_world(*bright.T)] if len(bright) else []
        data = np.nan_to_num(fits.getdata(path))
        is_peak = (data == scipy.ndimage.maximum_filter(data, 9)) & (data > 1500 * mad_std(data))
        bright = np.r_[bright, np.argwhere(is_peak)[:, ::-1]]
    x, y = np.round(wcs.world_to_pixel(np.concatenate(places))).astype(int)
    on = (np.minimum(x, y) >= 0) & (np.maximum(x, y) < 700)
    x, y = x[on], y[on]
    # A bright star differs between the visits in any case, by its motion.
    is_sky = (
        scipy.ndimage.maximum_filter(np.nan_to_num(other - np.nanmedian(other), nan=np.inf), 5)
        < 30 * noise
    )
    pulls = (scipy.ndimage.maximum_filter(difference, 3) / (noise + 1e-30))[y, x][
        (is_sky & np.isfinite(image))[y, x]
    ]
    assert len(pulls) > 60
    assert figure("Hits: highest peak in sigma where an afterimage could be", pulls.max(), 1) < 5


@pytest.mark.slow
@pytest.mark.filterwarnings("default::effortless_roman.EffortlessWarning")
def test_a_crowded_frame_with_a_poor_psf_model(cli):
    """One frame of a globular cluster from Hubble's ACS, with an Airy pattern for its PSF."""
    psf = "--psf", shared("hst/hrc_airy.fits"), "--oversample", 4, "--pixel-scale", 0.025
    said = cli(
        "reconstruct",
        shared("hst/j8bt06nyq_flt.fits.gz"),
        *psf,
        "--fit-psfs",
        "--clean",
        "-o",
        "a.fits",
    )
    assert "a freer fit diverges" in said
    flags, leakage = fits.getdata("a.fits", "DQ"), fits.getdata("a.fits", "LEAKAGE")
    assert np.nanmedian(leakage) < 1e-3
    assert (flags & OutputFlag.SPIKE > 0).mean() < 0.01
    assert read_provenance("a.fits")["findings"]["psf_check"]["stars"] > 20


@pytest.mark.parametrize(("visit", "on_gaia"), [("mispointed", False), ("with_hits", True)])
def test_bright_stars_have_no_moat(product, visit, on_gaia, figure):
    """The moat is the darkest of some rings, below the sky further out."""
    image, _, wcs, _ = planes(product(visit, on_gaia))
    gaia, (y, x) = Table.read(shared("irac/gaia.csv")), np.indices(image.shape)
    places = np.round(wcs.all_world2pix(gaia["ra"], gaia["dec"], 0)).astype(int).T
    places = places[((places > 0) & (places < min(image.shape))).all(axis=1)]
    heights, moats = np.nan_to_num(image[*places.T[::-1]]), []
    for i, j in places[np.argsort(-heights)[:8]]:
        distances = np.hypot(x - i, y - j)
        rings = [image[(distances > r) & (distances < r + 5)] for r in range(10, 50, 5)]
        sky = np.nanmedian(image[(distances > 60) & (distances < 90)])
        moats.append(sky - min(map(np.nanmedian, rings)))
    what = {"mispointed": "Wrong WCSs", "with_hits": "Hits"}[visit]
    text = f"{what}: median depth in sigma of the moat around the eight brightest stars"
    assert figure(text, np.median(moats) / mad_std(image, ignore_nan=True), at_most=1) < 1
