"""The search's parts, on images whose truth is known."""

import flight
import numpy as np
import pytest
import scipy.ndimage
from changing_sky import pointings

from effortless_roman._stages.outliers import HALF
from effortless_roman._stages.stars import ResponseCache
from effortless_roman._transients.filtering import SIDE, significance_of
from effortless_roman._transients.points import fit_points, is_hit

(SHOT,) = pointings("F106", 1, 0, 64, blur=0.0, defocus=0.0)


@pytest.fixture(scope="module")
def response():
    return ResponseCache().at(SHOT.expose(flight.stars([(0, 0)], 99)), 32, 32)


def true_stars(offsets):
    """Windows with a star of unit flux at each (x, y) from their middle, from a closed form."""
    side, found = flight.SIDE, []
    for x, y in offsets + HALF:
        phases = np.outer(*(np.exp(-2j * np.pi * flight.K * each) for each in (y, x)))
        folded = (SHOT.transform(0, 0) * phases).reshape(3, side, 3, side).sum(axis=(0, 2))
        found.append(np.fft.ifft2(np.fft.ifftshift(folded)).real[:SIDE, :SIDE])
    return np.array(found)


@pytest.mark.kernels
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (31, 17)])
def test_the_significance_is_a_weighted_fit_at_each_pixel(response, shape):
    rng = np.random.default_rng(0)
    image, weights = rng.normal(size=shape).astype("f4"), rng.uniform(0.2, 2, shape).astype("f4")
    (star,) = true_stars(np.zeros((1, 2)))
    signal, norm = (
        scipy.ndimage.correlate(*pair, mode="constant")
        for pair in ((image * weights, star), (weights, star**2))
    )
    np.testing.assert_allclose(
        significance_of(image, weights, response), signal / norm**0.5, atol=0.02
    )


def test_faint_stars_are_measured_within_their_errors_and_told_from_hits(response):
    rng = np.random.default_rng(1)
    offsets = rng.uniform(-0.5, 0.5, (600, 2))
    stars = true_stars(offsets)
    fluxes, noise = 10 / np.linalg.norm(stars, axis=(1, 2)), rng.normal(size=stars.shape)
    data, weights = fluxes[:, None, None] * stars + noise, np.ones_like(stars)
    fits = fit_points(data, weights, response, 0.0)
    assert np.std((fits.flux - fluxes) / fits.error) == pytest.approx(1, abs=0.1)
    misses = (fits.places - HALF - offsets) / fits.place_error[:, None]
    assert np.std(misses) == pytest.approx(1, abs=0.12)
    assert is_hit(data, weights, fits.models).mean() < 0.02
    for length in (1, 2, 3):
        data = noise.copy()
        data[:, HALF, HALF : HALF + length] += 20 / length**0.5
        assert is_hit(data, weights, fit_points(data, weights, response, 0.0).models).mean() > 0.99
