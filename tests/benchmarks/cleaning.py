"""Cleaning beside romancal's outlier step. It needs romancal.

``cleaning.py masks`` prints how many hits each catches and how much of the sources' light each
masks. ``cleaning.py speed`` times six whole Level-2 files to a saved 5000 x 5000 skycell.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.signal
from common import DETECTOR, shared
from offline import offline_crds
from scenes import place
from skycell import CELL, strun
from survey_scenes import misplaced, narrower, score_masks, stamp_of, survey_field

from effortless_roman import flag_outliers, read_skycell
from effortless_roman._simulate.mock_level2 import wfi_like_wcs
from effortless_roman._simulate.optics import OVERSAMPLE, REACH, roman_optics, whole_psf
from effortless_roman._simulate.survey_field import as_level2, expose, flux_of

BAND = "F158"
#: Sources in a square of 12 arcminutes, about as at high galactic latitude
STARS, GALAXIES, HALF_WIDTH = 400, 15000, 0.1


def for_romancal(frame, band, number):
    model = as_level2(frame, band, number)
    model.meta.filename = f"{number}_cal.asdf"
    return model


def romancal_masks(frames, band, **options):
    from romancal.datamodels import ModelLibrary
    from romancal.outlier_detection import OutlierDetectionStep

    library = ModelLibrary([for_romancal(each, band, n) for n, each in enumerate(frames, 1)])
    library = OutlierDetectionStep(resample_on_skycell=False, **options).run(library)
    with library:
        return list(library.map_function(lambda model, _: model.dq & 1 > 0, modify=False))


def masks():
    for band in ("F106", "F158"):
        field = survey_field(band)
        frames, exact = field.frames(hit_share=5e-4), stamp_of(band, 128)
        cases = {
            "six exposures": (frames, range(6), exact),
            "three exposures": (frames, (0, 1, 3), exact),
            "six, PSF 2% narrow, WCS 2 mas off": (
                misplaced(frames, 2),
                range(6),
                narrower(exact, 0.02),
            ),
        }
        for case, (all_frames, numbers, psf) in cases.items():
            used, lights = ([each[n] for n in numbers] for each in (all_frames, field.lights))
            found = {
                "ours": [each.mask for each in flag_outliers(field.exposures(used, psf=psf))],
                "romancal": romancal_masks(used, band),
                "romancal, scale 2.5 1.5": romancal_masks(used, band, scale="2.5 1.5"),
            }
            for name, own in found.items():
                caught, lost = score_masks(used, lights, own)
                print(f"{band} {case:34} {name:24} hits {caught:.1%}, light masked {lost:.3%}")


def draw_detector(wcs, stars, galaxies):
    """Draw stars by interpolating the whole PSF, and galaxies as Gaussians, which is quick."""
    box = np.array([1, 2, 2, 2, 1], np.float32) / 2
    table = np.pad(
        scipy.signal.fftconvolve(whole_psf(BAND, roman_optics), np.outer(box, box), "same"), 8
    )
    image = np.zeros(np.add(DETECTOR, 4 * REACH), np.float32)
    for sources in (stars, galaxies):
        pixels, jacobians = place(wcs, DETECTOR, sources[:, 0], sources[:, 1])
        near = (abs(pixels - DETECTOR[0] / 2) < DETECTOR[0] / 2 + REACH / 2).all(axis=1)
        for (_, _, magnitude), pixel, jacobian in zip(
            sources[near], pixels[near], jacobians[near], strict=True
        ):
            whole, (dx, dy) = np.divmod(pixel, 1)
            if sources is stars:
                half = REACH - 2 if magnitude < 18 else 48
                steps = OVERSAMPLE * np.arange(-half, half + 1) + len(table) // 2
                (i, u), (j, v) = (divmod(-OVERSAMPLE * each, 1) for each in (dx, dy))
                rows = (1 - v) * table[steps + int(j)] + v * table[steps + int(j) + 1]
                stamp = (1 - u) * rows[:, steps + int(i)] + u * rows[:, steps + int(i) + 1]
                stamp /= abs(np.linalg.det(jacobian))
            else:
                sigma = 0.16 * 10 ** (0.1 * (25.5 - magnitude))
                half = int(45 * sigma)
                y, x = np.ogrid[-half : half + 1, -half : half + 1]
                squared = sum((a * (x - dx) + b * (y - dy)) ** 2 for a, b in jacobian)
                stamp = np.exp(-squared / (2 * sigma**2)) / (2 * np.pi * sigma**2)
            x, y = whole.astype(int) + 2 * REACH
            image[y - half : y + half + 1, x - half : x + half + 1] += flux_of(magnitude) * stamp
    return image[2 * REACH : -2 * REACH, 2 * REACH : -2 * REACH]


def write_inputs(folder):
    rng, cell = np.random.default_rng(0), read_skycell(CELL, shared("wcs/skymap_subset.asdf"))
    ra, dec = cell.wcs(2500, 2500)

    def scatter(count, faintest, slope, brightest):
        offsets = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (count, 2)) / (np.cos(np.radians(dec)), 1)
        magnitudes = np.maximum(faintest - rng.exponential(slope, count), brightest)
        return np.c_[offsets + np.array([ra, dec]), magnitudes]

    stars, galaxies = scatter(STARS, 23, 2.0, 12), scatter(GALAXIES, 25.5, 1.3, 18)
    members = []
    for number, roll in enumerate((10, 10, 10, 47, 47, 47), 1):
        wcs = wfi_like_wcs(*cell.wcs(*rng.uniform(2000, 3000, 2)), DETECTOR, roll=roll)
        frame = expose(draw_detector(wcs, stars, galaxies), wcs, rng)
        for_romancal(frame, BAND, number).save(folder / f"{number}_cal.asdf")
        members.append({"expname": f"{number}_cal.asdf", "exptype": "science"})
    table = {"asn_id": "a1", "target": CELL, "products": [{"name": "cell", "members": members}]}
    (folder / "asn.json").write_text(json.dumps(table))


def run_romancal():
    """Run both steps in one process, so that no file is written between them."""
    from romancal.outlier_detection import OutlierDetectionStep
    from romancal.resample import ResampleStep

    ResampleStep().run(OutlierDetectionStep().run("asn.json")).save("romancal_coadd.asdf")


def timed(folder, part):
    """Return the wall time, the CPU time and the peak memory of a part of this script."""
    start = time.perf_counter()
    process = subprocess.Popen([sys.executable, Path(__file__).absolute(), part], cwd=folder)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1e6


def speed(folder):
    # In a process of its own, or the steps would inherit its peak memory.
    subprocess.run([sys.executable, __file__, "inputs", folder], check=True)
    ours = "effortless", "asn.json", "--overwrite=True", "--psf=galsim"
    ours += "--add_diffusion=True", "--add_ipc=True"
    strun(folder, *ours, "--clean=True")  # compiles the code, and draws the PSF
    found = {
        "ours, --clean": strun(folder, *ours, "--clean=True"),
        "ours, not cleaned": strun(folder, *ours),
    }
    found["romancal"] = timed(folder, "romancal")
    for name, (wall, cpu, memory) in found.items():
        print(f"{name:18} wall {wall:.1f} s, CPU {cpu:.1f} s, peak {memory:.2f} GB")
    ratio = found["romancal"][0] / found["ours, --clean"][0]
    print(f"romancal's outlier and resample steps take {ratio:.1f} times as long")


def main(part, *arguments):
    if part == "romancal":
        return run_romancal()
    if part == "inputs":
        return write_inputs(Path(*arguments))
    with tempfile.TemporaryDirectory() as name:
        os.environ.update(offline_crds(Path(name)))
        return masks() if part == "masks" else speed(Path(name))


if __name__ == "__main__":
    main(*sys.argv[1:] or ["speed"])
