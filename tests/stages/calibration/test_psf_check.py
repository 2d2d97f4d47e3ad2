"""The check of an output's stars, on images that GalSim has drawn in place of a real output's."""

import contextlib
import dataclasses
import functools

import galsim
import numpy as np
import pytest
from flight import Flaws, scattered, shots, star_field
from scenes import grid_of, observe, offset, response, roman_psf, six_dithers, true_image

from effortless_roman import (
    EffortlessWarning,
    InputError,
    Settings,
    TargetPSF,
    check_psf,
    flag_outliers,
    reconstruct,
    subtract_stars,
)

FWHM = 0.242
PLACES = scattered(12, 4.5, np.random.default_rng(1), apart=1.6)
STARS = [offset(*place, flux) for place, flux in zip(PLACES, np.linspace(1, 3, 12), strict=True)]


@functools.cache
def blank():
    return reconstruct(observe([], size=140), grid_of(200, 0.055), Settings(fwhm=FWHM, threads=1))


def showing(profile, sources=STARS, noise=2e-3, **changes):
    image = true_image(blank().grid, sources, profile) + 5
    image += np.random.default_rng(2).normal(0, noise, image.shape)
    return dataclasses.replace(blank(), data=image.astype(np.float32), findings={}, **changes)


def gaussian(size=0.0, **shear):
    return galsim.Gaussian(fwhm=FWHM * np.sqrt(1 + size)).shear(**shear or {"e1": 0})


@pytest.mark.parametrize(
    ("planted", "verdict"),
    [
        ((0, 0, 0), "good"),
        ((0.008, 0.005, 0.005), "good"),
        ((0.015, 0, 0), "off"),
        ((-0.1, 0, 0), "off"),
        ((0, 0.009, -0.009), "off"),
        ((0.45, 0, 0.03), "off"),
    ],
)
def test_errors_of_more_than_a_percent_are_warned_of(planted, verdict, recwarn):
    result = showing(gaussian(planted[0], e1=planted[1], e2=planted[2]))
    check = check_psf(result)
    assert [check[name] for name in ("size", "e1", "e2")] == pytest.approx(planted, abs=1e-3)
    assert (check["verdict"], check["stars"]) == (verdict, 12)
    assert result.findings["psf_check"] == check
    assert ["--self-calibrate" in str(w.message) for w in recwarn] == [True] * (verdict == "off")


def test_an_error_within_the_noise_is_not_warned_of():
    check = check_psf(showing(gaussian(0.008), [s._replace(flux=1) for s in STARS[:7]], 0.2))
    assert check["verdict"] == "good"
    assert check["size_error"] > 0.004


def test_stars_are_compared_with_a_target_that_is_no_gaussian():
    airy = galsim.Convolve(galsim.Airy(lam_over_diam=0.138), galsim.Gaussian(fwhm=0.165))
    target = TargetPSF.from_galsim(airy.shear(e1=0.05))
    check = check_psf(showing(airy.shear(e1=0.05), target=target))
    assert [check[name] for name in ("size", "e1", "e2")] == pytest.approx([0, 0, 0], abs=2e-3)
    with pytest.warns(EffortlessWarning):
        assert check_psf(showing(airy, target=target))["e1"] == pytest.approx(-0.05, abs=2e-3)


def test_galaxies_alone_or_too_few_stars_leave_it_unknown():
    rng = np.random.default_rng(3)
    discs = [
        galsim.Exponential(half_light_radius=rng.uniform(0.03, 0.09)).shear(g1=g1, g2=g2)
        for g1, g2 in rng.normal(0, 0.2, (12, 2))
    ]
    sources = [star._replace(profile=disc) for star, disc in zip(STARS, discs, strict=True)]
    check = check_psf(showing(gaussian(), sources))
    assert (check["verdict"], "size" in check) == ("unknown", False)
    assert "no clear stellar locus" in check["summary"]
    assert "too few" in check_psf(showing(gaussian(0.2), STARS[:4]))["summary"]


@pytest.mark.parametrize("blur", [0.0, 0.15])
def test_stars_that_cleaning_replaced_show_a_wrong_psf_too(blur):
    """A blur that the given PSF lacks adds its variance to that of the target."""
    truth = response(roman_psf("F158", np.hypot(0.29, blur)))
    rng, exposures = np.random.default_rng(3), []
    for each in observe(STARS, roman_psf("F158"), size=120, dithers=six_dithers(), truth=truth):
        data, variance = each.data + rng.normal(0, 0.01, each.shape), np.full(each.shape, 1e-4)
        exposures.append(each.replace(data=data, variance=variance))
    result = reconstruct(subtract_stars(exposures), grid_of(200, 0.055), Settings(fwhm=FWHM))
    assert sum(star["replaced"] for star in result.findings["bright_stars"]["stars"]) > 9
    with pytest.warns(EffortlessWarning) if blur else contextlib.nullcontext():
        check = check_psf(result)
    assert check["verdict"] == ("off" if blur else "good")
    assert check["size"] == pytest.approx((blur * 0.108 * 2.3548 / FWHM) ** 2, abs=2e-3)


def test_compact_galaxies_do_not_count_as_stars():
    """They are brighter than the stars, outnumber them four to one, and are up to 60% larger."""
    rng = np.random.default_rng(4)
    nodes = rng.permutation(np.array(list(np.ndindex(10, 10))) * 1.0 - 4.5)
    discs = [
        galsim.Exponential(half_light_radius=rng.uniform(0.02, 0.08)).shear(g1=g1, g2=g2)
        for g1, g2 in rng.normal(0, 0.15, (80, 2))
    ]
    galaxies = [
        offset(*node, rng.uniform(2, 4), disc) for node, disc in zip(nodes, discs, strict=False)
    ]
    stars = [offset(*node, rng.uniform(1, 2)) for node in nodes[80:]]
    check = check_psf(showing(gaussian(), stars + galaxies))
    assert (check["verdict"], check["size"]) == ("good", pytest.approx(0, abs=0.003))
    assert check_psf(showing(gaussian(), galaxies))["verdict"] == "unknown"


@pytest.mark.filterwarnings("ignore:.*do not match")
@pytest.mark.parametrize(("count", "blur"), [(1, 0), (2, 0), (1, 0.4), (3, 0.95)])
def test_twenty_stars_give_a_verdict_despite_aliasing(count, blur):
    field = star_field(count=20, magnitude=20, radius=9, others=10)
    exposures = [shot.expose(field) for shot in shots("F106", [Flaws(blur=blur)] * count, 200)]
    check = check_psf(reconstruct(exposures, grid_of(400, 0.055)))
    assert check["verdict"] == ("off" if blur else "good")


def test_masks_on_the_stars_do_not_hide_a_trail():
    field = star_field(count=20, magnitude=19, radius=9, others=10)
    pointings = shots("F158", [Flaws()] * 4 + [Flaws(trail=8)], 200)
    cleaned = flag_outliers([shot.expose(field) for shot in pointings])
    with pytest.warns(EffortlessWarning, match="masked as outliers in r5_cal.asdf"):
        assert check_psf(reconstruct(cleaned, grid_of(400, 0.055)))["verdict"] != "good"


@pytest.mark.filterwarnings("ignore:.*Their wings have")
@pytest.mark.parametrize(
    ("halo", "spikes", "said"),
    [
        (0.003, 0, "are consistent"),
        (0.04, 0, "too much"),
        (-0.04, 0, "too little"),
        (0, 0.02, "spikes"),
    ],
)
def test_the_stacked_stars_show_wrong_wings(halo, spikes, said):
    """The halo is a Gaussian of 0.7", and the spikes are a bright bar across a dark one."""
    stars = [offset(*(6.5 * (np.array(node) - 1) + 0.01 * node[0]), 2) for node in np.ndindex(3, 3)]
    bar = galsim.Gaussian(sigma=0.3, flux=spikes).shear(q=0.1, beta=0 * galsim.degrees)
    extra = galsim.Gaussian(sigma=0.7, flux=halo), bar, -1 * bar.rotate(90 * galsim.degrees)
    grid = grid_of(400, 0.055)
    result = reconstruct(observe(stars[:1], size=256), grid, Settings(fwhm=FWHM))
    image = true_image(grid, stars, gaussian())
    for part in (part for part in extra if part.flux):
        image += np.sign(part.flux) * true_image(grid, stars, part * np.sign(part.flux))
    image += np.random.default_rng(1).normal(5, 1e-3, image.shape)
    check = check_psf(dataclasses.replace(result, data=image.astype(np.float32), findings={}))
    assert said in check["summary"]
    assert (check["verdict"] == "good") == (said == "are consistent")
    # That share of the halo lies between 2 FWHM and 2".
    share = np.exp(-0.5 * (2 * FWHM / 0.7) ** 2) - np.exp(-0.5 * (2 / 0.7) ** 2)
    assert check["wings"] == pytest.approx(halo * share, abs=0.004)
    assert check["profile"]["stars"][0] == pytest.approx(check["profile"]["target"][0], rel=0.02)


def test_a_file_is_refused():
    with pytest.raises(InputError, match="provenance"):
        check_psf("coadd.asdf")
