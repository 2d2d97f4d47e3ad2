import functools

import galsim
import numpy as np
import pytest
from astropy.table import Table
from scenes import grid_of, true_image
from survey_scenes import Field, aperture_flux, blurred, distances, pixel_of, stamp_of

from effortless_roman import (
    OutputFlag,
    PSFGrid,
    Settings,
    TargetPSF,
    clean,
    flag_spikes,
    reconstruct,
    subtract_stars,
)
from effortless_roman._simulate.optics import draw_whole
from effortless_roman._simulate.survey_field import SKY, pointings
from effortless_roman._simulate.survey_field import source_at as at

ONE_THREAD = Settings(threads=1)


def menagerie(number):
    """The sources of one exposure, by name."""
    doubled, late = 2.5 * np.log10(2) * (number == 1), number > 2
    return {
        "steady": at(-8, -8, 19),
        "saturated": at(3, 1, 15),
        "neighbour": at(8, 8, 20),
        "its neighbour": at(8.5, 8, 20.3),
        "bright and doubling": at(-4, -8, 19 - doubled),
        "faint and doubling": at(0, -8, 21.8 - doubled),
        "bright and brief": at(8, -8, 18 if number == 4 else 40),
        "faint and brief": at(4, -8, 22.5 if number == 2 else 40),
        "bright and moving": at(-4 + 0.15 * late, -4, 19),
        "faint and moving": at(-8 + 0.15 * late, -4, 22),
        "galaxy": at(-8, 0, 18, galsim.Exponential(half_light_radius=0.1)),
        "saturated galaxy": at(-6, 7, 14.5, galsim.Exponential(half_light_radius=0.25)),
        "blend": at(-4, 0, 19),
        "its companion": at(-4.15, 0, 19.3),
    }


@pytest.fixture(scope="module")
def result():
    wcss = pointings(256, 6, np.random.default_rng(1))
    lights = [draw_whole(w, 256, [*menagerie(n).values()], "F106") for n, w in enumerate(wcss)]
    field = Field("F106", [], wcss, lights)
    exposures = clean(field.exposures(field.frames(hit_share=0)), settings=ONE_THREAD)
    return reconstruct(exposures, grid_of(380, 0.055), ONE_THREAD.replace(keep_individual=True))


def listed(result, source):
    x, y = pixel_of(result.grid, source)
    stars = result.findings["bright_stars"]["stars"]
    return [star for star in stars if np.hypot(star["x"] - x, star["y"] - y) < 3]


@pytest.mark.kernels
@pytest.mark.parametrize("name", ["steady", "saturated", "neighbour", "its neighbour"])
def test_a_star_is_fitted_and_listed(result, name):
    source = menagerie(0)[name]
    (star,) = listed(result, source)
    assert (star["replaced"], star["variable"]) == (True, False)
    assert star["saturated"] == (name == "saturated")
    assert star["flux"] == pytest.approx(source.flux, abs=4 * star["flux_error"])
    assert star["flux_error"] < 0.01 * source.flux
    assert (star["x"], star["y"]) == pytest.approx(pixel_of(result.grid, source), abs=0.03)


@pytest.mark.parametrize("name", ["galaxy", "saturated galaxy", "blend"])
def test_what_is_no_star_is_not_replaced(result, name):
    assert not any(star["replaced"] for star in listed(result, menagerie(0)[name]))


@pytest.mark.parametrize("name", [name for name in menagerie(0) if " and " in name])
def test_a_source_that_changes_is_kept_and_flagged(result, name):
    source = menagerie(0)[name]
    flux = np.mean([menagerie(n)[name].flux for n in range(6)])
    noise = 0.004  # of the sum over the aperture
    assert aperture_flux(result, source, 0.55) == pytest.approx(flux, rel=0.01, abs=3 * noise)
    assert (result.dq[distances(result.grid, source) < 0.2] & OutputFlag.VARIABLE).all()


def test_each_exposure_gets_back_its_own_star(result):
    for number, image in enumerate(result.individual):
        source = menagerie(number)["bright and doubling"]
        assert aperture_flux(image, source) == pytest.approx(source.flux, rel=0.02)


def test_a_star_comes_back_with_the_weights_of_the_exposures():
    wcss, stars = pointings(100, 3, np.random.default_rng(1)), [at(0, 0, m) for m in (18, 19, 19)]
    lights = [draw_whole(wcs, 100, [star], "F106") for wcs, star in zip(wcss, stars, strict=True)]
    field, times = Field("F106", [], wcss, lights), [600, 100, 100]
    pairs = zip(field.exposures(field.frames(hit_share=0)), times, strict=True)
    exposures = subtract_stars([each.replace(exposure_time=time) for each, time in pairs])
    result = reconstruct(exposures, grid_of(60, 0.055), ONE_THREAD.replace(weight_type="exptime"))
    flux = np.average([star.flux for star in stars], weights=times)
    assert aperture_flux(result, stars[0]) == pytest.approx(flux, rel=0.01)
    assert listed(result, stars[0])[0]["flux"] == pytest.approx(flux, rel=0.01)


def test_a_star_is_fitted_again_without_its_neighbour():
    stars = [at(0, 0, 18), at(0.42, 0.1, 18.1)]
    field = Field.of("F106", stars, side=100, count=3)
    result = reconstruct(
        subtract_stars(field.exposures(field.frames(hit_share=0))), grid_of(60, 0.055)
    )
    for source in stars:
        (star,) = listed(result, source)
        assert star["replaced"]
        assert star["flux"] == pytest.approx(source.flux, rel=0.01)


@functools.cache
def lone_star(magnitude=15.0):
    return Field.of("F106", [at(0.02, 0.03, magnitude)], side=200, count=3)


def test_the_halo_is_removed_once_and_only_once():
    """2% of the light lies outside this stamp, and would change the sum by half that."""
    field, grid = lone_star(), grid_of(300, 0.055)
    result = reconstruct(subtract_stars(field.exposures(field.frames(hit_share=0), 24)), grid)
    (star,) = field.sources
    assert aperture_flux(result, star, 8) == pytest.approx(star.flux, rel=4e-3)


def test_a_star_comes_back_as_any_target_on_any_grid():
    profile = galsim.Gaussian(fwhm=0.3).shear(g1=0.1, g2=0.15).shift(0.02, 0)
    field, grid = lone_star(), grid_of(80, 0.07, rotation=30)
    exposures = subtract_stars(field.exposures())
    result = reconstruct(exposures, grid, ONE_THREAD, target=TargetPSF.from_galsim(profile))
    truth = true_image(grid, field.sources, profile)
    assert abs(result.data - SKY - truth).max() < 0.01 * truth.max()


def test_the_psf_at_the_star_is_used():
    field, right = lone_star(19), stamp_of("F106", 24).data
    wrong = np.roll(right, 2, axis=1)
    psf = PSFGrid([[wrong, 2 * right - wrong, wrong]], x=[0, 199, 398], y=[0], oversample=4)
    exposures = subtract_stars(field.exposures(psf=psf))
    (star,) = listed(reconstruct(exposures, grid := grid_of(30, 0.055)), field.sources[0])
    assert (star["x"], star["y"]) == pytest.approx(pixel_of(grid, field.sources[0]), abs=0.06)


def test_a_wrong_psf_is_not_hidden_and_spoils_no_flux():
    stars = [at(0, 0, 14.5), at(5, 5, 19), at(-5, 5, 19), at(5, -5, 19)]
    field = Field.of("F106", blurred(stars, 0.42 * 0.11), side=200, count=3)
    grid = grid_of(240, 0.055)
    result = reconstruct(subtract_stars(field.exposures(field.frames(hit_share=0))), grid)
    for source in stars:
        (star,) = listed(result, source)
        assert star["replaced"]
        assert star["flux"] == pytest.approx(source.flux, rel=0.03)
    near = distances(grid, stars[1]) < 0.5
    as_wide = true_image(grid, field.sources[1:2], 0.22)[near]
    assert abs(result.data[near] - SKY - as_wide).max() < 0.04 * as_wide.max()


@pytest.mark.parametrize("with_catalog", [False, True])
def test_a_star_off_the_detectors_is_subtracted(with_catalog):
    field = off_the_edge()
    stars = Table(rows=[field.sources[0][:2]], names=("ra", "dec")) if with_catalog else None
    frames = field.frames(hit_share=0)
    exposures = subtract_stars(field.exposures(frames), stars=stars)
    for exposure, light in zip(exposures, field.lights, strict=True):
        spikes = (light > 0.2) & ~exposure.mask
        assert spikes.sum() > 50
        assert abs((exposure.data - SKY)[spikes].sum()) < 0.05 * light[spikes].sum()


def test_a_glow_at_the_edge_is_not_taken_for_a_catalogues_faint_star():
    """The star is of AB 22, and its halo could make such a glow only if it were far brighter."""
    field = Field.of("F106", [at(13, 4, 22)], side=200, count=1)
    x, y = field.wcss[0].invert(*field.sources[0][:2], with_bounding_box=False)
    glow = 0.5 * np.exp(-np.hypot(*(np.indices((200, 200)).T - (y, x)).T) / 25)
    frames = field._replace(lights=[field.lights[0] + glow]).frames(hit_share=0)
    (before,) = field.exposures(frames)
    stars = Table(rows=[field.sources[0][:2]], names=("ra", "dec"))
    np.testing.assert_array_equal(subtract_stars(before, stars=stars)[0].data, before.data)


@functools.cache
def off_the_edge():
    return Field.of("F106", [at(13, 4, 13)], side=200, count=2)


def test_a_catalogue_limits_what_is_subtracted():
    field = lone_star(19)
    elsewhere = Table(rows=[at(3, 3, 0)[:2]], names=("ra", "dec"))
    exposures = field.exposures()
    np.testing.assert_array_equal(
        subtract_stars(exposures, stars=elsewhere)[0].data, exposures[0].data
    )


def test_spikes_are_flagged_without_a_change_to_the_image():
    field, grid = lone_star(), grid_of(200, 0.055)
    exposures = field.exposures()
    result = reconstruct(flag_spikes(exposures), grid, ONE_THREAD)
    np.testing.assert_array_equal(result.data, reconstruct(exposures, grid, ONE_THREAD).data)
    far = distances(grid, field.sources[0]) > 1
    spikes = far & (result.data - SKY > 6 * result.err)
    assert spikes.sum() > 100
    assert (result.dq[spikes] & OutputFlag.SPIKE > 0).mean() > 0.95
