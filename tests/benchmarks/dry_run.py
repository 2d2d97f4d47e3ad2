"""What --dry-run expects of a block's time and memory, beside what the block then takes."""

import sys
import tempfile
from pathlib import Path

from reporting import record
from whole_detectors import measured_mosaic, write_exposures

CASES = {
    "small": {"shape": (1000, 1000)},
    "large": {"shape": (4096, 4096)},
    "layers": {"shape": (2000, 2000), "inject": "gsstar14 gsext14 gsext14,rot=90 whitenoise1"},
    "joint": {"shape": (1000, 1000), "combine": "joint"},
    "calibrated": {"shape": (2000, 2000), "self_calibrate": True},
    "cleaned": {"shape": (2000, 2000), "clean": True},
}


def main(names):
    with tempfile.TemporaryDirectory() as folder:
        files = write_exposures(Path(folder))
        for name in names:
            seconds, _, peak, estimate = measured_mosaic(files, Path(folder, name), **CASES[name])
            figures = {
                "CPU time, s": seconds,
                "Estimate over that": estimate["core_seconds"] / seconds,
                "Peak memory, GB": peak / 1e9,
                "Estimate over it": estimate["memory_bytes"] / peak,
            }
            record("dry_run", name, figures, keep=True)


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
