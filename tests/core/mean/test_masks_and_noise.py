import numpy as np
import pytest
from scenes import (
    DEC,
    HALF_PIXEL_SQUARE,
    RA,
    grid_of,
    leakage,
    observe,
    offset,
    real_mask,
    roman_psf,
    simple_psf,
    true_image,
)
from scipy.spatial import cKDTree

from effortless_roman import Exposure, InputError, Settings, read_psf, reconstruct
from effortless_roman._simulate.drawing import place
from effortless_roman._simulate.mock_level2 import wfi_like_wcs


@pytest.mark.parametrize("band", ["F106", "F184"])
def test_a_flat_sky_stays_flat_through_a_real_mask(band, figure):
    mask = real_mask()[:1000, 1048:]
    psf = read_psf("galsim", detector=7, band=band).at(2043.5, 2043.5)
    exposure = Exposure(
        np.where(mask, 1e9, 3.0),
        wfi_like_wcs(RA, DEC, mask.shape, roll=20),
        psf,
        mask=mask,
        band=band,
    )
    data = reconstruct(exposure).data
    assert np.isfinite(data).sum() > 2e6
    text = f"Largest relative error of a flat sky through a real mask, in {band}"
    assert figure(text, np.nanmax(abs(data / 3 - 1)), 3e-6) < 1e-5


@pytest.mark.parametrize(
    "choices",
    [{}, {"reject_radius": 1.3, "mask_threshold": 5}, {"reject_radius": 9.5, "accept_radius": 3}],
)
def test_the_rejection_rules_to_the_letter(choices):
    settings, shape = Settings(fwhm=0.25, tile_size=30, fill="diffusion", **choices), (70, 90)
    mask = np.random.default_rng(2).random(shape) < (0.001 if settings.reject_radius > 9 else 0.01)
    mask[30:37, 20:28] = True
    exposure = Exposure(
        np.ones(shape), wfi_like_wcs(RA, DEC, shape, roll=40), simple_psf(), mask=mask
    )
    result = reconstruct(exposure, grid_of(150, 0.09), settings)
    rows, columns = np.indices(result.grid.shape).reshape(2, -1)
    at = place(exposure.wcs, shape, *result.grid.wcs(columns, rows))[0]
    bad, cell = cKDTree(np.argwhere(mask)[:, ::-1]), np.floor(at)
    keep = (
        (bad.query(at)[0] >= settings.reject_radius)
        & (
            bad.query_ball_point(cell + 0.5, 8, p=np.inf, return_length=True)
            <= settings.mask_threshold
        )
        & (
            (cell >= settings.accept_radius - 1) & (cell + settings.accept_radius < shape[::-1])
        ).all(axis=1)
    )
    np.testing.assert_array_equal(np.isfinite(result.data).ravel(), keep)
    np.testing.assert_array_equal(result.context.ravel(), keep)


@pytest.mark.parametrize(
    ("band", "engine"), [("F106", "fourier"), ("F184", "fourier"), ("F158", "direct")]
)
def test_err_is_the_scatter_of_noise_realisations(band, engine):
    rng = np.random.default_rng(5)
    exposures = []
    for level, star in zip(
        (1, 3),
        observe([offset(0, 0, 30)], roman_psf(band), size=64, dithers=[(0, 0), (3.3, 1.2, 50)]),
        strict=True,
    ):
        variance = level + abs(star.data)
        noise = {f"n{i}": rng.normal(size=star.shape) * np.sqrt(variance) for i in range(300)}
        mask = rng.random(star.shape) < 0.005
        mask[24:40, 24:40] = False
        exposures.append(
            Exposure(
                star.data, star.wcs, star.psf, mask=mask, variance=variance, layers=noise, band=band
            )
        )
    result = reconstruct(exposures, grid_of(64, 0.07), Settings(engine=engine))
    ratio = np.mean(np.square([*result.layers.values()]), axis=0) / result.err**2
    # Each group has enough pixels to bring the 4% error of one pixel's scatter below 1%.
    bright = result.err > 2 * np.nanmedian(result.err)
    for group in (bright, result.context[0] == 1, result.context[0] == 2, result.context[0] == 3):
        assert np.sqrt(ratio[group].mean()) == pytest.approx(1, abs=0.03)
    assert np.nanstd(np.sqrt(ratio)) < 0.05


@pytest.mark.parametrize(
    "dithers",
    [
        [(0, 0)],
        [(0, 0), (0.5, 0)],
        [(0, 0), (0.3, 0.6), (0.1, 0.8, 90)],
        [(0, 0), (0.2, 0.4, 40)],
        [(0, 0), (0.5, 0.5, 180)],
    ],
)
def test_the_leakage_map_predicts_the_leakage_of_stars(dithers):
    rng = np.random.default_rng(6)
    stars = [
        offset(*(1.3 * np.array(node) - 4.55 + rng.uniform(-0.1, 0.1, 2)))
        for node in np.ndindex(8, 8)
    ]
    exposures = observe(stars, roman_psf("F106"), size=160, dithers=dithers, band="F106")
    result = reconstruct(exposures, grid_of(220, 0.05))
    assert np.nanmean(result.leakage) == pytest.approx(
        leakage(result.data, true_image(result.grid, stars, 0.22)), rel=0.3
    )


def test_the_leakage_map_sees_a_perfect_dither():
    exposures = observe([], roman_psf("F106"), dithers=HALF_PIXEL_SQUARE, band="F106")
    assert reconstruct(exposures, grid_of()).leakage.max() < 1e-7


def test_the_mean_is_weighted_by_inverse_variance_or_time():
    (blank,) = observe([], size=48)
    exposures = [
        Exposure(
            np.full(blank.shape, level),
            blank.wcs,
            blank.psf,
            variance=np.full(blank.shape, level),
            exposure_time=level,
        )
        for level in (1.0, 3.0)
    ]
    for weight_type, expected in (("ivm", 1.5), ("exptime", 2.5), ("uniform", 2)):
        result = reconstruct(
            exposures,
            grid_of(16),
            Settings(fwhm=0.25, weight_type=weight_type, keep_individual=True),
        )
        np.testing.assert_allclose(result.data, expected, rtol=1e-4)
        np.testing.assert_allclose(
            [own.data.mean() for own in result.individual], [1, 3], rtol=1e-4
        )


def test_more_than_32_inputs_each_have_a_bit():
    (blank,) = observe([], size=32)
    masks = [np.full(blank.shape, n in (3, 33)) for n in range(35)]
    exposures = [
        Exposure(np.full(blank.shape, n), blank.wcs, blank.psf, mask=mask)
        for n, mask in enumerate(masks)
    ]
    result = reconstruct(exposures, grid_of(8), Settings(fwhm=0.25))
    assert result.context[:, 4, 4].tolist() == [2**32 - 1 - 2**3, 0b101]
    np.testing.assert_allclose(result.data, (sum(range(35)) - 36) / 33, rtol=1e-4)
    assert result.exposure_weights[3] == 0


def test_a_nan_in_a_layer_is_refused():
    (blank,) = observe([], size=32)
    with pytest.raises(InputError, match="layer 'holed'"):
        reconstruct(blank.with_layers(holed=np.where(np.eye(32), np.nan, 0)), grid_of(8))
