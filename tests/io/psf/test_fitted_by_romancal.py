"""The epsf files that romancal fits to the stars of one exposure."""

import astropy.units as u
import galsim
import galsim.roman
import numpy as np
import pytest
from astropy.nddata import NDData
from astropy.table import Table
from photutils.psf import extract_stars
from scenes import DEC, RA, grid_of, offset, true_image

from effortless_roman import InputError, Settings, read_exposure, reconstruct
from effortless_roman._simulate.mock_level2 import level2_model, wfi_like_wcs

pytestmark = [
    pytest.mark.romancal,
    pytest.mark.filterwarnings("ignore", "error::effortless_roman.EffortlessWarning"),
]


def test_each_exposure_takes_its_own_and_its_fluxes_are_whole(tmp_path):
    """The stars have all their wings, of which the fit sees only 21 pixels."""
    maker = pytest.importorskip("romancal.source_catalog._epsf")
    optics = galsim.roman.getPSF(1, "H158", wavelength=1560.0, wcs=galsim.PixelScale(0.11))
    star = galsim.Convolve(optics, galsim.Gaussian(sigma=0.05))
    image, places = np.zeros((8 * 64, 8 * 64)), []
    for j, i in np.ndindex(8, 8):
        dx, dy = (i - 3.5) / 8, (j - 3.5) / 8
        stamp = star.drawImage(nx=63, ny=63, scale=0.11, offset=(dx, dy)).array
        image[64 * j : 64 * j + 63, 64 * i : 64 * i + 63] = 100 * stamp
        places.append((64 * i + 31 + dx, 64 * j + 31 + dy))
    stars = extract_stars(NDData(image), Table(rows=places, names=("x", "y")), size=21)
    fitted = maker.make_epsf_reference(maker.build_epsf(stars, maxiters=8), "WFI01", "F158")
    (folder := tmp_path / "fits").mkdir()
    for number in (1, 2):
        fitted.save(folder / f"r{number}_epsf.asdf")

    alone = 100 * star.drawImage(nx=127, ny=127, scale=0.11).array
    model = level2_model(alone, wfi_like_wcs(RA, DEC, alone.shape))
    model.meta.filename = "r2_cal.asdf"
    exposure = read_exposure(model, folder)
    assert exposure.psf.provenance["source"].endswith("r2_epsf.asdf")
    grid = grid_of(48)
    found = reconstruct([exposure], grid, Settings(fwhm=0.33))
    truth = true_image(grid, [offset(0, 0, 100 * 0.1102 * 0.1058)], 0.33)
    assert found.unit == u.MJy / u.sr
    ratio = (found.data * truth).sum() / (truth**2).sum()
    assert ratio == pytest.approx(1, abs=0.015)
    model.meta.filename = "r3_cal.asdf"
    with pytest.raises(InputError, match=r"has both r1_epsf\.asdf and r2_epsf\.asdf"):
        read_exposure(model, folder)
