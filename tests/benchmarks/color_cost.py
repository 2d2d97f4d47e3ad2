"""What --chromatic adds to a plain run: six whole exposures in each of three filters, to skycells.

The two commands take turns, and the best run of each counts.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import DEC, DETECTOR, RA, real_mask
from reporting import record
from timing import of_command

# isort: split
import colored

from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

BANDS = "F106", "F129", "F158"


def write_inputs(folder):
    rng, mask = np.random.default_rng(0), real_mask()
    (folder / "psfs").mkdir()
    for n, band in enumerate(BANDS):
        colored.write_epsf(folder / "psfs", band, (-1.5, -0.3, 0.7), 90)
        for number, roll in enumerate((10, 10, 10, 47, 47, 47), 1 + 6 * n):
            center = np.add((RA, DEC), rng.uniform(-0.008, 0.008, 2))
            sky, wcs = (
                np.full(DETECTOR, 0.18, np.float32),
                wfi_like_wcs(*center, DETECTOR, roll=roll),
            )
            keywords = {"band": band, "detector": f"WFI{colored.DETECTOR:02d}", "number": number}
            level2_model(sky, wcs, bad=mask, rng=rng, **keywords).save(
                folder / f"{number}_cal.asdf"
            )


def main(keep):
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own, or the commands would inherit its peak memory.
        subprocess.run([sys.executable, __file__, "--write", folder], check=True)
        words = "reconstruct", *folder.glob("*_cal.asdf"), "--psf", "psfs", "-o", "{band}.asdf"
        words += "--center", RA, DEC, "--shape", 5000, 5000, "--pixel-scale", 0.055, "--overwrite"
        runs = [
            [of_command(folder, "effortless-roman", *words, *own) for own in ((), ["--chromatic"])]
            for _ in range(2)
        ]
    plain, corrected = np.min([[(c.wall, c.cpu, c.memory) for c in own] for own in runs], axis=0)
    for row, values in {"Plain": plain, "Corrected": corrected, "Ratio": corrected / plain}.items():
        names = "Wall time / s", "CPU time / s", "Peak memory / GB"
        record("color_cost", row, dict(zip(names, values, strict=True)), keep)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--write", type=Path, help="only write the inputs, to this folder")
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    write_inputs(args.write) if args.write else main(args.record)
