"""The calibrated and cleaned products of release 1db9a59 open, and rerun as they were made."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from roman_datamodels import datamodels

import effortless_roman as er

# The files were written with newer libraries than the oldest that we allow.
pytestmark = pytest.mark.filterwarnings("ignore::asdf.exceptions.AsdfPackageVersionWarning")
PRODUCTS = ["calibrated.asdf", "cleaned.fits", "both.asdf", "joint.asdf"]
PRODUCTS += [f"blocks/block_x00{n}_y000_coadd.asdf" for n in (0, 1)]


@pytest.fixture(autouse=True)
def old(tmp_path, cli):
    shutil.copytree(Path(__file__).parent / "format2", tmp_path, dirs_exist_ok=True)


def planes(path):
    names = {"data": "SCI", "err": "ERR", "weight": "WHT", "filled": "FILLED", "dq": "DQ"}
    if path.endswith(".fits"):
        return {key: fits.getdata(path, name, memmap=False) for key, name in names.items()}
    with datamodels.open(path) as model:
        arrays = {key: model[key] for key in names} | dict(model["layers"])
        return {key: np.array(array) for key, array in arrays.items()}


@pytest.mark.parametrize("name", PRODUCTS)
def test_a_product_reruns_with_what_it_recorded(cli, name):
    then = er.read_provenance(name)
    assert then["format_version"] == 2
    assert "format_version: 2" in cli("info", name)
    again, third = (stem + Path(name).suffix for stem in ("again", "third"))
    said = cli("rerun", name, "-o", again)
    assert ("does not record its outliers or spikes" in said) == (name != "calibrated.asdf")

    now = er.read_provenance(again)
    for old_input, new_input in zip(then["inputs"], now["inputs"], strict=True):
        for old_stage, new_stage in zip(old_input["stages"], new_input["stages"], strict=True):
            for row in (
                new_stage["record"].get("stars") if old_stage["name"] == "bright_stars" else ()
            ):
                del row["restored"]
            assert old_stage["record"].items() <= new_stage["record"].items()
    counts = (record["findings"].get("outliers", []) for record in (then, now))
    assert all(old.items() <= new.items() for old, new in zip(*counts, strict=True))

    before, after = planes(name), planes(again)
    # The spikes are found again, and their outlines are drawn exactly where they were rounded.
    changed = before.pop("dq") ^ after["dq"]
    assert not (changed & ~np.uint32(er.OutputFlag.SPIKE)).any()
    assert (changed > 0).mean() < 0.03
    for key, image in before.items():
        # The joint method's errors come from a solution that is stopped early, and so depend on
        # how the processor rounds. The release itself misses them by 1.4e-4 on another one.
        limit = 1e-3 if name == "joint.asdf" and key in ("err", "weight") else 1e-5
        np.testing.assert_allclose(after[key], image, rtol=0, atol=limit * np.nanmax(image))

    assert "format 2" not in cli("rerun", again, "-o", third)
    np.testing.assert_equal(planes(third), after)


def test_the_products_hold_what_the_stages_can_leave():
    findings = er.read_provenance("both.asdf")["findings"]
    assert sum(each["masked"] for each in findings["outliers"]) > 20
    assert any(star["saturated"] and star["replaced"] for star in findings["bright_stars"]["stars"])
    assert (planes("both.asdf")["dq"] & er.OutputFlag.SPIKE).any()


def test_a_report_is_made_of_a_cleaned_product(cli):
    cli("report", "both.asdf")
    assert "Median leakage" in Path("both.html").read_text()


def test_a_saved_psf_is_the_one_that_was_fitted():
    saved = er.read_exposure("r1_cal.asdf", "psfs").psf.at(50, 50)
    (fitted,) = er.fit_psfs(er.read_exposure("r1_cal.asdf", "psf.fits"), stars="catalog.ecsv")
    k = np.array([0, 0.2, 0.4])
    # Today's fit has a few more stars. The correction itself is over ten times this tolerance.
    np.testing.assert_allclose(
        saved.transfer(k, k), fitted.psf.at(50, 50).transfer(k, k), atol=3e-3
    )


@pytest.mark.filterwarnings("ignore:.*stars to fit")
def test_a_manifest_opens_and_its_blocks_are_not_mixed_with_new_ones():
    saved = json.loads(Path("blocks/manifest.json").read_text())
    assert saved["format_version"] == 2
    then = er.Manifest(**{f.name: saved[f.name] for f in dataclasses.fields(er.Manifest)[:4]})
    job = {"center": (9.55, -44.1), "shape": (56, 64), "pixel_scale": 0.08, "block": 56}
    job |= {"self_calibrate": True, "clean": True, "stars": "catalog.ecsv", "workers": 1}
    with pytest.warns(er.EffortlessWarning, match="another version"):
        er.mosaic(then.exposures, "psf.fits", "blocks", **job)
    now = er.mosaic(then.exposures, "psf.fits", "blocks", overwrite=True, **job).blocks
    assert [{key: block[key] for key in then.blocks[0]} for block in now] == then.blocks
