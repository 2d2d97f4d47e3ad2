"""Learning the rings, spikes and halo of the PSF, on fields that are drawn with whole PSFs."""

import functools

import flight
import galsim
import numpy as np
import pytest
from scenes import grid_of, true_image
from survey_scenes import (
    BESIDE_THE_BRIGHTEST,
    Field,
    distances,
    false_peaks,
    other_struts,
    rich_field,
    stamp_of,
    survey_field,
    turned_and_defocused,
)

import effortless_roman as er
from effortless_roman._simulate.optics import draw_whole, roman_optics
from effortless_roman._simulate.survey_field import SKY, flux_of, pointings, populate, source_at
from effortless_roman._stages.stage import pools_of
from effortless_roman._stages.wings import thresholds

GRID = grid_of(1454, 0.055)
pytestmark = pytest.mark.filterwarnings("ignore:.*(stars to fit|usable star|stars from galaxies)")


def in_aperture(result, image, source, radius):
    return image[distances(result.grid, source) < radius].sum(dtype=float) * 0.055**2


def flux_errors(result, sources, which, radius=0.8):
    """Return the share by which some sources' light is off, and the noise of that."""
    residual = result.data - SKY - true_image(result.grid, sources, result.settings.fwhm)
    errors = [in_aperture(result, residual, each, radius) / each.flux for each in which]
    # Resampling correlates the noise over the target's area, which is 44 output pixels.
    noise = [in_aperture(result, result.err**2, s, radius) ** 0.5 * 0.055 / s.flux for s in which]
    return np.array(errors), 44**0.5 * np.array(noise)


@functools.cache
def small_field(magnitudes, count=6):
    rng = np.random.default_rng(2)
    return Field.of("F158", populate(24, magnitudes, 20, rng) + BESIDE_THE_BRIGHTEST, 280, count)


@pytest.mark.slow
def test_turned_spikes_are_learned_and_serve_a_poor_field(figure, tmp_path):
    field, model = rich_field(), stamp_of("F158", 128, turned_and_defocused)
    fitted = er.self_calibrate(field.exposures(psf=model))
    result = er.reconstruct(er.clean(fitted), GRID)
    peaks = false_peaks(result, field.sources)
    flagged = result.dq & ~np.uint32(er.OutputFlag.FILLED) > 0
    case = "Spikes turned by 2°, and 40 nm of defocus"
    assert figure(f"{case}: false sources", peaks.sum(), at_most=25) <= 25
    assert figure(f"{case}: those of them without a flag", (peaks & ~flagged).sum(), at_most=3) <= 3
    assert figure(f"{case}: share of the area that is flagged", flagged.mean()) < 0.02
    errors, noise = flux_errors(result, field.sources, BESIDE_THE_BRIGHTEST, 0.6)
    text = f'{case}: worst error beyond the noise in the flux of a galaxy within 5" of AB 14'
    assert figure(text, max((abs(errors) - 2 * noise).max(), 0), at_most=0.03) < 0.03
    assert er.check_psf(result)["verdict"] == "good"

    (saved, *_), poor = er.save_psfs(fitted[:1], tmp_path), small_field((14.5, 21))
    with pytest.warns(er.EffortlessWarning, match="have no PSF of their own"):
        borrowed = er.read_psf(tmp_path, band="F158")
    assert borrowed.provenance["source"] == str(saved)
    images = (
        er.reconstruct(er.clean(poor.exposures(psf=psf)), grid_of(400, 0.055))
        for psf in (model, borrowed)
    )
    before, after = (false_peaks(image, poor.sources).sum() for image in images)
    assert before > 50
    assert after <= 3


@pytest.mark.slow
def test_fluxes_are_right_from_the_model_of_another_telescope(figure):
    field = rich_field()
    fitted = er.fit_psfs(field.exposures(psf=stamp_of("F158", 128, other_struts)))
    result = er.reconstruct(er.clean(fitted), GRID)
    errors, noise = flux_errors(result, field.sources, field.sources[:50])
    case = "A model with four struts in place of six"
    unsaturated = np.average(errors[30:], weights=noise[30:] ** -2)
    assert (
        abs(figure(f"{case}: mean error of the stars' fluxes", unsaturated, at_most=0.003)) < 0.003
    )
    assert figure(f"{case}: worst error of a saturated one", abs(errors[:25]).max()) < 0.01
    true_halo = 1 - stamp_of("F158", 24).data.sum()
    assert er.calibration_table(fitted)["halo"] == pytest.approx([true_halo] * 6, abs=0.003)


@pytest.mark.slow
def test_a_right_model_gains_no_false_source():
    field = survey_field("F158")
    result = er.reconstruct(er.clean(er.fit_psfs(field.exposures())), grid_of(727, 0.055))
    assert not false_peaks(result, field.sources).any()


def test_a_right_model_keeps_the_galaxies_size(monkeypatch, figure):
    field, shots = flight.star_field(), flight.shots("F158", [flight.Flaws()] * 4)
    exposures, probes, sizes = [s.expose(field) for s in shots], flight.probes(count=5), []
    for least in (thresholds.LEAST_STARS, np.inf):
        monkeypatch.setattr(thresholds, "LEAST_STARS", least)
        shown = flight.with_probes(er.fit_psfs(exposures), shots, probes)
        sizes.append(flight.probe_errors(shown, probes, "mean")[probes[:, 3] > 0, 0].mean())
    text = "A right model: change of the galaxies' T by the fit of the wings"
    assert abs(figure(text, sizes[0] - sizes[1], at_most=2e-4)) < 2e-4


def test_galaxies_behind_the_only_bright_star_are_not_taken_for_its_wings():
    """There is one roll, so only the star's other side can tell. Unfitted, it has 175 peaks."""
    field = small_field((14.5, 19, 19.5, 20, 20, 20.5))
    exposures = field.exposures(psf=stamp_of("F158", 128, turned_and_defocused))[:3]
    result = er.reconstruct(er.clean(er.fit_psfs(exposures)), grid_of(400, 0.055))
    errors, noise = flux_errors(result, field.sources, BESIDE_THE_BRIGHTEST, 0.6)
    assert (abs(errors) < 0.03 + 2 * noise).all()
    assert false_peaks(result, field.sources).sum() < 45


@pytest.mark.slow
def test_spikes_that_change_over_the_detector(monkeypatch):
    """From one side to the other, a star goes half of the way to the turned PSF."""
    places = [(11 * (i - 1), 11 * (j - 1)) for i, j in np.ndindex(3, 3)]
    stars = [source_at(*place, 14.5) for place in places]
    stars += [source_at(x + 5, y + 5, 19) for x, y in places]
    shares, lights = [(x + 11) / 44 for x, _ in places] * 2, []
    for optics, own in ((roman_optics, 1 - np.array(shares)), (turned_and_defocused, shares)):
        parts = [star._replace(flux=star.flux * s) for star, s in zip(stars, own, strict=True) if s]
        wcss = pointings(420, 6, np.random.default_rng(1))[:3]
        lights.append([draw_whole(wcs, 420, parts, "F158", optics) for wcs in wcss])
    exposures, counts = Field("F158", stars, wcss, list(np.add(*lights))).exposures(), []
    for spread in (50, np.inf):
        monkeypatch.setattr(thresholds, "LEAST_SPREAD", spread)
        result = er.reconstruct(er.clean(er.fit_psfs(exposures)), grid_of(560, 0.055))
        far = np.min([distances(result.grid, star) for star in stars[:9]], axis=0) > 2.2
        counts.append((false_peaks(result, stars) & far).sum())
    assert counts[1] > 30
    assert counts[0] < counts[1] / 5


def test_a_stamp_whose_sum_is_wrong_gets_the_halo_that_the_stars_have():
    """The stamp claims that 12% of the light lies outside it. That would leave a moat."""
    field, stamp = small_field((16, 17, 18, 18.5, 19, 19.5, 20)), stamp_of("F158", 24)
    fitted = er.fit_psfs(field.exposures(psf=er.PSFStamp(0.91 * stamp.data, 4)))
    assert fitted[0].psf.at(9, 9).data.sum() == pytest.approx(stamp.data.sum(), abs=0.005)


def test_a_nebula_is_not_taken_for_a_halo():
    """The two brightest stars sit on clouds of 5" that are about twice as bright as the noise."""
    field = small_field((16, 17, 18, 18.5, 19, 19.5, 20))
    cloud, rng = galsim.Gaussian(sigma=2.2), np.random.default_rng(0)
    clouds = [star._replace(flux=flux_of(18.5), profile=cloud) for star in field.sources[:2]]
    clouds += [source_at(*rng.uniform(-14, 14, 2), 18.5, cloud) for _ in range(8)]
    exposures = Field.of("F158", field.sources + clouds, 280).exposures()[1:5]
    assert er.fit_psfs(exposures)[0].psf.at(9, 9).data.sum() == pytest.approx(
        stamp_of("F158", 128).data.sum(), abs=0.005
    )


def test_two_stars_teach_nothing():
    field = small_field((14.5, 21))
    exposures = field.exposures(psf=stamp_of("F158", 128, turned_and_defocused))
    for exposure, fitted in zip(exposures, er.fit_psfs(exposures), strict=True):
        assert fitted.psf is exposure.psf


def test_pools_keep_to_one_detector_and_are_even():
    pools = pools_of(["a", "b"] * 13 + ["c"])
    assert [len(pool) for pool in pools] == [7, 6, 7, 6, 1]
    assert [row for pool in pools for row in pool] == [*range(0, 26, 2), *range(1, 26, 2), 26]
