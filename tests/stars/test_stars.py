import functools
import threading

import astropy.units as u
import galsim
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from galsim_drawing import draw, response
from scenes import (
    DEC,
    RA,
    catalog,
    grid_of,
    lopsided,
    moments,
    observe,
    offset,
    pixelated,
    roman_psf,
    sampled,
    shared,
    simple_psf,
)

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    PSFGrid,
    PSFStamp,
    Settings,
    average_stars,
    measure_stars,
    read_exposure,
    read_psf,
    reconstruct,
)
from effortless_roman._simulate.drawing import Source
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._stars.moments import Moments, adaptive_moments

SIGMA = 0.22 / 2.354820045


@functools.cache
def star_field(varying):
    """F106 stars in a corner of a detector, through a PSF with a ghost on one side."""
    shape, rng = (480, 480), np.random.default_rng(1)
    wcs = wfi_like_wcs(RA, DEC, shape, roll=33, corner=(3600, 0))
    places = np.mgrid[40:450:57, 40:450:57].reshape(2, -1) + rng.uniform(-2, 2, (2, 64))
    stars = [Source(*place, rng.uniform(1, 9)) for place in zip(*wcs(*places), strict=True)]
    base = roman_psf("F106").data

    def samples(x, y):
        ghost = 0.1 + varying * (x - y / 2) / 6000
        return (1 - ghost) * base + ghost * np.roll(base, (1, -2), (0, 1))

    psf = PSFStamp(samples(0, 0), 4, diffusion=0.29)
    if varying:
        nodes = [0, 479]
        psf = PSFGrid(
            [[samples(x, y) for x in nodes] for y in nodes], nodes, nodes, 4, diffusion=0.29
        )
    image = draw(wcs, shape, stars, lambda x, y: response(psf.at(x, y)), radius=22)
    return Exposure(image + 0.3, wcs, psf, band="F106"), stars


def errors(table, stars):
    true = np.array([source[:3] for source in stars])[table["star"]]
    found = SkyCoord(table["ra"], table["dec"]).separation(SkyCoord(*true.T[:2], unit="deg"))
    parts = {
        "amplitude": table["amplitude"] / true[:, 2] - 1,
        "width": table["width"] / SIGMA - 1,
        "place": found.arcsec / 0.11,
    } | {name: table[name] for name in ("g1", "g2", "m4_real", "m4_imag")}
    return {
        name: float(np.sqrt(np.mean(np.square(np.array(part))))) for name, part in parts.items()
    }


@pytest.mark.parametrize(
    ("varying", "preset", "limit"),
    [(False, None, 2e-5), (True, None, 1e-4), (False, "paper", 2e-5)],
)
def test_the_model_calibration(varying, preset, limit, figure):
    exposure, stars = star_field(varying)
    table = measure_stars(exposure, catalog(stars), Settings(preset=preset))
    assert table["usable"].all()
    found = errors(table, stars)
    case = "the paper's engine" if preset else "varying PSF" if varying else "fixed PSF"
    figure(
        f"Largest rms error of a star's measures, calibrated by model ({case})", max(found.values())
    )
    assert max(found.values()) < limit
    # The sky keeps a trace of its star, since the wings taken off it are those of a typical one.
    np.testing.assert_allclose(table["sky"], 0.3, atol=1e-5 * exposure.data.max())


@pytest.mark.slow
def test_the_papers_calibration_gains_a_factor_of_thirty_or_more(figure):
    exposure, stars = star_field(False)
    raw, first, second = (
        errors(
            measure_stars(exposure, catalog(stars), Settings(feature_order=k), calibration=c), stars
        )
        for c, k in (("none", 2), ("paper", 1), ("paper", 2))
    )
    for label, found in (("without calibration", raw), ("with the paper's calibration", second)):
        figure(f"Relative rms error of a star's width {label}", found["width"])
    assert 0.01 < raw["width"] < 0.05
    assert second["m4_imag"] < first["m4_imag"] / 3
    assert all(second[name] < raw[name] / 30 for name in ("amplitude", "width", "g1", "g2"))


@pytest.mark.parametrize("mirrored", [False, True])
def test_raw_moments_are_those_of_the_whole_image(mirrored):
    galaxy = offset(0.03, -0.02, 5, galsim.Gaussian(sigma=0.05).shear(g1=0.2, g2=-0.3))
    (exposure,) = observe([galaxy], mirrored=mirrored, band="F106", unit="MJy/sr")
    (row,) = measure_stars(exposure, catalog([galaxy]), calibration="none")
    result = reconstruct(exposure, grid_of())
    found, _ = moments(result.data, result.grid, galaxy, 20)
    scale, shape = result.grid.pixel_scale, found.observed_shape
    assert (row["g1"], row["g2"]) == pytest.approx((shape.g1, shape.g2), abs=1e-5)
    assert row["width"] == pytest.approx(found.moments_sigma * scale, rel=2e-5)
    flux = (found.moments_amp * scale**2 * u.arcsec**2 * u.MJy / u.sr).to_value(u.nJy)
    assert row["amplitude"] == pytest.approx(flux, rel=2e-5)
    place = result.grid.wcs(found.moments_centroid.x, found.moments_centroid.y)
    assert (row["ra"], row["dec"]) == pytest.approx(place, abs=1e-5 / 3600, rel=0)


def test_the_fourth_moment_of_a_shapelet():
    """For exp(-r²/2) (1 + Re(c z*² (r² - 3))), whose second moments are round, it is 3c."""
    jacobian, c = np.array([[0.9, 0.5], [0.4, -1.0]]), 0.004 - 0.007j
    y, x = np.mgrid[-30:31, -30:31] / 4
    z = complex(*jacobian[:, 0]) * x + complex(*jacobian[:, 1]) * y
    image = np.exp(-(abs(z) ** 2) / 2) * (1 + (c * z.conj() ** 2 * (abs(z) ** 2 - 3)).real)
    found = adaptive_moments(
        image, np.full(2, -7.5), 0.25, jacobian, Moments(0, 0, 1, 1, 0, 0, 0, 0)
    )
    # The mean of r⁶ (r² - 3) under exp(-r²) is 4! - 3 · 3! = 6, and that of the angles is c / 2.
    assert complex(found.m4_real, found.m4_imag) == pytest.approx(3 * c, rel=1e-5)
    assert found[2:6] == pytest.approx((2 * np.pi, 1, 0, 0), abs=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {"oversample": 4, "pixel_response": "box"},
        {"oversample": 4.5, "stamp_center": (30.5, 33), "add_ipc": True},
    ],
)
def test_the_model_follows_every_convention_of_a_psf(keywords):
    psf = read_psf(sampled(lopsided(1.3), keywords["oversample"]), **keywords)
    stars = [offset(0.02, 0.01, 3)]
    exposures = observe(stars, psf, band="F106", per_area=False, flux_per_pixel=True)
    assert max(errors(measure_stars(exposures, catalog(stars)), stars).values()) < 2e-5


def test_stars_that_cannot_be_measured_keep_their_rows():
    wcs, rng = wfi_like_wcs(RA, DEC, (200, 200)), np.random.default_rng(2)
    places = {
        (50.2, 50.4): "ok",
        (100, 50): "near_mask",
        (150, 50): "near_mask",
        (3, 100): "near_mask",
        (100, 150): "not_found",
        (300, 100): "off_detector",
    }
    stars = [Source(*wcs(*place, with_bounding_box=False)) for place in places]
    image = draw(wcs, (200, 200), stars[:4], lambda x, y: pixelated(lopsided()), radius=12)
    image += rng.normal(0, 0.02, image.shape)
    image[50, 100] = image[50, 155] = np.nan
    exposure = Exposure(image, wcs, simple_psf(), band="F106")
    table = measure_stars(exposure, catalog([*stars, Source(np.nan, 0), Source(RA + 180, -DEC)]))
    assert list(table["flag"]) == [*places.values(), "no_position", "off_detector"]
    assert list(table["usable"]) == [True] + [False] * 7
    assert np.isnan(table["width"][4:]).all()
    # The rejected disc has a radius of 2.84 pixels, and the samples are a third of one apart.
    assert 2.15 < table["clearance"][2] < 2.16 + 0.34
    assert 1e-4 < table["lost_flux"][2] < 0.005
    # Where there is no star to find, the flux is that of the guess, which is up to 1.3 pixels off.
    assert table["lost_flux"][1] > 0.9
    pixels = draw(wcs, (200, 200), stars[:1], lambda x, y: pixelated(lopsided()), radius=12)
    assert table["snr"][0] == pytest.approx(np.linalg.norm(pixels) / 0.02, rel=0.15)


def test_too_few_training_stars_flag_the_exposure():
    stars = [offset(0, 0)]
    with pytest.warns(EffortlessWarning, match="needs 20"):
        table = measure_stars(observe(stars, band="F106"), catalog(stars), calibration="paper")
    assert list(table["flag"]) == ["too_few_training_stars"]
    assert np.isnan(table["width"]).all()


def test_averages_count_only_usable_rows_and_cross_ra_zero():
    table = Table(
        {
            "star": [4, 4, 4, 7],
            "ra": [359.9, 0.3, 50, 1],
            "dec": [0.0, 0, 9, 1],
            "usable": [True, True, False, False],
        }
        | {name: [1.0, 2, np.nan, 5] * u.arcsec for name in Moments._fields[2:]}
    )
    found = average_stars(table)
    assert list(found["count"]) == [2, 0]
    assert (found["ra"][0], found["width"][0]) == pytest.approx((0.1, 1.5))
    assert found["width"].unit == u.arcsec
    assert np.isnan([found["ra"][1], found["g1"][1]]).all()


def test_a_romanisim_star():
    exposure = read_exposure(shared("l2/romanisim_F106_cal.asdf"), read_psf("galsim", add_ipc=True))
    (row,) = table = measure_stars(exposure, shared("l2/romanisim_F106_stars.ecsv"))
    assert row["usable"]
    assert table["amplitude"].quantity[0].to_value(u.ABmag) == pytest.approx(19, abs=0.06)
    assert (row["x"], row["y"]) == pytest.approx((300, 300), abs=0.15)


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "parquet"])
def test_the_command(cli, field, suffix):
    Table({"ID": ["é", "b"], "RA": [RA, 0], "Dec": [DEC, 0]}).write("stars.csv")
    command = ["measure", field / "field_asn.json", "--psf", field / "psf.fits"]
    command += ["--catalog", "stars.csv", "-o", f"out.{suffix}", "--averages", f"mean.{suffix}"]
    assert "4 ok, 4 off_detector" in cli(*command)
    table, means = Table.read(f"out.{suffix}"), Table.read(f"mean.{suffix}")
    truth = (10 * u.MJy / u.sr * u.arcsec**2).to(u.nJy)
    assert u.allclose(table["amplitude"].quantity[:4], truth, rtol=1e-4)
    assert list(means["count"]) == [4, 0]
    assert "calibration" in str(table.meta)
    cli(*command, error="exists already")


def test_a_neighbour_is_not_passed_off_as_the_star():
    stars = [offset(0, 0, 1), offset(1.5, 0, 3)]
    table = measure_stars(observe(stars, band="F106"), catalog(stars), search_radius=2)
    assert list(table["flag"]) == ["confused", "ok"]


def test_a_bad_pixel_on_a_star_is_flagged_even_if_it_rejects_nothing():
    (clean,) = observe([offset(0, 0)], band="F106")
    mask = np.zeros(clean.shape, bool)
    mask[47, 49] = True
    exposure = Exposure(clean.data, clean.wcs, clean.psf, mask=mask, band="F106")
    (row,) = measure_stars(exposure, catalog([offset(0, 0)]), Settings(reject_radius=0))
    assert row["flag"] == "near_mask"


@pytest.mark.parametrize("threads", [1, 2])
def test_the_exposures_are_shared_among_the_threads(threads):
    stars, callers = [offset(0, 0)], set()

    class Watched:
        def at(self, x, y):
            callers.add(threading.current_thread())
            return simple_psf()

    exposures = [
        e.replace(psf=Watched()) for e in observe(stars, size=64, dithers=[(0, 0), (1.3, 0)])
    ]
    table = measure_stars(exposures, catalog(stars), Settings(fwhm=0.25, threads=threads))
    np.testing.assert_allclose(table["amplitude"], 1, atol=1e-4)
    assert len(callers - {threading.main_thread()}) == (0 if threads == 1 else 2)
