"""The CPU time, leakage and memory of the joint coadd, beside drizzle.

The argument "six" or "sixty" runs only that number of exposures.
"""

import resource
import sys
from functools import partial

import numpy as np
from common import DEC, RA
from drizzle.resample import Drizzle
from reporting import record
from scenes import lattice, leakage, many_sources, offset, roman_psf, true_image
from timing import best_runs, of_call, record_ratios

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct
from effortless_roman._simulate.mock_level2 import wfi_like_wcs

SHAPE, SIDE, SCALE, BAD = (1100, 1100), 1280, 0.0390625, 0.017


def exposures(count, layers=0, per_pass=3):
    """Return F106 exposures of noise in passes of small dithers, each pass at its own roll."""
    rng = np.random.default_rng(0)
    psf = read_psf("galsim", detector=7, band="F106", add_diffusion=True)
    data, variance = rng.standard_normal(SHAPE, np.float32), np.ones(SHAPE, np.float32)
    return [
        Exposure(
            np.roll(data, n, axis=0),
            wfi_like_wcs(*rng.normal((RA, DEC), 0.001), SHAPE, roll=37 * (n // per_pass)),
            psf,
            mask=rng.random(SHAPE) < BAD,
            variance=variance,
            layers={f"layer{i}": np.roll(data, n + 100 + i, axis=1) for i in range(layers)},
            band="F106",
        )
        for n in range(count)
    ]


def grid_of(side=SIDE):
    return OutputGrid.centered(RA, DEC, shape=(side, side), pixel_scale=SCALE)


def joint(inputs, side=SIDE):
    """Return an image whose err and leakage maps have been made."""
    result = reconstruct(inputs, grid_of(side), Settings(combine="joint", threads=1))
    assert np.nanmean(result.err) > np.nanmean(result.leakage) > 0
    return result


def for_drizzle(exposure):
    """Return the rectangle of an exposure that reaches the output, its pixel map and weights."""
    y, x = np.indices(SHAPE)
    places = np.dstack(grid_of().wcs.invert(*exposure.wcs(x, y), with_bounding_box=False))
    rows, columns = np.nonzero(((places > -3) & (places < SIDE + 2)).all(axis=-1))
    box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    arrays = exposure.data[box], places[box], (~exposure.mask[box]).astype(np.float32)
    return [np.ascontiguousarray(array) for array in arrays]


def drizzle(inputs):
    peer = Drizzle(kernel="square", out_shape=(SIDE, SIDE))
    for data, places, weight in inputs:
        peer.add_image(data, 1.0, places, weight_map=weight)
    assert np.isfinite(peer.out_img).mean() > 0.99
    return peer


def leakage_of_stars(inputs):
    """Return the leakage of noise-free stars at the same dithers, against GalSim's drawing."""
    places = lattice(8, 2.0)
    # The stars are drawn through the middle of the PSF, which is therefore all that is given.
    blanks = [each.replace(psf=roman_psf("F106")) for each in inputs]
    result = joint([each.replace(data=many_sources(each, places)) for each in blanks], 480)
    return leakage(result.data, true_image(result.grid, [offset(*each) for each in places], 0.22))


def six():
    plain, layered, rolled = exposures(6), exposures(6, layers=2), exposures(6, per_pass=1)
    runs = {
        "Drizzle": partial(drizzle, [*map(for_drizzle, plain)]),
        "Ours": partial(joint, plain),
        "Ours with two more layers": partial(joint, layered),
        "Ours with six different rolls": partial(joint, rolled),
    }
    timed = {name: partial(of_call, run) for name, run in runs.items()}
    peer, ours, more, apart = (each.cpu for each in best_runs("joint", timed, "cpu", 5).values())
    ratios = {
        "Our CPU time over drizzle's": ours / peer,
        "The same with six different rolls": apart / peer,
        "A further layer over the first": (more / ours - 1) / 2,
        "Leakage, by the map": np.nanmean(joint(plain).leakage),
        "Leakage, by stars": leakage_of_stars(plain),
    }
    record_ratios("joint", ratios)


def sixty():
    short, long = (of_call(partial(joint, exposures(count))).cpu / count for count in (6, 60))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    figures = {
        "CPU time for each, over that with six": long / short,
        "Peak memory with the inputs, GB": peak,
    }
    record("joint_depth", "60 exposures", figures, keep=True)


if __name__ == "__main__":
    joint(exposures(6), 32)  # load the compiled code and the PSF
    for name in sys.argv[1:] or ["sixty", "six"]:  # in this order, the peak memory is sixty's own
        {"six": six, "sixty": sixty}[name]()
