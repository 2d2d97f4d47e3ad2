"""Cases small enough to run with bounds checked, or as Python to count the kernels' coverage."""

import numpy as np
import pytest
from scenes import HALF_PIXEL_SQUARE, catalog, grid_of, leakage, observe, offset, true_image

from effortless_roman import Exposure, PSFStamp, Settings, measure_stars, reconstruct

pytestmark = pytest.mark.kernels
STARS = [offset(0.02, 0.01)]


def exposures(light=1.0):
    """A star with a bad pixel and a crowd of them nearby."""
    mask = np.zeros((40, 40), bool)
    mask[14, 20] = mask[28:34, 26:32] = True
    return [
        Exposure(
            light * e.data,
            e.wcs,
            PSFStamp(light * e.psf.data, 4),
            mask=mask,
            variance=np.ones(e.shape),
            band="F129",
        )
        for e in observe(STARS, size=40, dithers=HALF_PIXEL_SQUARE)
    ]


@pytest.mark.parametrize(
    "choices",
    [{"tile_size": 16}, {"engine": "direct", "renormalize": True}, {"combine": "joint"}],
    ids=["fourier", "direct", "joint"],
)
def test_a_star(choices):
    grid = grid_of(20, 0.09)
    result = reconstruct(exposures(0.9999), grid, Settings(fwhm=0.3, threads=1, **choices))
    whole_dither = np.where(result.context[0] == 15, result.data, np.nan)
    assert leakage(whole_dither, true_image(grid, STARS, 0.3)) < 1e-6
    assert 0.1 < result.err[10, 10] < 0.3
    assert result.leakage[10, 10] < 1e-5


def test_its_moments():
    table = measure_stars(exposures()[0], catalog(STARS), Settings(fwhm=0.3, reject_radius=1))
    assert table["width"][0] == pytest.approx(0.3 / 2.35482, rel=1e-4)
