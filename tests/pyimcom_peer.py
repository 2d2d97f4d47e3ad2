"""One small field, made by pyimcom and by us from the same files and the same configuration."""

import contextlib
import io
import json
import time
import warnings
from pathlib import Path
from unittest import mock

import galsim
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from galsim_drawing import draw, response
from scenes import DEC, RA, lattice, offset, roman_psf, true_image

from effortless_roman import (
    EffortlessWarning,
    OutputGrid,
    PSFStamp,
    add_layers,
    mosaic,
    read_exposure,
)

SHAPE, MIDDLE, OVERSAMPLE = (4088, 4088), np.s_[1880:2220, 1880:2220], 6
#: The lensing survey's settings for F158
PRODUCTION = {
    "FILTER": 2,
    "CTR": [RA, DEC],
    "BLOCK": 1,
    "OUTSIZE": [60, 34, 0.0490196],
    "PAD": 1,
    "PADSIDES": "all",
    "OUT": "ours1",
    "OUTMAPS": "USTN",
    "OUTPSF": "GAUSSIAN",
    "EXTRASMOOTH": 0.9265,
    "NPIXPSF": 36,
    "FADE": 1,
    "INPAD": 0.70,
    "LAKERNEL": "Cholesky",
    "KAPPAC": [5e-4],
}
FWHM = 0.9265 * 0.11 * np.sqrt(8 * np.log(2))


def make_blocks(files, psf, folder, config, **options):
    """Run our driver on one thread, and return its manifest."""
    folder.mkdir(exist_ok=True)
    (folder / "config.json").write_text(json.dumps(config))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*these keys have no effect", EffortlessWarning)
        options |= {"imcom_config": folder / "config.json", "workers": 1, "threads": 1}
        manifest = mosaic(files, psf, folder, **options)
    assert not manifest.errors, manifest.errors
    return manifest


def short_range_psf():
    """The F158 PSF, faded out from 5.25 to 8.75 pixels as the survey's PSFSPLIT does.

    With wider wings pyimcom's matrices are not positive at this NPIXPSF, and it is far slower.
    """
    blurred = response(PSFStamp(roman_psf("F158").data, 4, pixel_response="exact", diffusion=0.29))
    side = 20 * OVERSAMPLE
    samples = blurred.drawImage(nx=side, ny=side, scale=1 / OVERSAMPLE, method="no_pixel").array
    radius = np.hypot(*(np.indices(samples.shape) - (side - 1) / 2)) / OVERSAMPLE
    samples = samples * np.cos(np.pi / 2 * np.clip((radius - 5.25) / 3.5, 0, 1)) ** 2
    return PSFStamp(samples / samples.sum(), OVERSAMPLE)


class SharedField:
    """Six noise-free F158 exposures of stars and compact galaxies, with 1.7% bad pixels.

    They are FITS files in flux per pixel, since pyimcom takes minutes over the gwcs of a
    Level-2 file. Their pixels are smaller than the nominal ones and not square, as the WFI's are.
    """

    def __init__(self, folder, stamps, layers):
        self.folder, rng = Path(folder), np.random.default_rng(0)
        self.config = PRODUCTION | {
            "OBSFILE": f"{folder}/pointings.fits",
            "INDATA": [str(folder), "anlsim"],
            "INPSF": [str(folder), "dc2_imsim", OVERSAMPLE],
            "PMASK": f"{folder}/mask.fits",
            "OUTSIZE": [stamps, *PRODUCTION["OUTSIZE"][1:]],
            "PAD": 0,
            "LONPOLE": 200.0,
            "EXTRAINPUT": layers,
        }
        self.sources = [
            offset(*place, 1, galsim.Gaussian(sigma=rng.uniform(0.03, 0.08)) if n % 3 else None)
            for n, place in enumerate(lattice(stamps + 2, 1.3))
        ]
        self.psf = short_range_psf()
        (self.folder / "simple").mkdir()
        masks = rng.integers(1000, size=(6, *SHAPE), dtype=np.uint16) < 17
        self.files = [self._expose(n, mask, rng) for n, mask in enumerate(masks)]
        fits.writeto(self.folder / "mask.fits", (~masks).view(np.uint8))
        pointing = {"date": 0.0, "exptime": 140.0, "ra": RA, "dec": DEC, "pa": 0.0}
        Table([pointing | {"filter": "H158"}] * 6).write(self.folder / "pointings.fits")

    def _expose(self, number, mask, rng):
        wcs, roll = WCS(naxis=2), np.radians(37 * (number // 3))
        wcs.wcs.ctype, wcs.wcs.crval = ["RA---TAN", "DEC--TAN"], [RA, DEC]
        wcs.wcs.crpix = rng.uniform(2000, 2100, 2)
        turn = np.array([[-np.cos(roll), np.sin(roll)], [np.sin(roll), np.cos(roll)]])
        wcs.wcs.cd = turn * (0.1102, 0.1058) / 3600
        image = np.zeros(SHAPE, ">f4")
        profile = response(self.psf)
        image[MIDDLE] = draw(
            wcs, SHAPE, self.sources, lambda x, y: profile, radius=14, box=MIDDLE, per_area=False
        )
        science = fits.ImageHDU(image, wcs.to_header(), name="SCI")
        science.header.update(SKY_MEAN=0.0, SCA_NUM=number + 1, FILTER="H158", EXPTIME=140.0)
        path = self.folder / f"simple/Roman_WAS_simple_model_H158_{number}_{number + 1}.fits"
        flags = fits.ImageHDU(mask.view(np.uint8), name="DQ")
        fits.HDUList([fits.PrimaryHDU(), science, flags]).writeto(path)
        planes = [fits.ImageHDU(self.psf.data) for _ in range(6)]
        fits.HDUList([fits.PrimaryHDU(), *planes]).writeto(self.folder / f"dc2_psf_{number}.fits")
        return path

    def ours(self, combine, **options):
        """Return the path of our block."""
        folder = self.folder / "_".join(map(str, [combine, *options.values()]))
        make_blocks(self.files, self.psf, folder, self.config, combine=combine, **options)
        return folder / "ours1_00_00.fits"

    def theirs(self):
        """Return the path of pyimcom's block, and the CPU seconds of each stamp by (x, y).

        It gets the very layers that we draw, since it would draw them over whole detectors.
        """
        from pyimcom import coadd
        from pyimcom.config import Config

        seconds = {}

        class TimedBlock(coadd.Block):
            def _get_obs_cover(self, radius):
                self.obslist = [(n, n + 1) for n in range(6)]

            def _output_stamp_wrapper(self, i_st, j_st, *args):
                start = time.process_time()
                super()._output_stamp_wrapper(i_st, j_st, *args)
                seconds[i_st - 1, j_st - 1] = time.process_time() - start

        def read(image):
            exposure = read_exposure(image.infile, self.psf)
            layers = add_layers(exposure, inject=self.config["EXTRAINPUT"])[0].layers.values()
            image.indata = np.zeros((1 + len(layers), *SHAPE), np.float32)
            for plane, layer in zip(
                image.indata, [fits.getdata(image.infile), *layers], strict=True
            ):
                plane[MIDDLE] = layer[MIDDLE]

        with (
            contextlib.redirect_stdout(io.StringIO()),
            mock.patch.object(coadd, "get_all_data", read),
            mock.patch("numpy.linalg.eigh", side_effect=AssertionError("pyimcom's slow fallback")),
        ):
            TimedBlock(Config(json.dumps(self.config | {"OUT": f"{self.folder}/theirs"})))
        return self.folder / "theirs_00_00.fits", seconds

    def truth(self, path):
        """Return the ideal image on a block's grid, in its unit."""
        header = fits.getheader(path)
        grid = OutputGrid(WCS(header, naxis=2), (header["NAXIS2"], header["NAXIS1"]))
        return true_image(grid, self.sources, FWHM) * 0.11**2


def output_map(path, name):
    """Return one of a block's maps, which are stored as scaled logarithms."""
    with fits.open(path) as hdus:
        hdu = hdus[name]
        return 10 ** (hdu.data[0] / float(hdu.header.comments["UNIT"].partition("*")[0]))
