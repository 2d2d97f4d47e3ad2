"""The joint solution where the coverage ends, changes or is thin."""

import warnings

import galsim
import numpy as np
import pytest
from astropy.wcs import WCS
from scenes import (
    DEC,
    HALF_PIXEL_SQUARE,
    RA,
    grid_of,
    lattice,
    leakage,
    many_sources,
    masked,
    observe,
    offset,
    roman_psf,
    six_dithers,
    true_image,
)

from effortless_roman import EffortlessWarning, Exposure, OutputFlag, Settings, reconstruct
from effortless_roman._core.joint import members

JOINT = Settings(combine="joint", threads=1)
thin = pytest.mark.filterwarnings("ignore:the joint solution costs")


def square(sky, size=64, hole=None):
    """Return a half-pixel dither, with pixels of 0.11", of a function of the offsets in pixels."""
    exposures = []
    for dx, dy in HALF_PIXEL_SQUARE:
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [RA, DEC]
        wcs.wcs.cdelt = np.array([-0.11, 0.11]) / 3600
        wcs.wcs.crpix = (size + 1) / 2 + np.array([dx, dy])
        y, x = np.indices((size, size)) - (size - 1) / 2
        mask = hole(x, y) if hole else np.zeros(x.shape, bool)
        exposures.append(
            Exposure(sky(x - dx, y - dy), wcs, symmetric_psf(), mask=mask, band="F158")
        )
    return exposures


def symmetric_psf():
    """Roman's PSF with its wings, made symmetric so that it leaves a plane as it is."""
    psf = roman_psf("F158")
    return type(psf)((psf.data + psf.data[::-1, ::-1]) / 2, 4, diffusion=psf.diffusion)


def test_a_gradient_is_right_up_to_the_rim_and_around_a_hole(monkeypatch, figure):
    monkeypatch.setattr(members, "_TILE", 40)  # so that it also crosses the tiles' borders
    exposures = square(lambda x, y: x - 0.5 * y, hole=lambda x, y: np.hypot(x - 20, y + 8) < 6)
    result = reconstruct(exposures, grid_of(80, 0.11), JOINT)
    y, x = np.indices((80, 80)) - 39.5
    assert np.isfinite(result.data).sum() > 58**2 - np.pi * 9**2
    assert np.isnan(result.data[np.hypot(x - 20, y + 8) < 6]).all()
    miss = np.nanmax(abs(result.data - (x - 0.5 * y)))
    text = "Largest error on a sky gradient, up to the rim, in units of its rise over a pixel"
    assert figure(text, miss, 0.01) < 0.02


@pytest.mark.parametrize(
    ("source", "profile", "limit"),
    [("a large galaxy", galsim.Gaussian(sigma=0.5), 0.02), ("a star", None, 0.02)],
    ids=["galaxy", "star"],
)
def test_a_source_that_the_rim_cuts(source, profile, limit, figure):
    """Six sources, from two pixels outside the exposures' edge to three inside."""
    places = [(3.3 + 0.11 * n, 0) for n in range(6)]
    worst = 0.0
    for west, north in places[:: 5 if profile else 1]:
        sources = [offset(west, north, 1, profile)]
        exposures = observe(
            sources, roman_psf("F158"), size=66, roll=0, dithers=HALF_PIXEL_SQUARE, band="F158"
        )
        result = reconstruct(exposures, grid_of(100, 0.08), JOINT)
        truth = true_image(result.grid, sources, 0.242)
        worst = max(worst, np.nanmax(abs(result.data - truth)) / truth.max())
    assert figure(f"Largest error where the rim cuts {source}, of its peak", worst) < limit


@thin
@pytest.mark.parametrize("where", ["beside it", "in its hole"])
def test_a_deep_exposure_leaves_the_shallow_ones_their_stars(where):
    stars, dithers = [offset(0.02, 0.01)], [*HALF_PIXEL_SQUARE, (44 * (where == "beside it"), 0.2)]
    *shallow, deep = observe(stars, roman_psf("F158"), size=64, dithers=dithers, band="F158")
    hole = (np.hypot(*(np.indices((64, 64)) - 31.5)) < 12) & (where == "in its hole")
    exposures = [e.replace(variance=np.full(e.shape, 1e5)) for e in shallow]
    alone = reconstruct(exposures, grid_of(24), JOINT)
    exposures.append(deep.replace(variance=np.ones(deep.shape), mask=hole))
    result = reconstruct(exposures, grid_of(24), JOINT)
    assert leakage(result.data, true_image(result.grid, stars, 0.242)) < 1e-5
    assert result.err.mean() == pytest.approx(alone.err.mean(), rel=0.15)


@thin
@pytest.mark.slow
@pytest.mark.parametrize("where", ["at the rim", "beside much deeper exposures"])
def test_err_follows_the_coverage(where, figure):
    rng, dithers, variances = np.random.default_rng(5), six_dithers(), [1.0] * 6
    if where != "at the rim":
        dithers += [(x + 28, y, roll) for x, y, roll in six_dithers(3)[1:5]]
        variances += [1e-4] * 4
    blanks = masked(observe([], roman_psf("F158"), size=56, dithers=dithers, band="F158"))
    exposures = [
        e.replace(
            variance=np.full(e.shape, variance),
            layers={str(n): rng.normal(0, variance**0.5, e.shape) for n in range(20)},
        )
        for e, variance in zip(blanks, variances, strict=True)
    ]
    result = reconstruct(exposures, grid_of(90 if where == "at the rim" else 50, 0.09), JOINT)
    ratio = np.mean(np.square([*result.layers.values()]), axis=0) / result.err**2
    fifths = np.digitize(result.err, np.nanquantile(result.err, [0.2, 0.4, 0.6, 0.8]))
    worst = max(abs(np.sqrt(np.nanmean(ratio[fifths == n])) - 1) for n in range(5))
    assert figure(f"Error of err in the worst fifth of its range, {where}", worst, 0.07) < 0.2


def test_filled_is_the_share_of_the_weight_that_was_bad():
    exposures = square(lambda x, y: 0 * x, 40)
    for number, variance in enumerate([1.0, 2.0, 2.0, 2.0]):
        mask = np.zeros((40, 40), bool)
        mask[4:16, 4:16], mask[24:36, 24:36] = number == 0, number == 1
        exposures[number] = exposures[number].replace(
            mask=mask, variance=np.full((40, 40), variance)
        )
    result = reconstruct(exposures, grid_of(40, 0.11), JOINT.replace(regularization=1e-4))
    np.testing.assert_allclose(result.filled[[10, 30, 10], [10, 30, 30]], [0.4, 0.2, 0], atol=2e-3)
    assert result.dq[[10, 30, 0], [10, 30, 0]].tolist() == [
        OutputFlag.FILLED,
        0,
        OutputFlag.NO_DATA,
    ]


def test_an_exposure_that_is_nearly_all_bad_does_not_set_the_sky_level():
    exposures, mask = square(lambda x, y: 0 * x + 1, 40), np.ones((40, 40), bool)
    mask[3:5, 3:5] = False
    exposures.append(exposures[0].replace(data=np.full((40, 40), 2.0), mask=mask))
    np.testing.assert_allclose(reconstruct(exposures, grid_of(16), JOINT).data, 1, atol=2e-3)


@thin
def test_coarser_pixels_cover_the_sky_without_gaps():
    coarse = Exposure(np.full((40, 40), 3.0), grid_of(40, 0.22).wcs, symmetric_psf(), band="F158")
    exposures = [*square(lambda x, y: 0 * x + 3, 24), coarse]
    result = reconstruct(exposures, grid_of(60, 0.1), JOINT.replace(fwhm=0.5))
    np.testing.assert_allclose(result.data, 3, rtol=1e-5)
    assert result.weight[:10].std() < 0.05 * result.weight[:10].mean()


@pytest.mark.filterwarnings("ignore:.*too coarse")
def test_output_pixels_far_apart_have_independent_noise():
    result = reconstruct(square(lambda x, y: x, 40), grid_of(3, 40.0), JOINT)
    np.testing.assert_array_equal(result.noise_correlation, np.diag([0, 1, 0]))


def depth(exposures, places, settings):
    """Return a result and, in magnitudes, the S/N of a star under the best filter for its noise."""
    result = reconstruct(exposures, grid_of(200, 0.055), settings)
    k = np.hypot(*np.meshgrid(*[np.fft.fftfreq(200, 0.055)] * 2))
    taper = np.outer(*[np.hanning(200) ** 0.5] * 2)
    data, *noises = np.nan_to_num([result.data, *result.layers.values()])
    power = np.mean(abs(np.fft.fft2(taper * np.array(noises))) ** 2, axis=0)
    rings = (k / 0.3).astype(int)
    power = (np.bincount(rings.ravel(), power.ravel()) / np.bincount(rings.ravel()))[rings]
    truth = np.fft.fft2(true_image(result.grid, [offset(*each) for each in places], 0.22))
    matched = truth.conj() / power * (k < 6)
    signal = (matched * np.fft.fft2(data)).sum().real
    return result, 2.5 * np.log10(signal / np.sqrt((abs(matched) ** 2 * power).sum()))


@pytest.mark.slow
def test_lost_depth_is_measured_and_the_advice_wins_it_back(figure):
    rng, places = np.random.default_rng(0), lattice(5, 1.9)
    blanks = observe([], roman_psf("F106"), size=170, dithers=six_dithers()[:3], band="F106")
    exposures = [
        e.replace(
            data=many_sources(e, places),
            mask=rng.random(e.shape) < 0.017,
            layers={f"noise{n}": rng.standard_normal(e.shape) for n in range(6)},
        )
        for e in blanks
    ]
    mean = depth(exposures, places, Settings(threads=1))[1]
    with pytest.warns(EffortlessWarning, match=r"costs 0\.\d\d mag .* set regularization="):
        result, joint = depth(exposures, places, JOINT)
    lost = figure(
        "Magnitudes of depth lost against the mean (three F106 exposures)", mean - joint, 0.1
    )
    assert result.convergence["depth_cost"] == pytest.approx(lost, abs=0.07)

    advised = JOINT.replace(regularization=result.convergence["suggested_regularization"])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        joint = depth(exposures, places, advised)[1]
    text = "Magnitudes of depth lost with the suggested regularization (three F106 exposures)"
    assert figure(text, mean - joint, 0.1) < 0.3


def test_only_thin_coverage_is_warned_of():
    def run(band, dithers):
        exposures = masked(observe([], roman_psf(band), size=80, dithers=dithers, band=band))
        return reconstruct(exposures, grid_of(48), JOINT).convergence

    assert abs(run("F158", six_dithers())["depth_cost"]) < 0.1
    with pytest.warns(EffortlessWarning, match="mag of depth"):
        assert run("F106", six_dithers()[:3])["suggested_regularization"] > 1e-6
