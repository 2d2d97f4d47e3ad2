import functools

import galsim
import galsim.roman
import numpy as np
import pytest
from scenes import (
    FWHM,
    HALF_PIXEL_SQUARE,
    galaxies,
    grid_of,
    leakage,
    lopsided,
    masked,
    moments,
    observe,
    offset,
    pixelated,
    roman_psf,
    sampled,
    six_dithers,
    true_image,
)

from effortless_roman import EffortlessWarning, Exposure, PSFGrid, PSFStamp, Settings, reconstruct
from effortless_roman._core.sky_patch import SkyPatch, View, dot
from effortless_roman._science.apertures import aperture_error
from effortless_roman._science.drawing import draw

JOINT = Settings(combine="joint", threads=1)
SIZE = 150


@functools.cache
def survey(band, shear=0.0):
    return observe(
        galaxies(shear),
        roman_psf(band),
        size=SIZE,
        dithers=six_dithers(),
        corner=(3800, 100),
        band=band,
    )


def test_the_adjoint_is_the_transpose_and_the_forward_is_right():
    rng = np.random.default_rng(0)
    patch = SkyPatch(np.array([1.0, 0, 0]), np.eye(3)[:, 1:], np.array([5.0, 6.0]), 10.0, 0.045)
    jacobian = np.array([[0.09, 0.06], [-0.05, 0.1]])
    transfer = patch.response(PSFStamp(sampled(lopsided()), 4), jacobian) * patch.sharpen
    view = View(patch, *rng.uniform(10, 90, (2, 500)), transfer, [], 1.0)
    sky = np.fft.rfft2(rng.normal(size=patch.shape)).astype(np.complex64)
    values = rng.normal(size=500).astype(np.float32)
    view.add_adjoint(values, back := np.zeros_like(sky))
    assert dot(sky, back) == pytest.approx(view.forward(sky) @ values, rel=1e-4)

    wave, k = np.zeros_like(sky), np.array([patch.ku[9], patch.kv[-14, 0]])
    wave[-14, 9] = 1
    gain = pixelated(lopsided()).kValue(*(2 * np.pi * jacobian.T @ k))
    expected = 2 * (gain * np.exp(2j * np.pi * 0.045 * (k[0] * view.x + k[1] * view.y))).real
    np.testing.assert_allclose(view.forward(wave), expected, atol=2e-5)


@pytest.mark.parametrize("kind", ["random", "real"])
@pytest.mark.parametrize(("band", "limit"), [("F106", 3e-6), ("F158", 1e-6)])
def test_six_exposures_reach_the_target(band, limit, kind):
    grid, variance = grid_of(220), np.ones((SIZE, SIZE))
    result = reconstruct(masked(survey(band), kind, variance=variance), grid, JOINT)
    found = leakage(result.data, true_image(grid, galaxies(), FWHM[band]))
    rng = np.random.default_rng(4)
    noise = [Exposure(rng.normal(size=e.shape), e.wcs, e.psf, band=band) for e in survey(band)]
    excess = (
        np.nanvar(reconstruct(masked(noise, kind), grid, JOINT).data)
        / reconstruct(noise, grid).data.var()
    )
    usable = np.isfinite(result.data).mean()
    print(
        f"figure: {band} {kind} mask: leakage {found:.1e}, usable {usable:.5f},"
        f" noise {excess:.2f}, map {np.nanmean(result.leakage):.1e}",
        result.convergence,
    )
    assert found < limit
    assert usable > 0.999
    assert excess <= 2


@pytest.mark.parametrize("band", ["F106", "F158"])
def test_shapes_and_shear_need_no_calibration(band):
    grid, errors, means = grid_of(220), [], []
    for shear in (0.02, -0.02):
        sources = galaxies(shear)
        images = (
            reconstruct(masked(survey(band, shear)), grid, JOINT).data,
            true_image(grid, sources, FWHM[band]),
        )
        shapes = np.array(
            [
                [moments(image, grid, source, 16)[0].observed_shape.shear for source in sources]
                for image in images
            ]
        )
        errors.append(shapes[0] - shapes[1])
        means.append(shapes[:, [s.profile is not None for s in sources]].real.mean(axis=1))
    rms = np.sqrt(np.mean(abs(np.array(errors)) ** 2) / 2)
    ours, true = means[0] - means[1]
    print(f"figure: {band} ellipticity rms {rms:.1e}, multiplicative bias {ours / true - 1:.1e}")
    assert rms < 2e-4
    assert abs(ours / true - 1) < 3e-4


@pytest.mark.parametrize(
    "dithers",
    [six_dithers(), six_dithers()[2:4], [(0, 0)], [(0, 0)] * 3],
    ids=["six", "two", "one", "identical"],
)
def test_the_leakage_map_is_the_leakage_of_stars(dithers):
    stars = [source._replace(profile=None) for source in galaxies(count=8, spacing=1.05)]
    exposures = masked(observe(stars, roman_psf("F106"), size=SIZE, dithers=dithers, band="F106"))
    result = reconstruct(exposures, grid_of(220), JOINT)
    found = leakage(result.data, true_image(result.grid, stars, 0.22))
    print(
        f"figure: {len(dithers)} exposures leak {found:.1e}, map {np.nanmean(result.leakage):.1e}",
        result.convergence,
    )
    assert 1 / 3 < np.nanmean(result.leakage) / found < 3


@pytest.mark.parametrize("combine", ["mean", "joint"])
def test_errors_of_pixels_and_apertures(combine):
    rng = np.random.default_rng(5)
    # The noisiest hundredth is on stars, and one alone would sample a single place in the dither.
    stars = [offset(1.7 * i, 1.7 * j, 10) for i in (-1, 0, 1) for j in (-1, 0, 1)]
    exposures = []
    for n, e in enumerate(
        masked(observe(stars, roman_psf("F106"), size=72, dithers=six_dithers(), band="F106"))
    ):
        variance = (1 + n % 2) * (1 + 0.05 * abs(np.nan_to_num(e.data)))
        layers = {f"n{i}": rng.normal(size=e.shape) * np.sqrt(variance) for i in range(60)}
        exposures.append(
            Exposure(e.data, e.wcs, e.psf, variance=variance, layers=layers, band="F106")
        )
    result = reconstruct(exposures, grid_of(96, 0.055), JOINT.replace(combine=combine))
    noise = np.array([*result.layers.values()])
    ratio = (noise**2).mean(axis=0) / result.err**2
    fifths = np.digitize(result.err, np.nanquantile(result.err, [0.2, 0.4, 0.6, 0.8, 0.99]))
    scatter = [np.sqrt(np.nanmean(ratio[fifths == n])) for n in range(6)]
    print(
        f"figure: {combine} scatter/err by quantile {np.round(scatter, 3)},"
        f" spread {np.nanstd(np.sqrt(ratio)):.3f} of which 0.091 is sampling"
    )
    np.testing.assert_allclose(scatter, 1, atol=0.1)
    y, x = np.indices(result.data.shape)
    for radius in (2, 5, 11):
        centers = range(12, 90, 24)
        apertures = [
            (np.hypot(x - i, y - j) < radius) & (result.weight > 0)
            for i in centers
            for j in centers
        ]
        pulls = [noise[:, a].sum(axis=1) / aperture_error(result, a) for a in apertures]
        print(f"figure: {combine} aperture of {radius} pixels, scatter/error {np.std(pulls):.3f}")
        assert np.std(pulls) == pytest.approx(1, abs=0.1)


def test_tiles_and_sky_levels_leave_no_mark():
    grid, exposures = grid_of(220), masked(survey("F158"))
    truth = true_image(grid, galaxies(), 0.242)
    raised = [Exposure(e.data + n, e.wcs, e.psf, band="F158") for n, e in enumerate(exposures)]
    tiled = reconstruct(raised, grid, JOINT.replace(tile_size=40, threads=2))
    assert tiled.convergence["tiles"] == 4
    print(f"figure: tiled leakage {leakage(tiled.data - 2.5, truth):.1e}")
    assert leakage(tiled.data - 2.5, truth) < 1e-6


def test_a_level_that_differs_steps_at_an_edge_without_ringing():
    blanks = observe(
        [], roman_psf("F158"), size=80, dithers=[*HALF_PIXEL_SQUARE, (40.3, 0.2, 10)], band="F158"
    )
    exposures = [
        Exposure(e.data + (6 if n == 4 else 1), e.wcs, e.psf, band="F158")
        for n, e in enumerate(blanks)
    ]
    data = reconstruct(exposures, grid_of(100, 0.05), JOINT).data
    assert (data.min(), data.max()) == pytest.approx((1, 2), abs=1e-3)


def test_psfs_that_vary_and_differ_between_exposures():
    sources, exposures, nodes = galaxies(), [], np.linspace(0, SIZE - 1, 4)
    for n, blank in enumerate(observe([], size=SIZE, dithers=six_dithers())):

        def psf(x, y, n=n):
            return lopsided(1 + 0.02 * n + 2e-4 * (x - 0.5 * y))

        grid = PSFGrid([[sampled(psf(x, y)) for x in nodes] for y in nodes], nodes, nodes, 4)
        image = draw(
            blank.wcs, blank.shape, sources, lambda x, y, psf=psf: pixelated(psf(x, y)), radius=12
        )
        exposures.append(Exposure(image, blank.wcs, grid))
    result = reconstruct(masked(exposures), grid_of(220), JOINT.replace(fwhm=0.25))
    assert leakage(result.data, true_image(result.grid, sources, 0.25)) < 1e-6


def test_regularization_trades_leakage_for_noise_and_too_few_iterations_warn():
    exposures = masked(survey("F106"), variance=np.ones((SIZE, SIZE)))
    sharp, quiet = (
        reconstruct(exposures, grid_of(64), JOINT.replace(regularization=k)) for k in (1e-6, 1e-3)
    )
    assert quiet.leakage.mean() > 10 * sharp.leakage.mean()
    assert quiet.err.mean() < 0.9 * sharp.err.mean()
    with pytest.warns(EffortlessWarning, match="did not converge"):
        assert (
            reconstruct(exposures, grid_of(64), JOINT.replace(max_iterations=3)).convergence[
                "unconverged_tiles"
            ]
            == 1
        )


@pytest.mark.parametrize("combine", ["mean", "joint"])
def test_a_smoothed_airy_target(combine):
    airy = galsim.Convolve(
        galsim.Airy(lam_over_diam=0.138), galsim.Gaussian(fwhm=0.17).shear(g2=0.1)
    )
    stars = [offset(0.02, 0.01)]
    exposures = observe(stars, roman_psf("F158"), dithers=HALF_PIXEL_SQUARE)
    result = reconstruct(exposures, grid_of(100), Settings(combine=combine), target=airy)
    # The target is cut off at 3 arcseconds, which lacks 1% of an Airy disk, and is then normalised.
    truth = true_image(result.grid, stars, airy)
    assert leakage(result.data, truth * result.data.sum() / truth.sum()) < 1e-6
    assert result.data.sum() / truth.sum() == pytest.approx(1.008, abs=0.004)


@pytest.mark.parametrize("combine", ["mean", "joint"])
@pytest.mark.parametrize(("band", "wavelength"), [("Y106", 1060.0), ("F184", 1840.0)])
def test_wings_make_stars_and_sky_both_right(band, wavelength, combine):
    full = galsim.roman.getPSF(7, band, wavelength=wavelength).dilate(1 / 0.11)
    stamp = PSFStamp(sampled(full, 4, 128), 4)
    exposures = []
    for blank in observe([], size=300, dithers=HALF_PIXEL_SQUARE):
        image = draw(
            blank.wcs, blank.shape, [offset(0, 0)], lambda x, y: pixelated(full), radius=149
        )
        exposures.append(
            Exposure(image, blank.wcs, stamp, band=band, layers={"sky": np.ones(blank.shape)})
        )
    result = reconstruct(exposures, grid_of(130, 0.05), Settings(combine=combine))
    distance = np.hypot(*(np.indices((130, 130)) - 64.5)) * 0.05
    fluxes = [result.data[distance < radius].sum() * 0.05**2 for radius in (0.6, 1.5, 3.2)]
    print(
        f"figure: {band} {combine} stamp {stamp.data.sum():.3f}, fluxes {np.round(fluxes, 4)},"
        f" sky {abs(result.layers['sky'] - 1).max():.1e}"
    )
    np.testing.assert_allclose(fluxes[:2], 1, atol=3e-3)
    # An aperture that reaches far outside the stamp also tests the halo's shape, which is a guess.
    assert abs(fluxes[2] - 1) < (1 - stamp.data.sum()) / 10
    np.testing.assert_allclose(result.layers["sky"], 1, atol=3e-3)
    off = reconstruct(exposures, grid_of(16), Settings(combine=combine, wings=False))
    np.testing.assert_allclose(off.layers["sky"], 1 / stamp.data.sum(), rtol=1e-3)
