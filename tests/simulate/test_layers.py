import astropy.units as u
import galsim
import numpy as np
import pytest
import roman_datamodels as rdm
import scipy.stats
from astropy.io import fits
from astropy_healpix import HEALPix
from galsim_drawing import draw, response
from scenes import (
    DEC,
    HALF_PIXEL_SQUARE,
    RA,
    grid_of,
    leakage,
    lopsided,
    observe,
    roman_psf,
    sampled,
    simple_psf,
    true_image,
)

from effortless_roman import (
    EffortlessStep,
    EffortlessWarning,
    Exposure,
    InputError,
    OutputGrid,
    PSFGrid,
    PSFStamp,
    Settings,
    add_layers,
    injected_sources,
    reconstruct,
)
from effortless_roman._simulate.drawing import Source
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.source_layers import poisson_counts

EVERYTHING = {f"inject_{name}": True for name in ("stars", "galaxies", "white_noise", "1f_noise")}


@pytest.mark.parametrize("center", [(RA, DEC), (0, 0), (0, 90)])
def test_no_node_is_missed(center):
    grid = OutputGrid.centered(*center, shape=(900, 1100), pixel_scale=0.1, rotation=20)
    healpix = HEALPix(2**14, order="nested")
    around = grid.wcs(*np.mgrid[-100:1200:5, -100:1000:5], with_bounding_box=False)
    near = np.unique(healpix.lonlat_to_healpix(*around * u.deg))
    x, y = grid.wcs.backward_transform(*(angle.deg for angle in healpix.healpix_to_lonlat(near)))
    inside = (abs(x - 549.5) < 550) & (abs(y - 449.5) < 450)
    assert sorted(near[inside]) == list(injected_sources(grid)["node"])


def test_stars_and_sheared_galaxies_are_their_truth():
    options = {"inject_order": 16, "inject_shear": (0.1, -0.05), "inject_seed": 3}
    blanks = observe([], size=128, dithers=HALF_PIXEL_SQUARE)
    exposures = add_layers(blanks, inject_stars=True, inject_galaxies=True, **options)
    result = reconstruct(exposures, grid_of(150), Settings(fwhm=0.24))
    truth = injected_sources(grid_of(300), **options)
    stars = [Source(row["ra"].value, row["dec"].value) for row in truth]
    galaxies = [
        star._replace(
            profile=galsim.Exponential(half_light_radius=row["half_light_radius"].value)
            .shear(g1=row["g1"], g2=row["g2"])
            .shear(g1=0.1, g2=-0.05)
        )
        for star, row in zip(stars, truth, strict=True)
    ]
    for name, sources in (("stars", stars), ("galaxies", galaxies)):
        assert leakage(result.layers[name], true_image(result.grid, sources, 0.24)) < 1e-7


def test_noise_has_its_spectrum_and_does_not_depend_on_the_part_read():
    wcs = grid_of(1024, 0.11).wcs
    twins = [Exposure(np.zeros((1024, 1024)), wcs, simple_psf()) for _ in range(2)]
    first, second = add_layers(twins, inject_white_noise=True, inject_1f_noise=True)
    white, pink = (np.array(layer) for layer in first.layers.values())
    assert white.std() == pytest.approx(1, abs=0.003)
    power = abs(np.fft.rfft(pink[:, :128].ravel(), norm="forward")) ** 2 * 2
    for low in (300, 3000, 20000):  # an e-fold has a variance of 1, sampled by so many modes
        assert power[low : round(low * np.e)].sum() == pytest.approx(1, abs=3 / low**0.5)
    for name, whole in (("white_noise", white), ("1f_noise", pink)):
        np.testing.assert_array_equal(first.layers[name][70:200, 100:300], whole[70:200, 100:300])
        assert not np.isclose(second.layers[name][:9, :9], whole[:9, :9]).any()
    (other,) = add_layers(twins[0], inject_white_noise=True, inject_seed=1)
    assert abs(np.mean(other.layers["white_noise"][:, :] * white)) < 0.005


def test_the_command_the_step_and_a_rerun_agree(cli, field):
    target = galsim.Gaussian(fwhm=0.3).drawImage(nx=51, ny=51, scale=0.04, method="no_pixel")
    fits.writeto("target.fits", target.array, fits.Header({"PIXELSCL": 0.04}))
    inputs, psf = field / "r1_1_cal.asdf", field / "psf.fits"
    flags = [f"--{name.replace('_', '-')}" for name in EVERYTHING]
    named = "gsext16,seed=2,shear=0.02:0 nstar16,100,3,1 1fnoise2"
    flags += [
        "--inject",
        named,
        "--inject-order",
        16,
        "--inject-seed",
        5,
        "--target-psf",
        "target.fits",
    ]
    cli("reconstruct", inputs, "--psf", psf, "-o", "a.asdf", *flags)
    cli("rerun", "a.asdf", "-o", "b.asdf")
    step = EffortlessStep(
        psf=psf,
        inject_order=16,
        inject_seed=5,
        target_psf="target.fits",
        inject=named,
        **EVERYTHING,
    )
    mosaic = step.run(inputs)
    with rdm.open("a.asdf") as first, rdm.open("b.asdf") as second:
        assert first.meta.effortless["layers"]["white_noise"]["inject_seed"] == 5
        assert first.meta.effortless["target"]["fwhm"] == pytest.approx(0.3, rel=0.01)
        for name, layer in mosaic.layers.items():
            assert np.nanstd(layer) > 0.1
            np.testing.assert_array_equal(first.layers[name], layer)
            np.testing.assert_array_equal(second.layers[name], layer)
        assert set(first.truth) == {"stars", "galaxies", *named.split()[:2]}
        truth, image = first.truth["nstar16,100,3,1"], first.layers["stars"]
        peaks = image[truth["y"].round().astype(int), truth["x"].round().astype(int)]
        assert np.nanmin(peaks) > 0.9 * np.nanmax(image)
    assert len(mosaic.layers) == 7


def varying_psf():
    stamps = [[sampled(lopsided(1 + 0.1 * i + 0.05 * j)) for i in (0, 1)] for j in (0, 1)]
    ipc = np.array([[0, 0.01, 0.005], [0.02, 0.93, 0.015], [0, 0.02, 0]])
    return PSFGrid(stamps, [10, 60], [0, 70], 4, center=(31.2, 32.6), diffusion=0.3, ipc=ipc)


@pytest.mark.parametrize(
    ("name", "psf"),
    [
        ("gsstar15", lambda: roman_psf("F106")),
        ("gsstar15", lambda: PSFStamp(sampled(lopsided()), 4, pixel_response="box")),
        ("gsext15,seed=1,rot=30,shear=0.1:-0.05", varying_psf),
        ("gsext15,n=2.5,hlr=0.15,shape=0.2:0.1", simple_psf),
    ],
)
def test_sources_are_drawn_as_galsim_draws_them(name, psf):
    shape, psf = (70, 80), psf()
    wcs = wfi_like_wcs(RA, DEC, shape, roll=70, mirrored=True)
    (exposure,) = add_layers(Exposure(np.zeros(shape), wcs, psf), inject=name)
    sources = []
    for row in injected_sources(grid_of(170, 0.11), inject=name):
        profile, radius = None, row["half_light_radius"].value
        if radius:
            profile = galsim.Sersic(row["sersic_index"], radius, trunc=8 * radius)
            profile = profile.shear(g1=row["g1"], g2=row["g2"])
            profile = profile.shear(g1=row["shear1"], g2=row["shear2"])
        sources.append(Source(row["ra"].value, row["dec"].value, 1, profile))
    truth = draw(wcs, shape, sources, lambda x, y: response(psf.at(x, y)), radius=48)
    layer = exposure.layers[name]
    assert abs(layer[:, :] - truth).max() < 1e-4 * truth.max()
    np.testing.assert_allclose(layer[30:, 7:50], layer[:, :][30:, 7:50], atol=1e-6 * truth.max())


@pytest.mark.parametrize("mean", [0, 0.3, 8, 29.9, 30, 86, 2e4])
def test_counts_are_poisson(mean):
    normal = np.linspace(-4, 4, 2001, dtype=np.float32)
    found = poisson_counts(np.full_like(normal, mean), normal)
    wrong = found - scipy.stats.poisson.ppf(scipy.stats.norm.cdf(normal), mean)
    assert abs(wrong).max() <= 1
    assert abs(wrong).mean() < 0.01


@pytest.mark.parametrize("flux_per_pixel", [False, True])
def test_noisy_stars_have_their_flux_and_their_photon_noise(flux_per_pixel):
    shape, names = (300, 300), ["gsstar15", "nstar15,2e5,86,3"]
    wcs = wfi_like_wcs(RA, DEC, shape)
    blank = Exposure(np.zeros(shape), wcs, simple_psf(), flux_per_pixel=flux_per_pixel)
    layers = add_layers(blank, inject=names)[0].layers
    area = 1 if flux_per_pixel else 0.1102 * 0.1058 - 1.2e-3 * 1.3e-3
    clean, noisy = (layers[name][:, :] * area for name in names)
    pulls = (noisy - 2e5 * clean) / np.sqrt(2e5 * clean + 86)
    for part in (pulls[clean > 2e-3], pulls):
        assert part.mean() == pytest.approx(0, abs=3 / part.size**0.5)
        assert part.std() == pytest.approx(1, abs=2.5 / part.size**0.5)
    np.testing.assert_allclose(layers[names[1]][100:, 77:] * area, noisy[100:, 77:], atol=0.1)


def test_named_noise_is_independent_and_can_follow_the_variances():
    shape = 256, 300
    photons = np.full(shape, 3.0)
    photons[100:160, 100:160] = 24
    variance = {"var_poisson": photons, "var_rnoise": np.ones(shape)}
    blank = Exposure(np.zeros(shape), wfi_like_wcs(RA, DEC, shape), simple_psf(), variance=variance)
    with pytest.warns(EffortlessWarning, match="drawn from its variances"):
        (exposure,) = add_layers(blank, inject="whitenoise1 whitenoise2 noise,RPrC1 noise,RPbrC1")
    first, second, total, sky = images = [layer[:, :] for layer in exposure.layers.values()]
    assert [first.std(), second.std(), total[:100].std()] == pytest.approx([1, 1, 2], rel=0.015)
    assert [part[photons > 3].std() for part in (total, sky)] == pytest.approx([5, 2], rel=0.04)
    assert abs(np.corrcoef(np.reshape(images, (4, -1))) - np.eye(4)).max() < 0.015
    for layer, image in zip(exposure.layers.values(), images, strict=True):
        np.testing.assert_array_equal(layer[130:200, 7:140], image[130:200, 7:140])
    with pytest.raises(InputError, match="no variances to draw"):
        add_layers(blank.replace(variance=None), inject="noise,RPrC1")


@pytest.mark.parametrize(
    "name",
    [
        "labnoise2",
        "gsstar",
        "gsstar30",
        "gstrstar14",
        "nstar14,2e5,86",
        "gsext14,size=1",
        "gsext14,shear=0.02",
        "gsext14,n=9",
        "gsext14,hlr=nan",
        "gsext14, seed=1",
    ],
)
def test_a_layer_that_cannot_be_made_is_refused_by_name(name):
    with pytest.raises(InputError, match=f"the layer '{name}' cannot be made"):
        injected_sources(grid_of(), inject=["gsstar14", name])
