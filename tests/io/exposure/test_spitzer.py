"""Spitzer's frames, the files beside them, and its point response functions."""

import gzip

import numpy as np
import pytest
from astropy.io import fits
from fits_files import RAMP, SHAPE, read, sky
from scenes import lopsided, pixelated, sampled, shared

from effortless_roman import (
    EffortlessWarning,
    InputError,
    read_exposure,
    read_provenance,
    read_psf,
    reconstruct,
)


def frame(folder, channel=2, ending="cbcd", data=RAMP):
    header = sky(TELESCOP="Spitzer", INSTRUME="IRAC", CHNLNUM=channel)
    fits.writeto(path := folder / f"SPITZER_I{channel}_1_0000_0000_1_{ending}.fits", data, header)
    return path


@pytest.mark.parametrize(("ending", "errors"), [("cbcd", "cbunc"), ("bcd", "bunc")])
def test_the_uncertainties_and_the_mask_are_found_beside_a_frame(ending, errors, tmp_path):
    path, flags = frame(tmp_path, ending=ending), np.zeros(SHAPE, "i2")
    assert not read(path).variances
    flags[0, :15] = 1 << np.arange(15)
    frame(tmp_path, ending="bimsk", data=flags)
    plain = frame(tmp_path, ending=errors, data=1 + RAMP)
    plain.with_suffix(".fits.gz").write_bytes(gzip.compress(plain.read_bytes()))
    for _ in range(2):
        exposure = read(path)
        np.testing.assert_allclose(exposure.variances["variance"], (1 + RAMP) ** 2)
        assert np.flatnonzero(exposure.mask).tolist() == [3, *range(8, 15)]
        plain.unlink(missing_ok=True)
    assert not read(path, use_ancillary=False).variances


def test_the_channels_are_kept_apart(tmp_path):
    (folder := tmp_path / "prfs").mkdir()
    for channel in (1, 2):
        header = fits.Header({"CHAN": channel, "PRFXRSMP": 5, "PRFYRSMP": 5})
        fits.writeto(folder / f"{channel}.fits", 25 * sampled(pixelated(lopsided()), 5), header)
    paths = [frame(tmp_path, channel) for channel in (1, 2)]
    exposures = [read_exposure(path, folder) for path in paths]
    assert [(e.band, e.psf.provenance["source"][-6]) for e in exposures] == [
        ("IRAC1", "1"),
        ("IRAC2", "2"),
    ]
    with pytest.raises(InputError, match="is for filter IRAC1"):
        read_exposure(paths[1], folder / "1.fits")
    with pytest.raises(InputError, match=r"IRAC1.*IRAC2"):
        reconstruct(exposures)


def test_the_observatorys_response_needs_no_option():
    with pytest.warns(EffortlessWarning, match="its light is centred at"):
        psf = read_psf(shared("irac/IRAC2_col129_row129.fits"))
    assert (psf.oversample, psf.pixel_response, psf.provenance["band"]) == (5, "exact", "IRAC2")


def test_a_product_without_errors_says_so(tmp_path, cli):
    data = np.random.default_rng(0).normal(size=(40, 40))
    fits.writeto("psf.fits", sampled(lopsided()), fits.Header({"OVERSAMP": 4}))
    command = "reconstruct", frame(tmp_path, data=data), "--psf", "psf.fits", "--overwrite"
    assert "warning: the product has no errors" in cli(*command, "-o", "a.fits")
    errors = frame(tmp_path, ending="cbunc", data=np.ones_like(data))
    assert "no errors" not in cli(*command, "-o", "a.fits")
    assert read_provenance("a.fits")["inputs"][0]["ancillary"][0]["path"] == str(errors)
    cli(*command, "-o", errors, error="is one of the inputs")
