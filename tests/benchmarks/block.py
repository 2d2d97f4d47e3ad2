"""One 2688 x 2688 block from one exposure, beside drizzle's square kernel. Run it when idle."""

import os
import time
from pathlib import Path

import numpy as np
from astropy.io import fits
from drizzle.resample import Drizzle

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct
from effortless_roman._science.mock_level2 import wfi_like_wcs

SIDE, SCALE, REPEATS = 2688, 0.0390625, 21


def scene():
    folder = Path(os.environ["EFFORTLESS_TEST_DATA"])
    mask = np.tile(fits.getdata(folder / "masks/nircam_badpix.fits.gz")[8:-8, 8:-8] != 0, (3, 3))[
        :4088, :4088
    ]
    data = np.random.default_rng(0).normal(1, 0.1, mask.shape).astype(np.float32)
    wcs = wfi_like_wcs(9.55, -44.1, mask.shape, roll=30)
    return data, mask, wcs, read_psf(folder / "psf/webbpsf_grid_F129_wfi01.fits"), wcs(1800, 2200)


def main():
    data, mask, wcs, psf, center = scene()

    def ours(threads):
        # Fresh objects each time, so that no WCS result or weight is carried over.
        grid = OutputGrid(output)
        return reconstruct(
            Exposure(data, wcs, psf, mask=mask), grid, Settings(threads=threads)
        ).data

    # Drizzle is given only the rectangle of input that reaches the block, and its pixel map.
    output = OutputGrid.centered(*center, shape=(SIDE, SIDE), pixel_scale=SCALE).wcs
    y, x = np.mgrid[1400:3000, 1000:2600]
    pixel_map = np.dstack(output.invert(*wcs(x, y), with_bounding_box=False))
    rows, columns = np.nonzero(((pixel_map > -3) & (pixel_map < SIDE + 2)).all(axis=-1))
    box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    pixel_map, part = np.ascontiguousarray(pixel_map[box]), data[y[box], x[box]]
    weight = (~mask[y[box], x[box]]).astype(np.float32)

    def drizzle():
        peer = Drizzle(kernel="square", out_shape=(SIDE, SIDE))
        peer.add_image(part, 1.0, pixel_map, weight_map=weight)
        return peer.out_img

    runs = {"drizzle": drizzle, "one thread": lambda: ours(1), "two threads": lambda: ours(2)}
    times = {name: [] for name in runs}
    for _ in range(1 + REPEATS):  # the first round loads the compiled code
        for name, run in runs.items():
            start = np.array([time.process_time(), time.perf_counter()])
            image = run()
            times[name].append([time.process_time(), time.perf_counter()] - start)
            assert np.isfinite(image).mean() > 0.5
    medians = {name: np.median(values[1:], axis=0) for name, values in times.items()}
    for name, (cpu, wall) in medians.items():
        print(f"{name:12} CPU {cpu:.3f} s, wall {wall:.3f} s")
    print(f"CPU time over drizzle's: {medians['one thread'][0] / medians['drizzle'][0]:.2f}")
    print(f"speed-up of two threads: {medians['one thread'][1] / medians['two threads'][1]:.2f}")


if __name__ == "__main__":
    main()
