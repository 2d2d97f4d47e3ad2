import copy

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import DEC, RA, grid_of, shared, simple_psf

from effortless_roman import Exposure, InputError, OutputGrid
from effortless_roman._core.geometry import decompose, distortion
from effortless_roman._core.mean.pixel_map import PixelMapMaker
from effortless_roman._io.roman_file import open_asdf
from effortless_roman._model.grid import sky_of
from effortless_roman._model.sky import SkyMap
from effortless_roman._simulate.mock_level2 import wfi_like_wcs


def true_sky(wcs, x, y):
    return wcs.pixel_to_world(x, y)


def map_error(wcs, shape, grid):
    """The worst distance in input pixels between output pixels and where the map puts them."""
    pixel_map = PixelMapMaker(sky_of(grid)).map(SkyMap(wcs, shape))
    rows, columns = (np.linspace(s.start, s.stop - 1, 23).round() for s in pixel_map.box)
    x, y = pixel_map.on_grid(columns, rows)
    on = (x > 0) & (y > 0) & (x < shape[1] - 1) & (y < shape[0] - 1)
    assert on.sum() > 50
    out_x, out_y = np.meshgrid(columns, rows)
    return (
        true_sky(wcs, x[on], y[on])
        .separation(true_sky(grid.wcs, out_x[on], out_y[on]))
        .arcsec.max()
        / 0.1
    )


@settings(max_examples=12, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([(0, 0), (359.9999, 30), (12, 90), (200, -90), (RA, DEC), (77, 89.999)]),
    st.floats(0, 360),
    st.booleans(),
    st.sampled_from([0.02, 0.055, 0.4]),
)
def test_the_map_is_right_anywhere_on_the_sky(center, roll, mirrored, scale):
    wcs = wfi_like_wcs(*center, (700, 900), roll=roll, mirrored=mirrored, corner=(3100, 10))
    grid = OutputGrid.centered(*center, shape=(300, 500), pixel_scale=scale, rotation=10)
    assert map_error(wcs, (700, 900), grid) < 1e-5


def test_a_stored_inverse_is_not_trusted():
    with open_asdf(shared("wcs/roman_gwcs.asdf"), "a WCS") as file:
        wcs = copy.deepcopy(file["wcs"])
    grid = OutputGrid.centered(*wcs(2044, 2044), shape=(9000, 9000), pixel_scale=0.055)
    assert map_error(wcs, (4088, 4088), grid) < 1e-5


def test_sip_without_inverse_terms():
    wcs = WCS(fits.Header.fromtextfile(shared("wcs/ou2024_1510_9_sip.hdr")))
    grid = OutputGrid.centered(wcs.pixel_to_world(3900, 200), shape=(2688, 2688), pixel_scale=0.04)
    assert map_error(wcs, (4088, 4088), grid) < 1e-5


def tan(lon, lat, scale, names=("RA---TAN", "DEC--TAN")):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = names, (lon, lat), (50, 50)
    wcs.wcs.cdelt = -scale / 3600, scale / 3600
    return wcs


def test_a_kinked_lookup_table_is_followed():
    wcs = tan(RA, DEC, 0.11)
    table = np.random.default_rng(1).normal(0, 0.05, (12, 12)).astype(np.float32)
    wcs.cpdis1 = wcs.cpdis2 = DistortionLookupTable(table, (1, 1), (1, 1), (10, 10))
    assert map_error(wcs, (100, 100), grid_of(120, 0.055)) < 1e-5


def test_other_frames_and_axis_orders():
    center = SkyCoord(RA, DEC, unit="deg").galactic
    output = tan(center.b.deg, center.l.deg, 0.05, ("GLAT-STG", "GLON-STG"))
    assert (
        map_error(wfi_like_wcs(RA, DEC, (200, 200)), (200, 200), OutputGrid(output, (100, 100)))
        < 1e-5
    )


def test_a_field_degrees_away_does_not_fold_back():
    source = SkyMap(wfi_like_wcs(RA, DEC, (4088, 4088)), (4088, 4088))
    for distance in (0.3, 1, 2, 5, 120):
        grid = OutputGrid.centered(RA, DEC + distance, shape=(5000, 5000), pixel_scale=0.055)
        assert PixelMapMaker(sky_of(grid)).map(source) is None


def equation_8(kappa, gamma1, gamma2, phi):
    stretch = np.array([[1 - kappa - gamma1, -gamma2], [-gamma2, 1 - kappa + gamma1]])
    return stretch @ np.array([[np.cos(phi), -np.sin(phi)], [np.sin(phi), np.cos(phi)]])


@settings(derandomize=True, database=None, deadline=None)
@given(st.tuples(*[st.floats(-0.2, 0.2)] * 3, st.floats(-3.1, 3.1)), st.booleans())
def test_the_split_inverts_equation_8(parts, mirrored):
    found = decompose(equation_8(*parts) @ np.diag([-1 if mirrored else 1, 1]))
    np.testing.assert_allclose(found[1:5], parts, atol=1e-12)
    assert found.mirrored == mirrored


@pytest.mark.parametrize("center", [(0, 0), (RA, DEC), (40, 90)])
def test_the_distortion_matrix_of_a_linear_wcs(center):
    matrix = equation_8(0, 0.02, -0.03, 0.7)
    matrix /= np.sqrt(np.linalg.det(matrix))
    wcs = tan(*center, 0.11)
    wcs.wcs.pc, wcs.wcs.lonpole = matrix, 180
    grid = OutputGrid.centered(*center, shape=(50, 50), pixel_scale=0.04)
    found = distortion(Exposure(np.ones((99, 99)), wcs, simple_psf()), grid, [49, 5], [49, 90])
    np.testing.assert_allclose(found.matrix, [matrix] * 2, atol=1e-7)


def test_a_centred_grid_follows_its_conventions():
    center = SkyCoord(RA, DEC, unit="deg")
    grid = OutputGrid.centered(center.galactic, shape=(11, 21), pixel_scale=50 * u.mas, rotation=30)
    assert center.separation(true_sky(grid.wcs, 10, 5)).arcsec < 1e-8
    assert center.separation(true_sky(grid.wcs, 10, 6)).arcsec == pytest.approx(0.05)
    assert center.position_angle(true_sky(grid.wcs, 10, 9)).deg == pytest.approx(30)
    assert center.position_angle(true_sky(grid.wcs, 15, 5)).deg == pytest.approx(300)


@pytest.mark.parametrize("center", [(0, 0), (10, 90)])
def test_the_default_grid_just_covers_the_inputs(center):
    wcs = wfi_like_wcs(*center, (100, 300), roll=20)
    grid = OutputGrid.covering([Exposure(np.ones((100, 300)), wcs, simple_psf())])
    x, y = grid.wcs.invert(*wcs.footprint().T, with_bounding_box=False)
    for values, size in ((y, grid.shape[0]), (x, grid.shape[1])):
        assert -0.5 <= values.min() < 0.5
        assert size - 1.5 < values.max() <= size - 0.5


@pytest.mark.parametrize(
    "change", [{"shape": (0, 5)}, {"pixel_scale": -1}, {"dec": 95}, {"ra": np.nan}]
)
def test_a_senseless_grid_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        OutputGrid.centered(**{"ra": 1, "dec": 1, "shape": (5, 5), "pixel_scale": 0.1} | change)
