"""PSFs that Piff fits to stars, against the profile that drew those stars."""

import sys
from contextlib import nullcontext

import galsim
import galsim.roman
import numpy as np
import pytest
from astropy.io import fits
from scenes import star_model

from effortless_roman import EffortlessWarning, InputError, read_exposure, read_psf
from effortless_roman._io.psf import read_recorded_psf

WCS = galsim.JacobianWCS(-0.05, 0.1, 0.095, 0.055)  # turned, sheared and mirrored
K = np.linspace(-0.4, 0.4, 9)


def truth(x, y, chip):
    """The PSF in pixels at a 0-based place."""
    sigma = 0.9 + 0.1 * chip + 2e-4 * x
    return galsim.Gaussian(sigma=sigma).shear(g1=0.05 - 1e-4 * y, g2=0.04)


def fitted(piff, model, chips, detectors=None):
    stars = []
    for n, chip in enumerate(chips):
        named = {"sca": detectors[n]} if detectors else {}
        for x, y in np.random.default_rng(chip).uniform(20, 1000, (14, 2)):
            star = piff.Star.makeTarget(
                x=x + 1, y=y + 1, wcs=WCS, stamp_size=17, properties={"chipnum": chip} | named
            )
            profile = WCS.toWorld(truth(x, y, chip)).withFlux(1e5)
            profile.drawImage(star.image, center=star.image_pos)
            stars.append(star.withFlux(1e5))
    config = {"model": model, "interp": {"type": "Polynomial", "order": 1}, "max_iter": 4}
    psf = piff.PSF.process({"type": "SingleChip", "single_type": "Simple"} | config)
    psf.set_context(dict.fromkeys(chips, WCS))
    psf.fit(stars)
    return psf


@pytest.mark.romancal
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore:.*does not say which detectors")
@pytest.mark.parametrize(
    ("model", "chips"),
    [({"type": "Gaussian"}, (1, 2)), ({"type": "Gaussian", "include_pixel": False}, (0,))],
)
def test_a_piff_file_gives_the_response_that_it_was_fitted_to(model, chips, tmp_path):
    piff = pytest.importorskip("piff")
    exposure = star_model(detector="WFI02")
    exposure.meta.filename = "r1_cal.asdf"
    path = tmp_path / "r1_cal.piff"
    psf = fitted(piff, model, chips)
    psf.write(str(path))
    folder = read_psf(tmp_path, add_diffusion=True, add_ipc=True, stamp_scale=1)
    from_folder = read_exposure(exposure, folder).psf
    with pytest.warns(EffortlessWarning, match="sums to 1 .* set stamp_scale"):
        in_memory = read_exposure(exposure, psf).psf
    again = read_recorded_psf(path, from_folder.provenance, 2)
    for provider in (from_folder, again, in_memory):
        for x, y in ((60, 900), (950, 130)):
            wanted = galsim.Convolve(truth(x, y, chips[-1]), galsim.Pixel(1))
            expected = [[wanted.kValue(2 * np.pi * u, 2 * np.pi * v) for u in K] for v in K]
            np.testing.assert_allclose(provider.at(x, y).transfer(K, K), expected, atol=2e-3)
    with pytest.raises(InputError, match="has no PSF for this exposure"):
        read_exposure(star_model(2, detector="WFI02"), tmp_path)
    if len(chips) > 1:
        with pytest.raises(InputError, match=r"holds the chips \[1, 2\]"):
            read_exposure(star_model(detector="WFI05"), path)


@pytest.mark.romancal
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_chip_is_found_by_its_stars_detector_or_else_counted_from_zero():
    piff = pytest.importorskip("piff")

    def chip_of(psf, detector):
        return read_psf(psf, detector=detector, stamp_scale=1).provenance["options"]["psf_chip"]

    model = {"type": "Gaussian"}
    named = fitted(piff, model, (0, 1), detectors=(5, 9))
    assert [chip_of(named, 5), chip_of(named, 9)] == [0, 1]
    with pytest.raises(InputError, match=r"no stars of WFI01, but only of the detectors \[5, 9\]"):
        chip_of(named, 1)
    with pytest.raises(InputError, match="is for detector WFI05"):
        chip_of(fitted(piff, model, (0,), detectors=(5,)), 1)
    with pytest.warns(EffortlessWarning, match="WFI01 is taken to be chip 0"):
        assert chip_of(fitted(piff, model, (0, 1)), 1) == 0


@pytest.mark.romancal
@pytest.mark.filterwarnings("ignore", "error::effortless_roman.EffortlessWarning")
@pytest.mark.parametrize("summed", [True, False])
def test_the_surveys_model_is_what_piff_draws_with_a_flux_of_one(summed, tmp_path, monkeypatch):
    """It is RomanOptics and a grid of pixels, whose fluxes Piff does not make add up."""
    piff = pytest.importorskip("piff", minversion="1.7")
    monkeypatch.setattr("piff.roman.roman_psf.pupil_bin", 16)
    wcs, stars = galsim.PixelScale(0.11), []
    optics = galsim.roman.getPSF(4, "H158", pupil_bin=16, wavelength=1580.0, wcs=wcs)
    for x, y in np.random.default_rng(0).uniform(50, 4000, (5, 2)):
        properties = {"chipnum": 3, "sca": 4}
        star = piff.Star.makeTarget(x=x, y=y, wcs=wcs, stamp_size=15, properties=properties)
        blurred = galsim.Convolve(optics, galsim.Gaussian(sigma=0.03, flux=1e5))
        blurred.drawImage(star.image, center=star.image_pos)
        stars.append(star.withFlux(1e5))
    grid = {"type": "PixelGrid", "scale": 0.11, "size": 5}
    components = [
        {"type": "RomanOptics", "chromatic": False, "max_zernike": 4},
        {"type": "Simple", "model": grid, "interp": {"type": "BasisPolynomial", "order": 1}},
    ]
    config = {"type": "Sum", "components": components} if summed else components[0]
    psf = piff.PSF.process(config | {"max_iter": 2})
    psf.set_context({3: wcs}, None, galsim.roman.getBandpasses()["H158"])
    psf.fit(stars)
    psf.write(str(tmp_path / "ffov_664.piff"))
    model = star_model(detector="WFI04")
    model.meta.filename = "sim_L2_H158_664_4.asdf"
    with (
        pytest.warns(EffortlessWarning, match="its components add up to")
        if summed
        else nullcontext()
    ):
        provider = read_exposure(model, tmp_path).psf
    flux = psf.get_profile(2044, 2044, chipnum=3, sca=4)[0].flux
    for x, y in ((700, 3300), (3900, 1200)):
        profile = wcs.toImage(psf.get_profile(x + 1, y + 1, chipnum=3, sca=4)[0]) / flux
        profile = profile if summed else galsim.Convolve(profile, galsim.Pixel(1))
        wanted = profile.drawImage(nx=160, ny=160, scale=0.25, method="no_pixel").array
        stamp = provider.at(x, y)
        np.testing.assert_allclose(
            stamp.data, wanted, atol=(1e-3 if summed else 1e-4) * wanted.max()
        )
    assert (stamp.pixel_response, provider.provenance["band"]) == ("exact", "F158")


def test_without_piff_its_file_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "piff", None)
    tables = [fits.BinTableHDU(name=name) for name in ("psf", "psf_wcs")]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "a.piff")
    with pytest.raises(InputError, match=r"a\.piff: .*effortless_roman\[piff\]"):
        read_psf(tmp_path / "a.piff")
