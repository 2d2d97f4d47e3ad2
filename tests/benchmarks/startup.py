"""The README's command on the demo's small files, beside opening them with roman_datamodels.

The first run is one with no compiled kernels. It still finds GalSim's PSF in the cache.
"""

import tempfile
from functools import partial
from pathlib import Path

from timing import best_runs, of_command, record_ratios

OPEN = """
import sys, roman_datamodels
for name in sys.argv[1:]:
    with roman_datamodels.open(name) as model:
        model.data.sum()
"""


def main(folder):
    run = partial(of_command, folder)
    run("effortless-roman", "demo", "demo")
    files = sorted(folder.glob("demo/*_cal.asdf"))
    plain = partial(run, "effortless-roman", "reconstruct", *files, "-o", "a.asdf", "--overwrite")
    whole = partial(plain, "--self-calibrate", "--clean")

    def first():
        cost = whole(NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))
        assert "compiling" in (folder / "log").read_text()
        return cost

    whole()
    runs = {
        "Opening the files": partial(run, "python", "-c", OPEN, *files),
        "Ours without the stages": plain,
        "Ours with the stages": whole,
        "Ours with the stages, as a first run": first,
    }
    opening, *ours = (each.wall for each in best_runs("startup", runs).values())
    ratios = {
        "Without the stages, over opening the files": ours[0] / opening,
        "With the stages, over opening the files": ours[1] / opening,
    }
    record_ratios("startup", ratios)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(Path(name))
