"""The correction for colour, on images whose PSFs are known."""

import copy
import functools
import warnings

import colored
import flight
import numpy as np
import pytest
from scenes import DEC, RA, moments, offset

import effortless_roman as er

BANDS, FWHM = ("F106", "F129", "F158"), 0.242
GRID = er.OutputGrid.centered(RA, DEC, shape=(260, 260), pixel_scale=0.055)
SPECTRA = [-2, 0, 3.5, ("E", 1.0), ("Sbc", 0.7), ("Scd", 0.5)]
PLACES = [(4.1 * i, 4.3 * j) for j in (-0.5, 0.5) for i in (-1, 0, 1)]
GALAXIES = [colored.galaxy(p, 19.0, s, 0.12) for p, s in zip(PLACES, SPECTRA, strict=True)]


@functools.cache
def exposures(band):
    """The layer "flat" has the same galaxies, with the same aliasing, but the PSF's colour."""
    flat = [
        colored.galaxy(each.place, 19.0 + colored.color(each.spectrum, band), 0, 0.12)
        for each in GALAXIES
    ]
    found = []
    for shot in colored.shots(band, 224):
        light, layers = colored.observed(GALAXIES, shot), {"flat": colored.observed(flat, shot)}
        found.append(
            colored.expose(shot, light, colored.Model(band), layers=layers | {"sky": light})
        )
    return er.add_layers(found, inject="gsstar16")


@functools.cache
def result_in(band, fwhm=FWHM):
    return er.reconstruct(exposures(band), GRID, er.Settings(fwhm=fwhm))


def size_errors(corrected, plain):
    """Return each galaxy's T over that of its twin with the PSF's colour and the same noise."""
    ours = corrected.data - corrected.layers["noise"] - colored.BRIGHTNESS * flight.SKY
    sizes = [
        [moments(image, GRID, offset(*place))[0].moments_sigma ** 2 for place in PLACES]
        for image in (ours, plain.layers["flat"])
    ]
    return np.divide(*sizes) - 1


def changed(result, data):
    other = copy.copy(result)
    other.data = data
    return other


@pytest.mark.parametrize("widths", [(FWHM,) * 3, (0.22, 0.231, 0.26)])
def test_sources_of_every_colour_get_the_target(widths):
    plain = [result_in(*pair) for pair in zip(BANDS, widths, strict=True)]
    before = np.array([size_errors(each, each) for each in plain])
    after = np.array(list(map(size_errors, er.correct_colors(plain), plain)))
    assert before[:, 2].min() > 3e-3
    assert abs(after[:, :3]).max() < 2e-4
    assert abs(after[:, 3:]).max() < 7e-4  # Real spectra bend between the filters.
    assert all(each.slope is None for each in plain)


def test_the_map_holds_the_slopes_and_fluxes_are_kept():
    plain = list(map(result_in, BANDS))
    for before, after in zip(plain, er.correct_colors(plain), strict=True):
        for place, slope in zip(PLACES, SPECTRA[:3], strict=False):
            x, y = np.rint(GRID.wcs.invert(*offset(*place)[:2])).astype(int)
            assert after.slope[y, x] == pytest.approx(slope, abs=0.1)
        light = before.layers["flat"].sum()
        assert abs((after.data - before.data).sum(dtype=float)) < 5e-4 * light


def test_two_filters_serve_for_a_power_law():
    plain = list(map(result_in, BANDS[1:]))
    errors = np.array(list(map(size_errors, er.correct_colors(plain), plain)))
    assert abs(errors[:, :3]).max() < 2e-4


def test_one_filter_takes_a_named_slope():
    plain = result_in("F129")
    (corrected,) = er.correct_colors(plain, source_slope=3.5)
    assert abs(size_errors(corrected, plain)[2]) < 2e-4
    (same,) = er.correct_colors(plain, source_slope=3.5, psf_slope=3.5)
    assert np.array_equal(same.data, plain.data)


def test_layers_and_errors_stay_consistent_with_the_image():
    """Noise gets what the image's noise gets, a sky what its sky gets, and a drawn star nothing."""
    plain = list(map(result_in, BANDS))
    turned = [changed(r, r.data - 2 * r.layers["noise"] * (n == 2)) for n, r in enumerate(plain)]
    before, after, other = plain[2], er.correct_colors(plain)[2], er.correct_colors(turned)[2]
    assert np.array_equal(after.layers["gsstar16"], before.layers["gsstar16"])

    true, found = (
        each - before.layers["noise"]
        for each in ((after.data - other.data) / 2, after.layers["noise"])
    )
    empty = before.layers["flat"] < 3 * before.err
    assert np.std((found - true)[empty]) < 0.1 * np.std(true[empty])
    gain = np.std(after.layers["noise"][empty]) / np.std(before.layers["noise"][empty])
    assert np.median(after.err / before.err) == pytest.approx(gain, abs=1e-3)
    assert gain > 1.005

    true, found = after.data - before.data, after.layers["sky"] - before.layers["sky"]
    assert abs(found - true).max() < 0.1 * abs(true).max()


@pytest.mark.parametrize("factor", [10, 60])
def test_a_shallow_filter_does_not_add_noise_behind_the_errors_back(factor):
    plain = list(map(result_in, BANDS))
    deep, empty = plain[2], plain[2].layers["flat"] < 3 * plain[2].err
    noise = plain[0].layers["noise"] * (plain[0].layers["flat"] < 30 * plain[0].err)
    shallow = [changed(plain[0], plain[0].data + (factor - 1) * noise), *plain[1:]]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ours = er.correct_colors(shallow)[2]
    assert any("in F158 the other filters would add" in str(w.message) for w in caught) == (
        factor > 10
    )
    scatter = [np.std((each.data - each.layers["sky"])[empty]) for each in (ours, deep)]
    assert np.median(ours.err / deep.err) == pytest.approx(np.divide(*scatter), abs=0.002)


def test_a_source_in_one_filter_leaves_no_ghost_in_the_others():
    plain = list(map(result_in, BANDS))
    flash = colored.ideal([colored.Source((2.0, 0.0), 17.0, 0)], "F129", GRID, FWHM)
    flashed = [changed(r, r.data + flash * (n == 1)) for n, r in enumerate(plain)]
    near = flash > 1e-6 * flash.max()
    assert flash.max() > 1000 * np.median(plain[1].err)
    for usual, other in list(zip(*map(er.correct_colors, (plain, flashed)), strict=True))[::2]:
        assert abs((other.data - usual.data) / usual.err)[near].max() < 0.5
        assert size_errors(other, usual)[::3] == pytest.approx(
            size_errors(usual, usual)[::3], abs=1e-4
        )


def test_where_a_filter_ends_the_others_go_on():
    """F106 has only the left half. F129 has all, but the far right has no other filter."""
    plain = []
    for band, columns in zip(BANDS, (130, 260, 170), strict=True):
        x = [
            GRID.wcs.invert(*e.wcs(*np.indices(e.shape)[::-1]), with_bounding_box=False)[0]
            for e in exposures(band)
        ]
        cut = [
            e.replace(mask=e.mask | (own > columns + 10))
            for e, own in zip(exposures(band), x, strict=True)
        ]
        plain.append(
            er.reconstruct(cut, GRID, er.Settings(fwhm=FWHM)) if columns < 260 else result_in(band)
        )
    with pytest.warns(er.EffortlessWarning, match="of the image in F129 is covered by no other"):
        corrected = er.correct_colors(plain)
    assert abs(size_errors(corrected[1], plain[1])[:2]).max() < 3e-4
    assert np.isnan(corrected[1].slope_residual[:, 200:]).all()
    for before, after in zip(plain, corrected, strict=True):
        assert np.array_equal(np.isnan(after.data), np.isnan(before.data))


def test_an_empty_sky_is_taken_to_be_flat():
    rng, plain = np.random.default_rng(0), map(result_in, BANDS)
    empty = [changed(r, r.err[0, 0] * rng.standard_normal(GRID.shape, np.float32)) for r in plain]
    for corrected in er.correct_colors(empty):
        assert corrected.findings["chromatic"]["usual_slope"] == pytest.approx(0, abs=1e-3)
        assert abs(corrected.slope).max() < 3


def test_a_psf_of_unknown_colour_gets_a_warning_and_a_note():
    bare = [each.replace(psf=colored.stamp(0, "F129"), layers={}) for each in exposures("F129")]
    with pytest.warns(er.EffortlessWarning, match="colour for which its PSF holds is unknown"):
        (corrected,) = er.correct_colors(er.reconstruct(bare, GRID), source_slope=1)
    assert "estimated from diffraction" in corrected.findings["chromatic"]["summary"]


def test_refusals():
    first, second = map(result_in, BANDS[:2])

    def other(**changes):
        moved = changes.pop("grid", GRID)
        return er.reconstruct(exposures("F158")[0].replace(layers={}, **changes), moved)

    shifted = er.OutputGrid.centered(RA, DEC + 1e-5, shape=GRID.shape, pixel_scale=0.055)
    for results, message in [
        (first, "set source_slope"),
        ([first, first], "2 images are in F106"),
        ([first, other(grid=shifted)], "different grids"),
        ([first, other(unit="electron")], "gives no colours"),
        ([first, other(band="IRAC2")], "chromatic knows only"),
        (er.correct_colors([first, second]), "already"),
        ([], "what reconstruct returns"),
    ]:
        with pytest.raises(er.InputError, match=message):
            er.correct_colors(results)
