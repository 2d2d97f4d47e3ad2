"""The CPU time, leakage and memory of the joint coadd, beside drizzle.

The argument "six" or "sixty" runs only that number of exposures.
"""

import resource
import sys

import numpy as np
from common import DEC, RA, cpu_time
from drizzle.resample import Drizzle
from scenes import lattice, leakage, many_sources, offset, roman_psf, true_image

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct
from effortless_roman._simulate.mock_level2 import wfi_like_wcs

SHAPE, SIDE, SCALE, BAD = (1100, 1100), 1280, 0.0390625, 0.017


def exposures(count, layers=0):
    """Return F106 exposures of noise in passes of three dithers, each pass at its own roll."""
    rng = np.random.default_rng(0)
    psf = read_psf("galsim", detector=7, band="F106", add_diffusion=True)
    data, variance = rng.standard_normal(SHAPE, np.float32), np.ones(SHAPE, np.float32)
    return [
        Exposure(
            np.roll(data, n, axis=0),
            wfi_like_wcs(*rng.normal((RA, DEC), 0.001), SHAPE, roll=37 * (n // 3)),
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


def least_times(*runs, rounds=3):
    """Return the least CPU time of each of some runs, which take turns, and their results."""
    times = np.empty((rounds, len(runs)))
    for row in times:
        row[:], results = zip(*map(cpu_time, runs), strict=True)
    return times.min(axis=0), results


def leakage_of_stars(inputs):
    """Return the leakage of noise-free stars at the same dithers, against GalSim's drawing."""
    places = lattice(8, 2.0)
    # The stars are drawn through the middle of the PSF, which is therefore all that is given.
    blanks = [each.replace(psf=roman_psf("F106")) for each in inputs]
    result = joint([each.replace(data=many_sources(each, places)) for each in blanks], 480)
    return leakage(result.data, true_image(result.grid, [offset(*each) for each in places], 0.22))


def six():
    plain, layered = exposures(6), exposures(6, layers=2)
    theirs = [*map(for_drizzle, plain)]
    runs = lambda: drizzle(theirs), lambda: joint(plain), lambda: joint(layered)
    (peer, ours, more), (_, result, _) = least_times(*runs)
    layer = (more - ours) / 2
    print(f"six exposures: drizzle {peer:.2f} s, joint {ours:.2f} s, ratio {ours / peer:.1f}")
    print(f"a further layer: {layer:.2f} s, {layer / ours:.2f} of the first")
    print(f"leakage: map {np.nanmean(result.leakage):.1e}, stars {leakage_of_stars(plain):.1e}")
    print(result.convergence)


def sixty():
    few, many = exposures(6), exposures(60)
    (short, long), (_, result) = least_times(lambda: joint(few), lambda: joint(many), rounds=1)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"each of 60 exposures: {long / 60:.2f} s, {long / 60 / (short / 6):.2f} of each of six")
    print(f"peak memory of the process, with the inputs: {peak:.2f} GB")
    print(result.convergence)


if __name__ == "__main__":
    joint(exposures(6), 32)  # load the compiled code and the PSF
    for name in sys.argv[1:] or ["sixty", "six"]:  # in this order, the peak memory is sixty's own
        {"six": six, "sixty": sixty}[name]()
