"""A subarray or a cut-out gets the PSF of its place on the detector."""

import copy
import pickle

import asdf
import numpy as np
import pytest
from astropy.io import fits
from astropy.modeling.models import Shift
from fits_files import plane, read, sky, write
from scenes import shared, simple_psf, star_model

from effortless_roman import PSFStamp, read_psf, save_psfs
from effortless_roman._io.exposure.subarrays import ShiftedPSF
from effortless_roman._io.psf import trusted_provenance


def gaussian(x, y):
    line = np.exp(-0.5 * (np.arange(-16, 17) / (2 + x / 4000 + y / 8000)) ** 2)
    return np.outer(line, line) / line.sum() ** 2


@pytest.fixture
def grid(tmp_path):
    nodes = [(y, x) for y in (0.0, 4087.0) for x in (0.0, 4087.0)]
    cards = {f"DET_YX{n}": str(node) for n, node in enumerate(nodes)}
    header = fits.Header(cards | {"DET_SAMP": 4, "OVERSAMP": 4, "VERSION": "2.2.0"})
    fits.writeto(tmp_path / "grid.fits", np.array([gaussian(x, y) for y, x in nodes]) * 16, header)
    return read_psf(tmp_path / "grid.fits")


def lies_at(exposure, psf, x, y):
    np.testing.assert_array_equal(exposure.psf.at(3, 4).data, psf.at(x + 3, y + 4).data)
    assert not np.array_equal(psf.at(x + 3, y + 4).data, psf.at(x + 4, y + 4).data)


@pytest.mark.parametrize(
    ("primary", "own", "options"),
    [
        ({"TELESCOP": "JWST", "SUBSTRT1": 1801, "SUBSTRT2": 601}, {}, {}),
        ({"TELESCOP": "JWST", "SUBSTRT1": 1701, "SUBSTRT2": 601}, {"LTV1": -100}, {}),
        ({"TELESCOP": "HST"}, {"LTV1": -1800.0, "LTV2": -600.0}, {}),
        ({}, {"LTV1": -5}, {"detector_origin": (1800, 600)}),
    ],
)
def test_a_fits_subarray(tmp_path, grid, primary, own, options):
    path = write(tmp_path / "a.fits", plane("SCI", header=sky(**own)), **primary)
    found = read(path, grid, **options)
    lies_at(found, grid, 1800, 600)
    lies_at(read(path, found.psf, **options), grid, 1800, 600)  # and is not moved twice
    assert trusted_provenance(found.psf) == trusted_provenance(grid)
    assert trusted_provenance(found.psf)["source"] == str(tmp_path / "grid.fits")
    np.testing.assert_array_equal(found.psf.nodes[0], np.subtract(grid.nodes[0], 1800))
    assert not hasattr(found.psf, "wide_at")


def test_a_saved_psf_is_in_its_exposures_pixels(tmp_path, grid):
    path = write(tmp_path / "a.fits", plane("SCI", header=sky(LTV1=-1800)))
    save_psfs(read(path, grid), tmp_path / "saved")
    found = read(path, tmp_path / "saved").psf.at(0, 0).data
    np.testing.assert_allclose(found, grid.at(1800, 0).data, rtol=1e-6)


class Own:
    def at(self, x, y):
        return PSFStamp(gaussian(x, y), 4)

    def wide_at(self, x, y):
        return x, y


def test_a_provider_of_ones_own_is_in_the_exposures_pixels(tmp_path):
    path = write(tmp_path / "a.fits", plane("SCI", header=sky(LTV1=-1800)))
    lies_at(read(path, Own()), Own(), 0, 0)
    lies_at(read(path, Own(), detector_origin=(9, 8)), Own(), 9, 8)
    assert read(path).psf is simple_psf()


def test_the_wide_stamp_is_moved_too():
    assert pickle.loads(pickle.dumps(ShiftedPSF(Own(), (9, 8)))).wide_at(1, 2) == (10, 10)


def test_a_level2_cutout(grid):
    with asdf.open(shared("wcs/roman_gwcs.asdf")) as file:
        wcs = copy.deepcopy(file["wcs"])
    model = star_model()
    lies_at(read(model, grid), grid, 0, 0)  # its WCS is not romancal's, so it says nothing
    model.meta.wcs = wcs
    lies_at(read(model, grid), grid, 0, 0)
    wcs.insert_transform("detector", Shift(1800) & Shift(600), after=True)  # as astrocut does
    lies_at(read(model, grid), grid, 1800, 600)


@pytest.mark.parametrize("name", ["romanisim_F106", "romanisim_distorted_F106"])
def test_a_small_romanisim_image_lies_at_the_first_corner(name):
    meta = read(shared(f"l2/{name}_cal.asdf")).meta
    assert meta["conventions"]["detector_origin"] == [0, 0]
