"""Level-2 files of a sky that changes. They are drawn by `flight`, with none of our own code."""

import flight
import numpy as np
from astropy.io import fits
from astropy.table import Table
from astropy.time import Time, TimeDelta
from scenes import offset

from effortless_roman._model import to_vectors
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model

#: The MJy/sr of one electron, and the janskys of one electron of `flight`
ELECTRON = 0.003
JANSKY = ELECTRON * 1e6 * np.radians(0.108 / 3600) ** 2
#: What the file of `write_psf` does not say, as keywords and as flags
PSF_OPTIONS = {"add_diffusion": True, "stamp_scale": 1.0}
PSF_FLAGS = "--add-diffusion", "--stamp-scale", "1"
#: Places in arcseconds for the sources that change
NODES = 4.5 * (np.array(list(np.ndindex(4, 4))) - 1.5)


def janskys(magnitudes):
    return flight.ZEROPOINT * 10 ** (-0.4 * np.asarray(magnitudes)) * JANSKY


def pointings(band, references, new, size=320, seed=0, **flaws):
    """References at one roll, and then new exposures at another, with the flaws of flight."""
    own = flight.flight_flaws(references + new, seed, **flaws)
    return flight.shots(band, own, size, (0,) * references + (37,) * new, seed=seed)


def save(exposure, path, day=0.0):
    """Write one of `flight`'s exposures, which was taken on some day."""
    model = level2_model(exposure.data * ELECTRON, exposure.wcs, band=exposure.band)
    variances = [part * (ELECTRON / CONVERSION) ** 2 for part in exposure.variances.values()]
    model.var_poisson, model.err = (
        e.astype(np.float16) for e in (variances[0], sum(variances) ** 0.5)
    )
    model.dq = exposure.mask.astype(np.uint32)
    model.meta.exposure.start_time = Time("2027-06-01", scale="tai") + TimeDelta(day, format="jd")
    model.save(path)
    return path


def write_psf(path, band):
    """Write the PSF that the exposures claim."""
    cards = {"INSTRUME": "WFI", "DETECTOR": "SCA01", "FILTER": band, "DET_SAMP": 4}
    fits.writeto(path, flight.model_psf(band).data, fits.Header(cards))
    return path


def steady_sky(seed=0, radius=15.0):
    """Stars of AB 18 to 21 and galaxies, which keep clear of a disc of 1.5" at each node."""
    rng = np.random.default_rng([23, seed])
    points = flight.stars(flight.scattered(60, radius, rng, 2), rng.uniform(18, 21, 60))
    sources = np.r_[points, flight.galaxies(flight.scattered(40, radius, rng), rng)]
    return sources[np.linalg.norm(sources[:, None, :2] - NODES, axis=2).min(axis=1) > 1.5]


def catalog(sources):
    return Table(np.array([offset(*row[:2])[:2] for row in sources]), names=("ra", "dec"))


def apart(first, second):
    """Return the arcseconds between each row of one table and each of another."""
    ours, theirs = (to_vectors(each["ra"], each["dec"]) for each in (first, second))
    return np.linalg.norm(ours[:, None] - theirs, axis=-1) * 206264.8
