"""Removing stripes, and the errors of what is left."""

import functools
import pickle

import numpy as np
import pytest
import roman_datamodels as rdm
import scipy.signal
import skies
from astropy.io import fits
from scenes import grid_of

import effortless_roman as er
from effortless_roman._simulate.mock_level2 import level2_model
from effortless_roman._simulate.survey_field import ELECTRON, SKY, flux_of
from effortless_roman._stages.sky.stripes import Segments, StripePower, line_sums

SETTINGS = er.Settings(fwhm=0.3)
TWO_ROLLS, ONE_ROLL = (25, 25, 25, 192, 192, 192), (25,) * 6


@functools.cache
def visit(side=512, rolls=TWO_ROLLS, diffuse=None):
    return skies.Visit.of(side, rolls, diffuse)


def image(exposures, combine="mean"):
    grid = grid_of(round(0.8 * exposures[0].shape[0]), skies.PIXEL)
    return er.reconstruct(exposures, grid, SETTINGS.replace(combine=combine))


def flat(field, combine="mean", seed=2):
    """Return the images of some exposures without any faults, and with them once treated."""
    faulty = field.exposures(field.planes(), field.stripes(seed=seed))
    return image(field.exposures(), combine), image(er.match_sky(er.destripe(faulty)), combine)


def scatter(data, side=28):
    count = len(data) // side
    return data[: count * side, : count * side].reshape(count, side, count, side).mean((1, 3)).std()


def truth(field, result):
    """The sources as the same weights make them."""
    pairs = zip(field.exposures(), field.lights, strict=True)
    return image([e.replace(data=light + SKY) for e, light in pairs], result.settings.combine).data


@pytest.mark.parametrize(
    ("rolls", "combine"),
    [
        (TWO_ROLLS, "mean"),
        pytest.param(TWO_ROLLS, "joint", marks=pytest.mark.slow),
        (ONE_ROLL, "mean"),
        (ONE_ROLL[:1], "mean"),
    ],
)
def test_the_sky_comes_out_flat(rolls, combine, figure):
    field = visit(rolls=rolls)
    clean, treated = flat(field, combine)
    sky = truth(field, clean)
    ratio = scatter(np.nan_to_num(treated.data - sky - np.nanmean(treated.data - sky)))
    ratio /= scatter(np.nan_to_num(clean.data - sky))
    case = {TWO_ROLLS: f"two rolls, {combine}", ONE_ROLL: "one roll"}.get(rolls, "one exposure")
    assert figure(f'Scatter of 3" squares over that without the faults ({case})', ratio, 0.1) < 1.3
    if len(rolls) > 1:
        assert np.mean(treated.data - clean.data) == pytest.approx(0, abs=0.3 * ELECTRON)


def galaxy_change(combine, seed):
    clean, treated = flat(visit(640, diffuse=skies.big_galaxy), combine, seed)
    radii = np.hypot(*np.indices(clean.data.shape) - len(clean.data) / 2) * skies.PIXEL
    change = treated.data - clean.data
    change = (change[radii < 10] - change[radii > 20].mean()).sum()
    return change * skies.PIXEL**2 / (0.9 * flux_of(16))


def test_a_large_galaxy_keeps_its_flux(figure):
    """The stripes that stay under it are noise, so they are drawn several times."""
    changes = np.array([galaxy_change("mean", seed) for seed in range(5)])
    text = 'Rms change in the flux of a galaxy 20" across, in five draws of the stripes'
    assert figure(text, np.sqrt(np.mean(changes**2))) < 0.01
    assert figure("The largest of these changes", abs(changes).max()) < 0.015


@pytest.mark.slow
def test_it_keeps_as_much_in_the_joint_solution():
    assert galaxy_change("joint", 2) == pytest.approx(galaxy_change("mean", 2), abs=0.001)


NEBULA = skies.nebula(20, 100)


@pytest.mark.parametrize("combine", ["mean", pytest.param("joint", marks=pytest.mark.slow)])
def test_a_nebula_keeps_its_shape(combine, figure):
    clean, treated = flat(visit(diffuse=NEBULA), combine)
    light = NEBULA(*skies.all_places(clean.grid.wcs, clean.grid.shape))
    light, change = light - light.mean(), treated.data - clean.data
    text = f"Change in the contrast of a nebula that fills the frames ({combine})"
    assert abs(figure(text, np.sum(light * change) / np.sum(light**2), at_most=0.02)) < 0.02
    text = f'Rms of the change in its 3" squares, over its own ({combine})'
    assert figure(text, scatter(change) / scatter(light)) < 0.06


def test_a_faint_nebula_keeps_most_of_its_light(figure):
    """It varies no more than the stripes, so only the other exposures can tell it from them."""
    clean, treated = flat(visit(diffuse=(diffuse := skies.nebula(3, 100))))
    light = diffuse(*skies.all_places(clean.grid.wcs, clean.grid.shape))
    light -= light.mean()
    change = np.sum(light * (treated.data - clean.data)) / np.sum(light**2)
    text = f"Change in the contrast of a nebula of {light.std() / ELECTRON:.0f} electrons rms"
    assert abs(figure(text, change, 0.1)) < 0.25


def spike(west, north):
    """A faint line of light that runs along the rows of an exposure at a roll of 25 degrees."""
    (x, y), _ = np.linalg.eigh(
        np.cov(skies.places_of(visit().wcss[0], np.arange(9), 0 * np.arange(9)))
    )[1].T
    return 4 * ELECTRON * np.exp(-(((x * west + y * north) / 0.2) ** 2))


@pytest.mark.parametrize(
    ("rolls", "diffuse"),
    [(TWO_ROLLS, None), (TWO_ROLLS, NEBULA), (ONE_ROLL[:1], NEBULA), (ONE_ROLL[:3], spike)],
)
def test_nothing_is_done_without_stripes(rolls, diffuse):
    field = visit(512, rolls, diffuse)
    exposures = field.exposures(field.planes())
    for before, after in zip(exposures, er.destripe(exposures), strict=True):
        np.testing.assert_array_equal(after.data, before.data)


@pytest.mark.parametrize("shape", [(40, 40), (70, 150), (128, 128)])
def test_the_noise_of_small_frames_is_not_taken_for_stripes(shape):
    rng = np.random.default_rng(0)
    images = (rng.standard_normal(shape, np.float32) for _ in range(300))
    assert not any(StripePower.of(Segments.of(line_sums(image, 0, False))) for image in images)


@pytest.mark.kernels
@pytest.mark.parametrize("axis", [0, 1])
def test_stripes_of_rows_or_of_columns_are_told_apart(axis):
    field, rng = visit(200, (25, 60, 192)), np.random.default_rng(0)
    lines = [np.expand_dims(rng.normal(0, 8 * ELECTRON, 200), 1 - axis) for _ in field.wcss]
    treated = er.destripe(field.exposures(lines))
    for after, pixels in zip(treated, field.pixels, strict=True):
        assert np.std(after.data - pixels) < 1.6 * ELECTRON
    table = er.calibration_table(treated)
    rms = np.array([table["row_stripes"], table["column_stripes"]]) / ELECTRON
    assert rms[axis] == pytest.approx(8, rel=0.15)
    assert not rms[1 - axis].any()


def test_a_second_run_is_refused_but_cleaning_may_follow():
    field = visit(200, (25, 60, 192))
    treated = er.destripe(field.exposures(field.stripes(6)))
    with pytest.raises(er.InputError, match="exposure 0: has been through the stage 'stripes'"):
        er.destripe(treated)
    np.testing.assert_array_equal(er.clean(treated)[0].data[:9], treated[0].data[:9])


@pytest.mark.parametrize("first", [True, False])
def test_noise_layers_lose_what_the_data_would(first):
    """The data's stripes are the layer's own, so one exposure must lose the same from both."""
    field, options = visit(rolls=ONE_ROLL[:1]), {"inject": "1fnoise1 gsstar16"}
    (plain,) = er.add_layers(field.exposures(), **options)
    layer = np.asarray(plain.layers["1fnoise1"]) * 5 * ELECTRON
    striped = field.exposures([layer])
    if first:
        (treated,) = er.destripe(er.add_layers(striped, **options))
    else:
        (treated,) = er.add_layers(er.destripe(striped), **options)
    of_data = striped[0].data - treated.data
    of_layer = layer - np.asarray(treated.layers["1fnoise1"]) * 5 * ELECTRON
    assert np.std(of_data - of_layer) < 0.1 * of_data.std() > 0.5 * ELECTRON
    np.testing.assert_array_equal(
        treated.layers["1fnoise1"][50:70, 120:130],
        np.asarray(treated.layers["1fnoise1"])[50:70, 120:130],
    )
    np.testing.assert_array_equal(treated.layers["gsstar16"], plain.layers["gsstar16"])


def true_and_stated_errors(field, result, product, side):
    """Return the scatter of a square's sum above the sky around it, and `aperture_error`'s."""
    weights = np.pad(np.ones((side, side)), side, constant_values=-1 / 8)
    sums = scipy.signal.fftconvolve(result.data - truth(field, result), weights, "valid")
    before = (len(result.data) - 3 * side) // 2
    aperture = np.pad(weights, (before, len(result.data) - 3 * side - before))
    return sums.std(), er.aperture_error(product, aperture)


def test_right_errors_pass_and_stay_as_they_are(figure):
    result = image(visit().exposures())
    before = true_and_stated_errors(visit(), result, result, 18)
    check = er.check_noise(result)
    assert check["verdict"] == "good"
    assert check["ratios"] == pytest.approx([1] * 4, abs=0.03 + 2 * np.array(check["errors"]).max())
    assert check["ratios"][0] == pytest.approx(1, abs=0.04)
    assert true_and_stated_errors(visit(), result, result, 18) == before


@pytest.mark.parametrize("factor", [0.7, 1.4])
def test_wrong_errors_are_warned_of_and_mended(factor):
    exposures = [
        each.replace(variance={name: part / factor**2 for name, part in each.variances.items()})
        for each in visit().exposures()
    ]
    with pytest.warns(er.EffortlessWarning, match="times what the exposures' errors imply") as said:
        check = er.check_noise(result := image(exposures))
    assert "--destripe" not in str(said[0].message)
    assert check["ratios"][0] == pytest.approx(factor, rel=0.05)
    true, stated = true_and_stated_errors(visit(), result, result, 9)
    assert stated == pytest.approx(true, rel=0.1)


def test_apertures_have_the_errors_of_the_stripes_that_are_left(tmp_path, figure):
    field = visit(640)
    result = image(er.match_sky(field.exposures(field.stripes())))
    with pytest.warns(er.EffortlessWarning, match="--destripe may help"):
        er.check_noise(result)
    with rdm.open(er.write_product(result, tmp_path / "a.asdf")) as model:
        for side in (9, 28, 46):
            true, stated = true_and_stated_errors(field, result, model, side)
            text = f'Stated over true error, with all stripes left ({side * skies.PIXEL:.0f}")'
            assert figure(text, stated / true, 0.1) == pytest.approx(1, abs=0.2)


def test_a_crowd_of_stars_is_not_taken_for_noise():
    crowd = np.random.default_rng(0).uniform((-20, -20, 0, 0), (20, 20, 0.3, 0), (5000, 4))
    result = image(skies.Visit.of(200, (25, 60, 192), sources=crowd).exposures())
    assert er.check_noise(result)["verdict"] == "unknown"


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:.*errors imply")
def test_a_single_run_blocks_on_a_cluster_and_a_rerun_agree(cli, tmp_path):
    distributed = pytest.importorskip("distributed")
    field, files = visit(200, (25, 60, 192)), [tmp_path / f"{n}_cal.asdf" for n in range(3)]
    for path, exposure in zip(
        files, field.exposures(field.planes(), field.stripes(6)), strict=True
    ):
        level2_model(exposure.data, exposure.wcs, read_noise=0.05).save(path)
    fits.writeto("psf.fits", skies.psf().data)
    contents, grid = [path.read_bytes() for path in files], grid_of(80, skies.PIXEL)
    psf = er.read_psf("psf.fits", oversample=4, pixel_response="exact", stamp_scale=1)
    exposures = er.add_layers(er.read_exposures(files, psf), inject="1fnoise1")
    treated = pickle.loads(pickle.dumps(er.match_sky(er.destripe(exposures))))
    assert (er.calibration_table(treated)["row_stripes"] > 3 * ELECTRON).all()
    whole = er.reconstruct(treated, grid, SETTINGS)
    cli("rerun", er.write_product(whole, "a.asdf"), "-o", "b.asdf")
    with rdm.open("b.asdf") as again:
        np.testing.assert_array_equal(again.data, whole.data)
        np.testing.assert_array_equal(again["layers"]["1fnoise1"], whole.layers["1fnoise1"])

    local = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with distributed.Client(
        n_workers=2, threads_per_worker=1, processes=False, protocol="tcp", **local
    ) as client:
        options = {"client": client, "block": 40, "destripe": True, "inject": "1fnoise1"}
        assert not er.mosaic(files, psf, "blocks", grid, SETTINGS, **options).errors
    for i, j in np.ndindex(2, 2):
        with rdm.open(f"blocks/block_x00{i}_y00{j}_coadd.asdf") as block:
            for found, one in (
                (block.data, whole.data),
                (block["layers"]["1fnoise1"], whole.layers["1fnoise1"]),
            ):
                part = one[40 * j : 40 * j + 40, 40 * i : 40 * i + 40]
                np.testing.assert_allclose(found, part, rtol=0, atol=1e-4 * abs(one).max())
    assert contents == [path.read_bytes() for path in files]
