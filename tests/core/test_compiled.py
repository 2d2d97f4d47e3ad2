import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import effortless_roman
from effortless_roman._core.kernels.compiled import _Announcer, load, total

CALLER = """
import numpy as np
from .kernels import interpolate, jit

@jit
def value():
    out, at = np.zeros(1, np.float32), np.full(1, 8.0)
    interpolate(np.ones((16, 16), np.float32), at, at, out)
    return out[0]
"""
RUN = """
import logging
logging.basicConfig(level=logging.INFO)
import numpy as np
from effortless_roman._core.caller import value
from effortless_roman._core.kernels import kernel_transform
print(value() / kernel_transform(np.zeros(1))[0] ** 2)
"""


def test_a_cached_kernel_follows_a_change_in_another_file(tmp_path):
    package = tmp_path / "effortless_roman"
    ignored = shutil.ignore_patterns("*.nb?")
    shutil.copytree(Path(effortless_roman.__file__).parent, package, ignore=ignored)
    (package / "_core/caller.py").write_text(CALLER)
    source = package / "_core/kernels/nufft.py"
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", RUN], cwd=tmp_path, capture_output=True)
        assert float(done.stdout) == pytest.approx(1, abs=1e-3), done.stderr
        assert done.stderr.count(b"compiling for this machine") == 1
        assert "\n_BETA = " in source.read_text()
        source.write_text(source.read_text().replace("\n_BETA = ", "\n_BETA = 0.9 * "))


@pytest.mark.kernels
@pytest.mark.skipif(not os.environ.get("NUMBA_BOUNDSCHECK"), reason="bounds are not checked")
@pytest.mark.parametrize("index", [-1, 16])
def test_bounds_are_checked_on_both_sides(index):
    def effortless_roman_scalar(array, index):
        return array[index]

    for kernel in (effortless_roman_scalar, lambda array, index: total(load(array, index))):
        assert numba.njit(kernel)(np.zeros(16, np.float32), 8) == 0
        with pytest.raises(IndexError):
            numba.njit(kernel)(np.zeros(16, np.float32), index)


def test_another_program_s_generated_function_still_compiles(monkeypatch):
    monkeypatch.setattr(_Announcer, "is_done", False)
    generated = eval("lambda x: x + 1", {})  # as SymPy's lambdify makes them, without a module
    assert generated.__module__ is None
    assert numba.njit(generated)(1) == 2
    assert not _Announcer.is_done
