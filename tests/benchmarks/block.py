"""One 2688 x 2688 block from one exposure, beside drizzle's square kernel."""

import time
import timeit
from collections import Counter
from contextlib import ExitStack
from functools import partial
from unittest import mock

import numpy as np
from common import DEC, DETECTOR, RA, real_mask, shared
from drizzle.resample import Drizzle

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct
from effortless_roman._core import canvas
from effortless_roman._core.kernels import disc_fft
from effortless_roman._core.mean import contribution, fourier, fourier_basis, pixel_map
from effortless_roman._simulate.mock_level2 import wfi_like_wcs

SIDE, SCALE, REPEATS = 2688, 0.0390625, 21
STAGES = {
    "coordinate map": [(pixel_map.PixelMapMaker, "map")],
    "weights": [
        (contribution, "WeightField"),
        (contribution.WeightField, "nodes"),
        (fourier, "Basis"),
        (fourier_basis.Basis, "ramps"),
    ],
    "reading, filling, wings": [(contribution, "read_cutout")],
    "FFTs of tiles, with their weights": [(fourier, "fine_images")],
    "selecting, interpolating, adding": [(fourier, "paint")],
    "blanking": [(canvas.Canvas, "finish")],
}


def scene():
    data = np.random.default_rng(0).normal(1, 0.1, DETECTOR).astype(np.float32)
    wcs = wfi_like_wcs(RA, DEC, DETECTOR, roll=30)
    psf = read_psf(shared("psf/webbpsf_grid_F129_wfi01.fits"))
    return data, real_mask(), wcs, psf, wcs(1800, 2200)


def stage_times(run):
    """Return the seconds of each stage in one thread. A stage within another counts for that."""
    seconds, busy = Counter(), []

    def timed(function, stage):
        def call(*args):
            start = time.perf_counter()
            busy.append(stage)
            result = function(*args)
            busy.pop()
            seconds[stage] += 0 if busy else time.perf_counter() - start
            return result

        return call

    with ExitStack() as stack:
        for stage, places in STAGES.items():
            for owner, name in places:
                stack.enter_context(
                    mock.patch.object(owner, name, timed(getattr(owner, name), stage))
                )
        start = time.perf_counter()
        run()
    seconds["the rest"] = time.perf_counter() - start - seconds.total()
    return seconds


def floors():
    """Return the seconds of the area's FFTs without halos or ramps, and of writing the output."""
    side = 320
    tiles = (SIDE * SCALE / 0.108 / side) ** 2
    calls = []
    for size, transform in ((side, "analyze"), (2 * side, "synthesize")):
        disc = disc_fft.make_disc((size, size), 0.47)
        modes, factor = np.ones((2, 2 * len(disc_fft.frequencies(disc)[0])), np.float32)
        image = np.zeros((size, size + 16), np.float32)
        arguments = (image, factor, modes) if transform == "analyze" else (modes, factor, image)
        calls.append(partial(getattr(disc_fft, transform), disc, *arguments))

    def least(run):
        return min(timeit.repeat(run, number=1, repeat=20))

    return tiles * sum(map(least, calls)), least(lambda: np.ones((3, SIDE, SIDE), np.float32))


def alternate(*runs):
    """Return the median CPU and wall time of each of some runs, which take turns."""
    times = np.empty((1 + REPEATS, len(runs), 2))
    for row in times:
        for entry, run in zip(row, runs, strict=True):
            start = np.array([time.process_time(), time.perf_counter()])
            result = run()
            entry[:] = [time.process_time(), time.perf_counter()] - start
            image = result.out_img if isinstance(result, Drizzle) else result.data
            assert np.isfinite(image[::16, ::16]).mean() > 0.5
            del image, result  # neither side is charged for freeing its output
    return np.median(times[1:], axis=0)  # the first round loads the compiled code


def main():
    data, mask, wcs, psf, center = scene()
    output = OutputGrid.centered(*center, shape=(SIDE, SIDE), pixel_scale=SCALE).wcs

    def ours(threads, layers=0):
        # Fresh objects each time, so that no WCS result or weight is carried over.
        exposure = Exposure(data, wcs, psf, mask=mask, layers=dict.fromkeys("abcd"[:layers], data))
        return reconstruct(exposure, OutputGrid(output), Settings(threads=threads))

    # Drizzle is given only the rectangle of input that reaches the block, and its pixel map.
    y, x = np.mgrid[1400:3000, 1000:2600]
    places = np.dstack(output.invert(*wcs(x, y), with_bounding_box=False))
    rows, columns = np.nonzero(((places > -3) & (places < SIDE + 2)).all(axis=-1))
    box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    places, part = np.ascontiguousarray(places[box]), data[y[box], x[box]]
    weight = (~mask[y[box], x[box]]).astype(np.float32)

    def drizzle():
        peer = Drizzle(kernel="square", out_shape=(SIDE, SIDE))
        peer.add_image(part, 1.0, places, weight_map=weight)
        return peer

    (theirs, _), (cpu, _) = alternate(drizzle, lambda: ours(1))
    print(f"CPU time: drizzle {theirs:.3f} s, ours {cpu:.3f} s, ratio {cpu / theirs:.2f}")
    (first, _), (second, _), (fifth, _) = alternate(*(partial(ours, 1, n) for n in (0, 1, 4)))
    one, each = second / first - 1, (fifth / first - 1) / 4
    print(f"a further layer over the first: {one:.2f}, and {each:.2f} each for four")
    (_, one), (_, two) = alternate(lambda: ours(1), lambda: ours(2))
    print(f"wall time: one thread {one:.3f} s, two {two:.3f} s, speed-up {one / two:.2f}")
    stages = [stage_times(lambda: ours(1)) for _ in range(9)]
    for stage in stages[0]:
        print(f"{1e3 * np.median([each[stage] for each in stages]):6.0f} ms {stage}")
    for name, seconds in zip(("FFT", "memory"), floors(), strict=True):
        print(f"{name} floor {1e3 * seconds:.0f} ms, 1/{cpu / seconds:.0f}")


if __name__ == "__main__":
    main()
