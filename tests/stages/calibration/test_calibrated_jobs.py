"""Self-calibration from the command line: its records, its saved PSFs, reruns and surveys."""

from pathlib import Path

import numpy as np
import pytest
import roman_datamodels.datamodels as rdm
from astropy.io import fits
from flight import flight_flaws, model_psf, shots, star_field
from scenes import DEC, RA

from effortless_roman import (
    InputError,
    OutputExistsError,
    fit_psfs,
    read_exposures,
    read_provenance,
    read_psf,
    save_psfs,
)
from effortless_roman._simulate.mock_level2 import level2_model
from effortless_roman._stages.psf_fit import PSFFit

GRID = ("--center", RA, DEC, "--shape", 280, 280, "--pixel-scale", 0.055, "--threads", 1)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Three flight-like files and the flags that give their PSF."""
    folder, field = tmp_path_factory.mktemp("flight"), star_field(count=18, radius=7, others=5)
    for shot in shots("F158", flight_flaws(3), 170):
        rng = np.random.default_rng(shot.number)
        bad = rng.random((170, 170)) < 0.005
        image = shot.electrons(field) / 140 + 0.3
        model = level2_model(image, shot.wcs, number=shot.number, bad=bad, rng=rng)
        model.save(folder / f"étoile_{shot.number}_cal.asdf")
    header = fits.Header({"INSTRUME": "WFI", "DET_SAMP": 4})
    fits.writeto(folder / "psf.fits", model_psf("F158").data, header)
    flags = "--psf", folder / "psf.fits", "--add-diffusion", "--stamp-scale", 1
    return sorted(folder.glob("*.asdf")), flags


def image(path):
    with rdm.open(path) as mosaic:
        return np.array(mosaic.data)


def check(path):
    return read_provenance(path)["findings"].get("psf_check")


@pytest.mark.filterwarnings("default::effortless_roman.EffortlessWarning")
def test_every_product_is_checked_unless_that_is_declined(cli, inputs):
    files, psf = inputs
    assert "--self-calibrate" in cli("reconstruct", *files, *psf, *GRID, "-o", "a.asdf")
    assert check("a.asdf")["verdict"] == "off"
    assert "do not match the target PSF" in " ".join(cli("info", "a.asdf").split())
    cli("reconstruct", files[0], *psf, *GRID, "-o", "b.fits", "--no-check-psf")
    assert check("b.fits") is None


def test_the_corrections_are_recorded_saved_and_rerun(cli, inputs):
    files, psf = inputs
    options = ("--self-calibrate", "--save-psfs", "psfs")
    cli("reconstruct", *files, *psf, *GRID, *options, "-o", "a.asdf")
    brief = cli("info", "a.asdf", "--brief")
    assert len(brief.splitlines()) < 15 + 2 * len(files)
    assert "stages: [star_selection, psf_fit, alignment, verdicts, wings, sky]" in brief
    assert check("a.asdf")["verdict"] == "good"
    for entry in read_provenance("a.asdf")["inputs"]:
        assert len(entry["stages"]) == 6
        assert len(str(entry["stages"][:4])) < 3000
    cli("report", "a.asdf")
    assert Path("a.html").read_text().count('<img alt="Stacked stars') == 2
    cli("rerun", "a.asdf", "-o", "again.asdf", "--threads", 1)
    np.testing.assert_array_equal(image("again.asdf"), image("a.asdf"))

    cli("reconstruct", *files, "--psf", "psfs", "--align", *GRID, "-o", "saved.asdf")
    peak = np.nanmax(image("a.asdf"))
    np.testing.assert_allclose(image("saved.asdf"), image("a.asdf"), atol=2e-5 * peak)
    assert len({psf["source"] for psf in read_provenance("saved.asdf")["psfs"]}) == 3


def test_saving_overwrites_nothing_unasked(inputs, tmp_path):
    files, psf = inputs
    given = read_exposures(files[:2], read_psf(psf[1], stamp_scale=1))
    fitted = fit_psfs(given, threads=2)
    paths = save_psfs(fitted, tmp_path)
    assert save_psfs(fitted, tmp_path) == paths  # The same again is no loss.
    with pytest.raises(OutputExistsError):
        save_psfs(given, tmp_path)
    with pytest.raises(InputError, match="its own name"):
        save_psfs([each.replace(name="same") for each in fitted], tmp_path)
    k = np.linspace(-0.6, 0.6, 7)
    for ours, saved in zip(fitted, read_exposures(files[:2], tmp_path), strict=True):
        transfers = [each.psf.at(20, 150).transfer(k, k) for each in (ours, saved)]
        np.testing.assert_allclose(*transfers, atol=1e-6)
    save_psfs(given, tmp_path / "given")  # These have learned nothing that holds for another.
    with pytest.raises(InputError, match="étoile_3"):
        read_exposures(files[2], tmp_path / "given")


@pytest.mark.parametrize(
    ("flags", "error"),
    [
        (["--save-psfs", "psfs"], "needs --self-calibrate or --fit-psfs"),
        (["--align-to", "catalog"], "set --self-calibrate, or set --align"),
        (["--self-calibrate", "--align-to", "catalog"], "--stars"),
        (["--self-calibrate", "--stars", "missing.ecsv"], "missing.ecsv: no such file"),
    ],
)
def test_options_that_do_not_fit_together(cli, inputs, flags, error):
    cli("reconstruct", *inputs[0], *inputs[1], *flags, "-o", "a.asdf", "-q", error=error)


@pytest.mark.slow
def test_a_survey_fits_each_exposure_once(cli, inputs, monkeypatch):
    files, psf = inputs
    examined, examine = [], PSFFit.examine

    def counted(stage, exposure, options):
        examined.append(exposure.name)
        return examine(stage, exposure, options)

    monkeypatch.setattr(PSFFit, "examine", counted)
    common = (*files, *psf, *GRID, "--self-calibrate")
    blocks = ("--block", 140, "--workers", 1, "--save-psfs", "psfs")
    cli("mosaic", *common, *blocks, "-o", "blocks")
    assert sorted(examined) == [path.name for path in files]
    assert len(list(Path("psfs").iterdir())) == 3
    cli("reconstruct", *common, "-o", "whole.asdf")
    whole, block = (read_provenance(p) for p in ("whole.asdf", min(Path("blocks").glob("*.asdf"))))
    assert [e["stages"] for e in block["inputs"]] == [e["stages"] for e in whole["inputs"]]
