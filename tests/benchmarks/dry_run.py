"""What --dry-run expects of a block's time and memory, beside what the block then takes."""

import sys
import tempfile
from pathlib import Path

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
            print(
                f"{name:10} {seconds:5.1f} s and {peak / 1e9:.2f} GB; the dry run expects "
                f"{estimate['core_seconds'] / seconds:.2f} of the time and "
                f"{estimate['memory_bytes'] / peak:.2f} of the memory",
                flush=True,
            )


if __name__ == "__main__":
    main(sys.argv[1:] or CASES)
