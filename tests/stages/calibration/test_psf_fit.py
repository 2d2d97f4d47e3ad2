"""Which stars a PSF is fitted to, what happens with too few, and the corrected provider."""

import functools
import pickle

import galsim
import numpy as np
import pytest
from flight import Flaws, galaxies, model_psf, psf_stars, scattered, shots, stars
from scenes import catalog, lopsided, observe, offset, pixelated, sampled, simple_psf

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    PSFStamp,
    calibration_table,
    fit_psfs,
    read_exposure,
)
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.mock_level2 import level2_model
from effortless_roman._stages.psf_fit.correction import CorrectedPSF, Correction
from effortless_roman._stages.stars import find_locus

(SHOT,) = shots("F158", [Flaws(blur=0.4, ellipticity=0.1 + 0.05j)], 200)
PLACES = scattered(20, 9, np.random.default_rng(1), apart=2.6)
STARS = stars(PLACES, np.linspace(18, 20, 20))


def pixels(places):
    on_sky = np.array([offset(*each)[:2] for each in places])
    return place(SHOT.true_wcs, (200, 200), *on_sky.T)[0]


def transfer_error(exposure):
    """Return the worst error of the fitted transform, as a share, where the target has power."""
    modes = np.array([0, 5, 10, -12])
    k, rows = modes / 48, np.ix_(modes + 72, modes + 72)
    return abs(exposure.psf.at(100, 100).transfer(k, k) / SHOT.transform(0, 0)[rows] - 1).max()


@functools.cache
def clean():
    return SHOT.expose(STARS, bad=0, hits=0)


def found_among(exposure, listed=None):
    """Return which of STARS are used."""
    places = psf_stars(exposure, listed)[0]
    distance = np.linalg.norm(pixels(PLACES)[:, None] - places, axis=-1)
    assert (distance.min(axis=0) < 0.05).all(), "something else was taken for a star"
    return set(np.flatnonzero(distance.min(axis=1) < 0.05))


@pytest.mark.parametrize("listed", [None, catalog([offset(*each) for each in PLACES])])
def test_saturated_blended_and_hit_stars_are_not_used(listed):
    assert found_among(clean(), listed) == set(range(20))
    neighbours = stars(PLACES[[3, 4]] + [(0.6, 0), (0, 0.3)], 22)
    exposure = SHOT.expose(np.r_[STARS, neighbours], bad=0, hits=0)
    data, mask = exposure.data.copy(), exposure.mask.copy()
    x, y = pixels(PLACES).round().astype(int).T
    mask[y[0], x[0]] = True
    core = data[y[1] - 2 : y[1] + 3, x[1] - 2 : x[1] + 3]
    np.minimum(core, 0.75 * core.max(), out=core)
    data[y[2] + 1, x[2] - 1] += 3000
    data[y[5] + 5, x[5]] += 500
    assert found_among(exposure.replace(data=data, mask=mask), listed) == set(range(6, 20))


def test_a_star_flagged_as_saturated_is_not_used_though_its_pixels_are():
    model = level2_model(clean().data / 140, SHOT.wcs)
    x, y = pixels(PLACES).round().astype(int)[0]
    model.dq[y, x] = 2
    exposure = read_exposure(model, clean().psf)
    assert not exposure.mask.any()
    assert found_among(exposure) == set(range(1, 20))


def test_stars_cut_off_at_one_level_are_not_used():
    exposure = clean().replace(data=np.minimum(clean().data, 2.5e4))
    assert transfer_error(fit_psfs(exposure)[0]) < 0.01


@pytest.mark.parametrize("radius", [0.04, 0.2])
def test_galaxies_alone_are_not_taken_for_stars(radius):
    rng = np.random.default_rng(2)
    exposure = SHOT.expose(galaxies(scattered(35, 9, rng, 1.5), rng, 16.5, radius))
    with pytest.warns(EffortlessWarning, match="r1_cal.asdf: .*galaxies.*left as it was given"):
        (fitted,) = fit_psfs(exposure)
    assert fitted.psf is exposure.psf


def test_compact_galaxies_seldom_form_a_locus_by_chance():
    rng, scatter = np.random.default_rng(3), np.array([0.035, 0.02, 0.02])

    def share(count, shear):
        sizes = rng.uniform(0.05, 0.6, (100, count, 1))
        fields = np.c_["2", sizes, 2 * sizes * rng.normal(0, shear, (100, count, 2))]
        errors = np.full((count, 3), 0.005)
        return np.mean([find_locus(each, errors, scatter) is not None for each in fields])

    assert [share(count, 0.2) for count in (6, 10, 40)] == [0, 0, 0]
    assert max(share(count, 0) for count in (6, 10, 40)) < 0.06  # if all are perfectly round


def test_with_few_stars_the_model_is_simpler_and_then_none():
    def fitted(count, message):
        listed = catalog([offset(*each) for each in PLACES[:count]])
        with pytest.warns(EffortlessWarning, match=message):
            return fit_psfs(clean(), stars=listed)[0]

    few = fitted(4, "only 4 stars to fit. Only the width and the ellipticity")
    assert calibration_table(few)["psf_model"] == ["blur only"]
    assert transfer_error(few) < 0.01 < 0.2 < transfer_error(clean())
    assert fitted(2, "2 usable stars, which is too few").psf is clean().psf


def test_a_large_exposure_with_a_uniform_correction_is_warned_of():
    wide = np.pad(clean().data[:150], [(0, 0), (0, 900)], constant_values=np.nan)
    with pytest.warns(EffortlessWarning, match="the same all over the detector"):
        fit_psfs(Exposure(wide, SHOT.wcs, clean().psf))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda e: e.replace(variance=None),
        lambda e: e.replace(variance=np.full(e.shape, np.nan)),
        lambda e: e.replace(data=e.data * 1e-25, variance=None),
        lambda e: e.replace(data=np.where(np.eye(200)[::-1] * np.eye(200, k=1), 3e38, e.data)),
        lambda e: e.replace(data=e.data + 0.2 * np.arange(200)),
    ],
    ids=["no variance", "NaN variance", "tiny unit", "huge pixel", "sloping sky"],
)
@pytest.mark.filterwarnings("ignore:.*no source could give")
def test_awkward_exposures_are_fitted(spoil):
    assert transfer_error(fit_psfs(spoil(clean()))[0]) < 0.01


def test_the_wings_of_neighbours_do_not_narrow_the_fit():
    """They curve the sky under each star."""
    (shot,) = shots("F106", [Flaws(blur=0.4)], 200)
    light = shot.electrons(stars(2.5 * (np.array(list(np.ndindex(6, 6))) - 2.5), 18.5))
    exposure = Exposure(light, shot.wcs, model_psf("F106"), variance=abs(light) + 140)
    k = np.array([0.1, 0.2, 0.4, 0.65])
    oblique = 0.8 * k, 0.6 * k  # Along the axes, the stamp's cut edge shows.
    fitted = fit_psfs(exposure)[0].psf.at(100, 100).transfer(*oblique)
    correction = (fitted / exposure.psf.transfer(*oblique)).diagonal()
    errors = abs(correction / np.exp(-2 * (np.pi * 0.4 * k) ** 2) - 1)
    assert errors[:2].max() < 1e-4
    assert errors.max() < 1e-3


@pytest.mark.parametrize("data", [np.zeros((70, 70)), np.full((70, 70), np.nan), np.eye(3, 5)])
def test_an_empty_exposure_keeps_its_psf(data):
    with pytest.warns(EffortlessWarning, match="too few"):
        (fitted,) = fit_psfs(Exposure(data, SHOT.wcs, simple_psf()))
    assert fitted.psf is simple_psf()


@pytest.mark.parametrize(("width", "true_width"), [(1.1, 1.0), (3.0, 3.3)])
def test_a_model_that_is_too_wide_or_well_sampled(width, true_width):
    """GalSim draws these stars, through a PSF that no flip or transposition leaves alone."""
    truth = pixelated(lopsided(true_width).shear(g2=0.02))
    nodes = np.array(list(np.ndindex(3, 3))) * 3.63 - 3.6
    stamp = PSFStamp(sampled(lopsided(width), size=129), 4)
    (exposure,) = observe([offset(*each) for each in nodes], stamp, size=140, truth=truth)
    fitted = fit_psfs(exposure)[0].psf.at(70, 70)
    drawn = [galsim.Image(fitted.data), galsim.Image(sampled(lopsided(true_width).shear(g2=0.02)))]
    ours, theirs = (image.FindAdaptiveMom(guess_sig=2 * width) for image in drawn)
    assert ours.moments_sigma == pytest.approx(theirs.moments_sigma, rel=4e-3)
    assert abs(ours.observed_shape.shear - theirs.observed_shape.shear) < 3e-3


def test_a_model_without_the_stars_high_frequencies_is_not_sharpened_into_ripples():
    """An Airy pattern has no signal beyond its cut-off, and these stars do."""
    truth = galsim.Gaussian(sigma=0.6) * 0.7 + galsim.Gaussian(sigma=1.6).shear(g1=-0.3) * 0.3
    nodes = np.array(list(np.ndindex(5, 5))) * 3.03 - 6
    stamp = PSFStamp(sampled(galsim.Airy(lam_over_diam=1.9), size=129), 4)
    stars = [offset(*each) for each in nodes]
    (exposure,) = observe(stars, stamp, size=160, truth=pixelated(truth))
    with pytest.warns(EffortlessWarning, match="too unlike its PSF model.*Only the width"):
        fitted = fit_psfs(exposure, stars=catalog(stars))[0].psf.at(80, 80).data
    assert fitted.min() > -0.1 * fitted.max()


def test_a_fit_that_harms_the_stars_held_out_is_dropped():
    """Only every fifth source in this catalogue is a star, and those are the ones held out."""
    sources = stars(PLACES, np.linspace(17.5, 21.5, 20))
    sources[np.arange(20) % 5 != 2, 3] = 0.03
    exposure = shots("F158", [Flaws()], 200)[0].expose(sources, bad=0, hits=0)
    with pytest.warns(EffortlessWarning, match="held-out stars that every fit makes worse"):
        (fitted,) = fit_psfs(exposure, stars=catalog([offset(*each) for each in PLACES]))
    assert fitted.psf is exposure.psf


@pytest.mark.filterwarnings("ignore:.*stars to fit")
def test_an_exposure_with_a_few_stars_is_told_which_they_are():
    rng = np.random.default_rng(5)
    sources = np.r_[STARS, galaxies(scattered(12, 9, rng, 1.5), rng, 18, 0.1)]
    first, *others = (s.expose(sources, 0, 0) for s in shots("F158", [SHOT.flaws] * 3, 200))
    x = pixels(PLACES)[:, 0]
    first = first.replace(mask=np.broadcast_to(np.arange(200) > np.sort(x)[3] + 7, (200, 200)))
    with pytest.warns(EffortlessWarning, match="told from galaxies|tell stars from galaxies"):
        assert fit_psfs(first)[0].psf is first.psf
    assert transfer_error(fit_psfs([first, *others])[0]) < 0.015


def test_faint_stars_show_their_locus():
    faint = SHOT.expose(stars(PLACES, np.linspace(21.2, 22.2, 20)), bad=0, hits=0)
    assert len(psf_stars(faint, None)[0]) >= 15


class Widening:
    nodes = np.array([0.0, 99]), np.array([0.0])

    def at(self, x, y):
        return PSFStamp(sampled(galsim.Gaussian(sigma=0.6)), 4)

    def wide_at(self, x, y):
        return PSFStamp(sampled(galsim.Gaussian(sigma=0.6), size=513), 4)


def test_the_corrected_provider_adds_its_blur_to_small_and_wide_stamps():
    coefficients = np.array([[0.1, 0.04, 0], [0.02, 0, 0], [0, 0, -0.03]])
    psf = CorrectedPSF(Widening(), Correction(coefficients, 0.4, (50, 100)))
    psf = pickle.loads(pickle.dumps(psf))
    assert [list(axis) for axis in psf.nodes] == [[0, 99], [0, 49]]
    for stamp in (psf.at(99.5, -0.5), psf.wide_at(99.5, -0.5)):
        y, x = (np.indices(stamp.data.shape) - stamp.center[0]) / 4
        inner = stamp.data * (np.hypot(x, y) < 7)
        found = [(inner * weight).sum() for weight in (1, x * x, y * y, x * y)]
        assert found == pytest.approx([1, 0.36 + 0.16, 0.36 + 0.12, 0.03], abs=2e-5)


def test_a_large_stamp_is_corrected_in_its_middle_as_it_would_be_whole():
    large = PSFStamp(sampled(galsim.Moffat(beta=2, fwhm=1.5), size=400), 4, center=(199.5, 199.5))
    psf = CorrectedPSF(large, Correction(np.array([[0.15], [0.02], [0.01], [0.1]]), 0.4, (9, 9)))
    quick, whole = psf.at(4, 4).data, psf.wide_at(4, 4).data
    assert abs(whole - large.data).max() > 0.1 * whole.max()
    np.testing.assert_allclose(quick, whole, atol=1e-6 * whole.max())
