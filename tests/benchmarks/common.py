"""What the benchmarks share. Run each on an otherwise idle machine."""

import os
import sys
import time
from pathlib import Path

import numpy as np
from astropy.io import fits

sys.path.append(str(Path(__file__).parents[1]))  # for the helpers of the tests

RA, DEC = 9.55, -44.1
DETECTOR = (4088, 4088)


def shared(name):
    return Path(os.environ["EFFORTLESS_TEST_DATA"]) / name


def real_mask():
    """A real detector's bad pixels, repeated to the WFI's size."""
    mask = fits.getdata(shared("masks/nircam_badpix.fits.gz"))[8:-8, 8:-8] != 0
    return np.tile(mask, (3, 3))[:4088, :4088]


def cpu_time(run):
    start = time.process_time()
    result = run()
    return time.process_time() - start, result
