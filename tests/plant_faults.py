"""Plant each of five faults in a copy of the package, and check that a test then fails."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FAULTS = {
    "none": ("_model/psf.py", "import", "import"),
    "a flipped PSF": (
        "_model/psf.py",
        "stamp.data.astype(real,",
        "stamp.data[:, ::-1].astype(real,",
    ),
    "a transposed distortion matrix": (
        "_core/weights/division.py",
        "inv(jacobian).T",
        "inv(jacobian)",
    ),
    "a half-pixel shift": (
        "_core/mean/pixel_map.py",
        "d * s, origin[0]",
        "d * s + 0.5, origin[0]",
    ),
    "the pixel response applied twice": ("_model/psf.py", "= np.sinc(k)", "= np.sinc(k) ** 2"),
    "an inverted mask": ("_core/prepare/cutout.py", "else ~pixels.mask", "else pixels.mask"),
}


def main():
    wrong = []
    for fault, (name, right, planted) in FAULTS.items():
        with tempfile.TemporaryDirectory() as folder:
            for part in ("effortless_roman", "tests"):
                ignored = shutil.ignore_patterns("__pycache__")
                shutil.copytree(ROOT / part, Path(folder, part), ignore=ignored)
            path = Path(folder, "effortless_roman", name)
            assert right in path.read_text(), f"{name} no longer has {right!r}"
            path.write_text(path.read_text().replace(right, planted))
            done = subprocess.run(
                [
                    sys.executable,
                    "-m",
                    "pytest",
                    "-qx",
                    "-rf",
                    "--tb=no",
                    "tests/core/mean/test_fourier.py",
                    "-k",
                    "parity",
                ],
                cwd=folder,
                env=os.environ | {"PYTHONPATH": folder},
                capture_output=True,
                text=True,
            )
        print(f"{fault}: {done.stdout.splitlines()[-1]}")
        if done.returncode != (fault != "none"):
            wrong.append(fault)
    return f"wrong outcome for {', '.join(wrong)}" if wrong else 0


if __name__ == "__main__":
    sys.exit(main())
