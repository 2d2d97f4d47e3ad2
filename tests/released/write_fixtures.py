"""Write small products into the working directory, with whichever version is installed.

Run it with a release, and with the oldest roman_datamodels, whose files every later one opens.
"""

import inspect
import pathlib
from unittest import mock

import numpy as np
from scenes import DEC, RA, catalog, level2_model, observe, offset, write_psf

from effortless_roman import EffortlessStep
from effortless_roman._cli.entry import main

STARS = [offset(0.02, 0.01, 10), offset(-0.6, 0.5, 3)]
GRID = ["--center", RA, DEC, "--shape", 36, 40, "--pixel-scale", 0.055]
INPUTS = [f"r{n}_cal.asdf" for n in (1, 2, 3)]
COMMANDS = {
    "mean.asdf": ["reconstruct", *GRID, "--inject-white-noise"],
    "joint.asdf": ["reconstruct", *GRID, "--combine", "joint"],
    "paper.asdf": ["reconstruct", *GRID, "--preset", "paper"],
    "direct.asdf": ["reconstruct", *GRID, "--engine", "direct"],
    "mean.fits": ["reconstruct", *GRID],
    "stars.ecsv": ["measure", "--catalog", "catalog.ecsv"],
    "blocks": ["mosaic", *GRID, "--block", 36, "--workers", 1],
}


def as_given(path, absolute=pathlib.Path.absolute):
    """Keep the package from recording this machine's paths."""
    is_ours = inspect.currentframe().f_back.f_globals["__name__"].startswith("effortless_roman")
    return path if is_ours else absolute(path)


rng = np.random.default_rng(0)
dithers = [(0, 0), (2.4, 0.3), (-0.3, 1.6, 30)]
for number, (name, seen) in enumerate(
    zip(INPUTS, observe(STARS, size=48, dithers=dithers), strict=True)
):
    bad = np.zeros(seen.shape, bool)
    bad[16 + number, 30], bad[31, 15 + 3 * number] = True, True
    level2_model(seen.data + 0.2, seen.wcs, number=number + 1, bad=bad, rng=rng).save(name)
write_psf("psf.fits")
catalog(STARS[:1]).write("catalog.ecsv")
EffortlessStep(psf="psf.fits", fwhm=0.25, pixel_scale=0.1).export_config("step.asdf")
with mock.patch.object(pathlib.Path, "absolute", as_given):
    for output, (command, *options) in COMMANDS.items():
        assert not main([command, *INPUTS, "--psf", "psf.fits", "-o", output, *map(str, options)])
    assert not main(
        ["reconstruct", *INPUTS, "--psf", "galsim", "-o", "galsim.asdf", *map(str, GRID)]
    )
pathlib.Path("blocks/.footprints.json").unlink()
