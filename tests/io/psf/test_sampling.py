"""What a PSF's header says of its sampling and its detector, and a PSF in FFT order."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.nddata import NDData
from scenes import grid_of, lopsided, sampled, simple_psf, star_model

from effortless_roman import EffortlessWarning, InputError, read_exposure, read_psf
from effortless_roman._io.psf import Request, match_psf

K = np.linspace(-0.6, 0.6, 7)


def saved(folder, **cards):
    fits.writeto(folder / "psf.fits", sampled(lopsided()), fits.Header(cards), overwrite=True)
    return folder / "psf.fits"


@pytest.mark.parametrize(
    ("cards", "wanted"),
    [
        ({"OVERSAMP": 4}, 4),
        ({"OVERSAMP": 2, "DET_SAMP": 4}, 4),
        ({"OVERSAMP": 4, "PIXSCALE": 0.2}, 4),
        ({"PIXSCALE": 0.0503}, 4),
        ({"PIXELSCL": 0.045}, 0.2 / 0.045),
    ],
)
def test_the_sampling_under_each_keyword(cards, wanted, tmp_path):
    image = NDData(np.zeros((32, 32)), wcs=grid_of(32, 0.2).wcs, unit="MJy/sr")
    psf = read_exposure(image, saved(tmp_path, **cards)).psf
    assert psf.oversample == pytest.approx(wanted, rel=1e-4)


def test_a_sample_in_arcseconds_needs_an_exposure(tmp_path):
    assert read_exposure(star_model(), saved(tmp_path, PIXSCALE=0.0275)).psf.oversample == 4
    with pytest.raises(InputError, match="nothing says that it is oversampled"):
        read_psf(saved(tmp_path, PIXSCALE=0.0275), band="F160W")
    with pytest.raises(InputError, match="1 samples per pixel, so it is aliased"):
        read_exposure(star_model(), saved(tmp_path, PIXSCALE=0.11))
    with pytest.raises(InputError, match="disagrees on the sampling"):
        read_psf(saved(tmp_path, PRFXRSMP=5, PRFYRSMP=4))


@pytest.mark.parametrize(
    "stamp", [sampled(lopsided()), sampled(lopsided())[:-1, :-1], sampled(lopsided(), size=64)]
)
def test_a_psf_in_fft_order_is_rolled_to_the_middle(stamp):
    with pytest.warns(EffortlessWarning, match="has its centre in the corners"):
        psf = read_psf(np.fft.ifftshift(stamp), oversample=4)
    np.testing.assert_allclose(psf.transfer(K, K), simple_psf().transfer(K, K), atol=1e-5)


@pytest.mark.parametrize(
    ("own", "theirs"),
    [
        ("NRCALONG", "NRCA5"),
        ("NRCB2", "B2"),
        ("IR", "WFC3IR"),
        ("UVIS", "WFC3UV"),
        ("WFC", "ACSWFC"),
    ],
)
def test_a_detector_under_two_names(own, theirs, tmp_path):
    psf = read_psf(saved(tmp_path, DET_SAMP=4, DETECTOR=theirs))
    assert match_psf(psf, Request("a.fits", own, None)) is psf
    with pytest.raises(InputError, match=f"is for detector {own}"):
        match_psf(psf, Request("a.fits", "NRCA1", None))
