"""The joint coadd beside pyimcom on one small field. It needs Python 3.12 and takes minutes.

Both get six F106 exposures of stars and compact galaxies at two rolls, with 3% of the pixels
masked, and one thread. pyimcom has the Cholesky kernel and the acceptance radius of the paper's
comparison, and is not charged for reading its files. The argument is the field's side in stamps
of 1.25".
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import galsim
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from common import DEC, RA, cpu_time
from pyimcom.coadd import Block
from pyimcom.config import Config
from pyimcom.config import Settings as Roman
from threadpoolctl import threadpool_limits

from effortless_roman import Exposure, OutputGrid, PSFStamp, Settings, read_psf, reconstruct
from effortless_roman._science.drawing import Source, draw, response

SHAPE, SCALE, FWHM = (4088, 4088), 0.0390625, 0.22


def scene(side):
    rng = np.random.default_rng(0)
    nodes = np.mgrid[-side / 2 : side / 2 : 1.6, -side / 2 : side / 2 : 1.6].reshape(2, -1).T
    offsets = (nodes + rng.uniform(0, 0.5, nodes.shape)) / 3600 / (np.cos(np.radians(DEC)), 1)
    sources = [
        Source(
            RA + east,
            DEC + north,
            1,
            galsim.Gaussian(sigma=rng.uniform(0.03, 0.08)) if n % 3 else None,
        )
        for n, (east, north) in enumerate(offsets)
    ]
    optics = read_psf("galsim", detector=7, band="F106").at(2043.5, 2043.5).data
    blurred = galsim.Convolve(
        galsim.InterpolatedImage(galsim.Image(optics, scale=0.25)), galsim.Gaussian(sigma=0.29)
    )
    samples = blurred.drawImage(nx=256, ny=256, scale=1 / 8, method="no_pixel", dtype=float).array
    psf = PSFStamp(samples / samples.sum(), 8)
    exposures = []
    for roll in np.radians([0, 0, 0, 37, 37, 37]):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [RA, DEC]
        wcs.wcs.crpix = rng.uniform(2000, 2100, 2)
        cos, sin = np.cos(roll), np.sin(roll)
        wcs.wcs.cd = np.array([[-cos, sin], [sin, cos]]) * 0.11 / 3600
        image = draw(wcs, SHAPE, sources, lambda x, y: response(psf), radius=20).astype("f4")
        mask, variance = rng.random(SHAPE) < 0.03, np.broadcast_to(1.0, SHAPE)
        exposures.append(Exposure(image, wcs, psf, mask=mask, variance=variance))
    return sources, exposures


class TimedBlock(Block):
    def _get_obs_cover(self, radius):
        self.obslist = [(n, n + 1) for n in range(6)]

    def build_input_stamps(self):
        self.started, self.wcs = time.process_time(), self.outwcs
        super().build_input_stamps()


def run_imcom(exposures, stamps, folder):
    (folder / "simple").mkdir()
    for n, exposure in enumerate(exposures):
        science = fits.ImageHDU(exposure.data, exposure.wcs.to_header(), name="SCI")
        science.header["SKY_MEAN"] = 0.0
        name = folder / f"simple/Roman_WAS_simple_model_Y106_{n}_{n + 1}.fits"
        fits.HDUList([fits.PrimaryHDU(), science]).writeto(name)
        planes = [fits.ImageHDU(exposure.psf.data) for _ in exposures]
        fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(folder / f"dc2_psf_{n}.fits")
    fits.writeto(folder / "mask.fits", np.array([~e.mask for e in exposures], np.uint8))
    pointing = {"date": 0.0, "exptime": 140.0, "ra": RA, "dec": DEC, "pa": 0.0, "filter": "Y106"}
    Table([pointing] * 6).write(folder / "pointings.fits")
    options = {
        "OBSFILE": f"{folder}/pointings.fits",
        "INDATA": [str(folder), "anlsim"],
        "FILTER": Roman.RomanFilters.index("Y106"),
        "INPSF": [str(folder), "dc2_imsim", 8],
        "PMASK": f"{folder}/mask.fits",
        "CTR": [RA, DEC],
        "BLOCK": 1,
        "OUTSIZE": [stamps, 32, SCALE],
        "OUT": f"{folder}/out",
        "OUTPSF": "GAUSSIAN",
        "EXTRASMOOTH": FWHM / 0.11 / 2.35482,
        "NPIXPSF": 48,
        "INPAD": 1.24,
        "LAKERNEL": "Cholesky",
        "KAPPAC": [2e-4],
    }
    (folder / "config.json").write_text(json.dumps(options))
    with contextlib.redirect_stdout(io.StringIO()):
        block = TimedBlock(Config(str(folder / "config.json")))
    seconds = time.process_time() - block.started
    return seconds, fits.getdata(folder / "out_00_00.fits")[0, 0], block.wcs


def main(stamps):
    sources, exposures = scene(stamps * 32 * SCALE)
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        theirs, image, wcs = run_imcom(exposures, stamps, Path(folder))
    grid, settings = OutputGrid(wcs, image.shape), Settings(combine="joint", fwhm=FWHM, threads=1)
    runs = [cpu_time(lambda: reconstruct(exposures, grid, settings)) for _ in range(4)]
    ours, result = np.median([run[0] for run in runs[1:]]), runs[0][1]
    target = galsim.Gaussian(fwhm=FWHM / SCALE)
    truth = draw(wcs, image.shape, sources, lambda x, y: target, radius=30)
    area = image.size * SCALE**2
    for name, seconds, found in (("pyimcom", theirs, image), ("joint", ours, result.data)):
        leakage = ((found - truth) ** 2).sum() / (truth**2).sum()
        print(f"{name:8} {seconds:7.2f} s, {seconds / area:.4f} s/arcsec², leakage {leakage:.1e}")
    print(f"CPU time over pyimcom's: 1/{theirs / ours:.0f}")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 8)
