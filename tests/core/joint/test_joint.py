import functools

import galsim
import galsim.roman
import numpy as np
import pytest
from galsim_drawing import draw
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

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    OutputFlag,
    PSFGrid,
    PSFStamp,
    Settings,
    reconstruct,
)
from effortless_roman._core.joint import forward, members
from effortless_roman._diagnostics.apertures import aperture_error

# Many of these scenes have poor dithers on purpose. The warning has tests of its own.
pytestmark = pytest.mark.filterwarnings("ignore:the joint solution costs")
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


@pytest.mark.parametrize("kind", ["random", pytest.param("real", marks=pytest.mark.slow)])
@pytest.mark.parametrize(("band", "limit"), [("F106", 3e-6), ("F158", 1e-6)])
def test_six_exposures_reach_the_target(band, limit, kind, figure):
    grid, variance = grid_of(220), np.ones((SIZE, SIZE))
    result = reconstruct(masked(survey(band), kind, variance=variance), grid, JOINT)
    found = leakage(result.data, true_image(grid, galaxies(), FWHM[band]))
    rng = np.random.default_rng(4)
    noise = [Exposure(rng.normal(size=e.shape), e.wcs, e.psf, band=band) for e in survey(band)]
    excess = (
        np.nanvar(reconstruct(masked(noise, kind), grid, JOINT).data)
        / reconstruct(noise, grid).data.var()
    )
    mask = "3% of the pixels bad" if kind == "random" else "a real detector's bad pixels"
    case = f"six {band} exposures, {mask}"
    assert figure(f"Leakage of stars and compact galaxies ({case})", found) < limit
    assert (
        figure(f"Pixel variance over that of the mean with no bad pixel ({case})", excess, 0.1) <= 2
    )
    assert np.isfinite(result.data).all()


@pytest.mark.slow
@pytest.mark.parametrize("band", ["F106", "F158"])
def test_shapes_and_shear_need_no_calibration(band, figure):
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
    assert figure(f"Rms error of an ellipticity component (six {band} exposures)", rms) < 2e-4
    bias = figure(
        f"Multiplicative bias of a shear of 0.02 (six {band} exposures)", ours / true - 1, 5e-5
    )
    assert abs(bias) < 3e-4


def test_a_source_is_the_same_with_noise_as_without(figure):
    """The iterations adapt to each layer, so noise could change what they do to a faint source."""
    rng, exposures = np.random.default_rng(6), []
    for e in masked(survey("F106")):
        sky, noise = np.nan_to_num(e.data), 3 * rng.standard_normal(e.shape)
        exposures.append(
            e.replace(layers={"noise": noise, "both": sky + noise, "less": noise - sky})
        )
    result = reconstruct(exposures, grid_of(220), JOINT)
    noise, both, less = (result.layers[name].astype(float) for name in ("noise", "both", "less"))
    apart = (both - noise - result.data).std() / noise.std()
    assert figure("Sum of two layers against the layer of their sum, over the noise", apart) < 5e-3
    sizes = [
        [moments(image, result.grid, source, 16)[0].moments_sigma ** 2 for source in galaxies()]
        for image in ((both - less) / 2, result.data)
    ]
    change = np.mean(np.divide(*sizes)) - 1
    assert (
        abs(figure("Mean change of the sources' squared size when noise is added", change, 5e-5))
        < 1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "dithers"),
    [
        ("six dithers", six_dithers()),
        ("two dithers", six_dithers()[2:4]),
        ("one exposure", [(0, 0)]),
        ("three exposures without a dither", [(0, 0)] * 3),
    ],
    ids=["six", "two", "one", "identical"],
)
def test_the_leakage_map_is_the_leakage_of_stars(case, dithers, figure):
    stars = [source._replace(profile=None) for source in galaxies(count=8, spacing=1.05)]
    exposures = masked(observe(stars, roman_psf("F106"), size=SIZE, dithers=dithers, band="F106"))
    result = reconstruct(exposures, grid_of(220), JOINT)
    found = leakage(result.data, true_image(result.grid, stars, 0.22))
    figure(f"Leakage of stars (F106, {case})", found)
    ratio = np.nanmean(result.leakage) / found
    assert 1 / 2 < figure(f"Leakage map over the leakage of stars (F106, {case})", ratio, 0.3) < 2


@pytest.mark.slow
@pytest.mark.parametrize("combine", ["mean", "joint"])
def test_errors_of_pixels_and_apertures(combine, figure):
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
    worst = abs(np.array(scatter[:5]) - 1).max()
    assert figure(f"Error of err in the worst fifth of its range ({combine})", worst, 0.02) < 0.05
    # Sixty realisations alone would give a spread of 1 / sqrt(120).
    spread = np.sqrt(max(0, np.nanvar(np.sqrt(ratio)) - 1 / 120))
    assert figure(f"Rms error of err in single pixels ({combine})", spread, 0.03) < 0.1
    np.testing.assert_allclose(scatter, 1, atol=0.1)
    y, x = np.indices(result.data.shape)
    misses = []
    for radius in (2, 5, 11):
        centers = range(12, 90, 24)
        apertures = [
            (np.hypot(x - i, y - j) < radius) & (result.weight > 0)
            for i in centers
            for j in centers
        ]
        pulls = [noise[:, a].sum(axis=1) / aperture_error(result, a) for a in apertures]
        misses.append(abs(np.std(pulls) - 1))
    text = f"Error of the errors of apertures of 2 to 11 pixels' radius ({combine})"
    assert figure(text, max(misses), 0.02) < 0.05


def test_tiles_and_sky_levels_leave_no_mark(monkeypatch):
    monkeypatch.setattr(members, "_TILE", 40)
    grid, exposures = grid_of(220), masked(survey("F158"))
    truth = true_image(grid, galaxies(), 0.242)
    raised = [Exposure(e.data + n, e.wcs, e.psf, band="F158") for n, e in enumerate(exposures)]
    tiled = reconstruct(raised, grid, JOINT.replace(threads=2, tile_size=40))
    assert tiled.convergence["tiles"] == 4
    assert leakage(tiled.data - 2.5, truth) < 1e-6


def test_a_deep_field_is_read_in_parts_to_the_same_pixels(monkeypatch):
    monkeypatch.setattr(members, "_TILE", 20)
    exposures, reads = masked(survey("F158")), []
    at_once = reconstruct(exposures, grid_of(80), JOINT)
    read = members.Reader.members
    monkeypatch.setattr(members.Reader, "members", lambda *args: reads.append(1) or read(*args))
    monkeypatch.setattr(members, "_MOST_BYTES", 1)
    in_parts = reconstruct(exposures, grid_of(80), JOINT)
    assert len(reads) == in_parts.convergence["tiles"] == 4
    np.testing.assert_allclose(in_parts.data, at_once.data, atol=2e-5 * at_once.data.max())


def test_tile_size_moves_neither_the_image_nor_its_errors():
    exposures = masked(survey("F106"), variance=np.ones((SIZE, SIZE)))
    usual, small = (
        reconstruct(exposures, grid_of(96), JOINT.replace(tile_size=size)) for size in (None, 20)
    )
    for name in ("data", "err", "leakage"):
        np.testing.assert_allclose(getattr(small, name), getattr(usual, name), rtol=1e-4, atol=1e-9)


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


@pytest.mark.slow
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


def test_regularization_trades_leakage_for_noise(figure):
    exposures, found = masked(survey("F106"), variance=np.ones((SIZE, SIZE))), []
    for value in (1e-6, 1e-4, 1e-3):
        result = reconstruct(exposures, grid_of(64), JOINT.replace(regularization=value))
        case = f"six F106 exposures, regularization {value:g}"
        cost = result.convergence["depth_cost"]
        figure(f"Leakage map ({case})", result.leakage.mean())
        figure(f"Magnitudes of depth lost against the mean ({case})", cost, 0.05)
        found.append((result.leakage.mean(), result.err.mean(), cost))
        assert not (result.dq & OutputFlag.UNCONVERGED).any()
    leakages, errors, costs = np.transpose(found)
    assert (leakages[1:] > 5 * leakages[:-1]).all()
    assert (errors[1:] < 0.95 * errors[:-1]).all()
    assert (np.diff(costs) < 0).all()


def test_too_few_iterations_warn_and_flag_the_pixels():
    with pytest.warns(EffortlessWarning, match="did not converge"):
        result = reconstruct(masked(survey("F106")), grid_of(64), JOINT.replace(max_iterations=3))
    assert result.convergence["unconverged_tiles"] == 1
    assert (result.dq & OutputFlag.UNCONVERGED).all()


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


@pytest.mark.slow
@pytest.mark.parametrize("combine", ["mean", "joint"])
@pytest.mark.parametrize(("band", "wavelength"), [("Y106", 1060.0), ("F184", 1840.0)])
def test_wings_make_stars_and_sky_both_right(band, wavelength, combine, figure):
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
    case = f"{band.replace('Y', 'F')}, {combine}, a PSF stamp of 32 pixels"
    near = abs(np.array(fluxes[:2]) - 1).max()
    figure(f'Error of a star\'s flux within 0.6" and 1.5" ({case})', near, 5e-4)
    figure(f"Error of a star's flux within 3.2\" ({case})", fluxes[2] - 1, 1e-3)
    figure(f"Error of a uniform sky ({case})", abs(result.layers["sky"] - 1).max(), 2e-5)
    np.testing.assert_allclose(fluxes[:2], 1, atol=3e-3)
    # An aperture that reaches far outside the stamp also tests the halo's shape, which is a guess.
    assert abs(fluxes[2] - 1) < (1 - stamp.data.sum()) / 10
    np.testing.assert_allclose(result.layers["sky"], 1, atol=3e-3)
    off = reconstruct(exposures, grid_of(16), Settings(combine=combine, wings=False))
    np.testing.assert_allclose(off.layers["sky"], 1 / stamp.data.sum(), rtol=1e-3)


def test_psfs_that_share_their_transforms_are_each_still_undone(monkeypatch):
    star, exposures = [offset(0.1, -0.2)], []
    for number, (x, y, _) in enumerate(six_dithers()):
        psf = PSFStamp(sampled(lopsided().dilate(1 + 3e-4 * (number > 0))), 4)
        exposures += observe(star, psf, size=100, dithers=[(x, y, 0)])
    views, together = [], forward._alike
    monkeypatch.setattr(forward, "_alike", lambda own: views.append(own) or together(own))
    shared = reconstruct(exposures, grid_of(64), JOINT).data
    assert len(together(views[0])) == 1
    monkeypatch.setattr(forward, "_SAME", 0)
    apart = reconstruct(exposures, grid_of(64), JOINT).data
    assert len(together(views[-1])) == 6
    # Taking the first PSF for all would leave a leakage of 2e-8.
    assert leakage(shared, apart) < 1e-9
