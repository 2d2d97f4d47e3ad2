"""Time the reading of a whole, compressed Level-2 file, beside roman_datamodels' own."""

import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
import roman_datamodels as rdm
from common import DEC, DETECTOR, RA, cpu_time, real_mask
from scenes import simple_psf

from effortless_roman import read_exposure
from effortless_roman._model import pixels_of
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

BOXES = {
    "whole": np.s_[0:4088, 0:4088],
    "2500 x 2500": np.s_[800:3300, 800:3300],
    "64 x 64": np.s_[2100:2164, 2100:2164],
}


def with_datamodels(path, box):
    """The least that any reader needs: the four arrays of a box, in single precision."""
    with rdm.open(path) as model:
        floats = [np.array(model[name][box], np.float32) for name in ("data", "err", "var_poisson")]
        return floats, model.dq[box] & 1 != 0


def main(path):
    if not path.exists():
        rng, wcs = np.random.default_rng(0), wfi_like_wcs(RA, DEC, DETECTOR)
        sky = rng.normal(0.3, 0.01, DETECTOR).astype(np.float32)
        level2_model(sky, wcs, bad=real_mask(), rng=rng).save(path)
    pixels_of(read_exposure(path, simple_psf())).read(np.s_[0:64, 0:4088])  # load the kernel
    seconds, exposure = cpu_time(lambda: read_exposure(path, simple_psf()))
    source = pixels_of(exposure)
    first, _ = cpu_time(lambda: source.read(np.s_[0:1, 0:1]))
    print(f"opening {seconds:.3f} s, and {first:.3f} s for the first pixel")
    for name, box in BOXES.items():
        ours = min(cpu_time(lambda box=box: source.read(box))[0] for _ in range(3))
        peer = min(cpu_time(lambda box=box: with_datamodels(path, box))[0] for _ in range(3))
        print(f"{name}: {ours:.3f} s, {ours / peer:.2f} of roman_datamodels' {peer:.3f} s")
    tracemalloc.start()
    source.read(BOXES["64 x 64"])
    kept, peak = tracemalloc.get_traced_memory()
    print(f"a small box takes {peak / 1e6:.0f} MB at most, and leaves {kept / 1e3:.0f} kB behind")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(Path(sys.argv[1] if sys.argv[1:] else folder) / "whole_cal.asdf")
