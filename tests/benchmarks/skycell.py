"""From six whole Level-2 files to a saved 5000 x 5000 skycell, each run in a process of its own.

``plain`` sets our step beside romancal's resample step, and ``stages`` sets it, with
self-calibration and cleaning, beside romancal's three steps. Both need romancal. ``threads``
runs our step on one thread and on two. ``mosaic`` makes the same area with the stages as one block
and as 4 x 4.
"""

import json
import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from common import shared
from timing import best_runs, of_command, record_ratios

#: What a run loads before it can start: stpipe's steps, our kernels, and asdf's extensions
IMPORTS = """
import gc, asdf, roman_datamodels.datamodels, stpipe.entry_points, effortless_roman as er
from effortless_roman._core import mean
from effortless_roman._core.prepare.fill import bin_sums
stpipe.entry_points.get_steps(), er.EffortlessStep, mean.METHOD, asdf.AsdfFile().extension_manager
bin_sums(__import__("numpy").ones((8, 8), bool), 8)
gc.freeze()
"""
#: The steps run in one process, so that no file is written between them.
THREE_STEPS = """
from romancal.outlier_detection import OutlierDetectionStep
from romancal.resample import ResampleStep
from romancal.skymatch import SkyMatchStep
library = OutlierDetectionStep().run(SkyMatchStep().run("asn.json"))
ResampleStep().run(library).save("cell_coadd.asdf")
"""
STAGED = (
    "asn.json",
    "--psf",
    "galsim",
    "--add-diffusion",
    "--add-ipc",
    "--self-calibrate",
    "--clean",
)


def afresh(folder, *command):
    """Time a command that has no earlier output to remove."""
    shutil.rmtree(folder / "blocks", ignore_errors=True)
    for path in {*folder.glob("*.asdf")} - {*folder.glob("?_cal.asdf")}:
        path.unlink()
    return of_command(folder, *command)


def our_step(run):
    psf = shared("psf/webbpsf_grid_F129_wfi01.fits")
    ours = partial(run, "strun", "effortless", "asn.json", f"--psf={psf}")
    ours()  # compiles the code, and puts the files in the system's cache
    return ours


def plain(run, _folder):
    theirs = partial(run, "strun", "romancal.step.ResampleStep", "asn.json")
    runs = {
        "Ours": our_step(run),
        "romancal": theirs,
        "romancal with in_memory=False": partial(theirs, "--in_memory=False"),
    }
    ours, *romancal = (each.wall for each in best_runs("skycell", runs).values())
    record_ratios("skycell", {"Our wall time over romancal's best": ours / min(romancal)})


def threads(run, _folder):
    ours = our_step(run)
    runs = {
        "Two threads": partial(ours, "--threads=2"),
        "One thread": partial(ours, "--threads=1"),
        "The imports alone": partial(run, "python", "-c", IMPORTS),
    }
    # A ratio of differences is sensitive to the host, so it gets more turns.
    two, one, imports = (each.wall for each in best_runs("threads", runs, rounds=7).values())
    speed = (one - imports) / (two - imports)
    record_ratios("threads", {"Speed on two threads over one, imports aside": speed})


def stages(run, _folder):
    ours = partial(run, "effortless-roman", "reconstruct", *STAGED, "-o", "cell_coadd.asdf")
    ours()
    runs = {"Ours": ours, "romancal": partial(run, "python", "-c", THREE_STEPS)}
    ours, theirs = best_runs("skycell_stages", runs).values()
    record_ratios("skycell_stages", {"Our wall time over romancal's": ours.wall / theirs.wall})


def mosaic(run, folder):
    grid = "--center", *(folder / "center").read_text().split(), "--shape", 5000, 5000
    command = "effortless-roman", "mosaic", *STAGED, *grid, "--pixel-scale", 0.055, "-o", "blocks"
    runs = {
        "One block": partial(run, *command, "--block", 5000, "--workers", 1),
        "Sixteen blocks": partial(run, *command, "--block", 1250, "--workers", 1),
        "Sixteen on two workers": partial(run, *command, "--block", 1250, "--workers", 2),
    }
    one, many, apart = best_runs("mosaic", runs, by="cpu").values()
    assert len(list(folder.glob("blocks/*_coadd.asdf"))) == 16
    estimate = json.loads((folder / "blocks/manifest.json").read_text())["estimate"]
    ratios = {
        "The dry run's CPU time over the true one": estimate["core_seconds"] / many.cpu,
        "CPU time of 4 × 4 blocks over one": many.cpu / one.cpu,
        "The same with a second worker": apart.cpu / one.cpu,
    }
    record_ratios("mosaic", ratios)


def main(names):
    scenes = {plain: "noise", threads: "noise", stages: "field", mosaic: "field"}
    parts = {part.__name__: (part, scene) for part, scene in scenes.items()}
    with tempfile.TemporaryDirectory() as temporary:
        for part, scene in map(parts.get, names or parts):
            if not (folder := Path(temporary, scene)).exists():
                folder.mkdir()
                script = Path(__file__).absolute().with_name("skycell_inputs.py")
                of_command(folder, "python", script, scene, folder)
            part(partial(afresh, folder), folder)


if __name__ == "__main__":
    main(sys.argv[1:])
