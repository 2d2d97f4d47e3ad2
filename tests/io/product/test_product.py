import errno
import json
import os
import shutil
import subprocess
import sys

import asdf
import numpy as np
import pytest
import roman_datamodels as rdm
import yaml
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import DEC, RA, grid_of, offset, simple_psf, star_model, true_image

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    InputError,
    OutputGrid,
    PSFStamp,
    Settings,
    read_exposure,
    read_exposures,
    read_provenance,
    reconstruct,
    to_mosaic,
    write_product,
)
from effortless_roman._io.product.writing import write_tree
from effortless_roman._model.options.choices import as_plain

ARRAYS = (
    "data",
    "err",
    "weight",
    "context",
    "var_poisson",
    "var_rnoise",
    "leakage",
    "noise_correlation",
)


@pytest.fixture(scope="module")
def result(field):
    exposures = read_exposures(field / "field_asn.json", field / "psf.fits")
    return reconstruct(exposures, grid_of(200, 0.04))


def test_the_mosaic_is_valid_and_right(result):
    mosaic = to_mosaic(result)
    mosaic.validate()
    truth = 0.2 + true_image(result.grid, [offset(0, 0, 10)], 0.242)
    assert np.nanmax(abs(mosaic.data - truth)) < 1e-4 * truth.max()
    np.testing.assert_allclose(mosaic.err**2, mosaic.var_poisson + mosaic.var_rnoise, rtol=1e-5)
    assert 0.2 < np.isnan(mosaic.data).mean() < 0.8
    for array in (mosaic.err, mosaic.leakage):
        np.testing.assert_array_equal(np.isnan(array), mosaic.weight == 0)


def test_the_metadata_are_blended(result):
    mosaic = to_mosaic(result)
    meta = mosaic.meta
    assert [
        key
        for key, value in mosaic.to_flat_dict(False).items()
        if isinstance(value, str | int | float) and value in ("?", -999999)
    ] == []
    assert (meta.observation.visit, meta.observation.exposure, meta.resample.pointings) == (
        1,
        None,
        4,
    )
    assert meta.coadd_info.time_first.isot == "2027-06-01T00:03:00.000"
    assert meta.coadd_info.time_last.isot == "2027-06-01T00:14:20.000"
    assert meta.coadd_info.max_exposure_time == 4 * 140
    assert list(meta.individual_image_meta["observation"]["exposure"]) == [1, 2, 3, 4]
    info = meta.wcsinfo
    assert (info.ra_ref, info.dec_ref, info.x_ref, info.y_ref) == (RA, DEC, 99.5, 99.5)
    assert info.pixel_scale * 3600 == pytest.approx(0.04)
    assert meta.statistics.image_median == pytest.approx(0.2, rel=1e-3)


def test_the_provenance_is_whole(result, field):
    import hashlib

    record = to_mosaic(result).meta["effortless"]
    assert dict(record["settings"]) == as_plain(result.settings)
    assert (record["settings"]["fwhm"], record["settings"]["engine"]) == (0.242, "fourier")
    for entry, name in ((record["inputs"][1], "r1_2_cal.asdf"), (record["psfs"][0], "psf.fits")):
        assert entry["sha256"] == hashlib.sha256((field / name).read_bytes()).hexdigest()
    assert record["psfs"][0]["conventions"]["pixel_response"] == "absent"


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.integers(1, 50), st.integers(1, 50), st.floats(0, 360), st.booleans())
def test_round_trip(tmp_path_factory, ny, nx, rotation, extras):
    folder = tmp_path_factory.mktemp("trip")
    exposure = read_exposure(star_model(), simple_psf())
    exposure = exposure.with_layers(twice=2 * exposure.data) if extras else exposure
    grid = OutputGrid.centered(RA, DEC, shape=(ny, nx), pixel_scale=0.05, rotation=rotation)
    made = to_mosaic(reconstruct(exposure, grid, Settings(keep_individual=extras)))
    with rdm.open(write_product(made, folder / "a.asdf")) as opened:
        write_product(opened, folder / "b.asdf")
    with rdm.open(folder / "b.asdf") as again:
        again.validate()
        for name in ARRAYS:
            np.testing.assert_array_equal(again[name], made[name])
        assert again.meta.wcs(nx - 1, 0) == made.meta.wcs(nx - 1, 0)
        if extras:
            np.testing.assert_allclose(
                again["layers"]["twice"], 2 * again["individual"][0]["data"], rtol=1e-5
            )
    assert read_provenance(folder / "b.asdf") == json.loads(
        json.dumps(dict(made.meta["effortless"]))
    )


def test_it_opens_without_this_package(result, tmp_path):
    path = write_product(result, tmp_path / "a.asdf")
    code = (
        "import sys; sys.modules['effortless_roman'] = None; import roman_datamodels as r;"
        f"m = r.open({str(path)!r}, lazy_tree=False); m.validate()"
    )
    subprocess.run([sys.executable, "-W", "error", "-c", code], check=True)


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [("format_version", 4, "upgrade"), ("inputs", [], "not valid at inputs")],
)
def test_provenance_is_checked(result, tmp_path, key, value, message):
    mosaic = to_mosaic(result)
    mosaic.meta["effortless"][key] = value
    with pytest.raises(InputError, match=message):
        read_provenance(write_product(mosaic, tmp_path / "a.asdf"))


@pytest.mark.parametrize("names", [("RA---TAN", "DEC--TAN"), ("RA---STG", "DEC--STG")])
def test_an_astropy_grid_keeps_its_place_in_both_formats(names, tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = names, (RA, DEC + 1), (20, 72020)
    wcs.wcs.cd = np.array([[-0.05, 0], [1e-3, 0.05]]) / 3600
    result = reconstruct(read_exposure(star_model(), simple_psf()), OutputGrid(wcs, (30, 40)))
    header = fits.getheader(write_product(result, tmp_path / "a.fits"), "SCI")
    for stored in (WCS(header), to_mosaic(result).meta.wcs):
        assert stored.pixel_to_world(39, 2).separation(wcs.pixel_to_world(39, 2)).arcsec < 1e-6


@pytest.mark.parametrize("suffix", ["asdf", "fits"])
def test_info_and_rerun(field, cli, suffix, tmp_path):
    shutil.copytree(field, "in")
    cli(
        "reconstruct",
        "in/field_asn.json",
        "--psf",
        "in/psf.fits",
        "-o",
        f"a.{suffix}",
        "--add-ipc",
        "--fwhm",
        "0.26",
        "--rotation",
        "-1e1",
    )
    assert yaml.safe_load(cli("info", f"a.{suffix}"))["target"]["fwhm"] == 0.26
    os.rename("in", "moved")
    cli("rerun", f"a.{suffix}", "-o", f"b.{suffix}", error="--input-dir")
    cli("rerun", f"a.{suffix}", "-o", f"b.{suffix}", "--input-dir", "moved")
    if suffix == "asdf":
        with asdf.open("a.asdf") as a, asdf.open("b.asdf") as b:
            for name in ARRAYS:
                np.testing.assert_array_equal(a["roman"][name], b["roman"][name])
    else:  # a FITS header rounds the WCS
        np.testing.assert_allclose(fits.getdata("a.fits"), fits.getdata("b.fits"), atol=1e-4)
    star_model(flux=11).save("moved/r1_2_cal.asdf")
    again = "rerun", f"a.{suffix}", "-o", f"c.{suffix}", "--input-dir", "moved"
    cli(*again, error="r1_2_cal.asdf: its checksum differs")
    assert "checksum differs" in cli(*again, "--allow-changed")


@pytest.mark.parametrize(
    "failure", [OSError(errno.ENOSPC, "No space left on device"), KeyboardInterrupt()]
)
def test_a_failed_write_leaves_the_old_product_and_nothing_else(
    result, tmp_path, monkeypatch, failure
):
    def write_half(self, stream, **options):
        stream.write(b"#ASDF")
        raise failure

    (tmp_path / "a.asdf").write_text("old")
    with pytest.raises(FileExistsError):
        write_product(result, tmp_path / "a.asdf")
    monkeypatch.setattr(asdf.AsdfFile, "write_to", write_half)
    with pytest.raises(type(failure), match="a.asdf.*No space" if failure.args else None):
        write_product(result, tmp_path / "a.asdf", overwrite=True)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.asdf", "old")]


def test_an_absurd_leakage_is_not_written_in_silence(tmp_path):
    """A PSF with ripples that are too fine for the pixels aliases into everything."""
    offsets = np.arange(-32, 33) / 4
    ripples = 30 * np.exp(-0.5 * (offsets / 1.5) ** 2) * np.cos(2 * np.pi * 0.9 * offsets)
    line = np.exp(-0.5 * (offsets / 0.7) ** 2) + ripples
    wcs = OutputGrid.centered(RA, DEC, shape=(64, 64), pixel_scale=0.11).wcs
    psf, ones = PSFStamp(np.outer(line, line) / line.sum() ** 2, 4), np.ones((64, 64))
    exposure = Exposure(ones, wcs, psf, variance=ones)
    result = reconstruct(exposure, settings=Settings(fwhm=0.3))
    with pytest.warns(EffortlessWarning, match="the leakage is above 0.1 in .*% of the image"):
        write_product(result, tmp_path / "a.fits")


def test_large_arrays_are_written_whole_in_pieces(tmp_path, monkeypatch):
    monkeypatch.setattr("effortless_roman._io.disk._PIECE", 1000)
    image = np.random.default_rng(0).random((70, 90), np.float32)
    write_tree(asdf.AsdfFile({"image": image}), tmp_path / "a.asdf")
    with asdf.open(tmp_path / "a.asdf") as file:
        np.testing.assert_array_equal(file["image"], image)
