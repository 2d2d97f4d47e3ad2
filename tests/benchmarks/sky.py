"""Sky levels and stripes on whole detectors, beside romancal's skymatch and pyimcom's imdestripe.

    python sky.py FOLDER [--record]

It needs Python 3.12. The files are kept in FOLDER, and so are imdestripe's results, which take
about an hour. Times are CPU seconds on one thread.
"""

import json
import os
import subprocess
import sys

import numpy as np
from astropy.io import fits
from common import DETECTOR

# isort: split
import skies
from pyimcom_peer import PRODUCTION

import effortless_roman as er
from effortless_roman._io.product import fits_header
from effortless_roman._simulate.mock_level2 import level2_model
from effortless_roman._simulate.survey_field import SKY

ROLLS = 25, 25, 192, 192


def write_files(folder):
    """Write each exposure as a Level-2 file, and as the FITS file that imdestripe reads."""
    rng, sources = np.random.default_rng(0), skies.deep_field(780)
    centers = 55 * np.array([(1, 1), (-1, -1), (1, -1), (-1, 1)]) + rng.uniform(-5, 5, (4, 2))
    for n, (center, roll) in enumerate(zip(centers, ROLLS, strict=True)):
        grid = er.OutputGrid.centered(
            *skies.angles_of(*center), shape=DETECTOR, pixel_scale=skies.PIXEL, rotation=roll
        )
        light = skies.draw(sources, grid.wcs, DETECTOR) + SKY * (0.925 + 0.05 * (3 * n % 4))
        stripes, bad = skies.stripes(DETECTOR, 3, rng), rng.random(DETECTOR) < 0.017
        model = level2_model(light, grid.wcs, number=n + 1, bad=bad, read_noise=0.05, rng=rng)
        model.data += (stripes / model.meta.photometry.conversion_megajanskys).astype("f4")
        model.save(path := folder / f"{n}_cal.asdf")
        np.save(folder / f"stripes_{n}.npy", stripes.astype("f4"))
        image = fits.PrimaryHDU(er.read_exposure(path, skies.psf()).data, fits_header(grid))
        mask = fits.ImageHDU(bad.view(np.uint8), name="MASK")
        fits.HDUList([image, mask]).writeto(folder / f"sim_H158_{n}_1.fits")


def imdestripe(folder):
    """Return its CPU seconds and the offsets of the rows, with the team's usual settings."""
    out = folder / "imdestripe"
    if not (out / "seconds").exists():
        (out / "interpolations").mkdir(parents=True, exist_ok=True)
        config = PRODUCTION | {
            "OBSFILE": "none",
            "INDATA": [str(folder), "anlsim"],
            "INPSF": [str(folder), "dc2_imsim", 6],
            "DSOBSFILE": f"{folder}/sim_",
            "DSOUT": [f"{out}/", "log.txt"],
            "DSMODEL": ["constant", DETECTOR[0]],
            "CGMODEL": ["PR", 12, 1e-3],
            "DSCOST": ["quadratic", 0, 0],
        }
        (out / "config.json").write_text(json.dumps(config))
        code = "from pyimcom import imdestripe; imdestripe.main('config.json')"
        one = {"SLURM_CPUS_PER_TASK": "1", "OMP_NUM_THREADS": "1", "TMPDIR": str(out)}
        before = os.times()
        subprocess.run(
            [sys.executable, "-u", "-c", code], cwd=out, env=os.environ | one, check=True
        )
        (out / "seconds").write_text(str(sum(os.times()[2:4]) - sum(before[2:4])))
    return float((out / "seconds").read_text()), fits.getdata(out / "final_params.fits")
