"""Write small products into the working directory, with whichever version is installed.

Run it with a release, and with the oldest roman_datamodels, whose files every later one opens.
Its argument is the scene: ``plain`` made the folder format1, and ``staged`` made format2.
"""

import inspect
import pathlib
import shutil
import sys
from unittest import mock

import numpy as np
from scenes import DEC, RA, catalog, level2_model, observe, offset, write_psf
from survey_scenes import Field, blurred, misplaced

from effortless_roman import EffortlessStep
from effortless_roman._cli.entry import main
from effortless_roman._simulate import demo
from effortless_roman._simulate.survey_field import as_level2, source_at

INPUTS = [f"r{n}_cal.asdf" for n in (1, 2, 3)]


def as_given(path, absolute=pathlib.Path.absolute):
    """Keep the package from recording this machine's paths."""
    is_ours = inspect.currentframe().f_back.f_globals["__name__"].startswith("effortless_roman")
    return path if is_ours else absolute(path)


def plain():
    """Write exposures of two stars, and return the commands to run on them."""
    stars, rng = [offset(0.02, 0.01, 10), offset(-0.6, 0.5, 3)], np.random.default_rng(0)
    exposures = observe(stars, size=48, dithers=[(0, 0), (2.4, 0.3), (-0.3, 1.6, 30)])
    for number, (name, seen) in enumerate(zip(INPUTS, exposures, strict=True)):
        bad = np.zeros(seen.shape, bool)
        bad[16 + number, 30], bad[31, 15 + 3 * number] = True, True
        level2_model(seen.data + 0.2, seen.wcs, number=number + 1, bad=bad, rng=rng).save(name)
    write_psf("psf.fits")
    catalog(stars[:1]).write("catalog.ecsv")
    EffortlessStep(psf="psf.fits", fwhm=0.25, pixel_scale=0.1).export_config("step.asdf")
    grid = ["--center", RA, DEC, "--shape", 36, 40, "--pixel-scale", 0.055]
    return {
        "mean.asdf": ["reconstruct", *grid, "--inject-white-noise"],
        "joint.asdf": ["reconstruct", *grid, "--combine", "joint"],
        "paper.asdf": ["reconstruct", *grid, "--preset", "paper"],
        "direct.asdf": ["reconstruct", *grid, "--engine", "direct"],
        "galsim.asdf": ["reconstruct", *grid, "--psf", "galsim"],
        "mean.fits": ["reconstruct", *grid],
        "stars.ecsv": ["measure", "--catalog", "catalog.ecsv"],
        "blocks": ["mosaic", *grid, "--block", 36, "--workers", 1],
    }


def staged():
    """Write exposures with hits, a saturated star, and a PSF and WCSs that are wrong."""
    nodes = 2.3 * (np.array(list(np.ndindex(4, 4))) - 1.5)
    stars = [source_at(*node, 15.5 if n == 5 else 18.3 + n / 20) for n, node in enumerate(nodes)]
    field = Field.of("F158", blurred(stars, 0.03), side=116, count=3)
    frames = misplaced(field.frames(hit_share=1e-3), 8)
    for number, (name, frame) in enumerate(zip(INPUTS, frames, strict=True), 1):
        as_level2(frame, "F158", number).save(name)
    demo.write_psf(pathlib.Path("psf.fits"), "F158", 16)
    catalog(stars).write("catalog.ecsv")
    grid = ["--center", RA, DEC, "--shape", 56, 64, "--pixel-scale", 0.08]
    calibrate = ["--self-calibrate", "--stars", "catalog.ecsv"]
    return {
        "both.asdf": ["reconstruct", *grid, *calibrate, "--clean", "--inject-white-noise"],
        "calibrated.asdf": ["reconstruct", *grid, *calibrate, "--save-psfs", "psfs"],
        "cleaned.fits": ["reconstruct", *grid, "--clean"],
        "joint.asdf": ["reconstruct", *grid, *calibrate, "--clean", "--combine", "joint"],
        "blocks": ["mosaic", *grid, *calibrate, "--clean", "--block", 56, "--workers", 1],
    }


commands = {"plain": plain, "staged": staged}[sys.argv[1]]()
with mock.patch.object(pathlib.Path, "absolute", as_given):
    for output, (command, *options) in commands.items():
        assert not main([command, *INPUTS, "--psf", "psf.fits", "-o", output, *map(str, options)])
pathlib.Path("blocks/.footprints.json").unlink()
shutil.rmtree("blocks/.stages", ignore_errors=True)
