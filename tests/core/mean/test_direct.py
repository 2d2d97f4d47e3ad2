import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scenes import (
    FWHM,
    HALF_PIXEL_SQUARE,
    grid_of,
    leakage,
    observe,
    offset,
    roman_psf,
    shared,
    true_image,
)

from effortless_roman import Exposure, InputError, PSFStamp, Settings, reconstruct

PAPER = Settings(preset="paper")


@pytest.mark.parametrize("name", ["NOMASK", "MASKED"])
def test_it_matches_the_authors_code(name, figure):
    with fits.open(shared("peer/effortless_F106.fits"), memmap=False) as hdus:
        image, peer = hdus["INPUT"], hdus[name]
        exposure = Exposure(
            image.data,
            WCS(image.header),
            PSFStamp(hdus["PSF"].data, 8),
            mask=hdus["BAD"].data,
            band="Y106",
        )
        ours = reconstruct(
            exposure, WCS(peer.header), PAPER.replace(ignore_mask=name == "NOMASK")
        ).data
        error = np.nanmax(abs(ours - peer.data)) / np.nanmax(peer.data)
        same = np.mean(np.isnan(ours) == np.isnan(peer.data))
    mask = "without" if name == "NOMASK" else "with"
    text = f"Largest difference from the paper's own code {mask} bad pixels, over the peak"
    assert figure(text, error, 2e-5) < 5e-4
    assert same >= 0.96


@pytest.mark.parametrize("band", FWHM)
def test_the_preset_reaches_the_limit_of_its_window(band):
    sources, grid = [offset(0.01, 0.03)], grid_of()
    exposures = observe(sources, roman_psf(band), dithers=HALF_PIXEL_SQUARE, band=band)
    result = reconstruct(exposures, grid, PAPER)
    assert (result.settings.engine, result.settings.fwhm) == ("direct", FWHM[band])
    assert result.settings.inner_bandlimit * 32 == {"F158": 22, "F184": 18}.get(band, 0)
    # The PSF's wings beyond the 16 x 16 window stay in the image.
    assert 1e-6 < leakage(result.data, true_image(grid, sources, FWHM[band])) < 2e-4


def flat_sky(**keywords):
    (blank,) = observe([], size=48)
    mask = np.random.default_rng(0).random(blank.shape) < 0.03
    mask[24, 23:25] = True  # a pair, whose weight takes more than one step to leave
    exposure = Exposure(np.ones(blank.shape), blank.wcs, blank.psf, mask=mask, band="F158")
    return reconstruct(exposure, grid_of(48), PAPER.replace(**keywords)).data


def test_diffusion_and_renormalisation_restore_the_lost_weight():
    unmasked = flat_sky(ignore_mask=True)
    errors = [
        np.nanmax(abs(flat_sky(reject_radius=0, diffusion_steps=n) - unmasked)) for n in (0, 1, 5)
    ]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[2] < 3e-3
    np.testing.assert_allclose(flat_sky(reject_radius=0, renormalize=True), unmasked, atol=1e-6)


def test_other_bands_need_a_bandlimit():
    exposures = observe([], size=48, band="F087")
    with pytest.raises(InputError, match="bandlimit"):
        reconstruct(exposures, grid_of(16), PAPER)
    assert (
        reconstruct(exposures, grid_of(16), PAPER.replace(bandlimit=0.9)).settings.bandlimit == 0.9
    )
