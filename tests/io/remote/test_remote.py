import gc
import gzip
import io
import json
import logging
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from email.utils import formatdate
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.io import fits
from astropy.table import Table
from object_store import KEY, SECRET, TOKEN, ObjectStore
from scenes import DEC, RA, grid_of, simple_psf, write_psf

from effortless_roman import (
    EffortlessStep,
    EffortlessWarning,
    InputError,
    OutputError,
    OutputGrid,
    mosaic,
    read_exposure,
    read_exposures,
    read_provenance,
    read_psf,
    reconstruct,
    write_product,
)
from effortless_roman._io import locate, transfer, without_credentials
from effortless_roman._io.catalogs import read_catalog
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

fsspec = pytest.importorskip("fsspec")
s3fs = pytest.importorskip("s3fs")

SECRETS = (KEY, SECRET, quote(SECRET, ""), TOKEN, "dummy")
SMALL = ("--center", RA, DEC, "--shape", 32, 32, "--threads", 1)


@pytest.fixture(scope="module")
def server():
    with ObjectStore() as server:
        yield server
        server.shutdown()


@pytest.fixture
def store(server, field, monkeypatch):
    """The server with the field's files in a public and a private bucket."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        monkeypatch.delenv(name)
    for name, value in server.environment().items():
        monkeypatch.setenv(name, value)
    monkeypatch.setitem(fsspec.config.conf, "s3", server.options())
    monkeypatch.setattr(transfer, "PAUSES", (0, 0, 0))
    monkeypatch.setattr(s3fs.S3FileSystem, "retries", 1)  # so that the retries are ours
    monkeypatch.setattr("effortless_roman._io.disk._CHECKSUMS", {})
    for each in (server.objects, server.sent, server.breaks, server.busy):
        each.clear()
    server.breaks_from, server.honours_ranges = 0, True
    for bucket in ("public", "private"):
        server.add(f"{bucket}/a field", *field.iterdir())
    gc.collect()  # of the copies that earlier tests fetched
    return server


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """Two exposures and their PSF, with far more bytes of pixels than of header."""
    folder, rng = tmp_path_factory.mktemp("large"), np.random.default_rng(0)
    for n in (1, 2):
        wcs = wfi_like_wcs(RA, DEC, (640, 640), roll=10 * n)
        model = level2_model(rng.uniform(0, 9, (640, 640)), wcs, number=n, read_noise=3.5)
        model.save(folder / f"large_{n}_cal.asdf")
    write_psf(folder / "psf.fits")
    return folder


def blocks(where, folder, **options):
    inputs = [f"{where}/large_{n}_cal.asdf" for n in (1, 2)]
    grid = OutputGrid.centered(RA, DEC, shape=(24, 48), pixel_scale=0.055)
    options = {"block": 48, "workers": 1, "threads": 1} | options
    return mosaic(inputs, f"{where}/psf.fits", folder, grid, **options)


def same_products(first, second):
    with rdm.open(first) as a, rdm.open(second) as b:
        assert np.isfinite(a.data).any()
        for name in ("data", "err", "weight", "context"):
            np.testing.assert_array_equal(a[name], b[name])
    a, b = (read_provenance(path) for path in (first, second))
    for key in ("inputs", "psfs"):
        assert [each["sha256"] for each in a[key]] == [each["sha256"] for each in b[key]]


def no_secret(*texts):
    assert not [secret for secret in SECRETS for text in texts if secret in str(text)]


@pytest.mark.parametrize("breaks", [pytest.param(0, marks=pytest.mark.slow), 1])
def test_a_mosaic_from_s3_equals_one_from_disk(store, large, tmp_path, breaks):
    store.add("public", *large.iterdir())
    store.breaks["public/large_1_cal.asdf"], store.breaks_from = breaks, 1_000_000
    remote = blocks("s3://public", tmp_path / "remote", block=24)
    assert store.breaks["public/large_1_cal.asdf"] == 0
    blocks(large, tmp_path / "local", block=24)
    assert [block["status"] for block in remote.blocks] == ["made"] * 2
    for block in remote.blocks:
        same_products(tmp_path / "remote" / block["file"], tmp_path / "local" / block["file"])
    assert remote.exposures[0] == "s3://public/large_1_cal.asdf"


def test_planning_fetches_headers_and_a_block_each_byte_once(store, large, tmp_path, monkeypatch):
    store.add("public", *large.iterdir())
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    key = "public/large_1_cal.asdf"
    size = len(store.objects[key])
    blocks("s3://public", tmp_path / "out", dry_run=True)
    planning = store.sent.pop(key)
    print(f"planning fetched {planning} of {size} bytes")
    assert planning < size / 8
    gc.collect()
    blocks("s3://public", tmp_path / "out", match_sky=False)
    assert size <= store.sent.pop(key) <= size + planning
    gc.collect()
    blocks("s3://public", tmp_path / "matched")
    assert size <= store.sent[key] <= size + planning
    gc.collect()
    assert not list((tmp_path / "temporary").iterdir())


def test_an_exposure_is_fetched_once_however_often_it_is_read(store, large, tmp_path):
    store.add("public", large / "large_1_cal.asdf")
    exposure = read_exposure("s3://public/large_1_cal.asdf", simple_psf())
    assert exposure.data.shape == exposure.mask.shape
    write_product(reconstruct(exposure, grid_of(32)), tmp_path / "out.asdf")
    assert store.sent["public/large_1_cal.asdf"] == (large / "large_1_cal.asdf").stat().st_size


def test_a_transfer_that_keeps_breaking_is_reported_by_name(store, large, tmp_path):
    store.add("public", *large.iterdir())
    store.breaks["public/large_2_cal.asdf"] = 100
    message = r"s3://public/large_2_cal\.asdf: the transfer failed 4 times"
    with pytest.warns(EffortlessWarning, match=message):
        manifest = blocks("s3://public", tmp_path)
    assert list(manifest.unreadable) == ["s3://public/large_2_cal.asdf"]


def fits_exposure():
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -3e-5, "CDELT2": 3e-5}
    cards["BUNIT"] = "MJy/sr"
    data = np.random.default_rng(0).random((400, 400))
    hdus = [fits.ImageHDU(data, fits.Header(cards), name="SCI")]
    hdus.append(fits.ImageHDU((data > 0.9).astype("i2"), name="DQ"))
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(stream := io.BytesIO())
    return data.astype("f4"), stream.getvalue()


def test_a_fits_file_never_loses_its_mask_to_a_failed_transfer(store):
    data, content = fits_exposure()
    store.objects |= {"public/a.fits": content, "public/a.fits.gz": gzip.compress(content, 1)}
    store.breaks["public/a.fits"], store.breaks_from = 4, 1_000_000
    with pytest.raises(InputError, match=r"a\.fits: the transfer failed"):
        read_exposure("s3://public/a.fits", simple_psf())
    exposures = [read_exposure(f"s3://public/a.{end}", simple_psf()) for end in ("fits", "fits.gz")]
    assert store.sent["public/a.fits"] < len(content) / 5
    for exposure in exposures:
        np.testing.assert_array_equal(exposure.data, data)
        np.testing.assert_array_equal(exposure.mask, data > 0.9)


def test_a_file_that_changes_is_not_mixed_with_its_old_self(store, large):
    store.objects["public/a.asdf"] = (large / "large_1_cal.asdf").read_bytes()
    exposure = read_exposure("s3://public/a.asdf", simple_psf())
    content = store.objects["public/a.asdf"]
    store.objects["public/a.asdf"] = content.replace(b"WFI01", b"WFI02")
    with pytest.raises(InputError, match=r"a\.asdf: has changed"):
        reconstruct(exposure, grid_of(32))


def private_folders(store):
    """Return ways to name a file in the private bucket, each with its credentials."""
    host, user = store.url.removeprefix("http://"), f"{KEY}:{quote(SECRET, '')}"
    return {
        "s3 user": lambda name: f"s3://{KEY}:{SECRET}@private/a field/{name}",
        "web user": lambda name: f"http://{user}@{host}/private/a%20field/{name}",
        "query": lambda name: f"{store.url}/private/a%20field/{name}?token={TOKEN}",
        "options": lambda name: fsspec.open(
            f"s3://private/a field/{name}", key=KEY, secret=SECRET, anon=False
        ),
    }


@pytest.mark.parametrize(
    "form",
    [
        "query",
        *(pytest.param(f, marks=pytest.mark.slow) for f in ("s3 user", "web user", "options")),
    ],
)
def test_no_credential_is_saved_or_shown(store, form, tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "fsspec")
    caplog.set_level(logging.DEBUG, "effortless_roman")
    named = private_folders(store)[form]
    store.breaks["private/a field/r1_2_cal.asdf"] = 1
    store.breaks["private/a field/r1_4_cal.asdf"] = 100
    inputs = [named("field_asn.json"), named("absent.asdf")]
    with pytest.warns(EffortlessWarning, match="absent.asdf: no such file") as caught:
        manifest = mosaic(inputs, named("psf.fits"), tmp_path, grid_of(32), workers=1, threads=1)
    assert (len(manifest.exposures), len(manifest.errors)) == (3, 2)
    assert manifest.blocks[0]["status"] == "made"
    assert "tried again" in caplog.text
    saved = [path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()]
    assert len(saved) == 6  # the block, the manifest, the index and each exposure's overlaps
    with pytest.raises(InputError, match="transfer failed") as failure:
        read_exposure(named("r1_4_cal.asdf"), simple_psf())
    trace = traceback.format_exception(failure.value)
    no_secret(*saved, manifest.errors, caplog.text, [w.message for w in caught], trace)


def test_the_step_logs_no_credential(store, caplog, tmp_path):
    caplog.set_level(logging.INFO)
    named = private_folders(store)["query"]
    options = {"crval": [RA, DEC], "output_shape": [32, 32], "configure_log": False}
    model = EffortlessStep.call(named("field_asn.json"), psf=named("psf.fits"), **options)
    assert "psf.fits" in "".join(model.meta.cal_logs)
    no_secret(caplog.text, model.save(tmp_path / "out.asdf").read_bytes())


def test_what_cannot_be_reached_is_named_with_its_cause(store, tmp_path):
    for url, cause in [
        ("s3://private/a field/psf.fits", "access is denied"),
        (f"{store.url}/private/a%20field/psf.fits?token=dummy-wrong", "access is denied"),
        ("s3://public/absent.fits", "no such file"),
        ("s3://public/a field", "is a folder"),
        (f"nonesuch://{KEY}:{SECRET}@host/a.fits", "cannot be opened"),
    ]:
        with pytest.raises(InputError, match=cause) as failure:
            read_exposure(url, simple_psf())
        no_secret(failure.value)
    with pytest.raises(OutputError, match="cannot be a URL"):
        blocks("s3://public", "s3://public/out")


@pytest.mark.slow
def test_reconstruct_rerun_info_and_references_take_urls(store, field, cli):
    where, here = "s3://public/a field", ("--psf", field / "psf.fits")
    cli(
        "reconstruct",
        f"{where}/field_asn.json",
        "--psf",
        f"{where}/psf.fits",
        *SMALL,
        "-o",
        "a.asdf",
    )
    cli("reconstruct", field / "field_asn.json", *here, *SMALL, "-o", "local.asdf")
    Table({"ra": [RA], "dec": [DEC]}).write("stars.parquet")
    store.add("public", Path("a.asdf"), Path("stars.parquet"))
    cli("rerun", "s3://public/a.asdf", "-o", "again.asdf")
    same_products("a.asdf", "local.asdf")
    same_products("again.asdf", "local.asdf")
    assert f"{where}/r1_1_cal.asdf" in " ".join(cli("info", "s3://public/a.asdf").split())
    assert "wrote a_epsf.asdf" in cli("references", "s3://public/a.asdf", "-o", ".")
    assert read_catalog("s3://public/stars.parquet")["ra"].tolist() == [RA]


@pytest.mark.slow
def test_measure_report_and_rerun_take_private_urls(store, field, cli):
    named = private_folders(store)["query"]
    inputs = named("field_asn.json"), "--psf", named("psf.fits")
    said = cli("reconstruct", *inputs, *SMALL, "-v", "-o", "a.asdf")
    Path("stars.csv").write_text(f"ra,dec\n{RA},{DEC}\n")
    store.add("private/a field", Path("a.asdf"), Path("stars.csv"))
    said += cli("report", named("a.asdf"))
    said += cli("measure", *inputs, "--catalog", named("stars.csv"), "-o", "stars.ecsv")
    assert len(Table.read("stars.ecsv")) == 4
    said += cli("rerun", "a.asdf", "-o", "b.asdf", error="access is denied")
    said += cli("rerun", "a.asdf", "--input-dir", named(""), "-o", "b.asdf")
    same_products("a.asdf", "b.asdf")
    no_secret(said, *(path.read_bytes() for path in Path().iterdir()))


@pytest.mark.slow
def test_dask_workers_get_the_storage_options(store, field, tmp_path):
    distributed = pytest.importorskip("distributed")
    named = private_folders(store)["options"]
    cluster = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1"}
    with distributed.Client(**cluster, dashboard_address="127.0.0.1:0") as client:
        inputs = named("field_asn.json"), named("psf.fits")
        manifest = mosaic(*inputs, tmp_path / "remote", grid_of(32), client=client)
        inputs = field / "field_asn.json", field / "psf.fits"
        mosaic(*inputs, tmp_path / "local", grid_of(32), client=client)
    same_products(*(tmp_path / each / manifest.blocks[0]["file"] for each in ("remote", "local")))


@pytest.mark.slow
def test_strun_in_a_process_of_its_own(store, tmp_path):
    named = private_folders(store)
    words = [named["s3 user"]("field_asn.json"), "--psf", named["query"]("psf.fits")]
    words += ["--crval", f"{RA},{DEC}", "--output_shape", "32,32", "--threads", "1"]
    strun = [sys.executable, str(Path(sys.executable).with_name("strun")), "effortless", *words]
    done = subprocess.run(strun, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert "psf.fits" in done.stderr
    no_secret(done.stdout, done.stderr, (tmp_path / "star_f158_coadd.asdf").read_bytes())


def test_a_folder_of_psfs_and_members_given_as_urls(store, field):
    store.add("public/psfs", field / "psf.fits")
    members = [
        {"expname": "s3://private/a field/r1_1_cal.asdf"},
        {"expname": "../a field/r1_2_cal.asdf"},
    ]
    table = json.dumps({"products": [{"members": members}]})
    store.objects["private/lists/asn.json"] = table.encode()
    association = f"s3://{KEY}:{SECRET}@private/lists/asn.json"
    exposures = read_exposures(association, "s3://public/psfs")
    assert [e.name for e in exposures] == ["r1_1_cal.asdf", "r1_2_cal.asdf"]
    assert exposures[0].psf.provenance["source"] == "s3://public/psfs/psf.fits"


def test_an_association_in_an_archive_on_s3(store, field, tmp_path):
    store.add("public", Path(shutil.make_archive(tmp_path / "field", "zip", field)))
    exposures = read_exposures("zip://field_asn.json::s3://public/field.zip", simple_psf())
    expected = read_exposure(f"file://{field}/r1_4_cal.asdf", simple_psf())
    assert str(exposures[3].meta["path"]) == "zip://r1_4_cal.asdf::s3://public/field.zip"
    np.testing.assert_array_equal(exposures[3].data, expected.data)


def test_a_temporary_file_and_a_text_file(field, tmp_path):
    with tempfile.NamedTemporaryFile() as stream:
        stream.write((field / "r1_1_cal.asdf").read_bytes())
        exposure = read_exposure(stream, simple_psf())
    expected = read_exposure(field / "r1_1_cal.asdf", simple_psf())
    np.testing.assert_array_equal(exposure.data, expected.data)
    (tmp_path / "stars.csv").write_text("ra,dec\n1,2\n")
    with (tmp_path / "stars.csv").open() as stream:
        assert read_catalog(stream)["dec"].tolist() == [2]


def test_a_server_that_ignores_ranges(store, large):
    store.add("public", large / "large_1_cal.asdf")
    store.honours_ranges = False
    exposure = read_exposure(f"{store.url}/public/large_1_cal.asdf", simple_psf())
    expected = read_exposure(large / "large_1_cal.asdf", simple_psf())
    np.testing.assert_array_equal(exposure.data, expected.data)
    assert store.sent["public/large_1_cal.asdf"] == (large / "large_1_cal.asdf").stat().st_size


def test_open_files_can_be_closed_and_sent_to_a_worker(store, field):
    def opened(name):
        content = (field / name).read_bytes()
        yield (field / name).open("rb")
        yield io.BytesIO(content)
        yield gzip.GzipFile(fileobj=io.BytesIO(gzip.compress(content)))
        yield fsspec.filesystem("s3").open(f"public/a field/{name}")

    expected = read_exposure(field / "r1_1_cal.asdf", field / "psf.fits")
    for image, psf in zip(opened("r1_1_cal.asdf"), opened("psf.fits"), strict=True):
        with image, psf:
            exposure = read_exposure(image, read_psf(psf))
            sent = pickle.loads(pickle.dumps(locate(image)))
        np.testing.assert_array_equal(exposure.data, expected.data)
        np.testing.assert_array_equal(exposure.psf.at(0, 0).data, expected.psf.at(0, 0).data)
        assert sent.read_bytes() == (field / "r1_1_cal.asdf").read_bytes()
    with pytest.raises(InputError, match="binary mode"):
        read_exposure(io.StringIO("text"), simple_psf())


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("https://me:p@ss@host:8/a.fits?sig=x&b=c", "https://host:8/a.fits"),
        ("https://host/a folder/a.fits?token=x", "https://host/a folder/a.fits"),
        ("https://token@host/a@2x.fits", "https://host/a@2x.fits"),
        ("http://host:80/a@2x.fits", "http://host:80/a@2x.fits"),
        ("zip://a.fits::s3://key:se/cr@bucket/b.zip", "zip://a.fits::s3://bucket/b.zip"),
        (
            "https://host/file?token=x&uri=mast:HST/a_flt.fits",
            "https://host/file?uri=mast:HST/a_flt.fits",
        ),
    ],
)
def test_the_public_form_of_a_url(url, shown):
    assert without_credentials(f"read '{url}' now") == f"read '{shown}' now"


def test_files_that_differ_only_in_their_query_keep_different_names():
    first, second = (without_credentials(f"https://host/get?id={n}&t={TOKEN}") for n in (1, 2))
    assert without_credentials(first) == first != second
    no_secret(first)


@pytest.mark.parametrize("cache", ["simplecache", "filecache"])
def test_a_chain_of_urls_keeps_the_names(store, field, cache, tmp_path, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, cache, {"cache_storage": str(tmp_path)})
    names = [f"r1_{n}_cal.asdf" for n in range(1, 5)]
    for folder in (f"{store.url}/public/a%20field", "s3://public/a field"):
        url = f"{cache}::{folder}/field_asn.json"
        exposures = read_exposures(url, dict.fromkeys(names, simple_psf()))
        assert [exposure.name for exposure in exposures] == names
        assert str(exposures[0].meta["path"]) == f"{cache}::{folder}/r1_1_cal.asdf"
        wanted = read_exposure(field / names[0], simple_psf()).data
        np.testing.assert_array_equal(exposures[0].data, wanted)


def test_a_star_in_a_url_is_expanded(store, field, tmp_path):
    for url in (
        "s3://public/a field/r1_*_cal.asdf",
        "s3://public/*/*.asdf",
        f"file://{field}/*.asdf",
    ):
        assert [e.name[3] for e in read_exposures(url, simple_psf())] == list("1234")
    manifest = mosaic("s3://public/*/r1_2_cal.asdf", simple_psf(), tmp_path, dry_run=True)
    assert manifest.exposures == ["s3://public/a field/r1_2_cal.asdf"]
    with pytest.raises(InputError, match=r"r9\*\.asdf: matches no file"):
        read_exposures("s3://public/a field/r9*.asdf", simple_psf())


@pytest.mark.parametrize("scheme", ["http", "s3"])
def test_a_busy_server_is_left_alone_for_as_long_as_it_asks(store, scheme, monkeypatch):
    url = f"{store.url}/public/a%20field" if scheme == "http" else "s3://public/a field"
    waits = []
    monkeypatch.setattr(transfer, "time", SimpleNamespace(time=time.time, sleep=waits.append))
    store.busy += ["7", formatdate(time.time() + 300, usegmt=True)]
    read_psf(f"{url}/psf.fits")
    assert waits == [7, pytest.approx(270, abs=30)]
    store.busy += ["3600"]
    with pytest.raises(InputError, match="the server asks to wait 3600 s"):
        read_exposure(f"{url}/r1_1_cal.asdf", simple_psf())


def test_a_bucket_whose_readers_pay_names_the_option(store, field, monkeypatch):
    store.add("paid", field / "psf.fits")
    with pytest.raises(InputError, match=r'denied .*"requester_pays": true'):
        read_psf("s3://paid/psf.fits")
    monkeypatch.setitem(fsspec.config.conf, "s3", store.options() | {"requester_pays": True})
    assert read_psf("s3://paid/psf.fits").oversample == 4


@pytest.mark.slow
@pytest.mark.parametrize("has_room", [True, False])
def test_a_mosaic_fetches_each_file_once_for_all_its_stages(
    store, large, tmp_path, monkeypatch, has_room
):
    store.add("public", *large.iterdir())
    monkeypatch.setenv("FSSPEC_S3", json.dumps(store.options()))
    if not has_room:
        monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=10_000))
    options = {"block": 12, "clean": True, "workers": 2 if has_room else 1}
    with pytest.warns(EffortlessWarning, match="fewer than three exposures"):
        remote = blocks("s3://public", tmp_path / "remote", **options)
    assert [block["status"] for block in remote.blocks] == ["made"] * 8
    for key in ("public/large_1_cal.asdf", "public/large_2_cal.asdf"):
        assert 1 <= store.sent[key] / len(store.objects[key]) < 1.25  # with the plan's headers
    assert not list(tmp_path.glob("remote/.fetched"))
