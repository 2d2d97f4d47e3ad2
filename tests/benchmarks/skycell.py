"""Six whole Level-2 files to a saved 5000 x 5000 skycell, beside romancal's ResampleStep.

It needs romancal. Each step runs in a process of its own, through strun.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from common import DETECTOR, real_mask, shared
from offline import offline_crds

from effortless_roman import read_skycell
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

CELL = "135p90x50y57"
#: What a run loads before it can start: stpipe's steps, our kernels, and asdf's extensions
IMPORTS = """
import asdf, roman_datamodels.datamodels, stpipe.entry_points, effortless_roman as er
from effortless_roman._core import mean
from effortless_roman._core.prepare.fill import bin_sums
stpipe.entry_points.get_steps(), er.EffortlessStep, mean.METHOD, asdf.AsdfFile().extension_manager
bin_sums(__import__("numpy").ones((8, 8), bool), 8)
"""


def write_inputs(folder):
    rng, mask = np.random.default_rng(0), real_mask()
    cell = read_skycell(CELL, shared("wcs/skymap_subset.asdf"))
    members = []
    for number, roll in enumerate((10, 10, 10, 47, 47, 47), 1):
        wcs = wfi_like_wcs(*cell.wcs(*rng.uniform(2000, 3000, 2)), DETECTOR, roll=roll)
        sky = np.full(DETECTOR, 0.18 + 0.006 * number, np.float32)
        model = level2_model(sky, wcs, band="F129", number=number, bad=mask, rng=rng)
        model.save(folder / f"{number}_cal.asdf")
        members.append({"expname": f"{number}_cal.asdf", "exptype": "science"})
    table = {"asn_id": "a1", "target": CELL, "products": [{"name": "cell", "members": members}]}
    (folder / "asn.json").write_text(json.dumps(table))


def strun(folder, *args, program="strun"):
    """Return the wall time, the CPU time and the peak memory."""
    environment = os.environ | offline_crds(folder)
    start = time.perf_counter()
    command = [Path(sys.executable).with_name(program), *map(str, args)]
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(command, cwd=folder, env=environment, stdout=log, stderr=log)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0, (folder / "log").read_text()[-3000:]
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # In a process of its own, or the steps would inherit its peak memory.
        subprocess.run([sys.executable, __file__, folder], check=True)
        ours = "effortless", "asn.json", f"--psf={shared('psf/webbpsf_grid_F129_wfi01.fits')}"
        strun(folder, *ours)  # compiles the code, and puts the files in the system's cache
        # Their difference is small, so these two take turns, and the middle of five runs counts.
        both = [(), ("--match_sky=False",)]
        runs = [[strun(folder, *ours, "--overwrite=True", *own) for own in both] for _ in range(5)]
        found = dict(zip(("ours", "without matching"), np.median(runs, axis=0), strict=True)) | {
            "ours, one thread": strun(folder, *ours, "--overwrite=True", "--threads=1"),
            "imports alone": strun(folder, "-c", IMPORTS, program="python"),
            "romancal": strun(folder, "romancal.step.ResampleStep", "asn.json"),
            "romancal, on disk": strun(
                folder, "romancal.step.ResampleStep", "asn.json", "--in_memory=False"
            ),
        }
    for name, (wall, cpu, memory) in found.items():
        print(f"{name:18} wall {wall:.1f} s, CPU {cpu:.1f} s, peak {memory:.2f} GB")
    wall, _, memory = np.divide(
        found["ours"], np.minimum(found["romancal"], found["romancal, on disk"])
    )
    print(f"over romancal's best: wall time {wall:.2f}, memory {memory:.2f}")
    wall, cpu, _ = np.divide(found["ours"], found["without matching"]) - 1
    print(f"matching adds {wall:.0%} to the wall time, and {cpu:.0%} to the CPU time")
    one, two, imports = (found[name][0] for name in ("ours, one thread", "ours", "imports alone"))
    print(f"two threads over one, imports aside: {(one - imports) / (two - imports):.2f}")


if __name__ == "__main__":
    write_inputs(Path(sys.argv[1])) if sys.argv[1:] else main()
