"""The default fill, on six exposures at two rolls with random dithers and a distorted WCS."""

import functools

import galsim
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from scenes import (
    FWHM,
    HALF_PIXEL_SQUARE,
    bad_pixels,
    depth,
    grid_of,
    lattice,
    many_sources,
    observe,
    offset,
    roman_psf,
    six_dithers,
)

from effortless_roman import (
    EffortlessWarning,
    OutputFlag,
    Settings,
    aperture_error,
    reconstruct,
)
from effortless_roman._simulate.drawing import place

ONE_THREAD = Settings(threads=1)
SCALE, SPACING, SIZE = 0.055, 1.5, 420
PLACES = lattice(20, SPACING)
GRID = grid_of(560, SCALE)
CENTERS = (GRID.shape[0] - 1) / 2 + PLACES / SCALE
MASKS = {0.017: "1.7% bad", 0.03: "3% bad", "real": "real mask"}
every_case = pytest.mark.parametrize(
    ("band", "kind"),
    [
        pytest.param(band, kind, marks=[] if kind == 0.03 else [pytest.mark.slow])
        for band in ("F106", "F158")
        for kind in MASKS
    ],
)


@functools.cache
def blanks(band, size=SIZE):
    return observe([], roman_psf(band), size=size, dithers=six_dithers(), band=band)


@functools.cache
def drawn(band, half_light_radius):
    return [many_sources(blank, PLACES, half_light_radius) for blank in blanks(band)]


def seen(band, kind, images, **more):
    return [
        blank.replace(data=image, mask=bad_pixels(kind, blank.shape, n), **more)
        for n, (blank, image) in enumerate(zip(blanks(band, len(images[0])), images, strict=False))
    ]


def stamps(image, half=12):
    """Yield the pixels around each source, with their offsets from it in arcseconds."""
    for x, y in CENTERS:
        rows, columns = (np.arange(round(n) - half, round(n) + half + 1) for n in (y, x))
        yield image[np.ix_(rows, columns)], (columns - x) * SCALE, (rows[:, None] - y) * SCALE


def target(band, x, y):
    sigma = FWHM[band] / 2.354820
    return np.exp(-(x**2 + y**2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def shape_of(stamp):
    found = galsim.Image(np.array(stamp, float)).FindAdaptiveMom(precision=1e-7)
    return found.moments_sigma**2, found.observed_shape.e1, found.observed_shape.e2


@every_case
def test_galaxies_keep_their_sizes_and_shapes(band, kind, figure):
    image = reconstruct(seen(band, kind, drawn(band, 0.12)), GRID, ONE_THREAD).data
    disc = galsim.Convolve(
        galsim.Exponential(half_light_radius=0.12), galsim.Gaussian(fwhm=FWHM[band])
    )
    size = shape_of(disc.drawImage(nx=25, ny=25, scale=SCALE, method="no_pixel").array)[0]
    errors = np.array([shape_of(stamp) for stamp, _, _ in stamps(image)]) / (size, 1, 1) - (1, 0, 0)
    means, case = errors.mean(axis=0), f"{band}, {MASKS[kind]}"
    assert abs(figure(f"Mean relative error of a galaxy's T ({case})", means[0], 1e-4)) < 3e-4
    worst = abs(means[1:]).max()
    assert (
        figure(f"Mean error of a galaxy's ellipticity, the larger component ({case})", worst, 1e-4)
        < 3e-4
    )
    assert figure(f"Scatter of a galaxy's ellipticity ({case})", errors[:, 1:].std()) < 2e-3


@every_case
@pytest.mark.parametrize("count", [3, 6])
def test_a_faint_star_keeps_its_depth(band, kind, count, figure):
    rng = np.random.default_rng(0)
    exposures = [
        each.replace(layers={f"noise{n}": rng.standard_normal(each.shape) for n in range(2)})
        for each in seen(band, kind, drawn(band, 0.0)[:count])
    ]
    result = reconstruct(exposures, GRID, ONE_THREAD)
    found = depth(result.data, result.layers.values(), CENTERS, SCALE, exposures)
    text = f"S/N of a faint star over the best, {count} exposures ({band}, {MASKS[kind]})"
    assert figure(text, found, 0.01) > 0.92
    assert np.isnan(result.data).mean() < 1e-4


@every_case
def test_stars_keep_their_flux_and_the_leakage_map_follows_their_bad_pixels(band, kind, figure):
    exposures = seen(band, kind, drawn(band, 0.0))
    result = reconstruct(exposures, GRID, ONE_THREAD)
    sources = np.array([offset(*each)[:2] for each in PLACES]).T
    hit = np.zeros(len(PLACES), bool)
    for exposure in exposures:
        x, y = np.rint(place(exposure.wcs, exposure.shape, *sources)[0]).astype(int).T
        hit |= exposure.mask[y, x]
    parts = [(image, target(band, x, y)) for image, x, y in stamps(result.data)]
    found = np.array([((image - true) ** 2).sum() / (true**2).sum() for image, true in parts])
    mapped = result.leakage[tuple(np.rint(CENTERS).astype(int).T[::-1])]
    for where, chosen in (("with", hit), ("without", ~hit)):
        text = f"Map over true leakage, stars {where} a bad core ({band}, {MASKS[kind]})"
        assert 1 / 3 < figure(text, mapped[chosen].mean() / found[chosen].mean(), 0.2) < 3
    assert mapped[hit].mean() > 2 * mapped[~hit].mean()


@every_case
def test_the_mean_flux_of_stars(band, kind, figure):
    """A bad core moves one star by percents, so the mean is taken over many masks of 400 stars."""
    fluxes = []
    for turn in range(6):
        exposures = [
            each.replace(mask=np.roll(each.mask, (7 * turn, 3 * turn), (0, 1)))
            for each in seen(band, kind, drawn(band, 0.0))
        ]
        image = reconstruct(exposures, GRID, ONE_THREAD).data
        fluxes += [stamp.sum() * SCALE**2 for stamp, _, _ in stamps(image)]
    text = f"Mean error of a star's flux ({band}, {MASKS[kind]})"
    assert abs(figure(text, np.mean(fluxes) - 1, 5e-4)) < 2e-3


@every_case
def test_errors_hold_the_noise_of_the_fill(band, kind, figure):
    rng, exposures = np.random.default_rng(5), []
    for n, each in enumerate(seen(band, kind, [np.zeros((150, 150))] * 3)):
        variance = (1 + n % 2) * (1 + 0.05 * abs(many_sources(each, lattice(5, 2.0))))
        layers = {f"n{i}": rng.normal(size=each.shape) * np.sqrt(variance) for i in range(40)}
        exposures.append(each.replace(variance=variance, layers=layers))
    result = reconstruct(exposures, grid_of(190, SCALE), ONE_THREAD)
    noise = np.array([*result.layers.values()])
    ratio = (noise**2).mean(axis=0) / result.err**2
    groups = np.digitize(result.err, np.quantile(result.err, [0.2, 0.4, 0.6, 0.8]))
    scatter = [np.sqrt(ratio[groups == n].mean()) for n in range(5)]
    scatter.append(np.sqrt(ratio[result.filled > np.quantile(result.filled, 0.98)].mean()))
    case = f"{band}, {MASKS[kind]}"
    assert (
        figure(f"Worst relative error of err ({case})", abs(np.subtract(scatter, 1)).max(), 0.01)
        < 0.05
    )
    y, x = np.indices(result.data.shape)
    pulls = []
    for radius in (2, 5, 11):
        apertures = [
            np.hypot(x - i, y - j) < radius for i in range(12, 180, 23) for j in range(12, 180, 23)
        ]
        pulls.append(
            np.std([noise[:, a].sum(axis=1) / aperture_error(result, a) for a in apertures])
        )
    assert (
        figure(
            f"Worst relative error of an aperture's error ({case})",
            abs(np.subtract(pulls, 1)).max(),
            0.01,
        )
        < 0.05
    )


def test_a_hole_that_every_exposure_shares_leaves_the_errors_of_apertures_right():
    rng, exposures = np.random.default_rng(6), []
    for each in blanks("F158", 150):
        core = many_sources(each, np.zeros((1, 2)))
        y, x = np.indices(each.shape)
        j, i = np.unravel_index(core.argmax(), core.shape)
        layers = {f"n{n}": rng.normal(size=each.shape) for n in range(20)}
        saturated = np.hypot(x - i, y - j) < 5
        exposures.append(each.replace(mask=saturated, variance=np.ones(each.shape), layers=layers))
    result = reconstruct(exposures, grid_of(190, SCALE), ONE_THREAD)
    assert np.isnan(result.data[95, 95])
    noise = np.array([*result.layers.values()])
    y, x = np.indices(result.data.shape)
    middles = [12, 35, 58, 132, 155, 178]
    apertures = [np.hypot(x - i, y - j) < 5 for i in middles for j in middles]
    pulls = [noise[:, a].sum(axis=1) / aperture_error(result, a) for a in apertures]
    assert np.std(pulls) == pytest.approx(1, abs=0.08)  # three standard errors of 720 draws


@pytest.mark.kernels
def test_an_exposure_fades_out_around_a_large_hole_and_the_maps_say_so():
    low, high = observe([], size=72, dithers=[(0, 0), (0.3, 0.2)], roll=0)
    mask = np.zeros(low.shape, bool)
    mask[28:38, 30:36] = mask[50, 20] = True
    ones = np.ones(low.shape)
    holed = high.replace(data=3 * ones, mask=mask, variance=ones)
    grid, settings = grid_of(240, 0.02), Settings(fwhm=0.25, threads=1)
    both = reconstruct([low.replace(data=ones, variance=ones), holed], grid, settings)
    assert (both.data.min(), both.data.max()) == pytest.approx((1, 2), abs=1e-4)
    assert max(abs(np.diff(both.data, axis=n)).max() for n in (0, 1)) < 0.13
    np.testing.assert_allclose(both.data, (3 * both.weight - 2) / both.weight, atol=1e-4)

    alone = reconstruct(holed, grid, settings)
    holes = np.isnan(alone.data)
    # It is out wherever the four nearest pixels are within 4 of one that has no good neighbour.
    out = scipy.ndimage.distance_transform_edt(~scipy.ndimage.binary_erosion(mask, np.ones((3, 3))))
    cells = scipy.ndimage.binary_erosion(out <= 4, np.ones((2, 2))).sum()
    assert holes.sum() * (0.02 / 0.108) ** 2 == pytest.approx(cells, rel=0.03)
    np.testing.assert_array_equal(alone.dq & OutputFlag.NO_DATA > 0, holes)
    assert (
        alone.dq[scipy.ndimage.binary_dilation(holes, iterations=4) & ~holes] == OutputFlag.FILLED
    ).all()
    x, y = np.rint(grid.wcs.invert(*holed.wcs(20, 50))).astype(int)
    assert alone.dq[y, x] == OutputFlag.FILLED
    assert both.filled[y, x] == pytest.approx(alone.filled[y, x] / 2)
    # The shares of one pixel add up to its area, less what the table leaves out.
    assert alone.filled[y - 25 : y + 25, x - 25 : x + 25].sum() * (
        0.02 / 0.108
    ) ** 2 == pytest.approx(1, abs=0.05)
    assert not alone.dq[-30:, -30:].any()


@pytest.mark.parametrize("combine", ["mean", "joint"])
@pytest.mark.parametrize("value", [-1e30, 3e38, 1e9])
def test_an_absurd_value_is_taken_as_bad_and_named(combine, value):
    exposures = [
        e.replace(data=e.data + 1) for e in observe([], size=48, dithers=HALF_PIXEL_SQUARE)
    ]
    data = exposures[0].data.copy()
    data[20, 25:27] = value
    exposures[0] = exposures[0].replace(data=data, name="odd")
    with pytest.warns(EffortlessWarning, match="odd: 2 unflagged .* at x=25, y=20"):
        result = reconstruct(exposures, grid_of(40), Settings(combine=combine, fwhm=0.3))
    np.testing.assert_allclose(result.data, 1, atol=1e-4)


def test_a_star_a_billion_times_the_sky_is_not_absurd():
    (exposure,) = observe([offset(0, 0, 1e9)], size=48)
    result = reconstruct(exposure.replace(data=exposure.data + 1), grid_of(40), Settings(fwhm=0.3))
    assert result.data.sum() * 0.0390625**2 == pytest.approx(1e9, rel=1e-3)


def test_a_changed_rule_of_the_paper_asks_for_its_fill():
    (exposure,) = seen("F158", 0.01, [np.ones((64, 64))])
    results = [
        reconstruct(exposure, grid_of(60), Settings(**choice))
        for choice in ({}, {"reject_radius": 2}, {"fill": "diffusion"}, {"preset": "paper"})
    ]
    assert [r.settings.fill for r in results] == ["kriging", *["diffusion"] * 3]
    assert [np.isnan(r.data).any() for r in results] == [False, True, True, True]


@pytest.mark.parametrize("sky", [0, 0.15])
@pytest.mark.parametrize("variance", [None, 1e-4])
def test_a_fill_value_is_dropped_whatever_else_the_output_covers(variance, sky):
    (exposure,) = observe([offset(-12, -12, 1)], size=256)
    data = exposure.data + np.random.default_rng(0).normal(sky, 0.01, exposure.shape)
    data[128, 128], data[9, 9] = -9999, -2
    for side in (20, 700):  # without the star, and with it
        odd = exposure.replace(data=data, variance=variance and np.full(data.shape, variance))
        with pytest.warns(EffortlessWarning, match="such as -1e.04 at x=128, y=128"):
            image = reconstruct(odd, grid_of(side), Settings(fwhm=0.3)).data
        assert abs(image[side // 2 - 10 :, side // 2 - 10 :][:20, :20] - sky).max() < 0.05


@pytest.mark.parametrize("gap", [np.nan, 0])
def test_a_fill_value_is_dropped_from_a_frame_that_is_mostly_padding(gap):
    (exposure,) = observe([], size=100)
    data = np.full(exposure.shape, gap, float)
    data[:8] = np.random.default_rng(0).normal(1, 0.01, (8, 100))
    data[4, 50] = -1e20
    with pytest.warns(EffortlessWarning, match="1 unflagged pixel.* at x=50, y=4"):
        assert exposure.replace(data=data).mask[4, 50]


def test_a_fill_value_is_dropped_though_most_pixels_hold_it():
    (exposure,) = observe([], size=100)
    data = np.random.default_rng(0).normal(1, 0.01, exposure.shape)
    data[:, :70] = -1e20
    with pytest.warns(EffortlessWarning, match="7000 unflagged pixel"):
        assert exposure.replace(data=data, variance=np.full(data.shape, 1e-4)).mask.sum() == 7000


def test_a_flagged_fill_value_is_dropped_even_if_the_mask_is_ignored():
    (exposure,) = observe([], size=48)
    flagged = np.eye(48, dtype=bool)
    exposure = exposure.replace(data=np.where(flagged, 1e20, 1), mask=flagged)
    with pytest.warns(EffortlessWarning, match="no source could give"):
        result = reconstruct(exposure, grid_of(40), Settings(fwhm=0.3, ignore_mask=True))
    np.testing.assert_allclose(result.data, 1, atol=1e-4)
