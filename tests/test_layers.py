import astropy.units as u
import galsim
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from astropy_healpix import HEALPix
from scenes import DEC, HALF_PIXEL_SQUARE, RA, grid_of, leakage, observe, simple_psf, true_image

from effortless_roman import (
    EffortlessStep,
    Exposure,
    OutputGrid,
    Settings,
    add_layers,
    injected_sources,
    reconstruct,
)
from effortless_roman._science.drawing import Source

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
    flags += ["--inject-order", 16, "--inject-seed", 5, "--target-psf", "target.fits"]
    cli("reconstruct", inputs, "--psf", psf, "-o", "a.asdf", *flags)
    cli("rerun", "a.asdf", "-o", "b.asdf")
    step = EffortlessStep(
        psf=psf, inject_order=16, inject_seed=5, target_psf="target.fits", **EVERYTHING
    )
    mosaic = step.run(inputs)
    with rdm.open("a.asdf") as first, rdm.open("b.asdf") as second:
        assert first.meta.effortless["layers"]["white_noise"]["inject_seed"] == 5
        assert first.meta.effortless["target"]["fwhm"] == pytest.approx(0.3, rel=0.01)
        for name, layer in mosaic.layers.items():
            assert np.nanstd(layer) > 0.1
            np.testing.assert_array_equal(first.layers[name], layer)
            np.testing.assert_array_equal(second.layers[name], layer)
    assert len(mosaic.layers) == 4
