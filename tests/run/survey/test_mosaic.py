import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
import roman_datamodels as rdm
from astropy.wcs import WCS
from scenes import DEC, RA, grid_of, leakage, observe, offset, shared, true_image, write_psf

from effortless_roman import (
    EffortlessWarning,
    InputError,
    OutputGrid,
    Settings,
    mosaic,
    read_exposures,
    read_provenance,
    read_psf,
    read_skycell,
    reconstruct,
)
from effortless_roman._core.outlines import Quads, overlaps
from effortless_roman._io.exposure import readers
from effortless_roman._model.grid import sky_of
from effortless_roman._model.sky import SkyMap
from effortless_roman._run.survey import fingerprints
from effortless_roman._run.survey.workers import open_runner
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

STARS = [offset(*place, 5) for place in np.random.default_rng(0).uniform(-4, 4, (40, 2))]
GRID = ["--center", RA, DEC, "--shape", 150, 170, "--pixel-scale", 0.05]
WHOLE = OutputGrid.centered(RA, DEC, shape=(150, 170), pixel_scale=0.05)


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """Six exposures of many stars with a few bad pixels, and their PSF."""
    folder, rng = tmp_path_factory.mktemp("survey"), np.random.default_rng(1)
    dithers = [(*rng.uniform(-5, 5, 2), roll) for roll in (0, 0, 0, 40, 40, 40)]
    for n, e in enumerate(observe(STARS, size=140, dithers=dithers), 1):
        model = level2_model(e.data, e.wcs, number=n, bad=rng.random(e.shape) < 0.005)
        model.save(folder / f"{n}_cal.asdf")
    return sorted(folder.glob("*_cal.asdf")), write_psf(folder / "psf.fits")


def assembled(folder, grid=WHOLE):
    """Put each block where its own WCS says that it lies."""
    image = np.full(grid.shape, -1.0)
    for path in Path(folder).glob("*_coadd.asdf"):
        with rdm.open(path) as block:
            x, y = grid.wcs.world_to_pixel(block.meta.wcs.pixel_to_world(0, 0))
            assert (x, y) == pytest.approx((round(float(x)), round(float(y))), abs=1e-5)
            ny, nx = block.data.shape
            image[round(float(y)) :, round(float(x)) :][:ny, :nx] = block.data
    return image


def assert_whole(folder, survey, grid=WHOLE):
    expected = reconstruct(read_exposures(*survey), grid).data
    found = assembled(folder, grid)
    print(f"figure: blocks differ by {np.nanmax(abs(found - expected)) / np.nanmax(expected):.1e}")
    np.testing.assert_allclose(found, expected, atol=2e-5 * np.nanmax(expected))
    assert not list(Path(folder).glob(".*partial*"))


def statuses(folder):
    return [
        block["status"] for block in json.loads(Path(folder, "manifest.json").read_text())["blocks"]
    ]


def test_blocks_agree_with_one_run_and_only_what_is_missing_is_redone(cli, survey):
    command = ["mosaic", *survey[0], "--psf", survey[1], "-o", "out", *GRID, "--block", 100]
    text = cli(*command, "--dry-run")
    assert "4 blocks from 6 exposures; estimated time" in text
    assert not Path("out").exists()
    cli(*command, "--workers", 1)
    assert statuses("out") == ["made"] * 4
    Path("out/block_x001_y000_coadd.asdf").unlink()
    Path("files.txt").write_text("\r\n".join(map(str, survey[0][::-1])) + "\r\n\r\n")
    cli("mosaic", "@files.txt", *command[7:], "--workers", 1)
    assert statuses("out") == ["kept", "made", "kept", "kept"]
    assert_whole("out", survey)
    cli("rerun", "out/block_x001_y001_coadd.asdf", "-o", "again.asdf")


@pytest.mark.filterwarnings("ignore:the joint solution costs")
def test_joint_blocks_agree_within_their_leakage(survey, tmp_path):
    settings = Settings(combine="joint")
    mosaic(*survey, tmp_path, WHOLE, settings, block=150, workers=1)
    single = reconstruct(read_exposures(*survey), WHOLE, settings)
    apart = leakage(assembled(tmp_path), single.data)
    print(f"figure: joint blocks differ by {apart:.1e}, leakage {single.leakage.mean():.1e}")
    assert apart < single.leakage.mean()
    assert leakage(assembled(tmp_path), true_image(WHOLE, STARS, 0.242)) < 3 * single.leakage.mean()


def test_blocks_of_an_astropy_wcs(survey, tmp_path):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = ["RA---STG", "DEC--STG"], [RA, DEC]
    wcs.wcs.crpix, wcs.wcs.cdelt = [30, 20], [-2e-5, 2e-5]
    mosaic(*survey, tmp_path, OutputGrid(wcs, (40, 60)), block=40, workers=1)
    assert_whole(tmp_path, survey, OutputGrid(wcs, (40, 60)))


@pytest.fixture(scope="module")
def finished(survey, tmp_path_factory):
    """A folder with two exposures, their PSF, and in it a finished mosaic of one block."""
    folder = tmp_path_factory.mktemp("finished")
    files = [shutil.copy(path, folder) for path in survey[0][:2]]
    mosaic(files, shutil.copy(survey[1], folder), folder / "out", grid_of(20), workers=1)
    return folder


@pytest.mark.parametrize(
    "change",
    [
        "setting",
        "psf",
        "psf option",
        "psf scale",
        "pixels",
        "inputs",
        "grid",
        "damage",
        "version",
        "default",
    ],
)
def test_a_block_from_another_job_is_not_taken_as_finished(finished, tmp_path, monkeypatch, change):
    shutil.copytree(finished, tmp_path, dirs_exist_ok=True)
    files = sorted(tmp_path.glob("*_cal.asdf"))
    job = {"inputs": files, "psf": tmp_path / "psf.fits", "grid": grid_of(20)}
    job |= {"folder": tmp_path / "out", "workers": 1}
    (product,) = (tmp_path / "out").glob("*.asdf")
    if change == "setting":  # moving the files changes nothing
        assert mosaic(**job).blocks[0]["status"] == "kept"
    if change == "psf":
        job["psf"].unlink()
        write_psf(job["psf"], DET_SAMP=5)
    if change == "pixels":
        with rdm.open(finished / files[0].name) as model:
            model.data = model.data + 1
            model.save(files[0])
    if change == "version":
        monkeypatch.setattr(fingerprints, "version", lambda name: "99.0")
    if change == "default":  # as if an upgrade had changed it
        monkeypatch.setattr(Settings.__dataclass_fields__["mask_threshold"], "default", 20)
        job["mask_threshold"] = 20
    if change == "damage":
        product.write_bytes(product.read_bytes()[:-3000])
    job |= {
        "setting": {"fwhm": 0.3},
        "psf scale": {"psf": read_psf(job["psf"], stamp_scale=0.8)},
        "psf option": {"add_ipc": True},
        "inputs": {"inputs": files[:1]},
        "grid": {"grid": grid_of(20, rotation=1e-3)},
    }.get(change, {})
    before = product.read_bytes()
    with pytest.warns(EffortlessWarning, match="ask to overwrite"):
        assert mosaic(**job).blocks[0]["status"] == "failed"
    assert product.read_bytes() == before
    if change in ("setting", "damage"):
        statuses = [mosaic(**job, overwrite=True).blocks[0]["status"] for _ in "12"]
        assert statuses == ["made", "kept"]


def test_what_fails_is_named_and_the_rest_is_made(survey, tmp_path, capsys):
    from effortless_roman._cli.entry import main

    (tmp_path / "cut_cal.asdf").write_bytes(survey[0][0].read_bytes()[:5000])
    (tmp_path / "out/block_x000_y000_coadd.asdf").mkdir(parents=True)
    inputs = [*survey[0], tmp_path / "cut_cal.asdf", tmp_path / "absent_cal.asdf"]
    command = ["mosaic", *inputs, "--psf", survey[1], "-o", tmp_path / "out", *GRID, "--block", 150]
    assert main([*map(str, command), "--workers", "1", "-q"]) == 1
    lines = capsys.readouterr().err.splitlines()
    for name, line in zip(("absent_cal", "cut_cal", "block_x000_y000"), lines, strict=True):
        assert name in line
    assert statuses(tmp_path / "out") == ["failed", "made"]


def test_what_no_block_could_use_is_refused_at_once(survey, tmp_path):
    for message, options in {
        "reaches the output": {"center": (0, 0), "shape": (9, 9)},
        "did you mean 'block'": {"blocks": 9},
        "too narrow": {"fwhm": 0.05},
        "only one of": {"workers": 2, "scheduler": "127.0.0.1:1"},
        "their own grids": {"skycells": True, "pixel_scale": 1},
    }.items():
        with pytest.raises(InputError, match=message):
            mosaic(*survey, tmp_path / "out", **options)
    assert not list(tmp_path.iterdir())


def test_skycells_are_found_from_the_footprints(survey, tmp_path):
    skymap = shared("wcs/skymap_subset.asdf")
    cell = read_skycell("135p90x50y57", skymap)
    names = []
    for place in ((2500, 2500), (2500, 4950)):  # cells overlap by 200 pixels
        wcs = wfi_like_wcs(*cell.wcs(*place), (40, 40))
        level2_model(np.ones((40, 40)), wcs).save(tmp_path / "1_cal.asdf")
        plan = mosaic(
            tmp_path / "1_cal.asdf", survey[1], tmp_path, skycells=True, skymap=skymap, dry_run=True
        )
        names.append([block["file"] for block in plan.blocks])
    assert names[0] == ["135p90x50y57_coadd.asdf"]
    (neighbour,) = set(names[1]) - set(names[0])
    there = read_skycell(neighbour[:12], skymap).wcs.backward_transform(*cell.wcs(2500, 4950))
    assert there == pytest.approx((2500, 150))


@pytest.mark.parametrize("center", [(0, 0), (40, 90)])
def test_the_index_finds_what_the_wcs_finds(center):
    rng, shape = np.random.default_rng(2), (4088, 4088)
    plane = OutputGrid.centered(*center, shape=(1, 1), pixel_scale=1).wcs
    places = np.transpose(plane(*rng.uniform(-500, 500, (2, 40)), with_bounding_box=False))
    skies = [
        SkyMap(wfi_like_wcs(*at, shape, roll=rng.uniform(0, 360), mirrored=n % 2), shape)
        for n, at in enumerate(places)
    ]
    block = sky_of(OutputGrid.centered(*center, shape=(4000, 4000), pixel_scale=0.055))
    quads = Quads(*map(np.concatenate, zip(*map(Quads.of, skies), strict=True)))
    (found,), (depth,) = overlaps(Quads.of(block), quads)
    points = block.vectors(*np.meshgrid(*[np.linspace(0, 3999, 60)] * 2))
    shares = np.array([(abs(sky.locate(points) - 2043.5) < 2044).all(-1).mean() for sky in skies])
    assert set(np.flatnonzero(shares)) <= set(found)
    assert len(found) <= np.count_nonzero(shares) + 1 < 35
    assert depth == pytest.approx(shares.sum(), rel=0.1)


def test_a_local_worker_that_dies_fails_only_its_own_call():
    def work(n):
        return os.kill(os.getpid(), signal.SIGKILL) if n == 1 else 1 / n

    with open_runner(2, None, None) as run:
        outcomes = dict(run(work, enumerate(range(5))))
    assert [outcomes[n].value for n in range(5)] == [None, None, 1 / 2, 1 / 3, 1 / 4]
    assert "ZeroDivisionError" in outcomes[0].error
    assert "died" in outcomes[1].error


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_loses_a_worker_and_then_its_driver(survey, tmp_path):
    distributed = pytest.importorskip("distributed")
    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        processes = client.run(os.getpid)
        killed = []

        def kill_a_busy_worker():
            wait_for(lambda: list(tmp_path.glob("a/*_coadd.asdf")))
            killed.append(next(address for address, busy in client.processing().items() if busy))
            os.kill(processes[killed[0]], signal.SIGKILL)

        killer = threading.Thread(target=kill_a_busy_worker)
        killer.start()
        manifest = mosaic(*survey, tmp_path / "a", WHOLE, client=client, block=60)
        killer.join()
        assert killed[0] not in client.nthreads()
        assert len(manifest.blocks) == 9
        assert_whole(tmp_path / "a", survey)
        kill_and_resume(survey, tmp_path / "b", "--scheduler", cluster.scheduler_address)


def kill_and_resume(survey, folder, *where):
    command = [sys.executable, "-m", "effortless_roman", "mosaic", *survey[0], "--psf", survey[1]]
    command = [*map(str, [*command, "-o", folder, *GRID, "--block", 50, *where])]
    with subprocess.Popen(command) as driver:
        wait_for(lambda: list(folder.glob("*_coadd.asdf")) or driver.poll() is not None)
        children = psutil.Process(driver.pid).children()
        driver.kill()

    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    wait_for(lambda: all(map(ended, children)), 30)
    early = {path: path.stat().st_mtime_ns for path in folder.glob("*_coadd.asdf")}
    assert 0 < len(early) < 12
    subprocess.run(command, check=True)
    assert set(statuses(folder)) == {"kept", "made"}
    assert early == {path: path.stat().st_mtime_ns for path in early}
    assert_whole(folder, survey)


@pytest.mark.slow
def test_a_killed_driver_takes_its_workers_along_and_resumes(survey, tmp_path):
    kill_and_resume(survey, tmp_path, "--workers", 2)
    record = read_provenance(tmp_path / "block_x000_y000_coadd.asdf")
    assert record["settings"]["threads"] <= max(1, os.cpu_count() // 2)


@pytest.mark.slow
@pytest.mark.parametrize("moment", ["as the workers start", "among the blocks"])
def test_ctrl_c_ends_a_mosaic_cleanly(survey, tmp_path, moment):
    command = [sys.executable, "-m", "effortless_roman", "mosaic", *survey[0], "--psf", survey[1]]
    command = [*map(str, [*command, "-q", "-o", tmp_path, *GRID, "--block", 30, "--workers", 2])]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A test runner in the background hands on that it ignores interrupts.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as driver:

        def workers():
            found = psutil.Process(driver.pid).children()
            return [each for each in found if "LokyProcess" in " ".join(each.cmdline())]

        wait_for(lambda: len(workers()) == 2)
        started = workers()
        if moment == "among the blocks":
            wait_for(lambda: list(tmp_path.glob("*_coadd.asdf")) and list(tmp_path.glob(".block*")))
        os.killpg(driver.pid, signal.SIGINT)  # as a terminal does
        assert driver.communicate(timeout=60)[1] == "effortless-roman: interrupted\n"
    assert driver.returncode == 130
    assert not any(each.is_running() for each in started)
    assert not list(tmp_path.rglob(".*partial*"))
    if moment == "among the blocks":
        assert "failed" not in statuses(tmp_path)
        for path in tmp_path.glob("*_coadd.asdf"):
            assert read_provenance(path)["fingerprint"]


def test_local_workers_stay_from_one_stage_to_the_next():
    with open_runner(2, None, None) as run:
        runs = [dict(run(lambda _: os.getpid(), enumerate("ab"))) for _ in range(3)]
    ids = {outcome.value for outcomes in runs for outcome in outcomes.values()}
    assert len(ids - {None, os.getpid()}) == len(ids) <= 2


def test_a_worker_opens_each_exposure_once_and_warns_for_every_block(survey, tmp_path, monkeypatch):
    opened, describe = [], readers.describe

    def counted(source, options):
        opened.append(source.name)
        warnings.warn(f"{source.name}: is odd", EffortlessWarning, stacklevel=1)
        return describe(source, options)

    monkeypatch.setattr(readers, "describe", counted)
    counts = []
    for side in (170, 90):
        with pytest.warns(EffortlessWarning):
            manifest = mosaic(*survey, tmp_path / str(side), WHOLE, block=side, workers=1)
        counts.append(len(opened) - sum(counts))
    assert counts[0] == counts[1] < 2 * len(survey[0])
    assert ["1_cal.asdf: is odd" in block["warnings"] for block in manifest.blocks] == [True] * 4
