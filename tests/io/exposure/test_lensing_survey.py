"""The lensing survey's own Level-2 files, and its PSFs."""

import json

import astropy.units as u
import galsim.roman
import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from scenes import grid_of, moments, offset, simple_psf
from survey_files import DONE, RATE, survey_model, write_cube, write_exposure, write_mask_beside

from effortless_roman import (
    EffortlessWarning,
    InputError,
    Settings,
    read_exposure,
    read_exposures,
    read_provenance,
    read_psf,
    reconstruct,
)
from effortless_roman._io.exposure import recorded_options
from effortless_roman._io.exposure.lensing_survey import _ZEROPOINTS
from effortless_roman._io.psf import read_recorded_psf
from effortless_roman._model import LETTER_NAMES

FWHM = 0.33
MASK = np.random.default_rng(0).choice(
    np.array([0, 1, 2, 8], "u1"), (64, 64), p=[0.7, 0.1, 0.1, 0.1]
)


def read(source, **options):
    return read_exposure(source, simple_psf(), **options)


def size_of_star(exposure):
    """The star's T over the target's."""
    grid = grid_of(48)
    image = reconstruct([exposure], grid, Settings(fwhm=FWHM)).data
    sigma = moments(image, grid, offset(0, 0))[0].moments_sigma * grid.pixel_scale
    return (sigma * 2.35482 / FWHM) ** 2


def magnitude(exposure):
    assert exposure.flux_per_pixel
    return (exposure.data.sum() * exposure.unit).to(u.ABmag).value


def test_every_detector_is_on_the_zero_point_of_the_surveys_simulations(tmp_path):
    area = 2.5 * np.log10(galsim.roman.collecting_area / 1.458)
    bandpasses = galsim.roman.getBandpasses()
    wanted = {band: bandpasses[name].zeropoint + area for band, name in LETTER_NAMES.items()}
    assert pytest.approx(wanted, abs=1e-5) == _ZEROPOINTS
    for detector in (1, 9):
        path = write_exposure(tmp_path, survey_model(detector=detector))
        expected = wanted["F158"] - 2.5 * np.log10(RATE)
        assert magnitude(read(path)) == pytest.approx(expected, abs=1e-4)
    assert magnitude(read(path, zeropoint=25)) == pytest.approx(20, abs=1e-4)
    assert not read(path, flux_per_pixel=False).flux_per_pixel


def test_the_mask_in_the_file_comes_before_the_one_beside_it(tmp_path):
    model = survey_model()
    model.dq[5, 7] = 1
    path, flagged = write_exposure(tmp_path, model), model.dq > 0
    np.testing.assert_array_equal(read(path).mask, flagged)
    write_mask_beside(path, MASK.T)
    np.testing.assert_array_equal(read(path).mask, flagged | (MASK.T > 0))
    for mask in (MASK, MASK > 0):
        write_exposure(tmp_path, model, mask=mask)
        with rdm.open(path) as opened:
            for source in (path, opened):
                np.testing.assert_array_equal(read(source).mask, flagged | (MASK > 0))
    write_exposure(tmp_path, model, mask=MASK[1:])
    with pytest.raises(InputError, match=r"_0_1\.asdf: the mask has shape \(63, 64\)"):
        read(path)


def test_a_rerun_holds_the_mask_to_its_checksum_and_an_older_product_has_none(tmp_path, cli):
    path = write_exposure(tmp_path, survey_model())
    write_mask_beside(path, mask := np.arange(64 * 64).reshape(64, 64) % 97 == 0)
    cli("reconstruct", path, "--psf", write_cube(tmp_path, 0), "--fwhm", FWHM, "-o", "a.fits")
    cli("rerun", "a.fits", "-o", "b.fits")
    np.testing.assert_array_equal(fits.getdata("a.fits"), fits.getdata("b.fits"))
    write_mask_beside(path, mask.T)
    cli("rerun", "a.fits", "-o", "c.fits", error="sim_L2_H158_0_1_mask.fits: beside")

    entry = read_provenance("a.fits")["inputs"][0]
    del entry["options"]["use_ancillary"]
    then = read(path, **recorded_options(entry, 2))
    assert not then.mask.any()
    assert then.meta["conventions"]["factor"] == pytest.approx(0.71 * 0.11**2)


def test_what_processinfo_says_was_done(tmp_path):
    model = survey_model()
    path = write_exposure(tmp_path, model, record=DONE | {"destripe_complete": True})
    with pytest.warns(EffortlessWarning, match="with charge diffusion added"):
        exposure = read_exposure(path)
    assert exposure.psf.at(0, 0).ipc is None
    assert exposure.meta["sky_matched"]
    coupled = read_psf(write_cube(tmp_path, 0), add_ipc=True)
    with pytest.warns(EffortlessWarning, match="has removed its inter-pixel capacitance"):
        read_exposure(path, coupled)
    write_exposure(tmp_path, model, record={"config": {"CALDIR": {}}})
    assert not read_exposure(path, coupled).meta["sky_matched"]

    write_exposure(tmp_path, model, record=DONE | {"destripe_complete": False})
    with pytest.warns(EffortlessWarning, match="destriping of it was not finished"):
        read(path)
    model["dumo"], model.meta["dummyfields"] = np.zeros((64, 64), "f2"), ["roman.dumo"]
    with pytest.raises(InputError, match="has no array dumo"):
        read(write_exposure(tmp_path, model), add_dumo=True)


def test_a_file_that_has_lost_its_records_keeps_its_zero_point(tmp_path):
    model = survey_model()
    expected = magnitude(read(write_exposure(tmp_path, model)))
    with pytest.warns(EffortlessWarning, match="without its processinfo and its mask"):
        assert magnitude(read(model.save(tmp_path / "again.asdf"))) == expected


@pytest.mark.romancal
@pytest.mark.filterwarnings("ignore", "error::effortless_roman.EffortlessWarning")
@pytest.mark.parametrize("on_disk", [False, True])
def test_romancals_library_and_flux_step_change_nothing(on_disk, tmp_path, monkeypatch):
    library = pytest.importorskip("romancal.datamodels").ModelLibrary
    from romancal.flux import FluxStep

    monkeypatch.chdir(tmp_path)
    paths = [write_exposure(tmp_path, survey_model(), mask=MASK)]
    paths.append(write_exposure(tmp_path, survey_model(1, 9), 1))
    write_mask_beside(paths[1], MASK.T)
    members = [{"expname": path.name, "exptype": "science"} for path in paths]
    table = {"asn_id": "a1", "products": [{"name": "p", "members": members}]}
    (tmp_path / "asn.json").write_text(json.dumps(table))
    converted = FluxStep().run(library("asn.json", on_disk=on_disk))
    found = read_exposures(converted, simple_psf())
    for exposure, path, mask in zip(found, paths, (MASK, MASK.T), strict=True):
        np.testing.assert_allclose(exposure.data, read(path).data, rtol=1e-5, atol=1e-12)
        np.testing.assert_array_equal(exposure.mask, mask > 0)


@pytest.mark.parametrize("from_piff", [False, True])
def test_each_observation_takes_its_own_cube_with_the_pixel_once(from_piff, tmp_path):
    (folder := tmp_path / "psfs").mkdir()
    paths = [write_exposure(tmp_path, survey_model(n), n) for n in (0, 1, 2)]
    first, _ = (write_cube(folder, n, from_piff) for n in (0, 1))
    exposures = read_exposures(paths[:2], folder)
    assert list(map(size_of_star, exposures)) == pytest.approx([1, 1], abs=2e-3)
    with pytest.raises(InputError, match="in observation 2, only for observation 0, observation 1"):
        read_exposure(paths[2], folder)
    with pytest.warns(EffortlessWarning, match="the PSF of another observation"):
        read_exposure(paths[2], first)

    renamed = [path.rename(tmp_path / f"r{n}_cal.asdf") for n, path in enumerate(paths)]
    with pytest.raises(InputError, match="has a PSF for each observation"):
        read_exposure(renamed[0], folder)
    with pytest.warns(EffortlessWarning, match="serves both r0_cal.asdf and r1_cal.asdf"):
        read_exposures(renamed, first)


def test_a_cube_from_piff_as_an_older_product_read_it_and_its_placeholder(tmp_path):
    path = write_cube(tmp_path, 0, from_piff=True, converted=[1])
    with pytest.raises(InputError, match="only a placeholder for detector 2"):
        read_psf(path, detector=2)
    entry = dict(read_psf(path, detector=1).provenance, format="OpenUniverse2024 Legendre cube")
    entry["conventions"] = {"pixel_response": "absent", "has_ipc": False, "stamp_scale": 1.0}
    assert read_recorded_psf(path, entry, 2).at(0, 0).pixel_response == "absent"
