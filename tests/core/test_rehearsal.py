"""The second process that compiles the reconstruction while the stages run."""

import importlib
import subprocess

import pytest

from effortless_roman import read_exposure, reconstruct
from effortless_roman._core import rehearsal
from effortless_roman._core.kernels.compiled import _Announcer
from effortless_roman._core.mean.painting import paint

SOURCE = """
from effortless_roman._core.kernels import jit

@jit
def kernel():
    return 1
"""


@pytest.fixture
def first_kernel(tmp_path, monkeypatch):
    """A kernel that has never been compiled, in a process that seems to have compiled none."""
    name = f"effortless_roman_{tmp_path.name}"
    (tmp_path / f"{name}.py").write_text(SOURCE)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(_Announcer, "is_done", False)
    return importlib.import_module(name).kernel


@pytest.fixture
def started(monkeypatch):
    processes, start = [], subprocess.Popen

    def recorded(*args, **options):
        processes.append(start(*args, **options))
        return processes[-1]

    monkeypatch.setattr(rehearsal.subprocess, "Popen", recorded)
    return processes


def test_it_is_started_by_the_compiler_and_awaited(first_kernel, started):
    with rehearsal.rehearsing(2):
        assert not started
        first_kernel()
    assert [process.returncode for process in started] == [0]


def test_one_thread_starts_none(first_kernel, started):
    with rehearsal.rehearsing(1):
        first_kernel()
    assert not started


def test_an_interrupt_ends_it(first_kernel, started):
    def interrupted():
        with rehearsal.rehearsing(2):
            first_kernel()
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    (process,) = started
    assert process.returncode < 0


def test_it_compiles_the_version_that_real_files_need(field):
    rehearsal.rehearse()
    known = len(paint.signatures)
    reconstruct(read_exposure(field / "r1_1_cal.asdf", field / "psf.fits"))
    assert len(paint.signatures) == known == 1
