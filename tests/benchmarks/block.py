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
from reporting import record
from timing import best_runs, of_call, record_ratios

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct
from effortless_roman._core.kernels import disc_fft
from effortless_roman._core.mean import contribution, fourier, fourier_basis, pixel_map
from effortless_roman._simulate.mock_level2 import wfi_like_wcs

SIDE, SCALE, REPEATS = 2688, 0.0390625, 21
STAGES = {
    "Coordinate map": [(pixel_map.PixelMapMaker, "map")],
    "Computing the weights": [
        (contribution, "WeightField"),
        (contribution.WeightField, "nodes"),
        (fourier, "Basis"),
        (fourier_basis.Basis, "ramps"),
    ],
    "Reading, filling, wings": [(contribution, "read_cutout")],
    "FFTs of tiles, with their weights": [(fourier, "fine_images")],
    "Selecting, interpolating, adding": [(fourier, "paint")],
}
FLOORS = "Floor: the FFTs without overlaps or a varying PSF", "Floor: writing the output's arrays"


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
    seconds["The rest"] = time.perf_counter() - start - seconds.total()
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


def checked(image):
    assert np.isfinite(image[::64, ::64]).mean() > 0.5
    return image


def main():
    data, mask, wcs, psf, center = scene()
    variance = np.full(DETECTOR, 0.01, np.float32)
    output = OutputGrid.centered(*center, shape=(SIDE, SIDE), pixel_scale=SCALE).wcs

    def ours(threads=1, layers=0, errors=False):
        # Fresh objects each time, so that no WCS result or weight is carried over.
        more = {"layers": dict.fromkeys("abcd"[:layers], data)}
        exposure = Exposure(
            data, wcs, psf, mask=mask, variance=variance if errors else None, **more
        )
        result = reconstruct(exposure, OutputGrid(output), Settings(threads=threads))
        return result, checked(result.err if errors else result.data)

    # Drizzle is given only the rectangle of input that reaches the block, and its pixel map.
    y, x = np.mgrid[1400:3000, 1000:2600]
    places = np.dstack(output.invert(*wcs(x, y), with_bounding_box=False))
    rows, columns = np.nonzero(((places > -3) & (places < SIDE + 2)).all(axis=-1))
    box = np.s_[rows.min() : rows.max() + 1, columns.min() : columns.max() + 1]
    places, part = np.ascontiguousarray(places[box]), data[y[box], x[box]]
    weight, squares = (~mask[y[box], x[box]]).astype(np.float32), variance[y[box], x[box]]

    def drizzle(errors=False):
        peer = Drizzle(kernel="square", out_shape=(SIDE, SIDE))
        peer.add_image(part, 1.0, places, weight_map=weight, data2=squares if errors else None)
        return peer, checked(np.sqrt(peer.out_img2[0]) if errors else peer.out_img)

    runs = {
        "Drizzle": drizzle,
        "Ours": ours,
        "Drizzle with a variance": partial(drizzle, errors=True),
        "Ours with errors": partial(ours, errors=True),
        "Ours with four more layers": partial(ours, layers=4),
        "Ours on two threads": partial(ours, threads=2),
    }
    for run in runs.values():  # to load the compiled code
        run()
    timed = {name: partial(of_call, run) for name, run in runs.items()}
    peer, one, peer_errors, errors, layered, two = best_runs(
        "block", timed, "cpu", REPEATS
    ).values()
    ratios = {
        "Our CPU time over drizzle's": one.cpu / peer.cpu,
        "The same with errors on both sides": errors.cpu / peer_errors.cpu,
        "A further layer over the first": (layered.cpu / one.cpu - 1) / 4,
        "Speed on two threads over one": one.wall / two.wall,
    }
    record_ratios("block", ratios)
    stages = min((stage_times(ours) for _ in range(9)), key=Counter.total)
    floor = dict(zip(FLOORS, floors(), strict=True))
    shares = {name: seconds / stages.total() for name, seconds in (dict(stages) | floor).items()}
    record("block_stages", "Share of our time", shares, keep=True)


if __name__ == "__main__":
    main()
