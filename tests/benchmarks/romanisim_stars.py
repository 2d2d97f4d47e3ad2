"""The shear of stars that romanisim draws, with and without self-calibration. Needs romanisim.

Each case is four dithers of a small part of a detector, with 25 stars of AB 19. romanisim draws the
stars, adds their noise and capacitance, and fits the ramps. Give a folder to keep the images in.
"""

import logging
import pickle
import sys
import warnings
from pathlib import Path

import common  # noqa: F401
import galsim
import numpy as np
from astropy.modeling import models

from effortless_roman import Exposure, OutputGrid, Settings, read_psf, reconstruct, self_calibrate
from effortless_roman._model import image_wcs

BAND, SIZE = "F158", 144
PARTS = {"centre": 1972, "corner": 40}
DITHERS = ((0, 0), (0.5, 0), (0, 0.5), (0.5, 0.5))


def simulate(detector):
    """Return romanisim's WCS, and each part's stars and dithered (rate, variance) images."""
    from romanisim import catalog, image, l1, psf, ris_make_utils
    from romanisim.models import bandpass, parameters
    from romanisim.models import wcs as wcs_models

    logging.disable(logging.WARNING)
    meta = ris_make_utils.set_metadata(date="2027-06-01", bandpass=BAND, sca=detector)
    meta["wcsinfo"].update(ra_ref=270.0, dec_ref=66.0)
    meta["pointing"]["pa_aperture"] = 25.0
    wcs = wcs_models.get_wcs(meta, usecrds=False)
    drawn = psf.make_psf(detector, BAND, wcs=wcs, psftype="galsim", variable=True)
    pattern = meta["exposure"]["read_pattern"]
    seconds, rng = parameters.read_time * pattern[-1][-1], galsim.UniformDeviate(detector)
    star = catalog.CatalogObject(None, galsim.DeltaFunction(), {BAND: 10 ** (-0.4 * 19)})
    parts = {}
    for name, start in PARTS.items():
        places = np.array(list(np.ndindex(5, 5))) * 22 + 28.0 + start
        places += np.random.default_rng(start).uniform(-2, 2, places.shape)
        images = []
        for dither in DITHERS:
            counts = galsim.ImageF(SIZE, SIZE, wcs=wcs, xmin=start, ymin=start)
            x, y = (places + dither).T
            keywords = {"xpos": x, "ypos": y, "filter_name": BAND, "rng": rng, "sky": 0.4}
            flux = bandpass.get_abflux(BAND, detector)
            image.simulate_counts_generic(counts, seconds, [star] * len(x), drawn, flux, **keywords)
            resultants, dq = l1.make_l1(counts, pattern, rng=rng)
            rate, *variances = image.make_l2(resultants, pattern, dq=dq)
            images.append((np.asarray(rate), np.asarray(sum(variances))))
        parts[name] = places - start, images
    return wcs_models.convert_wcs_to_gwcs(wcs).forward_transform, parts


class Part:
    """A detector's PSF as seen from a part of it."""

    def __init__(self, psf, start):
        self.psf, self.start = psf, start
        self.nodes = [np.asarray(axis) - start for axis in psf.nodes]

    def at(self, x, y):
        return self.psf.at(x + self.start, y + self.start)


def errors(exposures, places):
    """Return the stars' mean shear and dT/T in the mean of some exposures."""
    grid = OutputGrid.centered(*exposures[0].wcs(72, 72), shape=(380, 380), pixel_scale=0.055)
    result = reconstruct(exposures, grid, Settings(threads=1))
    found = []
    for x, y in np.transpose(grid.wcs.invert(*exposures[0].wcs(*places.T))).round().astype(int):
        stamp = result.data[y - 12 : y + 13, x - 12 : x + 13] - np.nanmedian(result.data)
        found.append(galsim.Image(stamp.astype(float)).FindAdaptiveMom())
    shear = abs(np.mean([each.observed_shape.shear for each in found]))
    sigma = result.settings.fwhm / np.sqrt(8 * np.log(2)) / grid.pixel_scale
    return shear, np.mean([each.moments_sigma**2 for each in found]) / sigma**2 - 1


def kept(folder, detector):
    path = folder and Path(folder) / f"romanisim-{detector}.pickle"
    if path and path.exists():
        return pickle.loads(path.read_bytes())
    with warnings.catch_warnings(action="ignore"):
        found = simulate(detector)
    if path:
        path.write_bytes(pickle.dumps(found))
    return found


def main(folder=None, *detectors):
    print("                  starting from    as given: shear, dT/T    self-calibrated")
    for detector in map(int, detectors or (1, 3, 9)):
        transform, parts = kept(folder, detector)
        for frame in ("romanisim", "level2"):
            options = {"galsim_frame": frame, "add_ipc": True}
            psf = read_psf("galsim", detector=detector, band=BAND, **options)
            for name, (places, images) in parts.items():
                start, exposures = PARTS[name], []
                for (dx, dy), (rate, variance) in zip(DITHERS, images, strict=True):
                    shift = models.Shift(start - dx) & models.Shift(start - dy)
                    wcs = image_wcs(shift | transform, rate.shape)
                    exposures.append(
                        Exposure(rate, wcs, Part(psf, start), variance=variance, band=BAND)
                    )
                both = exposures, self_calibrate(exposures, threads=1)
                figures = "".join("{:14.4f} {:+8.4f}".format(*errors(e, places)) for e in both)
                print(f"WFI{detector:02d} {name:8} {frame:>14} {figures}", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
