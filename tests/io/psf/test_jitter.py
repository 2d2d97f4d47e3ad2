"""The jitter that a Level-2 file records, against GalSim's convolution with it."""

import galsim
import numpy as np
import pytest
from astropy.io import fits
from roman_datamodels.datamodels import EpsfRefModel
from scenes import lopsided, sampled, star_model

import effortless_roman as er
from effortless_roman._io.exposure import recorded_options

K = np.linspace(-0.7, 0.7, 7)
pytestmark = pytest.mark.filterwarnings("ignore:.*sums to 1 as if no light")


def jitter(major, minor, angle):
    """The angle runs from y towards x, and GalSim turns from x towards y."""
    along_y = galsim.Gaussian(sigma=1 / 110).transform(minor, 0, 0, major).withFlux(1)
    return along_y.rotate(-angle * galsim.degrees)


def keys(*values):
    return dict(zip(("jitter_major", "jitter_minor", "jitter_position_angle"), values, strict=True))


def epsf_with(*held):
    model = EpsfRefModel.create_fake_data()
    stamp = sampled(galsim.Convolve(lopsided(), jitter(*held)))
    model.psf = np.tile(stamp.astype("f4"), (1, 3, 1, 1, 1))
    model.meta.instrument.update({"detector": "WFI01", "optical_element": "F158"})
    model.meta.update({"oversample": 4, "pixel_x": [2048.0], "pixel_y": [2048.0]} | keys(*held))
    return model


def recording(*values):
    model = star_model()
    model.meta.guide_star.update(keys(*values))
    return model


def error(exposure, *values):
    truth = galsim.Convolve(lopsided(), jitter(*values), galsim.Pixel(1))
    expected = [[truth.kValue(2 * np.pi * u, 2 * np.pi * v) for u in K] for v in K]
    return abs(exposure.psf.at(9, 9).transfer(K, K) - expected).max()


@pytest.mark.parametrize("recorded", [(25.0, 8.0, 30.0), (4.0, 3.0, 100.0)])
def test_the_recorded_jitter_takes_the_place_of_the_epsfs(recorded):
    psf, model = er.read_psf(epsf_with(12.0, 9.0, 70.0)), recording(*recorded)
    exposure = er.read_exposure(model, psf)
    assert error(exposure, *recorded) < 2e-4
    assert error(er.read_exposure(model, exposure.psf), *recorded) < 2e-4  # and not twice
    steady = er.read_exposure(model, psf, add_jitter=False)
    assert error(steady, 12, 9, 70) < 2e-4 < 0.005 < error(steady, *recorded)


def test_a_placeholder_or_an_absurd_jitter_is_left_out():
    psf = er.read_psf(epsf_with(8.0, 8.0, 0.0))
    assert er.read_exposure(recording(-999999.0, -999999.0, 0.0), psf).psf is psf
    with pytest.warns(er.EffortlessWarning, match="jitter of 900 mas"):
        assert er.read_exposure(recording(900.0, 8.0, 0.0), psf).psf is psf


def test_a_product_with_jitter_reruns_and_an_older_one_gets_none(cli):
    recording(25.0, 8.0, 30.0).save("a_cal.asdf")
    epsf_with(8.0, 8.0, 0.0).save("epsf.asdf")
    cli("reconstruct", "a_cal.asdf", "--psf", "epsf.asdf", "-o", "a.fits")
    cli("rerun", "a.fits", "-o", "b.fits")
    cli("reconstruct", "a_cal.asdf", "--psf", "epsf.asdf", "--no-add-jitter", "-o", "c.fits")
    first, again, steady = (fits.getdata(f"{n}.fits", "SCI") for n in "abc")
    np.testing.assert_array_equal(first, again)
    assert np.nanmax(first) > 1.02 * np.nanmax(steady)
    old = {"options": {}, "conventions": {"format": "Roman Level 2"}}
    assert not any(recorded_options(old, version)["add_jitter"] for version in (1, 2))
