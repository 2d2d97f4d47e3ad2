"""The two promises: released programs keep working, and released files keep opening."""

import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import surface
from astropy.io import fits
from astropy.table import Table
from roman_datamodels import datamodels
from stpipe import Step

import effortless_roman as er
from effortless_roman._cli.parser import build_parser

HERE = Path(__file__).parent
RELEASES = pytest.mark.parametrize("release", ["3a10575", "1db9a59"])
INPUTS = [f"r{n}_cal.asdf" for n in (1, 2, 3)]


def released(release, kind):
    lines = (HERE / f"surface-{release}.jsonl").read_text().splitlines()
    return {key: value for each, key, value in map(json.loads, lines) if each == kind}


@RELEASES
def test_names_and_arguments(release):
    now = surface.names()
    for name, then in released(release, "names").items():
        assert name in now
        if then and not name.endswith(".Reconstruction"):  # which only the package can make
            by_place = [[p[0] for p in each if p[1]] for each in (then, now[name])]
            assert by_place[1][: len(by_place[0])] == by_place[0], name
            assert {p[0] for p in then} <= {p[0] for p in now[name]}, name
            assert {p[0] for p in now[name] if p[2]} <= {p[0] for p in then if p[2]}, name


@RELEASES
def test_flags_and_step_options(release):
    now, then = surface.flags(build_parser()), released(release, "flags")
    for flag, (count, choices, _) in then.items():
        assert now[flag][0] == count or (count, now[flag][0]) in (("+", "*"), (None, "+")), flag
        assert set(choices) <= set(now[flag][1]), flag
    commands = {flag.split()[0] for flag in then}
    needed = [flag for flag in now if now[flag][2] and flag.split()[0] in commands]
    assert not [flag for flag in needed if not then.get(flag, [False])[-1]]
    assert released(release, "step").keys() <= set(surface.step_options())


@RELEASES
def test_the_keywords_that_were_options(release):
    """Each flag of the released ``mosaic`` was also a keyword of the function."""
    flags = {flag.split()[1] for flag in released(release, "flags") if flag.startswith("mosaic --")}
    others = {"--help", "--help-all", "--output", "--verbose", "--quiet", "--debug"}
    wanted = {flag[2:].replace("-", "_") for flag in flags - others if "--no-" not in flag}
    assert wanted <= {p[0] for p in surface.parameters(er.mosaic)}


@pytest.fixture
def old(tmp_path, cli):
    shutil.copytree(HERE / "format1", tmp_path, dirs_exist_ok=True)


#: Each joint solution stops once it changes by 5e-4, so two may differ by 1e-3 of the peak of 149.
#: The weight is spread on a fine grid whose step follows the PSF's band. The err and the leakage
#: are estimates from random probes, and in format 1 another probe moved err by up to a quarter.
JOINT_TOLERANCES = {
    "data": {"atol": 0.15, "rtol": 0},
    "weight": {"rtol": 0.02},
    # Around the bright star it was also too low, by a factor of 1.5 against noise realisations.
    "err": {"rtol": 0.75},
    "leakage": {"atol": 1e-4, "rtol": 0},
}


def planes(path):
    names = {"data": "SCI", "err": "ERR", "weight": "WHT", "context": "CON", "leakage": "LEAKAGE"}
    if path.endswith(".fits"):
        return {key: fits.getdata(path, name, memmap=False) for key, name in names.items()}
    with datamodels.open(path) as model:
        arrays = {key: model[key] for key in names} | dict(model["layers"])
        return {key: np.array(array) for key, array in arrays.items()}


# The files were written with newer libraries than the oldest that we allow.
@pytest.mark.filterwarnings("ignore::asdf.exceptions.AsdfPackageVersionWarning")
@pytest.mark.parametrize(
    "name",
    [
        *(f"{kind}.asdf" for kind in ("mean", "joint", "paper", "direct", "galsim")),
        "mean.fits",
        "blocks/block_x001_y000_coadd.asdf",
    ],
)
def test_a_product_opens_and_reruns(old, cli, name):
    assert er.read_provenance(name)["format_version"] == 1
    assert "format_version: 1" in cli("info", name)
    again = "again" + Path(name).suffix
    cli("rerun", name, "-o", again, "--input-dir", ".")
    now = planes(again)
    for key, then in planes(name).items():
        # Today's engine cuts its sums at another place, and may differ by 1e-4 of the peak.
        # The leakage map of format 1 looked phases up in a table of 4096 entries.
        step = 2 * np.pi / 4096 if key == "leakage" else 1e-4
        tolerance = {"atol": step * np.nanmax(then), "rtol": 0}
        if name == "joint.asdf":
            tolerance = JOINT_TOLERANCES.get(key, tolerance)
        np.testing.assert_allclose(now[key], then, **tolerance)
    assert np.nanmedian(now["err"] / planes(name)["err"]) == pytest.approx(1, abs=0.1)


def test_a_report_and_references_are_made_of_an_old_product(old, cli):
    cli("report", "mean.asdf")
    assert "Median leakage" in Path("mean.html").read_text()
    assert er.write_references("mean.asdf", "refs")["epsf"].exists()


def test_a_star_table_opens_and_its_settings_give_it_again(old):
    then = Table.read("stars.ecsv")
    record = then.meta["effortless"]
    exposures, settings = er.read_exposures(INPUTS, "psf.fits"), er.Settings(**record["settings"])
    now = er.measure_stars(exposures, "catalog.ecsv", settings, **record["stars"])
    assert now["flag"].tolist() == then["flag"].tolist()
    for name in ("x", "y", "amplitude", "width"):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-5)
    assert er.average_stars(then)["count"][0] == 3


def test_a_manifest_opens_and_its_blocks_are_not_mixed_with_new_ones(old):
    saved = json.loads(Path("blocks/manifest.json").read_text())
    then = er.Manifest(**{f.name: saved[f.name] for f in dataclasses.fields(er.Manifest)[:4]})
    assert [block["status"] for block in then.blocks] == ["made", "made"]
    grid = {"center": (9.55, -44.1), "shape": (36, 40), "pixel_scale": 0.055}
    job = {"block": 36, "workers": 1, **grid}
    with pytest.warns(er.EffortlessWarning, match="another version"):
        er.mosaic(then.exposures, "psf.fits", "blocks", **job)
    now = er.mosaic(then.exposures, "psf.fits", "blocks", overwrite=True, **job)
    assert [{key: block[key] for key in then.blocks[0]} for block in now.blocks] == then.blocks


def test_a_parameter_file_runs(old):
    assert b"effortless_roman._doors.step.EffortlessStep" in Path("step.asdf").read_bytes()
    mosaic = Step.from_config_file("step.asdf").run(INPUTS)
    assert mosaic.meta.effortless["settings"]["fwhm"] == 0.25


@pytest.mark.filterwarnings("ignore::asdf.exceptions.AsdfPackageVersionWarning")
def test_the_fixtures_hold_no_absolute_path():
    products = [*HERE.glob("format*/*/*_coadd.asdf"), *HERE.glob("format*/[jm]*.[af][si]*")]
    assert len(products) == 8
    for record in map(er.read_provenance, products):
        assert [entry["path"] for entry in record["inputs"]] == INPUTS
        assert record["psfs"][0]["source"] == "psf.fits"
