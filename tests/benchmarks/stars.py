"""A thousand stars in one whole exposure, with the model calibration and with the paper's."""

import time

import numpy as np
from astropy.table import Table
from common import DEC, DETECTOR, RA, shared
from galsim_drawing import draw, response

from effortless_roman import Exposure, measure_stars, read_psf
from effortless_roman._simulate.drawing import Source
from effortless_roman._simulate.mock_level2 import wfi_like_wcs


def main():
    psf = read_psf(shared("psf/webbpsf_grid_F129_wfi01.fits"))
    wcs = wfi_like_wcs(RA, DEC, DETECTOR, roll=30)
    places = np.mgrid[100:4000:40j, 100:4000:25j].reshape(2, -1)
    ra, dec = wcs(*places + np.random.default_rng(0).uniform(-9, 9, places.shape))
    stars = [*map(Source, ra, dec)]
    image = draw(wcs, DETECTOR, stars, lambda x, y: response(psf.at(x, y)), radius=25)
    exposure, catalog = Exposure(image, wcs, psf), Table({"ra": ra, "dec": dec})
    measure_stars(exposure, catalog[:1])  # loads the compiled code
    seconds = {}
    for calibration in ("none", "model", "paper"):
        start = time.perf_counter()
        table = measure_stars(exposure, catalog, calibration=calibration)
        seconds[calibration] = time.perf_counter() - start
        print(
            f"{calibration:6} {seconds[calibration]:5.1f} s, {table['usable'].sum()} usable, "
            f"rms g1 {np.sqrt(np.mean(table['g1'] ** 2)):.1e}"
        )
    print(f"model over paper: {seconds['model'] / seconds['paper']:.2f}")


if __name__ == "__main__":
    main()
