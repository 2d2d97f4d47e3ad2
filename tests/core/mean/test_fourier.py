import functools

import astropy.units as u
import galsim
import numpy as np
import pytest
from galsim_drawing import draw
from hypothesis import given, settings
from hypothesis import strategies as st
from scenes import (
    DEC,
    FWHM,
    HALF_PIXEL_SQUARE,
    RA,
    grid_of,
    leakage,
    lopsided,
    moments,
    observe,
    offset,
    pixelated,
    roman_psf,
    sampled,
    shared,
    true_image,
)

from effortless_roman import (
    EffortlessWarning,
    Exposure,
    InputError,
    OutputGrid,
    PSFGrid,
    Settings,
    read_psf,
    reconstruct,
)
from effortless_roman._core.weights.field import WeightField
from effortless_roman._model.grid import sky_of
from effortless_roman._model.target import GaussianTarget
from effortless_roman._simulate.drawing import Source, place
from effortless_roman._simulate.mock_level2 import wfi_like_wcs

STARS = [offset(0.01, 0.03), offset(1.03, -0.77, 0.5), offset(-0.9, 0.61, 2)]


def varying_psf(size, change):
    widths = 1 + change * np.array([[0, 1, 0.5], [-1, 0.3, 0], [0.7, -0.5, 1]])
    nodes = np.linspace(0, size - 1, 3)
    stamps = np.array([[sampled(lopsided(w)) for w in row] for row in widths])
    return PSFGrid(stamps / stamps.sum(axis=(2, 3), keepdims=True), nodes, nodes, 4)


def plain_sum(exposure, result, rows, columns):
    """Sum I_i t_i(R - r_i) pixel by pixel, in float64, with the positions from another solver."""
    field = WeightField(
        exposure, GaussianTarget(result.settings.fwhm), sky_of(result.grid).axes, result.settings
    )
    data, values = exposure.data.astype(float), []
    for x, y in place(exposure.wcs, exposure.shape, *result.grid.wcs(columns, rows))[0]:
        box = tuple(slice(int(c) - field.reach, int(c) + field.reach + 1) for c in (y, x))
        j, i = (np.arange(s.start, s.stop) for s in box)
        span = field.span(box)
        across, up = field.shares(span, i, j)
        weights = sum(
            np.outer(up[:, b], across[:, a]) * node.sample(x - i, y - j)
            for b, row in enumerate(field.nodes(span))
            for a, node in enumerate(row)
        )
        values.append((weights * data[box]).sum())
    return np.array(values)


@pytest.mark.parametrize(("tile_size", "threads"), [(None, 1), (16, 2), (50, 3), (1000, 1)])
def test_it_is_a_plain_sum_whatever_the_tiles_and_threads(tile_size, threads):
    rng = np.random.default_rng(3)
    exposure = Exposure(
        rng.normal(1, 1, (200, 200)),
        wfi_like_wcs(RA, DEC, (200, 200), roll=31),
        varying_psf(200, 0.03),
    )
    result = reconstruct(
        exposure, grid_of(200, 0.05), Settings(fwhm=0.22, tile_size=tile_size, threads=threads)
    )
    rows, columns = rng.integers(0, 200, (2, 60))
    expected = plain_sum(exposure, result, rows, columns)
    error = abs(result.data[rows, columns] - expected).max() / abs(expected).max()
    assert error < 2e-5


def test_no_tile_border_shows_with_a_real_psf_grid(figure):
    psf = read_psf(shared("psf/webbpsf_grid_F129_wfi01.fits"), stamp_scale=1)
    rng = np.random.default_rng(4)
    wcs = wfi_like_wcs(RA, DEC, (2400, 2400), roll=10, corner=(0, 0))
    exposure = Exposure(rng.normal(1, 1, (2400, 2400)).astype(np.float32), wcs, psf)
    grid = OutputGrid.centered(*wcs(2000, 2000), shape=(600, 600), pixel_scale=0.08)
    small, large = (reconstruct(exposure, grid, Settings(tile_size=size)) for size in (70, 900))
    rows, columns = rng.integers(0, 600, (2, 40))
    peak = abs(large.data).max()
    apart = abs(small.data - large.data).max() / peak
    assert figure("Largest change of white noise with the tile size, over its peak", apart) < 2e-5
    assert (
        abs(small.data[rows, columns] - plain_sum(exposure, small, rows, columns)).max()
        < 2e-5 * peak
    )


@pytest.mark.parametrize("band", FWHM)
@pytest.mark.parametrize("diffusion", [0, 0.29])
def test_a_half_pixel_dither_gives_the_target(band, diffusion, figure):
    grid = grid_of(160)
    exposures = observe(
        STARS, roman_psf(band, diffusion), dithers=HALF_PIXEL_SQUARE, corner=(3900, 50), band=band
    )
    found = leakage(reconstruct(exposures, grid).data, true_image(grid, STARS, FWHM[band]))
    kind = "with" if diffusion else "without"
    assert figure(f"Leakage of a 2 × 2 dither {kind} charge diffusion ({band})", found) < 1e-7


@pytest.mark.parametrize("mirrored", [False, True])
def test_galaxies_through_an_analytic_psf_of_either_parity(mirrored):
    sources = [*STARS, offset(0.5, 1, 3, galsim.Gaussian(sigma=0.1).shear(g1=0.3, g2=-0.2))]
    result = reconstruct(
        observe(sources, dithers=HALF_PIXEL_SQUARE, mirrored=mirrored),
        grid_of(),
        Settings(fwhm=0.24),
    )
    assert leakage(result.data, true_image(result.grid, sources, 0.24)) < 1e-8


@pytest.mark.parametrize("corner", [None, (0, 0), (3990, 3990)])
@pytest.mark.parametrize("scale", [0.0390625, 0.07])
@pytest.mark.parametrize("per_pixel", [False, True])
def test_flux_is_kept(corner, scale, per_pixel, figure):
    exposures = observe(
        [offset(0.02, 0.01, 7)],
        roman_psf("F158"),
        dithers=HALF_PIXEL_SQUARE,
        corner=corner,
        per_area=not per_pixel,
        flux_per_pixel=per_pixel,
        unit="Jy" if per_pixel else "Jy/arcsec2",
        band="F158",
    )
    result = reconstruct(exposures, grid_of(round(2 / scale), scale))
    error = result.data.sum() * scale**2 / 7 - 1
    figure("Relative error of a star's flux, across the detector and at two scales", error, 3e-5)
    assert result.unit == u.Jy / u.arcsec**2
    assert result.data.sum() * scale**2 == pytest.approx(7, rel=1e-3)


def test_the_psf_is_followed_over_the_detector():
    """Stars 10% wider at one end than at the other come out alike."""
    shape, nodes = (64, 900), np.linspace(0, 899, 11)
    psf = PSFGrid([[sampled(lopsided(1 + x / 9000)) for x in nodes]], nodes, [0], 4)
    first = wfi_like_wcs(RA, DEC, shape)
    stars = [Source(*first(x, 31.2)) for x in (60.3, 470.9, 830.5)]
    exposures = []
    for dx, dy in HALF_PIXEL_SQUARE:
        wcs = wfi_like_wcs(*first(449.5 + dx, 31.5 + dy), shape)
        exposures.append(
            Exposure(
                draw(wcs, shape, stars, lambda x, y: pixelated(lopsided(1 + x / 9000)), radius=12),
                wcs,
                psf,
            )
        )
    result = reconstruct(exposures, settings=Settings(fwhm=0.25))
    for star in stars:
        found, miss = moments(result.data, result.grid, star)
        assert found.moments_sigma * result.grid.pixel_scale * 2.35482 == pytest.approx(
            0.25, rel=3e-4
        )
        assert miss < 2e-3


@pytest.mark.parametrize("band", ["F062", "F087", "F146", "F213"])
@pytest.mark.slow
def test_the_other_filters_have_workable_defaults(band, figure):
    result = reconstruct(
        observe(STARS, roman_psf(band), dithers=HALF_PIXEL_SQUARE, band=band), grid_of()
    )
    found = leakage(result.data, true_image(result.grid, STARS, result.settings.fwhm))
    assert figure(f"Leakage of a 2 × 2 dither in the other filters ({band})", found) < 1e-6


def test_a_narrow_target_is_met_with_a_width_that_works():
    exposures = observe(STARS, roman_psf("F184"), dithers=HALF_PIXEL_SQUARE)
    with pytest.raises(InputError, match="too narrow"):
        reconstruct(exposures, grid_of(), Settings(fwhm=0.1))
    with pytest.warns(EffortlessWarning, match="too narrow") as caught:
        reconstruct(exposures, grid_of(), Settings(fwhm=0.19))
    suggested = float(str(caught[0].message).split("fwhm=")[1].split()[0])
    result = reconstruct(exposures, grid_of())
    assert result.settings.fwhm == suggested < 0.27
    assert leakage(result.data, true_image(result.grid, STARS, suggested)) < 3e-7


@functools.cache
def masked_blank():
    (blank,) = observe([], roman_psf("F158"), size=64)
    return blank, np.random.default_rng(0).random(blank.shape) < 0.01


@settings(max_examples=6, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 1000), st.floats(-50, 50), st.sampled_from(["fourier", "direct"]))
def test_layers_share_one_linear_operator(seed, factor, engine):
    blank, mask = masked_blank()
    a, b = np.random.default_rng(seed).normal(size=(2, *blank.shape))
    exposure = Exposure(
        a, blank.wcs, blank.psf, mask=mask, band="F158", layers={"b": b, "sum": a + factor * b}
    )
    result = reconstruct(exposure, grid_of(64, 0.1), Settings(engine=engine))
    np.testing.assert_allclose(
        result.layers["sum"],
        result.data + factor * result.layers["b"],
        atol=1e-5 * (1 + abs(factor)),
    )


def test_the_engines_agree_near_stars_and_holes():
    (clean,) = observe(STARS)
    mask = np.random.default_rng(1).random(clean.shape) < 0.01
    exposure = Exposure(
        clean.data, clean.wcs, clean.psf, mask=mask, variance=1 + clean.data**2, band="F129"
    )
    fast, slow = (
        reconstruct(exposure, grid_of(), Settings(engine=e, fill="diffusion"))
        for e in ("fourier", "direct")
    )
    # The two differ in how they end the band, where the aliased modes are.
    np.testing.assert_allclose(fast.data, slow.data, atol=1e-3 * np.nanmax(slow.data))
    np.testing.assert_allclose(fast.err, slow.err, rtol=0.04)
