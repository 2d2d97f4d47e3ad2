"""The stages' own arithmetic, beside NumPy's and SciPy's, and the memory that they let go."""

import gc
import weakref

import numpy as np
import pytest
import scipy.ndimage

from effortless_roman import read_exposure
from effortless_roman._model import year_of
from effortless_roman._stages.prediction.kriging import median_of
from effortless_roman._stages.stars import gaussian_smooth
from effortless_roman._stages.wings.pattern import _bilinear


@pytest.mark.kernels
def test_bilinear_interpolation_is_scipy_s():
    rng = np.random.default_rng(0)
    image, places = rng.random((9, 13)), rng.uniform(-2, 14, (2, 20, 30)).astype(np.float32)
    places[:, 0, :3] = (0, 8, 8), (0, 12, 3.5)
    expected = scipy.ndimage.map_coordinates(image, places, order=1)
    np.testing.assert_allclose(_bilinear(image, places), expected, atol=1e-6)


@pytest.mark.kernels
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (31, 18)])
@pytest.mark.parametrize(("sigma", "truncate"), [(0.0, 4), (0.7, 2.5), (6.0, 4)])
def test_gaussian_smoothing_is_scipy_s(shape, sigma, truncate):
    image = np.random.default_rng(0).random(shape[::-1]).T
    image[2:3, 17:18] = np.nan if sigma < 1 else 30
    expected = scipy.ndimage.gaussian_filter(image, sigma, truncate=truncate)
    np.testing.assert_allclose(gaussian_smooth(image, sigma, truncate), expected, rtol=2e-6)


@pytest.mark.kernels
@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("most", [0, 1, 4, 5])
def test_the_median_of_as_many_values_as_each_pixel_has(most):
    rng = np.random.default_rng(most)
    values, counts = rng.random((most, 7, 30), np.float32), rng.integers(0, 7, (7, 30), np.int8)
    has = np.arange(most)[:, None, None] < counts
    expected = np.nanmedian(np.r_[np.where(has, values, np.nan), [counts * np.nan]], axis=0)
    np.testing.assert_allclose(median_of(np.where(has, values, np.inf), counts), expected, 1e-6)


def test_asking_for_the_date_does_not_keep_the_caller_s_pixels(field):
    exposure = read_exposure(field / "r1_1_cal.asdf", field / "psf.fits")

    def stage():
        pixels = np.ones(10)
        assert 2000 < year_of(exposure) < 2100
        return weakref.ref(pixels)

    gc.disable()
    try:
        assert stage()() is None
    finally:
        gc.enable()
