"""Every output is checked before the work, none replaces an input, and none goes missing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from scenes import DEC, RA, grid_of

import effortless_roman as er
from effortless_roman._io import replacing
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._stages.stars import StarSearch

GRID = ("--center", RA, DEC, "--shape", 60, 60, "--pixel-scale", 0.07, "--threads", 1)
FILES = [f"r_{n}_cal.asdf" for n in (1, 2, 3)]
JOB = (*FILES, "--psf", "psf.fits", "--no-check-psf")
SAVING = ("--fit-psfs", "--save-psfs", "psfs", "--flag-outliers", "--save-masks", "masks")
COMMANDS = {
    "reconstruct": ("reconstruct", *JOB, *GRID, *SAVING, "-o", "a.asdf"),
    "mosaic": ("mosaic", *JOB, *GRID, *SAVING, "--block", 30, "--workers", 1, "-o", "blocks"),
    "measure": ("measure", *JOB[:-1], *SAVING[:3], "--catalog", "stars.ecsv", "-o", "a.ecsv"),
}


@pytest.fixture(autouse=True)
def inputs(staged_files, cli):
    shutil.copytree(staged_files[0].parent, ".", dirs_exist_ok=True)


@pytest.fixture
def no_work(monkeypatch):
    """Return a function after whose call any search for stars fails the test."""
    return lambda: monkeypatch.setattr(StarSearch, "__init__", lambda *a, **k: pytest.fail("work"))


def contents():
    return {path: path.read_bytes() for path in Path().rglob("[!.]*") if path.is_file()}


@pytest.mark.parametrize(
    ("command", "name"),
    [
        *((command, "psfs/r_2_cal_psf.fits") for command in COMMANDS),
        ("reconstruct", "masks/r_outliers.fits"),
        ("mosaic", "masks/block_x001_y001_outliers.fits"),
    ],
)
def test_a_side_file_that_exists_is_refused_before_the_work(cli, no_work, command, name):
    Path(name).parent.mkdir()
    Path(name).write_text("precious")
    before = contents()
    no_work()
    cli(*COMMANDS[command], error=f"{name}: exists already")
    assert contents() == before


@pytest.mark.parametrize("command", COMMANDS)
def test_a_folder_that_cannot_be_made_is_refused_before_the_work(cli, no_work, command):
    Path("psfs").write_text("a file")
    no_work()
    cli(*COMMANDS[command], "--overwrite", error="not a writable folder")


def test_the_same_psfs_may_be_saved_again_but_no_others(cli, no_work):
    saving = ("reconstruct", *JOB, *GRID, *SAVING[:3])
    cli(*saving, "-o", "a.asdf")
    cli(*saving, "-o", "b.asdf")
    no_work()
    cli(*saving, "--stars", "stars.ecsv", "-o", "c.asdf", error="exists already")
    with rdm.open(FILES[1], lazy_load=False) as model:
        model.dq[:9] = 1
        model.save("flagged.asdf")
    Path("flagged.asdf").replace(FILES[1])
    cli(*saving, "-o", "c.asdf", error="r_2_cal_psf.fits: exists already")


def test_the_psf_of_an_exposure_off_the_grid_is_fitted_before_it_is_saved(cli):
    with rdm.open(FILES[2], lazy_load=False) as model:
        model.meta.wcs = wfi_like_wcs(RA, DEC + 0.1, model.data.shape)
        model.save("far_cal.asdf")
    cli("reconstruct", "far_cal.asdf", *JOB, *GRID, *SAVING[:3], "-o", "a.asdf")
    given, saved = (er.read_exposure("far_cal.asdf", psf).psf for psf in ("psf.fits", "psfs"))
    # The stars have a further blur of 0.025 arcseconds.
    ratio = saved.at(70, 70).transfer([0.4], [0]) / given.at(70, 70).transfer([0.4], [0])
    assert ratio.real.item() == pytest.approx(
        np.exp(-2 * (np.pi * 0.4 * 0.025 / 0.11) ** 2), abs=0.02
    )


def test_two_workers_may_save_the_same_file_at_once():
    with replacing("a.fits", False, unless_same=True) as slower:
        slower.write_text("same")
        Path("a.fits").write_text("same")
    with pytest.raises(er.OutputExistsError), replacing("a.fits", False, unless_same=True) as other:
        other.write_text("other")


def test_a_resumed_mosaic_writes_the_side_files_that_are_missing(cli):
    cli(
        *(
            word
            for word in COMMANDS["mosaic"]
            if "save" not in str(word) and word not in ("psfs", "masks")
        )
    )
    assert "kept 4" in cli(*COMMANDS["mosaic"])
    saved = {
        path: content for path, content in contents().items() if path.parts[0] in ("psfs", "masks")
    }
    assert len(saved) == 3 + 4
    assert fits.getdata("masks/block_x000_y000_outliers.fits").sum() > 10
    for name in (
        "psfs/r_1_cal_psf.fits",
        "masks/block_x000_y001_outliers.fits",
        "blocks/block_x001_y001_coadd.asdf",
    ):
        Path(name).unlink()
    assert "kept 3, made 1" in cli(*COMMANDS["mosaic"])
    assert saved.items() <= contents().items()


def test_no_input_of_any_kind_is_overwritten(cli):
    cli("reconstruct", *JOB, *GRID, "--fit-psfs", "--save-psfs", "psfs", "-o", "grid.fits")
    cli("mosaic", *JOB, *GRID, "--workers", 1, "-o", "blocks")
    block = "blocks/block_x000_y000_coadd.asdf"
    line = np.exp(-0.5 * (np.arange(-20, 21) / 4) ** 2)
    fits.writeto("target.fits", np.outer(line, line), fits.Header({"PIXELSCL": 0.03}))
    members = [{"expname": name, "exptype": "science"} for name in FILES]
    Path("asn.fits").write_text(json.dumps({"products": [{"name": "r", "members": members}]}))
    shutil.copy("stars.ecsv", "more.ecsv")
    Path("link.asdf").hardlink_to(FILES[1])
    before = contents()
    again = (*FILES, "--psf", "psfs", *GRID, "--fit-psfs", "--save-psfs", "psfs")
    for command in (
        ("reconstruct", *JOB, "-o", FILES[0]),
        ("reconstruct", *JOB, "-o", "link.asdf"),
        ("reconstruct", *JOB, "-o", "psf.fits"),
        ("reconstruct", "asn.fits", "--psf", "psf.fits", "-o", "asn.fits"),
        ("reconstruct", *JOB, "--output-wcs", "grid.fits", "-o", "grid.fits"),
        ("reconstruct", *JOB, "--target-psf", "target.fits", "-o", "target.fits"),
        ("reconstruct", *again, "-o", "a.asdf"),
        ("mosaic", *again, "-o", "more"),
        ("mosaic", *JOB, "--output-wcs", block, "-o", "blocks"),
        (
            "measure",
            *JOB[:-1],
            "--catalog",
            "stars.ecsv",
            "--stars",
            "more.ecsv",
            "-o",
            "more.ecsv",
        ),
        ("rerun", "grid.fits", "-o", "grid.fits"),
        ("report", "grid.fits", "-o", "psf.fits"),
    ):
        cli(*command, "--overwrite", error="is one of the inputs")
    exposures = er.read_exposures(FILES, "psfs")
    result = er.reconstruct(exposures, grid_of(20, 0.07))
    for write in (
        lambda: er.write_product(result, "psfs/r_1_cal_psf.fits", overwrite=True),
        lambda: er.write_product(er.to_mosaic(result), FILES[2], overwrite=True),
        lambda: er.save_psfs(exposures, "psfs", overwrite=True),
    ):
        with pytest.raises(er.InputError, match="is one of the inputs"):
            write()
    assert contents() == before


def test_one_name_cannot_serve_two_outputs(cli, no_work):
    no_work()
    cli(*COMMANDS["reconstruct"][:-1], "masks/r_outliers.fits", error="named for two outputs")
    cli(*COMMANDS["reconstruct"], "--save-masks", "a.asdf", error="named for two outputs")
