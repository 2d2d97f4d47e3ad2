"""Small exposures and PSFs, as romanimpreprocess, roman-hlis-l2-driver and pyimcom write them."""

import asdf
import galsim
import numpy as np
from astropy.io import fits
from scenes import observe, offset, pixelated, sampled

from effortless_roman import PSFStamp
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model

#: The DN/s of the star in the middle
RATE = 100.0
DONE = {"config": {"CALDIR": {"ipc4d": "ipc.asdf"}}, "skyorder": 2, "medgain": 1.5}


def optics(observation):
    return galsim.Gaussian(sigma=0.7 + 0.05 * observation)


def survey_model(observation=0, detector=1, size=64):
    """A noise-free star in flux per pixel, with a conversion that belongs to its detector."""
    stamp = PSFStamp(sampled(optics(observation)), 4)
    dither = 0.5 * (observation % 2), 0.5 * (observation // 2)
    (exposure,) = observe(
        [offset(0, 0, RATE)],
        stamp,
        truth=pixelated(optics(observation)),
        size=size,
        dithers=[dither],
        per_area=False,
    )
    model = level2_model(exposure.data * CONVERSION, exposure.wcs, detector=f"WFI{detector:02d}")
    model.meta.photometry.conversion_megajanskys = 0.7 + 0.01 * detector
    model.meta.calibration_software_name = "gen_cal_image / HLWAS PIT"
    return model


def write_exposure(folder, model, observation=0, record=DONE, **more):
    detector = int(model.meta.instrument.detector[3:])
    path = folder / f"sim_L2_H158_{observation}_{detector}.asdf"
    model.meta.filename = path.name
    asdf.AsdfFile({"roman": model._instance, "processinfo": record, **more}).write_to(path)
    return path


def write_mask_beside(path, mask):
    hdus = [fits.PrimaryHDU(), fits.ImageHDU(mask.astype(np.int8), name="MASK")]
    fits.HDUList(hdus).writeto(path.with_name(f"{path.stem}_mask.fits"), overwrite=True)


def write_cube(folder, observation, from_piff=False, converted=(1, 2, 3)):
    """Three detectors of an observation. Those that are not converted get pyimcom's placeholder."""
    profile = pixelated(optics(observation)) if from_piff else optics(observation)
    cube, box = np.zeros((2, 4, 96, 96), "f4")
    cube[0] = profile.drawImage(nx=96, ny=96, scale=1 / 6, method="no_pixel").array
    box[0, 45:51, 45:51] = 1 / 36
    cards = {"OVSAMP": 6} | ({"SRC": f"output/ffov_{observation}.piff"} if from_piff else {})
    hdus = [
        fits.ImageHDU(cube if n in converted else box, fits.Header({"SCA": n})) for n in (1, 2, 3)
    ]
    path = folder / f"psf_polyfit_{observation}.fits"
    fits.HDUList([fits.PrimaryHDU(header=fits.Header(cards)), *hdus]).writeto(path, overwrite=True)
    return path
