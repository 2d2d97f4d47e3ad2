"""The exposures, PSFs, masks and laboratory noise that a pyimcom configuration names."""

import json

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from scenes import DEC, RA, moments, offset, sampled, simple_psf
from survey_files import RATE, optics, survey_model, write_cube, write_exposure

from effortless_roman import (
    EffortlessWarning,
    InputError,
    OutputGrid,
    mosaic,
    read_exposure,
    read_provenance,
)
from effortless_roman._io.imcom import ImcomMasks, read_imcom_config
from effortless_roman._io.imcom.masks import _hits

DETECTORS, SIGMA, SCALE = (1, 2, 3, 1), 1.3, 0.055


@pytest.fixture
def survey(tmp_path, monkeypatch):
    """Four observations, each with a hit that only PMASK knows of. The noise copies the data."""
    monkeypatch.chdir(tmp_path)
    for name in ("L2/labnoise", "psfs"):
        (tmp_path / name).mkdir(parents=True)
    good = np.ones((18, 64, 64), "u1")
    for n, detector in enumerate(DETECTORS):
        model = survey_model(n, detector)
        noise = np.pad(np.flip(model.data, int(detector == 3)), 4) / 50
        fits.writeto(f"L2/labnoise/slope_{n}_{detector}.fits", noise)
        model.data[38, 30 + detector], good[detector - 1, 38, 30 + detector] = 50, 0
        write_exposure(tmp_path / "L2", model, n)
        write_cube(tmp_path / "psfs", n, from_piff=True)
    fits.writeto("permanent.fits", good)
    (tmp_path / "L2/sim_L2_H158_0_1_noise.asdf").touch()
    (tmp_path / "L2/sim_L2_Y106_5_1.asdf").touch()
    (tmp_path / "L2/sim_L2_H158_4_1.asdf").touch()  # which is far away, and so is never opened
    Table({"ra": [RA] * 5, "dec": [DEC] * 4 + [0], "filter": ["H158"] * 5}).write("pointings.fits")
    return {
        "OBSFILE": "pointings.fits",
        "INDATA": ["L2/", "L2_2506"],
        "INPSF": ["psfs", "L2_2506", 6],
        "PMASK": "permanent.fits",
        "EXTRAINPUT": ["labnoise"],
        "FILTER": 2.0,
        "CTR": [RA, DEC],
        "BLOCK": 1.0,
        "OUTSIZE": [2.0, 32.0, SCALE],
        "OUT": "coadd/H1",
        "OUTPSF": "GAUSSIAN",
        "EXTRASMOOTH": SIGMA,
    }


def saved(config, name="config.json"):
    with open(name, "w", encoding="utf-16") as stream:
        json.dump(config, stream)
    return name


def star_in(path):
    """Return the star's flux in the inputs' unit, its T over the target's, and the layers."""
    layers = fits.getdata(path)[0]
    grid = OutputGrid(WCS(fits.getheader(path), naxis=2), layers.shape[1:])
    size = (moments(layers[0], grid, offset(0, 0))[0].moments_sigma * SCALE / 0.11 / SIGMA) ** 2
    return layers[0].sum() * (SCALE / 0.11) ** 2, size, layers


def test_the_configuration_alone_gives_the_blocks_and_they_rerun(survey, cli):
    said = cli("mosaic", "--imcom-config", saved(survey), "--workers", 1)
    assert "coadd: blocks made 1" in said
    flux, size, (image, noise) = star_in("coadd/H1_00_00.fits")
    assert (flux / RATE, size) == pytest.approx((1, 1), abs=1e-3)
    np.testing.assert_allclose(50 * noise, image, atol=1e-4 * image.max())
    record = read_provenance("coadd/H1_00_00.fits")
    assert [psf["source"][-18:] for psf in record["psfs"]] == [
        f"psf_polyfit_{n}.fits" for n in range(4)
    ]

    cli("rerun", "coadd/H1_00_00.fits", "-o", "again.fits")
    again = fits.getdata("again.fits")
    np.testing.assert_allclose(again / again.max(), image / image.max(), atol=1e-5)
    assert "kept 1" in cli("mosaic", "--imcom-config", "config.json", "--workers", 1)
    fits.setval("permanent.fits", "ORIGIN", value="another")
    cli("mosaic", "--imcom-config", "config.json", "--workers", 1, "-q", error="other inputs")


def test_the_masks_are_those_of_pyimcoms_manual_and_code(survey):
    exposure = read_exposure("L2/sim_L2_H158_2_3.asdf", simple_psf())

    def mask(**changes):
        return ImcomMasks.of(read_imcom_config(saved(survey | changes))).applied(exposure).mask

    assert np.argwhere(mask()).tolist() == [[38, 33]]
    fits.setval("permanent.fits", "GOODVAL", value=0)
    assert np.argwhere(~mask()).tolist() == [[38, 33]]
    hits = _hits(2, 3, 0.01, np.s_[0:64, 0:64])
    assert hits.mean() == pytest.approx(1 - 0.99**9, rel=0.4)
    np.testing.assert_array_equal(_hits(2, 3, 0.01, np.s_[9:30, 41:50]), hits[9:30, 41:50])
    bright = survey_model(2, 3).data / 50 >= 0.1
    assert bright.any()
    found = mask(PMASK=None, CMASK=0.01, LABNOISETHRESHOLD=0.1)
    np.testing.assert_array_equal(found, hits | bright)
    found = mask(PMASK=None, CMASK=0.01, LABNOISETHRESHOLD=0.1, EXTRAINPUT=[])
    np.testing.assert_array_equal(found, hits)


@pytest.mark.pyimcom
@pytest.mark.filterwarnings("ignore")
def test_the_hits_are_pyimcoms_own():
    layer = pytest.importorskip("pyimcom.layer")
    good, box = layer.Mask.randmask((664, 7), 0.00077), np.s_[3800:4088, 0:900]
    np.testing.assert_array_equal(_hits(664, 7, 0.00077, box), ~good[box])


@pytest.mark.parametrize(
    ("kind", "prefix"), [("anlsim", "Roman_WAS_simple_model"), ("dc2_imsim", "dc2")]
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # gwcs's, in fitting SIP
def test_the_older_simulations_have_their_sky_taken_off(survey, kind, prefix, tmp_path):
    (tmp_path / "L2/simple").mkdir()
    for n, detector in enumerate(DETECTORS):
        model = survey_model(n, detector)
        header = model.meta.wcs.to_fits_sip(degree=2)
        header.update(SCA_NUM=detector, FILTER="H158", EXPTIME=140.0, SKY_MEAN=60.0)
        hdus = [fits.PrimaryHDU(), fits.ImageHDU(model.data + 60, header, name="SCI")]
        fits.HDUList(hdus).writeto(f"L2/simple/{prefix}_H158_{n}_{detector}.fits")
        fits.writeto(f"L2/labnoise/slope_{n}_{detector}.fits", model.data / 50, overwrite=True)
        write_cube(tmp_path / "psfs", n)
        stamps = [fits.ImageHDU(sampled(optics(n + 3 * (k != detector)), 6, 96)) for k in (1, 2, 3)]
        fits.HDUList([fits.PrimaryHDU(), *stamps]).writeto(f"psfs/dc2_psf_{n}.fits")
    changes = {"INDATA": ["L2", kind], "INPSF": ["psfs", kind, 6], "PMASK": None}
    mosaic(imcom_config=saved(survey | changes), workers=1)
    flux, size, (image, noise) = star_in("coadd/H1_00_00.fits")
    assert (flux / RATE, size) == pytest.approx((1, 1), abs=1e-3)
    np.testing.assert_allclose(50 * noise, image, atol=1e-4 * image.max())


def test_an_observation_that_is_not_listed_is_left_out_with_a_word(survey):
    table = Table({"ra": [RA] * 5, "dec": [DEC] * 4 + [0], "filter": [2, 2, 2, 4, 2]})
    table.write("pointings.fits", overwrite=True)
    with pytest.warns(EffortlessWarning, match=r"does not list the observations \[3\] in H158"):
        assert len(mosaic(imcom_config=saved(survey), dry_run=True).exposures) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"INDATA": ["L3", "L2_2506"]}, "its INDATA names .*L3, which is no folder"),
        ({"INDATA": ["L2", "L2_2701"]}, "INDATA must begin with a folder and one of the formats"),
        ({"INDATA": ["psfs", "L2_2506"]}, "has no exposures named like sim_L2_H158_123_4.asdf"),
        ({"INPSF": ["cubes", "L2_2506", 6]}, "its INPSF names .*cubes, which is no folder"),
        ({"INPSF": ["psfs", "piff:fit", 6]}, "fit_0.piff: no such file"),
        ({"INPSF": ["psfs", "L2_2506", 8]}, "its INPSF has 8 samples per pixel"),
        ({"PMASK": "psfs/psf_polyfit_0.fits"}, "holds no mask for sim_L2_H158_0_1.asdf"),
        ({"CTR": [RA, 40]}, "no exposure in .* is near CTR"),
    ],
)
def test_what_cannot_be_found_is_refused(survey, changes, message):
    with pytest.raises(InputError, match=message):
        mosaic(imcom_config=saved(survey | changes), dry_run=True)
