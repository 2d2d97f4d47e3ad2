"""Six whole Level-2 files on one skycell: ``skycell_inputs.py noise|field FOLDER``."""

import json
import sys
from pathlib import Path

import numpy as np
import scipy.signal
from common import DETECTOR, real_mask, shared
from scenes import place

from effortless_roman import read_skycell
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs
from effortless_roman._simulate.optics import OVERSAMPLE, REACH, roman_optics, whole_psf
from effortless_roman._simulate.survey_field import as_level2, expose, flux_of

CELL, BAND = "135p90x50y57", "F158"
#: Sources in a square of 12 arcminutes, about as at high galactic latitude
STARS, GALAXIES, HALF_WIDTH = 400, 15000, 0.1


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


def noise(rng, _center):
    """Return what makes F129 exposures of empty sky, each at its own level, with a real mask."""
    mask = real_mask()

    def model(number, wcs):
        sky = np.full(DETECTOR, 0.18 + 0.006 * number, np.float32)
        return level2_model(sky, wcs, band="F129", number=number, bad=mask, rng=rng)

    return model


def field(rng, center):
    """Return what makes exposures of stars and galaxies, with cosmic rays."""

    def scatter(count, faintest, slope, brightest):
        offsets = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (count, 2))
        offsets /= np.cos(np.radians(center[1])), 1
        magnitudes = np.maximum(faintest - rng.exponential(slope, count), brightest)
        return np.c_[offsets + center, magnitudes]

    sources = scatter(STARS, 23, 2.0, 12), scatter(GALAXIES, 25.5, 1.3, 18)
    return lambda n, wcs: as_level2(expose(draw_detector(wcs, *sources), wcs, rng), BAND, n)


def write_inputs(scene, folder):
    rng, cell = np.random.default_rng(0), read_skycell(CELL, shared("wcs/skymap_subset.asdf"))
    model, members = scene(rng, np.array(cell.wcs(2500, 2500))), []
    for number, roll in enumerate((10, 10, 10, 47, 47, 47), 1):
        wcs = wfi_like_wcs(*cell.wcs(*rng.uniform(2000, 3000, 2)), DETECTOR, roll=roll)
        model(number, wcs).save(folder / f"{number}_cal.asdf")
        members.append({"expname": f"{number}_cal.asdf", "exptype": "science"})
    table = {"asn_id": "a1", "target": CELL, "products": [{"name": "cell", "members": members}]}
    (folder / "asn.json").write_text(json.dumps(table))
    (folder / "center").write_text("{} {}".format(*cell.wcs(2500, 2500)))


if __name__ == "__main__":
    write_inputs({"noise": noise, "field": field}[sys.argv[1]], Path(sys.argv[2]))
