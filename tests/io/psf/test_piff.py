"""PSFs that Piff fits to stars, against the profile that drew those stars."""

import sys

import galsim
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


def fitted(piff, model, chips):
    stars = []
    for chip in chips:
        for x, y in np.random.default_rng(chip).uniform(20, 1000, (14, 2)):
            star = piff.Star.makeTarget(
                x=x + 1, y=y + 1, wcs=WCS, stamp_size=17, properties={"chipnum": chip}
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
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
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


def test_without_piff_its_file_names_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "piff", None)
    tables = [fits.BinTableHDU(name=name) for name in ("psf", "psf_wcs")]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "a.piff")
    with pytest.raises(InputError, match=r"a\.piff: .*effortless_roman\[piff\]"):
        read_psf(tmp_path / "a.piff")
