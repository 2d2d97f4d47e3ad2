"""Six whole Level-2 exposures as the lensing survey keeps them, and timed mosaics of them."""

import multiprocessing
import os
import re
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import asdf
import numpy as np
from astropy.io import fits
from common import DETECTOR

# isort: split
from scenes import offset

from effortless_roman import Exposure, mosaic, read_psf
from effortless_roman._model import whole
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.lazy_layer import LazyLayer
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs
from effortless_roman._simulate.painting import Painter

NOISE_LABELS = [f"Rz4P{'b' * (n < 4)}rS2C{n}" for n in range(8)]


def write_exposures(folder):
    """Write F158 exposures of 200 stars with 1.7% bad pixels, with their noise and truth files."""
    rng, files = np.random.default_rng(0), []
    stars = np.array([offset(*each)[:2] for each in rng.uniform(-220, 220, (200, 2))])
    fluxes = 10 ** rng.uniform(0, 1.3, len(stars))
    psf = read_psf("galsim", detector=1, band="F158")
    (folder / "truth").mkdir()
    noise = np.broadcast_to(rng.standard_normal(DETECTOR, np.float32), (8, *DETECTOR)).copy()
    tree = {"config": {"NOISE": {"LAYER": NOISE_LABELS}}, "noise": noise}
    asdf.AsdfFile(tree).write_to(folder / "noise.asdf")
    for n in range(6):
        wcs = wfi_like_wcs(*offset(*rng.uniform(-20, 20, 2))[:2], DETECTOR, roll=25 + 37 * (n // 3))
        image = np.full(DETECTOR, 0.3, np.float32)
        painter = Painter(Exposure(image, wcs, psf))
        for pixel, flux in zip(place(wcs, DETECTOR, *stars.T)[0], fluxes, strict=True):
            painter.paint(image, whole(DETECTOR), pixel, flux / 0.108**2, None)
        bad = rng.random(DETECTOR, np.float32) < 0.017
        files.append(folder / f"sim_L2_H158_{n}_1.asdf")
        level2_model(image, wcs, number=n + 1, bad=bad, rng=rng).save(files[-1])
        fits.writeto(folder / f"truth/Roman_WAS_truth_H158_{n}_1.fits", image[::-1])
        os.link(folder / "noise.asdf", folder / f"sim_L2_H158_{n}_1_noise.asdf")
    return files


def measured_mosaic(files, folder, **options):
    """Make a mosaic on one thread in a fresh process, after a small one that loads the libraries.

    Return its CPU seconds, those of them that drew layers, its peak bytes, and its estimate.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, files, folder, options).result()


def _measure(files, folder, options):
    drawing, read = [], LazyLayer.__getitem__

    def timed(layer, index):
        start = time.process_time()
        image = read(layer, index)
        drawing.append(time.process_time() - start)
        return image

    shared = {"workers": 1, "threads": 1, "combine": options.get("combine", "mean")}
    mosaic(files[:1], "galsim", folder / "small", shape=(32, 32), **shared)
    LazyLayer.__getitem__ = timed
    start = time.process_time()
    manifest = mosaic(files, "galsim", folder, **shared | options)
    seconds = time.process_time() - start
    assert not manifest.errors, manifest.errors
    peak = re.search(r"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return seconds, sum(drawing), int(peak[1]) * 1024, manifest.estimate
