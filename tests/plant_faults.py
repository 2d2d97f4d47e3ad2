"""Plant each of some faults in a copy of the package, and check that a test then fails.

Any arguments choose the faults whose names hold them.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PARITY = "tests/core/mean/test_fourier.py -k parity"
OUTLIERS = "tests/stages/cleaning/test_outliers.py -k 'units or noisier or skies'"
STARS = "tests/stages/cleaning/test_bright_stars.py -k 'weights or neighbour or halo'"
AGREEMENT = "tests/run/test_agreement.py"
VERDICTS = "tests/stages/test_verdicts.py"
JOINT = "tests/core/joint/test_joint.py -m '' -k 'vary or wings or mark'"
#: The file, the right text, the text that is planted, and the tests that must notice
FAULTS = {
    "a flipped PSF": (
        "_model/psf.py",
        "stamp.data.astype(real,",
        "stamp.data[:, ::-1].astype(real,",
        PARITY,
    ),
    "a transposed distortion matrix": (
        "_core/weights/division.py",
        "inv(jacobian).T",
        "inv(jacobian)",
        PARITY,
    ),
    "a half-pixel shift": (
        "_core/mean/pixel_map.py",
        "d * s, origin[0]",
        "d * s + 0.5, origin[0]",
        PARITY,
    ),
    "the pixel response applied twice": (
        "_model/psf.py",
        "= np.sinc(k)",
        "= np.sinc(k) ** 2",
        PARITY,
    ),
    "an inverted mask": (
        "_core/prepare/cutout.py",
        "else ~pixels.mask",
        "else pixels.mask",
        PARITY,
    ),
    "stages: a tilt along the wrong axis": (
        "_stages/sky/matching.py",
        "plane[2] * y[:, None], plane[1] * x",
        "plane[1] * y[:, None], plane[2] * x",
        "tests/stages/test_sky_matching.py -k planes",
    ),
    "stages: a nebula that is taken for stripes": (
        "_stages/sky/stripes.py",
        "stripes + np.take(",
        "stripes + 0 * np.take(",
        "tests/stages/test_stripes.py -k nebula",
    ),
    "stages: a gain of 1 between exposures": (
        "_stages/prediction/comparison.py",
        "/ scales[cell.exposure]",
        "/ scales[other]",
        OUTLIERS,
    ),
    "stages: pixel areas that do not count": (
        "_stages/prediction/comparison.py",
        "if not (ours.flux_per_pixel or theirs.flux_per_pixel):",
        "if True:",
        OUTLIERS,
    ),
    "stages: skies that are not matched": (
        "_stages/prediction/kriging.py",
        "LEAST_FOR_LEVEL, median, np.nan)",
        "LEAST_FOR_LEVEL, 0, np.nan)",
        OUTLIERS,
    ),
    "stages: stars put back without weights": (
        "_core/restoration.py",
        "[w * contributes(",
        "[1.0 * contributes(",
        STARS,
    ),
    "stages: no second fit beside a neighbour": (
        "_stages/stars/search.py",
        "self._fit(fit.x, fit.y, fit.core) or fit",
        "fit",
        STARS,
    ),
    "stages: a halo that is not subtracted": (
        "_stages/bright_stars/subtraction.py",
        "halo=self.halo",
        "halo=False",
        STARS,
    ),
    "stages: a rotation of the wrong sign": (
        "_stages/alignment/offsets.py",
        "[[cos, sin], [-sin, cos]]",
        "[[cos, -sin], [sin, cos]]",
        "tests/stages/calibration/test_alignment.py",
    ),
    "stages: a PSF correction with x and y swapped": (
        "_stages/psf_fit/correction.py",
        "@ polynomials(x, y,",
        "@ polynomials(y, x,",
        "tests/stages/calibration/test_psf_fit.py -k provider",
    ),
    "stages: a block's mask cut too close": (
        "_stages/stage.py",
        "(FARTHEST_STAR + BEYOND_GRID) *",
        "0 *",
        f"{AGREEMENT} -k 'hit or agree'",
    ),
    "stages: neighbours off the region left out": (
        "_run/survey/staging.py",
        "neighbours[n].tolist() for",
        "[n] for",
        f"{AGREEMENT} -k hit",
    ),
    "sources: proper motions of the wrong sign": (
        "_stages/catalog.py",
        "self.vectors + years",
        "self.vectors - years",
        "tests/stages/calibration/test_alignment.py -k motions",
    ),
    "sources: a borrowed blur with its axes swapped": (
        "_stages/verdicts/stage.py",
        "[[size + e1, e2], [e2, size - e1]]",
        "[[size - e1, -e2], [-e2, size + e1]]",
        f"{VERDICTS} -k borrows",
    ),
    "sources: a variance that is not rescaled": (
        "_stages/verdicts/stage.py",
        "variance *= np.float32(factor**2)",
        "pass",
        f"{VERDICTS} -k mended",
    ),
    "sources: afterimages that are kept": (
        "_stages/outliers/stage.py",
        "for x, y, radius in afterimages:",
        "for x, y, radius in ():",
        "tests/stages/test_real_frames.py tests/stages/cleaning/test_defects.py -k afterimage",
    ),
    "wings: galaxies that are not masked": (
        "_stages/wings/stacks.py",
        "found = excess > 1",
        "found = excess > 1e9",
        "tests/stages/calibration/test_wings.py -k behind",
    ),
    "wings: a sum that is not brought to 1": (
        "_stages/wings/correction.py",
        " / self._total",
        "",
        "tests/stages/calibration/test_wings.py -k sum_is_wrong",
    ),
    "joint: no change of the PSF over a tile": (
        "_core/joint/forward.py",
        "total += ramp *",
        "total += 0 * ramp *",
        JOINT,
    ),
    "joint: light outside the stamp forgotten": (
        "_core/joint/forward.py",
        "images[index]) / self.enclosed",
        "images[index])",
        JOINT,
    ),
    "joint: the exposures' levels dropped": (
        "_core/joint/equations.py",
        "level(found.levels - common)",
        "level(0 * found.levels)",
        JOINT,
    ),
}


def outcome(folder, tests):
    """Return the exit status of some tests in the copy, and their last line."""
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-qx", "--tb=no", "-rf", *shlex.split(tests)],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": folder},
        capture_output=True,
        text=True,
    )
    lines = done.stdout.splitlines()
    return done.returncode, next((line for line in lines if line.startswith("FAILED")), lines[-1])


def main():
    chosen = {k: v for k, v in FAULTS.items() if any(word in k for word in sys.argv[1:] or [""])}
    wrong = []
    with tempfile.TemporaryDirectory() as folder:
        # The copy keeps the compiled kernels, and only those whose source changes are made again.
        for part in ("effortless_roman", "tests", "docs/figures"):
            shutil.copytree(ROOT / part, Path(folder, part))
        shutil.copy(ROOT / "pyproject.toml", folder)
        for tests in dict.fromkeys(fault[-1] for fault in chosen.values()):
            status, line = outcome(folder, tests)
            if status:
                return f"without any fault: {line}"
        for fault, (name, right, planted, tests) in chosen.items():
            path = Path(folder, "effortless_roman", name)
            text = path.read_text()
            assert right in text, f"{name} no longer has {right!r}"
            path.write_text(text.replace(right, planted))
            status, line = outcome(folder, tests)
            path.write_text(text)
            print(f"{fault}: {line}", flush=True)
            wrong += [] if status == 1 else [fault]
    return f"not caught: {', '.join(wrong)}" if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
