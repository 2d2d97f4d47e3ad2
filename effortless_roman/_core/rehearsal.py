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
            process.wait()
    finally:
        for process in started:
            process.kill()
            process.wait()


def rehearse() -> None:
    """Reconstruct a few pixels with their errors and maps."""
    grid = OutputGrid.centered(0, 0, shape=(64, 64), pixel_scale=0.11)
    star = np.exp(-((np.arange(-20, 21) / 3) ** 2) / 2)
    psf = PSFStamp(np.outer(star, star) / star.sum() ** 2, 4)
    exposure = Exposure(np.ones(grid.shape), grid.wcs, psf, variance=np.ones(grid.shape))
    _ = reconstruct(exposure, grid, Settings(fwhm=0.3, threads=1)).leakage
