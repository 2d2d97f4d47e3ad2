"""Small FITS exposures, and what the reader makes of them."""

import numpy as np
from astropy.io import fits
from scenes import simple_psf

from effortless_roman import read_exposure

SHAPE = (12, 16)
RAMP = np.arange(192.0).reshape(SHAPE)


def sky(dx=0.0, **cards):
    """A header for pixels of 0.1 arcsec, with (150, 2) at the 0-based pixel (7 + dx, 5)."""
    axes = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 2.0}
    axes |= {"CRPIX1": 8.0 + dx, "CRPIX2": 6.0, "CD1_1": -0.1 / 3600, "CD2_2": 0.1 / 3600}
    cards = axes | {"BUNIT": "MJy/sr"} | cards
    return fits.Header({key: value for key, value in cards.items() if value is not None})


def plane(name, data=RAMP, header=None, ver=None):
    data = np.full(SHAPE, data) if np.ndim(data) == 0 else data
    return fits.ImageHDU(data, fits.Header(header or {}), name=name, ver=ver)


def write(path, *hdus, **primary):
    hdus = hdus or [plane("SCI", header=sky())]
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(primary)), *hdus]).writeto(
        path, overwrite=True
    )
    return path


def read(source, psf=None, **options):
    return read_exposure(source, psf or simple_psf(), **options)
