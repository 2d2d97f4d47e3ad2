import io
import os
import pickle
import re
import sys
from types import SimpleNamespace

import galsim
import numpy as np
import psutil
import pytest
from scenes import DEC, HALF_PIXEL_SQUARE, RA, grid_of, observe, offset, sampled, simple_psf
from threadpoolctl import threadpool_info, threadpool_limits

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    NoCoverageError,
    OutputGrid,
    PSFGrid,
    PSFStamp,
    Settings,
    reconstruct,
)
from effortless_roman._core import machine, thread_pool
from effortless_roman._core.threads import terminal_bar


@pytest.mark.parametrize(("ra", "dec", "side"), [(9.55, -44.1, 500), (150, 2, 600), (0, 0, 512)])
def test_each_pixel_of_an_aligned_grid_is_taken_by_one_tile(ra, dec, side):
    grid = OutputGrid.centered(ra, dec, shape=(side, side), pixel_scale=0.11)
    exposure = Exposure(np.ones(grid.shape), grid.wcs, simple_psf())
    for tile_size in (None, 40):
        result = reconstruct(exposure, grid, Settings(fwhm=0.25, tile_size=tile_size))
        assert (result.weight[12:-12, 12:-12] == 1).all()


@pytest.mark.parametrize(
    ("choice", "level"), [({"engine": "direct"}, 1), ({"preset": "paper"}, 1.25)]
)
def test_only_the_papers_preset_turns_the_wings_off(choice, level):
    (blank,) = observe([], size=48, band="F129")
    exposure = Exposure(blank.data + 1, blank.wcs, PSFStamp(0.8 * blank.psf.data, 4), band="F129")
    result = reconstruct(exposure, grid_of(8), Settings(fwhm=0.3, **choice))
    np.testing.assert_allclose(result.data, level, rtol=2e-3)


@pytest.mark.parametrize("combine", ["mean", "joint"])
def test_a_result_can_be_pickled(combine):
    exposures = observe([offset(0, 0)], size=40, dithers=HALF_PIXEL_SQUARE)
    result = reconstruct(exposures, grid_of(16), Settings(combine=combine, fwhm=0.3))
    copy = pickle.loads(pickle.dumps(result))
    for name in ("data", "leakage", "noise_correlation"):
        np.testing.assert_array_equal(getattr(copy, name), getattr(result, name))


def test_an_individual_image_that_is_empty_says_why_it_has_no_correlation():
    near, far = observe([], size=40, dithers=[(0, 0), (300, 0)], name="far")
    result = reconstruct([near, far], grid_of(16), Settings(fwhm=0.3, keep_individual=True))
    assert np.isnan(result.individual[1].leakage).all()
    with pytest.raises(NoCoverageError, match="far: gives the output no pixel"):
        _ = result.individual[1].noise_correlation


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/",
            {"cpu.max": "250000 100000", "memory.max": 900, "memory.stat": "anon 200\nfile 500"},
        ),
        (
            "0::/job/step",
            {
                "job/cpu.max": "300000 100000",
                "job/step/cpu.max": "max 100000",
                "job/step/memory.max": "max",
                "job/memory.max": 700,
            },
        ),
        (
            "4:cpu,cpuacct:/a\n3:memory:/a",
            {
                "cpu,cpuacct/a/cpu.cfs_quota_us": 300000,
                "cpu,cpuacct/a/cpu.cfs_period_us": 100000,
                "cpu,cpuacct/cpu.cfs_quota_us": -1,
                "cpu,cpuacct/cpu.cfs_period_us": 100000,
                "memory/a/memory.limit_in_bytes": 800,
                "memory/a/memory.stat": "total_rss 100",
            },
        ),
    ],
    ids=["container", "batch job", "version 1"],
)
def test_cores_and_memory_follow_the_limits(tmp_path, monkeypatch, membership, files):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(64), raising=False)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(machine, "_MOUNT", tmp_path)
    assert machine.usable_cores() == 64
    assert machine.available_memory() == pytest.approx(psutil.virtual_memory().available, rel=0.5)
    for name, text in (files | {"membership": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert (machine.usable_cores(), machine.available_memory()) == (3, 700)


@pytest.mark.parametrize("is_terminal", [True, False])
def test_the_progress_bar_is_drawn_only_on_a_terminal(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    with terminal_bar(True, total=1) as bar:
        bar.refresh()
    assert bool(stream.getvalue()) == is_terminal


def test_an_empty_output_says_how_far_away_the_inputs_are():
    (exposure,) = observe([], size=40, roll=0, name="near")
    grid = OutputGrid.centered(RA, DEC + 0.25, shape=(100, 100), pixel_scale=0.055)
    with pytest.raises(NoCoverageError, match=r"near, lies 14\.9 arcminutes outside"):
        reconstruct(exposure, grid)


def test_coarse_output_pixels_get_a_scale_that_keeps_the_flux():
    exposures = observe([offset(0.05, 0.08)], size=48, dithers=HALF_PIXEL_SQUARE)
    with pytest.warns(EffortlessWarning, match="too coarse") as heard:
        coarse = reconstruct(exposures, grid_of(9, 0.3), Settings(fwhm=0.24))
    assert abs(coarse.data.sum() * 0.3**2 - 1) > 0.01
    scale = float(re.search(r"pixel_scale=([\d.]+)", str(heard[0].message))[1])
    fine = reconstruct(exposures, grid_of(21, scale), Settings(fwhm=0.24))
    assert fine.data.sum() * scale**2 == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("kind", ["stamp", "grid", "provider"])
def test_a_large_stamp_works_as_its_middle_does(kind):
    airy = galsim.Airy(lam_over_diam=1.2, obscuration=0.3).shift(0.2, -0.1)
    large, middle = (PSFStamp(sampled(airy, 4, size), 4) for size in (512, 192))
    psf = {
        "stamp": large,
        "grid": PSFGrid(large.data[None, None], [0], [0], 4),
        "provider": SimpleNamespace(at=large.at),
    }[kind]
    (exposure,) = observe([offset(0, 0)], size=48)
    found, wanted = (
        reconstruct(exposure.replace(psf=p), grid_of(30), Settings(fwhm=0.3)) for p in (psf, middle)
    )
    np.testing.assert_allclose(found.data, wanted.data, atol=1e-5 * wanted.data.max())
    assert found.exposures[0].psf is psf


def test_calls_that_overlap_give_blas_its_threads_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, (first, second) = threads(), (thread_pool(1), thread_pool(1))
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert min(threads()) == 1
        second.__exit__(None, None, None)
        assert threads() == before
