"""Grids from the options and from other files' WCSs."""

import numpy as np
import pytest
import roman_datamodels as rdm
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable, Sip
from scenes import DEC, RA, observe

from effortless_roman import InputError
from effortless_roman._io import Association, choose_grid, read_grid
from effortless_roman._model import Coverage
from effortless_roman._model.options import GridOptions

HEADER = {"NAXIS": 2, "NAXIS1": 30, "NAXIS2": 40, "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}
HEADER |= {"CRVAL1": RA, "CRVAL2": DEC, "CRPIX1": 12.0, "CRPIX2": 21.0}
HEADER |= {"CD1_1": -0.05 / 3600, "CD2_2": 0.05 / 3600}


@pytest.mark.parametrize("more", [{}, {"center": (RA, DEC)}, {"shape": (50, 60)}])
def test_a_reference_pixel_needs_no_other_option(more):
    inputs = Coverage.of(observe([], size=20, roll=0))
    options = GridOptions(reference_pixel=(40, 30), pixel_scale=0.11, **more)
    grid, _ = choose_grid(inputs, options, Association())
    middle = SkyCoord(*grid.wcs(40, 30), unit="deg")
    assert middle.separation(SkyCoord(RA, DEC, unit="deg")).arcsec < 0.01
    # The exposure reaches about 10 pixels beyond its middle.
    np.testing.assert_allclose(grid.shape, more.get("shape", (41, 51)), atol=1)


@pytest.mark.parametrize("start", [{}, {"SIMPLE": True, "BITPIX": 8}])
def test_a_text_header_gives_its_grid(start, tmp_path):
    fits.Header(start | HEADER).totextfile(tmp_path / "grid.hdr")
    grid = read_grid(tmp_path / "grid.hdr")
    assert grid.shape == (40, 30)
    np.testing.assert_allclose(grid.wcs.pixel_to_world_values(11, 20), (RA, DEC), atol=1e-12)
    (tmp_path / "notes.txt").write_text("no header\n")
    with pytest.raises(InputError, match=r"notes\.txt: is not a FITS file, an ASDF file or"):
        read_grid(tmp_path / "notes.txt")


def test_a_wcs_with_lookup_tables_is_kept_in_an_asdf_product(field, cli):
    wcs = WCS(HEADER | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP"})
    wcs.sip = Sip(np.diag([0, 1e-4, 0]), np.diag([0, -2e-4, 0]), None, None, wcs.wcs.crpix)
    tables = 0.05 * np.random.default_rng(1).normal(size=(3, 4, 3)).astype(np.float32)
    wcs.cpdis1, wcs.cpdis2, wcs.det2im1 = (
        DistortionLookupTable(table, (0, 1), (2, 1), (9, 12)) for table in tables
    )
    hdus = wcs.to_fits(relax=True)
    hdus[0].data = np.zeros((40, 30), np.float32)
    hdus.writeto("like.fits")
    command = "reconstruct", field / "r1_1_cal.asdf", "--psf", field / "psf.fits"
    cli(*command, "--output-wcs", "like.fits", "-o", "out.fits", error="write an ASDF file")
    cli(*command, "--output-wcs", "like.fits", "-o", "out.asdf")
    y, x = np.indices((40, 30))
    with rdm.open("out.asdf") as mosaic:
        np.testing.assert_allclose(mosaic.meta.wcs(x, y), wcs.all_pix2world(x, y, 0), 0, 1e-10)
