"""What a light curve costs, and how well it measures the supernovae of `transient_field`.

    python light_curves.py FOLDER [BAND ...]

The scenes are kept in FOLDER, which needs 14 GB more for a while. Times are CPU seconds on one
thread, without imports, and bytes are those that Linux says were read.
"""

import argparse
import re
import shutil
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import roman_datamodels
from astropy.table import Table, vstack
from common import cpu_time
from reporting import record
from transient_field import NEW, REFERENCES, write_scene

from effortless_roman import lightcurve, read_exposure, read_psf

EXPOSURES, ALONE = 100, 40


def supernovae(folder, count):
    truth = Table.read(folder / f"{NEW[count]}_truth.ecsv")
    return truth[truth["kind"] == "supernova"]


def measure(folder, count, inputs, targets, **options):
    references = [folder / f"{name}_cal.asdf" for name in REFERENCES[:count]]
    return lightcurve(inputs, targets, references, folder / "psf.fits", threads=1, **options)


def accuracy(truth, found):
    error = np.asarray(found["flux"] - truth["flux"])
    share = error / np.asarray(truth["flux"])
    return {
        "Supernovae": len(truth),
        "Share with a flag": np.mean(found["flag"] > 0),
        "Bias of their flux": share.mean(),
        "Error of that bias": share.std() / len(share) ** 0.5,
        "Scatter of their flux over its error": np.std(error / np.asarray(found["flux_err"])),
    }


def cost(run):
    def bytes_read():
        return int(re.search(r"rchar: (\d+)", Path("/proc/self/io").read_text())[1])

    before, (seconds, _) = bytes_read(), cpu_time(run)
    return {"CPU seconds": seconds, "GB read": (bytes_read() - before) / 1e9}


def read_whole(path):
    with warnings.catch_warnings(action="ignore"), roman_datamodels.open(path) as model:
        return model.meta.wcs, [
            model[name][:].sum() for name in ("data", "dq", "err", "var_poisson")
        ]


def costs(folder):
    """Yield the name and the figures of each way to use many copies of one exposure."""
    with tempfile.TemporaryDirectory(dir=folder) as copies:
        source, psf = folder / f"{NEW[3]}_cal.asdf", read_psf(folder / "psf.fits")
        paths = [shutil.copy(source, f"{copies}/r{n}_cal.asdf") for n in range(EXPOSURES)]
        curve = partial(measure, folder, 3, targets=supernovae(folder, 3)[:1])
        curve(source), read_whole(source)  # which load all the code
        runs = {
            "Reading ten whole": lambda: [bool(read_whole(path)) for path in paths[:10]],
            "Opening them all": lambda: [read_exposure(path, psf) for path in paths],
            "Light curve": lambda: curve(paths),
            "Light curve without stages": lambda: curve(paths, self_calibrate=False, clean=False),
        }
        yield from ((name, cost(run)) for name, run in runs.items())


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("bands", nargs="*", default=["F106", "F158"])
    parser.add_argument("--only", choices=("cost", "together", "alone"))
    parser.add_argument("--record", action="store_true", help="write the figures to docs/figures")
    args = parser.parse_args()
    keep = partial(record, "light_curves", keep=args.record)
    for band in args.bands:
        if not ((folder := args.folder / band) / "DONE").exists():
            write_scene(folder, band)
        if args.only in (None, "cost") and band == args.bands[0]:
            for name, figures in costs(folder):
                keep(name, figures)
        for count, name in NEW.items():
            truth, run = (
                supernovae(folder, count),
                partial(measure, folder, count, folder / f"{name}_cal.asdf"),
            )
            if args.only in (None, "together"):
                keep(f"{band}, {count} references, all at once", accuracy(truth, run(truth)))
            if args.only in (None, "alone") and count == 3:
                found = vstack([run(truth[[n]]) for n in range(ALONE)], metadata_conflicts="silent")
                keep(f"{band}, {count} references, one at a time", accuracy(truth[:ALONE], found))


if __name__ == "__main__":
    main()
