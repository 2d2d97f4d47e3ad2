"""One folder laid out as the lensing survey's, through pyimcom and through us.

Usage: survey_folder.py FOLDER [MODEL] [--record]. It needs pyimcom and Piff. Piff's files go
through pyimcom only if that is newer than 1.2.1. The figures are the largest differences among the
stars.
"""

import contextlib
import io
import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import asdf
import galsim
import galsim.roman
import numpy as np
import piff
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from common import DETECTOR, real_mask
from galsim_drawing import draw
from pyimcom import coadd
from pyimcom.config import Config, Settings
from pyimcom.utils import piffutils
from pyimcom_peer import FWHM, MIDDLE, PRODUCTION
from reporting import record
from scenes import DEC, RA, moments, offset, true_image

from effortless_roman import OutputGrid, mosaic
from effortless_roman._model import tan_wcs
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model, wfi_like_wcs

STARS = [offset(*place, 1000) for place in [(-1.7, -1.6), (1.6, -1.7), (-1.6, 1.7), (1.7, 1.6)]]
#: The detector that sees the stars in each observation
DETECTORS = 1, 2, 9, 3, 10, 18
PIXELS = galsim.PixelScale(0.11)
#: pyimcom draws only models that depend on the property sca.
MODELS = {
    "Gaussian": {
        "model": {"type": "Gaussian"},
        "interp": {"type": "KNN", "keys": ["x", "sca"], "n_neighbors": 1},
    },
    "RomanOptics": {"type": "RomanOptics", "chromatic": False, "max_zernike": 4},
}


def drawn_psf(model, detector, rng):
    if model == "Gaussian":
        g1, g2 = rng.uniform(-0.04, 0.04, 2)
        return galsim.Gaussian(sigma=0.11 * rng.uniform(0.55, 0.65)).shear(g1=g1, g2=g2)
    defocus = [0, 0, 0, 0, rng.uniform(-0.05, 0.05)]
    return galsim.roman.getPSF(
        detector, "H158", wavelength=1580.0, wcs=PIXELS, extra_aberrations=defocus
    )


def fit_psf(path, model, detector, rng):
    """Fit one of Piff's models to two detectors, which have their own PSF in each observation."""
    chips, stars = {detector - 1, detector % 18}, []
    for chip in chips:
        properties = {"chipnum": chip, "sca": chip + 1}
        star = piff.Star.makeTarget(
            x=2044, y=2044, wcs=PIXELS, stamp_size=25, properties=properties
        )
        drawn_psf(model, chip + 1, rng).withFlux(1e6).drawImage(star.image, center=star.image_pos)
        stars.append(star.withFlux(1e6))
    psf = piff.PSF.process(MODELS[model] | {"max_iter": 3})
    psf.set_context(dict.fromkeys(chips, PIXELS), None, galsim.roman.getBandpasses()["H158"])
    psf.fit(stars)
    psf.write(str(path))
    profile, _ = psf.get_profile(2044, 2044, chipnum=detector - 1, sca=detector)
    return galsim.Convolve(PIXELS.toImage(profile), galsim.Pixel(1))


def expose(path, model, detector, response, permanent, rng):
    """Write a noise-free exposure, whose bad pixels are wild and are not flagged in its dq."""
    ra, dec, *_ = offset(*rng.uniform(-3, 3, 2))
    wcs, image = wfi_like_wcs(ra, dec, DETECTOR, roll=37 * (detector % 2)), np.zeros(DETECTOR)
    if model == "Gaussian":  # pyimcom's approximation to a distorted WCS is off by 0.006 pixel
        turn = np.radians(37 * (detector % 2))
        matrix = np.array([[-np.cos(turn), np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        wcs = tan_wcs((ra, dec), (2043.5, 2043.5), matrix * (1.102, 1.058), 0.1 / 3600, DETECTOR)
    image[MIDDLE] = draw(
        wcs, DETECTOR, STARS, lambda x, y: response, radius=64, box=MIDDLE, per_area=False
    )
    exposure = level2_model(image * CONVERSION, wcs, detector=f"WFI{detector:02d}")
    exposure.meta.photometry.conversion_megajanskys *= rng.uniform(0.94, 1.06)
    mask = rng.choice(np.array([0, 1, 2, 8], "u1"), DETECTOR, p=[0.994, 0.002, 0.002, 0.002])
    exposure.data[(mask > 0) | permanent] = 500
    record = {"skyorder": 2, "destripe_complete": True, "outlier_complete": True}
    asdf.AsdfFile({"roman": exposure._instance, "processinfo": record, "mask": mask}).write_to(path)


def write_folder(folder, model):
    rng, rows = np.random.default_rng(0), []
    for name in ("L2/labnoise", "piff", "cubes"):
        (folder / name).mkdir(parents=True)
    permanent = np.array([np.roll(real_mask(), 100 * n, 0) for n in range(18)])
    fits.writeto(folder / "permanent.fits", (~permanent).view(np.uint8))
    for number, detector in enumerate(DETECTORS):
        response = fit_psf(fitted := folder / f"piff/ffov_{number}.piff", model, detector, rng)
        cube = folder / f"cubes/psf_polyfit_{number}.fits"
        piffutils.piff_to_legendre_multi(
            str(fitted), str(cube), "L2_2506", [detector], stamp_size=48, legendre_order=1
        )
        path = folder / f"L2/sim_L2_H158_{number}_{detector}.asdf"
        expose(path, model, detector, response, permanent[detector - 1], rng)
        noise = rng.standard_normal((4096, 4096), np.float32)
        fits.writeto(folder / f"L2/labnoise/slope_{number}_{detector}.fits", noise)
        x, y = Settings.SCAFov[detector - 1]
        place = {"ra": RA + x / np.cos(np.radians(DEC)), "dec": DEC - y, "pa": 0.0}
        rows.append({"date": 0.0, "exptime": 140.0, **place, "filter": "H158"})
    Table(rows).write(folder / "observations.fits")


def configuration(folder, kind, maker):
    psfs = [f"{folder}/{kind}", "piff:ffov" if kind == "piff" else "L2_2506", 6]
    (folder / f"{maker}_{kind}").mkdir(exist_ok=True)
    values = PRODUCTION | {
        "OBSFILE": f"{folder}/observations.fits",
        "INDATA": [f"{folder}/L2", "L2_2506"],
        "INPSF": psfs,
        "PMASK": f"{folder}/permanent.fits",
        "CMASK": 0.00077,
        "LABNOISETHRESHOLD": 3.0,
        "EXTRAINPUT": ["labnoise"],
        "OUTSIZE": [4, *PRODUCTION["OUTSIZE"][1:]],
        "PAD": 0,
        "NPIXPSF": 48,
        "INPAD": 1.055,
        "KAPPAC": [1e-5],
        "OUT": f"{folder}/{maker}_{kind}/block",
    }
    (path := folder / f"{maker}_{kind}.json").write_text(json.dumps(values))
    return path, Path(values["OUT"] + "_00_00.fits")


def ours(folder, kind):
    path, block = configuration(folder, kind, "ours")
    assert not mosaic(imcom_config=path, combine="joint", workers=1, overwrite=True).errors
    return block


def theirs(folder, kind, maker="pyimcom"):
    """pyimcom convolves every cube with the pixel. As "mended" it does not."""
    path, block = configuration(folder, kind, maker)
    smooth = coadd.InImage.smooth_and_pad
    used = (lambda array, **_: smooth(array)) if maker == "mended" else smooth
    with (
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(coadd.InImage, "smooth_and_pad", staticmethod(used)),
    ):
        if not block.exists():
            coadd.Block(Config(str(path)), this_sub=0)
    return block


def measured(block):
    """Return the stars' fluxes and T over the true ones, and the layer of laboratory noise."""
    (image, noise), header = fits.getdata(block)[0], fits.getheader(block)
    grid = OutputGrid(WCS(header, naxis=2), image.shape)
    truth = true_image(grid, STARS, FWHM) * 0.11**2
    found, true = ([moments(each, grid, star)[0] for star in STARS] for each in (image, truth))
    ratios = [
        (a.moments_amp / b.moments_amp, (a.moments_sigma / b.moments_sigma) ** 2)
        for a, b in zip(found, true, strict=True)
    ]
    return np.array(ratios), noise


def compare(folder, model):
    if not (folder / "observations.fits").exists():
        write_folder(folder, model)
    runs = [("cubes", "mended")] + [("cubes", "pyimcom")] * (model == "Gaussian")
    runs = [("piff", "pyimcom")] * hasattr(piffutils, "PiffPSFModel") + runs
    for kind, maker in runs:
        own, own_noise = measured(ours(folder, kind))
        other, noise = measured(theirs(folder, kind, maker))
        figures = {"labnoise correlation": np.corrcoef(own_noise.ravel(), noise.ravel())[0, 1]}
        for name, ratios in {"ours": own, "pyimcom": other, "between": own / other}.items():
            figures[f"{name} flux"], figures[f"{name} T"] = abs(ratios - 1).max(axis=0)
        record("survey_folder", f"{model}, {kind}, {maker}", figures, "--record" in sys.argv)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in [name for name in MODELS if name in sys.argv] or MODELS:
        compare(Path(sys.argv[1]).absolute() / name, name)
