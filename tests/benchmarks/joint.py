"""The CPU time of the joint coadd, beside the mean of the same exposures."""

import time

import numpy as np

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct
from effortless_roman._science.mock_level2 import wfi_like_wcs

SHAPE = (3000, 3000)


def exposures(band):
    rng = np.random.default_rng(0)
    psf = read_psf("galsim", detector=7, band=band, add_diffusion=True)
    return [
        Exposure(
            rng.standard_normal(SHAPE, np.float32),
            wfi_like_wcs(*rng.normal((9.55, -44.1), 0.001), SHAPE, roll=roll),
            psf,
            mask=rng.random(SHAPE) < 0.03,
            variance=np.ones(SHAPE, np.float32),
        )
        for roll in (0, 0, 0, 37, 37, 37)
    ]


def run(inputs, side, combine):
    """Return the CPU time of an image with its err and leakage maps, and the result."""
    grid = OutputGrid.centered(9.55, -44.1, shape=(side, side), pixel_scale=0.0390625)
    start = time.process_time()
    result = reconstruct(inputs, grid, Settings(combine=combine, threads=1))
    assert np.nanmean(result.err) > np.nanmean(result.leakage) > 0
    return time.process_time() - start, result


def main():
    for band in ("F106", "F158"):
        inputs = exposures(band)
        run(inputs, 32, "joint")  # load the compiled code and the PSF
        mean = np.median([run(inputs, 1280, "mean")[0] for _ in range(4)][1:])
        joint, result = run(inputs, 1280, "joint")
        print(
            f"{band}: mean {mean:.2f} s, joint {joint:.1f} s, ratio {joint / mean:.1f}",
            result.convergence,
        )


if __name__ == "__main__":
    main()
