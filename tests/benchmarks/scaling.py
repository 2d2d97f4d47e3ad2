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
from effortless_roman._science.mock_level2 import level2_model, wfi_like_wcs


def write_input(path):
    wcs, sky = wfi_like_wcs(RA, DEC, DETECTOR, roll=20), np.full(DETECTOR, 0.2, np.float32)
    level2_model(sky, wcs, band="F129", bad=real_mask(), rng=np.random.default_rng(0)).save(path)


def case(path, count, side, combine):
    """Print the CPU time, and the peak memory beyond the result and the loaded libraries."""
    psf = read_psf(shared("psf/webbpsf_grid_F129_wfi01.fits"))
    settings = Settings(combine=combine)

    def run(count, side):
        exposures = [read_exposure(path, psf) for _ in range(count)]
        for exposure in exposures:
            del exposure.meta["identity"]  # so that one file may stand for many
        grid = side and OutputGrid.centered(RA, DEC, shape=(side, side), pixel_scale=0.055)
        result = reconstruct(exposures, grid, settings)
        arrays = [result.data, result.err, result.leakage, result.weight, result.context]
        return sum(array.nbytes for array in [*arrays, *result.variances.values()])

    run(1, 16)
    idle = psutil.Process().memory_info().rss
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    seconds, held = cpu_time(lambda: run(count, side))
    status = dict(line.split(":") for line in Path("/proc/self/status").read_text().splitlines())
    peak = 1024 * int(status["VmHWM"].split()[0])
    print(
        f"{combine}, {count} inputs, {f'{side}² pixels' if side else 'the whole detector'}: CPU "
        f"{seconds:.2f} s, output {held / 1e6:.0f} MB, beyond it {(peak - held) / 1e6:.0f} MB, of "
        f"which {idle / 1e6:.0f} MB before the start"
    )


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/1_cal.asdf"
        write_input(path)
        for arguments in [
            (1, None, "mean"),
            *((1, side, "mean") for side in (1900, 6008)),
            *((count, 1000, "mean") for count in (3, 30, 300)),
            *((3, side, "joint") for side in (1850, 3700)),
        ]:
            subprocess.run([sys.executable, __file__, json.dumps([path, *arguments])], check=True)


if __name__ == "__main__":
    case(*json.loads(sys.argv[1])) if sys.argv[1:] else main()
