"""Grids on which estimates of where a patch of output lies can fail."""

from contextlib import nullcontext

import numpy as np
import pytest
from astropy.modeling import models
from astropy.wcs import WCS
from scenes import DEC, RA, grid_of, simple_psf
from scipy.spatial import KDTree

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    InputError,
    OutputGrid,
    Settings,
    reconstruct,
)
from effortless_roman._model.grid import image_wcs, sky_of

pytestmark = pytest.mark.kernels


def plain_wcs(shape, scale, center=(RA, DEC), kind="TAN", roll=0):
    wcs = WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval = [f"RA---{kind}", f"DEC--{kind}"], center
    cos, sin = np.cos(np.radians(roll)), np.sin(np.radians(roll))
    wcs.wcs.crpix, wcs.wcs.cd = (
        np.array(shape[::-1]) / 2,
        np.array([[-cos, sin], [sin, cos]]) * scale / 3600,
    )
    return wcs


def check_flat_sky(shape, wcs, grid):
    """Every pixel that the rules keep is there and right, and no other is."""
    mask = np.random.default_rng(0).random(shape) < 0.003
    exposure = Exposure(np.ones(shape), wcs, simple_psf(), mask=mask)
    is_coarse = grid.pixel_scale > 2 * sky_of(exposure).pixel_scale
    with pytest.warns(EffortlessWarning, match="coarse") if is_coarse else nullcontext():
        data = reconstruct(exposure, grid, Settings(fill="diffusion")).data
        kriged = reconstruct(exposure, grid)
    ra, dec = grid.wcs.pixel_to_world_values(*np.indices(grid.shape)[::-1])
    places = np.nan_to_num(np.dstack(wcs.world_to_pixel_values(ra, dec)), nan=-99)
    expected = ((places >= 7) & (places < np.array(shape[::-1]) - 8)).all(axis=-1)
    np.testing.assert_array_equal(np.isfinite(kriged.data * kriged.leakage), expected)
    np.testing.assert_allclose(kriged.data[expected], 1, atol=1e-4)
    distance = KDTree(np.argwhere(mask)[:, ::-1]).query(places)[0]
    assert (kriged.filled[expected & (distance < 0.5)] > 0.1).all()
    assert (kriged.filled[distance > 3] < 0.01).all()
    expected &= distance >= Settings.reject_radius
    assert expected.any()
    np.testing.assert_array_equal(np.isfinite(data), expected)
    np.testing.assert_allclose(data[expected], 1, atol=1e-4)


@pytest.mark.parametrize(
    ("shape", "scale"), [((1500, 1500), 0.6), ((1500, 1500), 5), ((40, 3000), 1), ((40, 3000), 7)]
)
def test_coarse_output_pixels(shape, scale):
    check_flat_sky(shape, plain_wcs(shape, 0.11, roll=25), grid_of(round(400 / scale), scale))


@pytest.mark.parametrize("kind", ["AIT", "CAR", "SIN"])
def test_an_all_sky_grid(kind):
    grid = OutputGrid(plain_wcs((180, 360), 3600, (0, 0), kind), (180, 360))
    check_flat_sky((200, 200), plain_wcs((200, 200), 360, (55, 35), roll=10), grid)


@pytest.mark.parametrize(
    "undefined",
    [
        lambda x, y: x > 129.5,
        lambda x, y: np.hypot(x, y) < 90,
        lambda x, y: np.maximum(abs(x - 99.5), abs(y - 99.5)) > 100.2,
    ],
    ids=["a side", "a corner", "all around"],
)
def test_an_output_wcs_that_is_partly_undefined(undefined):
    class Holed(models.Identity):
        def evaluate(self, x, y):
            return np.where(undefined(x, y), np.nan, x), y

    grid = OutputGrid(image_wcs(Holed(2) | grid_of(200, 0.05).wcs.forward_transform, (200, 200)))
    wcs = plain_wcs((200, 200), 0.11, roll=25)
    check_flat_sky((200, 200), wcs, grid)
    with pytest.raises(InputError, match="defined and smooth"):
        reconstruct(
            Exposure(np.ones((200, 200)), wcs, simple_psf()), grid, Settings(combine="joint")
        )


def test_a_variance_beyond_single_precision_is_refused():
    ones = np.ones((40, 40))
    exposure = Exposure(
        1e-18 * ones, plain_wcs((40, 40), 0.11), simple_psf(), variance=1e-37 * ones
    )
    with pytest.raises(InputError, match="nearer to 1"):
        reconstruct(exposure)
