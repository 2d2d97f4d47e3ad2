import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import roman_datamodels as rdm
from released import surface
from scenes import DEC, RA, moments, offset, star_model

from effortless_roman import OutputGrid, read_exposure
from effortless_roman._cli.entry import main
from effortless_roman._cli.messages import Messages
from effortless_roman._cli.parser import build_parser


@pytest.fixture
def run(cli, field):
    def reconstruct(*args, error=None):
        text = cli(
            "reconstruct", *args, "--psf", field / "psf.fits", "-o", "out.asdf", "-q", error=error
        )
        if error:
            assert not list(Path().glob("*out.asdf*"))
            return text
        with rdm.open("out.asdf") as mosaic:
            return np.array(mosaic.data), np.array(mosaic.context)

    return reconstruct


def test_the_demo(cli):
    cli("demo", "my demo")
    assert Path("my demo/demo.png").read_bytes().startswith(b"\x89PNG")
    with rdm.open("my demo/demo_coadd.asdf") as mosaic:
        found, miss = moments(mosaic.data - 0.15, OutputGrid(mosaic.meta.wcs), offset(0, 0))
    assert found.moments_sigma * 0.0390625 * 2.35482 == pytest.approx(0.242, rel=5e-3)
    assert miss < 0.05
    cli("demo", "my demo", error="exists already; give --overwrite")


def test_help_and_import_stay_light():
    code = (
        "import sys, effortless_roman._cli.entry as c; c.build_parser().format_help();"
        "assert not {'numpy', 'stpipe', 'galsim', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_messages_name_flags_and_leave_files_alone(capsys):
    messages = Messages(["--pixel-scale", "--skymap"], verbose=False)
    messages.error("pixel_scale: a/pixel_scale is no skymap; give skymap, or a finer pixel_scale.")
    assert capsys.readouterr().err.endswith(
        "pixel_scale: a/pixel_scale is no skymap; give --skymap, or a finer --pixel-scale.\n"
    )


def test_a_non_square_grid(run, field):
    data, _ = run(
        field / "field_asn.json", "--center", RA, DEC, "--shape", 21, 45, "--pixel-scale", 0.04
    )
    assert data.shape == (21, 45)
    assert np.unravel_index(data.argmax(), data.shape) == (10, 22)


def test_a_reference_pixel_far_off_the_image(run, field):
    north = np.degrees(np.arctan(np.radians(100_000 * 0.04 / 3600)))
    data, _ = run(
        field / "field_asn.json",
        "--center",
        RA,
        DEC - north,
        "--shape",
        21,
        21,
        "--pixel-scale",
        0.04,
        "--reference-pixel",
        10,
        -99_990,
    )
    assert np.unravel_index(data.argmax(), data.shape) == (10, 10)


@pytest.mark.parametrize("overlap", [-500, 0, 1, 2])
def test_too_little_overlap(run, field, overlap):
    path = field / "r1_1_cal.asdf"
    center = read_exposure(path, field / "psf.fits").wcs(
        63.5 - overlap + 5, 31.5, with_bounding_box=False
    )
    run(
        path,
        "--center",
        *center,
        "--shape",
        10,
        10,
        "--pixel-scale",
        0.11,
        "--rotation",
        25,
        error="no output pixel is usable",
    )


def test_inputs_degrees_apart(run, field):
    far = star_model()
    far.meta.wcs.pipeline[0].transform[-1].lat = DEC + 20
    far.meta.wcs.pipeline[0].transform[-1].lon = RA + 30
    far.save("far.asdf")
    assert "coarser pixel scale" in run(field / "r1_1_cal.asdf", "far.asdf", error=" GB ")
    _, context = run(field / "r1_1_cal.asdf", "far.asdf", "--center", RA, DEC, "--shape", 9, 9)
    assert (context == 1).all()


def test_a_fully_masked_exposure(run, field):
    star_model(bad=np.ones((64, 64), bool)).save("masked.asdf")
    run("masked.asdf", error="masked.asdf: no output pixel is usable")
    assert run("masked.asdf", field / "r1_1_cal.asdf")[1].max() == 2


def test_inputs_that_do_not_belong_together(run, cli, field):
    first = field / "r1_1_cal.asdf"
    os.symlink(first, "link.asdf")
    shutil.copy(first, "copy.asdf")
    for twin in (first, "link.asdf", "copy.asdf"):
        run(first, twin, error="twice")
    star_model(band="F106").save("blue.asdf")
    cli(
        "reconstruct",
        first,
        "blue.asdf",
        "--psf",
        "GalSim",
        "-o",
        "o.asdf",
        error="different filters",
    )


@pytest.mark.parametrize("kept", [0, 0.001, 0.1, 0.6])
def test_a_truncated_file(run, field, kept):
    model = star_model(size=128, rng=np.random.default_rng(0))
    content = model.save("whole.asdf").read_bytes()
    Path("cut.asdf").write_bytes(content[: int(kept * len(content))])
    run("cut.asdf", error="cut.asdf: ")


def test_outputs_are_kept_and_are_not_inputs(run, cli, field):
    run(field / "r1_1_cal.asdf")
    before = Path("out.asdf").read_bytes()
    cli(
        "reconstruct",
        field / "r1_2_cal.asdf",
        "--psf",
        "galsim",
        "-o",
        "out.asdf",
        error="exists already",
    )
    assert Path("out.asdf").read_bytes() == before
    cli("reconstruct", "out.asdf", "--psf", "galsim", "-o", "b.asdf", error="out.asdf: is a mosaic")
    shutil.copy(field / "r1_1_cal.asdf", "in.asdf")
    cli(
        "reconstruct",
        "in.asdf",
        "--psf",
        field / "psf.fits",
        "-o",
        "in.asdf",
        "--overwrite",
        error="one of the inputs",
    )
    cli(
        "reconstruct",
        "in.asdf",
        "--psf",
        field / "psf.fits",
        "-o",
        "out.asdf",
        "--overwrite",
        "--fwhm",
        0.3,
    )
    assert Path("out.asdf").read_bytes() != before


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_an_association_saved_on_windows(run, field, encoding):
    table = {
        "products": [
            {
                "name": "x",
                "members": [{"expname": str(field / "r1_1_cal.asdf"), "exptype": "SCIENCE"}],
            }
        ]
    }
    Path("asn.JSON").write_text(
        json.dumps(table, indent=1, ensure_ascii=False), encoding, newline="\r\n"
    )
    assert run("asn.JSON")[1].max() == 1


def test_missing_things_and_wrong_options(run, field):
    shutil.copy(field / "field_asn.json", "asn.json")
    run("asn.json", error="member r1_1_cal.asdf and 3 more cannot be found")
    run("nothing.asdf", error="nothing.asdf: no such file")
    run(field / "r1_1_cal.asdf", "--fwhm", -1, error="fwhm must be positive")
    run(field / "r1_1_cal.asdf", "--bandlimit", 0.8, error="direct engine")


@pytest.mark.parametrize("command", ["reconstruct", "mosaic", "measure"])
def test_help_is_short_and_help_all_has_every_flag(command, capsys):
    pages = []
    for flag in ("--help", "--help-all"):
        with pytest.raises(SystemExit, match="0"):
            main([command, flag])
        pages.append(capsys.readouterr().out)
    short, whole = (set(re.findall(r"(?m)^  (?:-\w\b.*?, )?(--[\w-]+)", page)) for page in pages)
    assert {"--psf", "--self-calibrate", "--help-all"} < short < whole
    assert len(short) <= 13
    flags = {
        key.split()[1] for key in surface.flags(build_parser()) if key.startswith(f"{command} --")
    }
    assert all(flag in pages[1] for flag in flags)
    example = pages[0].split("example:")[1].split()
    assert build_parser().parse_args(example[1:]).command == command
