"""Working memory and time against the area and the number of inputs.

Each case runs in a process of its own, and reads whole Level-2 files.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
from common import DEC, DETECTOR, RA, cpu_time, real_mask, shared

from effortless_roman import OutputGrid, Settings, read_exposure, read_psf, reconstruct
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs


def write_input(path):
    wcs, sky = wfi_like_wcs(RA, DEC, DETECTOR, roll=20), np.full(DETECTOR, 0.2, np.float32)
    level2_model(sky, wcs, band="F129", bad=real_mask(), rng=np.random.default_rng(0)).save(path)


def case(path, count, side, combine):
    """Print the CPU time, and the peak memory beyond the result and the loaded libraries."""
    psf = read_psf(shared("psf/webbpsf_grid_F129_wfi01.fits"))
    settings = Settings(combine=combine)

    def read(count):
        # Given a WCS, an exposure no longer counts as its file, so one file may stand for many.
        exposures = [read_exposure(path, psf) for _ in range(count)]
        return [exposure.replace(wcs=exposure.wcs) for exposure in exposures]

    def square(side):
        return side and OutputGrid.centered(RA, DEC, shape=(side, side), pixel_scale=0.055)

    reconstruct(read(1), square(16), settings)
    exposures = read(count)
    idle = psutil.Process().memory_info().rss
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    seconds, result = cpu_time(lambda: reconstruct(exposures, square(side), settings))
    held = sum(
        a.nbytes for a in (result.data, result.weight, result.context, *result.variances.values())
    )
    beyond = peak() - held
    more, maps = cpu_time(lambda: result.err.nbytes + result.leakage.nbytes + result.filled.nbytes)
    beyond = max(beyond, peak() - held - maps)
    print(
        f"{combine}, {count} inputs, {f'{side}² pixels' if side else 'the whole detector'}: CPU "
        f"{seconds + more:.2f} s, output {(held + maps) / 1e6:.0f} MB, working "
        f"{(beyond - idle) / 1e6:.0f} MB, libraries and opened exposures {idle / 1e6:.0f} MB"
    )


def peak():
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    return 1024 * int(status["VmHWM"].split()[0])


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/1_cal.asdf"
        write_input(path)
        for arguments in [
            (1, None, "mean"),
            *((1, side, "mean") for side in (1900, 6008)),
            *((count, 1000, "mean") for count in (3, 30, 300)),
            *((3, side, "joint") for side in (1800, 3600)),  # with tiles of one size
        ]:
            subprocess.run([sys.executable, __file__, json.dumps([path, *arguments])], check=True)


if __name__ == "__main__":
    case(*json.loads(sys.argv[1])) if sys.argv[1:] else main()
