"""The recipes of the manual's page on extending, followed in a copy of the package."""

import os
import re
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
import roman_datamodels as rdm
from scenes import DEC, RA, level2_model, observe, write_psf

import effortless_roman

PAGE = Path(__file__).parents[1] / "docs" / "extending.rst"
BLOCK = re.compile(r"\.\. code-block:: (\w+)\n   :caption: (\S+)\n\n((?:(?:   .*)?\n)+)")
#: The last exposure has a hot row, and its sky is brighter than the first's.
SKIES = 1.0, 2.0


def follow_recipes(root):
    for language, name, text in BLOCK.findall(PAGE.read_text("utf-8")):
        path, lines = root / name, [line[3:] for line in text.rstrip().splitlines()]
        if language == "python":
            path.write_text(textwrap.dedent(text))
            continue
        old, new = ("\n".join(s[1:] for s in lines if s[0] in (" ", sign)) for sign in "-+")
        assert path.read_text("utf-8").count(old) == 1, f"{name} no longer has {old!r}"
        path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")


@pytest.mark.slow
def test_a_new_stage_and_a_new_method_work_in_every_command(tmp_path):
    # The copy keeps the compiled kernels.
    shutil.copytree(Path(effortless_roman.__file__).parent, tmp_path / "effortless_roman")
    follow_recipes(tmp_path)
    files, rng = ["r1_cal.asdf", "r2_cal.asdf"], np.random.default_rng(0)
    seen = observe([], size=64, dithers=[(-20, 0), (0, 0)])
    for number, (name, exposure, sky) in enumerate(zip(files, seen, SKIES, strict=True), 1):
        image = exposure.data + sky
        image[30] += 50 * (number == 2)
        level2_model(image, exposure.wcs, number=number, rng=rng).save(tmp_path / name)
    write_psf(tmp_path / "psf.fits")

    def image_from(*words, product):
        command = [sys.executable, "-m", "effortless_roman", *map(str, words)]
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        with rdm.open(tmp_path / product) as model:
            return np.array(model.data)

    job = *files, "--psf", "psf.fits", "--center", RA, DEC, "--shape", 70, 70
    job += "--mask-hot-rows", "--combine", "first"
    image = image_from("reconstruct", *job, "-o", "one.asdf", product="one.asdf")
    # Each pixel has the sky of one exposure, never the mean of both, and none has the hot row.
    near = [abs(image - sky) < 0.3 for sky in SKIES]
    assert np.logical_or(*near).all()
    assert min(map(np.mean, near)) > 0.1
    again = image_from("rerun", "one.asdf", "-o", "again.asdf", product="again.asdf")
    block = image_from("mosaic", *job, "-o", "all", product="all/block_x000_y000_coadd.asdf")
    np.testing.assert_array_equal([again, block], [image, image])
