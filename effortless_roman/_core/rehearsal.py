"""Compiling the reconstruction in a second process, while the first is busy with the stages.

numba compiles one kernel at a time in a process, but keeps them all on disk for any other.
"""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from .._model import Exposure, OutputGrid, PSFStamp
from .._model.options import Settings
from .entry import reconstruct
from .kernels import on_first_compile
from .machine import usable_cores
from .mean import unpainted
from .plan import make_plan
from .planes import shared_planes


@contextmanager
def rehearsing(threads: int | None) -> Iterator[None]:
    """Start and await the second process, if the block has to compile and has a core to spare."""
    started: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        command = [sys.executable, "-P", "-c", f"from {__name__} import rehearse; rehearse()"]
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        quiet = subprocess.DEVNULL
        with suppress(OSError):  # Whatever it fails to compile is compiled here when needed.
            started.append(
                subprocess.Popen(command, env=environment, stdin=quiet, stdout=quiet, stderr=quiet)
            )

    try:
        with on_first_compile(start if (threads or usable_cores()) > 1 else None):
            yield
        for process in started:
            _rehearse_the_rest()
            process.wait()
    finally:
        for process in started:
            process.kill()
            process.wait()


def _small_job(hole: int) -> tuple[Exposure, OutputGrid, Settings]:
    """Return a few pixels with their errors, around a square of bad ones."""
    grid = OutputGrid.centered(0, 0, shape=(64, 64), pixel_scale=0.11)
    star, mask = np.exp(-((np.arange(-20, 21) / 3) ** 2) / 2), np.zeros(grid.shape, bool)
    psf = PSFStamp(0.99 * np.outer(star, star) / star.sum() ** 2, 4)
    mask[32 : 32 + hole, 32 : 32 + hole] = True
    exposure = Exposure(np.ones(grid.shape), grid.wcs, psf, mask=mask, variance=np.ones(grid.shape))
    return exposure, grid, Settings(fwhm=0.3, threads=1)


def rehearse() -> None:
    """Compile the engine, which is the second process's part."""
    reconstruct(*_small_job(hole=0))


def _rehearse_the_rest() -> None:
    """Compile the filling of bad pixels and the maps."""
    exposure, grid, settings = _small_job(hole=3)
    result = unpainted(make_plan([exposure], shared_planes([exposure]), grid, settings, None))
    _ = result.leakage, result.noise_correlation
