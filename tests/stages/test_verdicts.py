"""Judging each exposure by the others: what is mended, what is left out, and what is said."""

import functools
import json
from pathlib import Path

import flight
import numpy as np
import pytest
import roman_datamodels as rdm
from flight import SCALE, SKY, Flaws, shots, star_field
from scenes import DEC, RA, grid_of

import effortless_roman as er
from effortless_roman._simulate.mock_level2 import CONVERSION, level2_model

FIELD, NOTHING = (
    star_field(count=20, magnitude=19.5, radius=9, others=25),
    flight.stars([(0, 0)], 99),
)
GRID, SETTINGS = grid_of(260, SCALE), er.Settings(threads=1)


@functools.cache
def exposure(number, **flaws):
    return shots("F158", [Flaws(**flaws)] * 5, 200)[number].expose(FIELD)


def good(count=5):
    return [exposure(number) for number in range(count)]


def scaled(exposure, factor):
    variances = {name: part * factor**2 for name, part in exposure.variances.items()}
    return exposure.replace(data=exposure.data * factor, variance=variances)


def blank():
    return shots("F158", [Flaws()] * 5, 200)[4].expose(NOTHING)


def exposed_twice():
    return exposure(4).replace(data=0.6 * exposure(4).data + 0.4 * np.roll(exposure(4).data, 9, 0),
                               mask=exposure(4).mask | np.roll(exposure(4).mask, 9, 0))  # fmt: skip


def image_of(exposures, **settings):
    return er.reconstruct(exposures, GRID, SETTINGS.replace(**settings))


def verdicts(exposures):
    return list(er.calibration_table(exposures)["verdict"])


def test_good_exposures_are_left_as_they_are():
    table = er.calibration_table(judged := er.clean(good(), settings=SETTINGS))
    assert verdicts(judged) == ["good"] * 5
    assert list(table["flux_scale"]) == pytest.approx([1] * 5, abs=0.004)
    assert abs(table["blur"]).max() < 0.12
    assert table["agreement"].min() > 0.9


@pytest.mark.parametrize(
    ("spoilt", "reason"),
    [
        (blank, "shows 0% of the .. bright sources .* blank"),
        (lambda: exposure(4, trail=3 + 4j), "is trailed"),
        (lambda: exposure(4, trail=25j), "smeared|trailed"),
        (lambda: exposure(4, blur=0.8), r"is blurred by a sigma of 0.[78]\d pixels"),
        (lambda: exposure(4, east=1500), 'lies 1.5" off the other exposures'),
        (lambda: scaled(exposure(4), 40), "its sources have (39|40).* times their flux"),
        (exposed_twice, "as if exposed twice"),
        (
            lambda: scaled(exposure(3), 2).replace(name="r5_cal.asdf"),
            "is the same exposure as r4_cal",
        ),
    ],
    ids=["blank", "trailed", "streaked", "blurred", "misplaced", "unit", "jumped", "copy"],
)
def test_a_hopeless_exposure_is_left_out(spoilt, reason):
    with pytest.warns(er.EffortlessWarning, match=f"^r5_cal.asdf: .*({reason}).* It is left out.$"):
        cleaned = er.clean([*good(4), spoilt()], settings=SETTINGS)
    assert verdicts(cleaned) == ["good"] * 4 + ["left out"]
    result = image_of(cleaned)
    assert result.exposure_weights[4] == 0
    np.testing.assert_array_equal(result.data, without_the_last().data)


@functools.cache
def without_the_last():
    return image_of(er.clean(good(4), settings=SETTINGS))


@pytest.mark.filterwarnings("ignore:r5_cal.asdf")
@pytest.mark.filterwarnings("ignore:the joint solution costs")
@pytest.mark.parametrize(
    "settings", [{"combine": "joint"}, {"ignore_mask": True}, {"keep_individual": True}]
)
def test_what_is_left_out_stays_out(settings):
    judged = er.add_layers(er.self_calibrate([*good(4), blank()], threads=1), inject="whitenoise1")
    ours, theirs = (image_of(each, **settings) for each in (judged, judged[:4]))
    np.testing.assert_allclose(ours.data, theirs.data, atol=1e-5 * np.nanmax(theirs.data))
    np.testing.assert_allclose(ours.layers["whitenoise1"], theirs.layers["whitenoise1"], atol=1e-3)


@pytest.mark.parametrize("factor", [0.7, 1.03])
def test_a_flux_scale_is_mended_along_with_the_variance(factor):
    with pytest.warns(er.EffortlessWarning, match="r5_cal.asdf: .* times their flux .* rescaled"):
        cleaned = er.clean([*good(4), scaled(exposure(4), factor)], settings=SETTINGS)
    assert er.calibration_table(cleaned)["flux_scale"][4] == pytest.approx(factor, rel=0.004)
    ours, theirs = image_of(cleaned), image_of(er.clean(good(), settings=SETTINGS))
    assert np.nansum(ours.data - SKY) == pytest.approx(np.nansum(theirs.data - SKY), rel=0.01)
    np.testing.assert_allclose(ours.exposure_weights, theirs.exposure_weights, rtol=0.01)
    assert np.nanmedian(ours.err / theirs.err) == pytest.approx(1, abs=0.002)


def test_without_a_majority_nothing_is_rescaled_and_that_is_said():
    given = [*good(2), *(scaled(exposure(n), 1.2) for n in (2, 3))]
    with pytest.warns(er.EffortlessWarning, match="no majority.*3 more.*may be wrong"):
        judged = er.self_calibrate(given, threads=1)
    assert verdicts(judged) == ["doubtful"] * 4
    np.testing.assert_array_equal(judged[0].data, given[0].data)


def test_of_two_exposures_the_trailed_or_blank_one_goes():
    for spoilt in (blank(), exposure(4, trail=4)):
        with pytest.warns(er.EffortlessWarning) as caught:
            assert verdicts(er.clean([exposure(0), spoilt])) == ["unchecked", "left out"]
        assert "It is left out" in str(caught[0].message)


def test_an_exposure_that_is_mostly_masked_or_saturated_is_not_blank():
    mask = exposure(3).mask | (np.arange(200) > 45)
    deep = shots("F158", [Flaws()] * 5, 200)[4].expose(FIELD, length=20, well=3e4)
    judged = er.clean([*good(3), exposure(3).replace(mask=mask), deep], settings=SETTINGS)
    assert set(verdicts(judged)) <= {"good", "unchecked"}


def test_saturated_stars_do_not_set_the_flux_scale():
    """The short exposures share little else with the long one."""
    *short, long = shots("F106", [Flaws()] * 4, 200)
    exposures = [
        *(s.expose(FIELD, length=0.04) for s in short),
        long.expose(FIELD, length=9, well=5e4),
    ]
    assert verdicts(er.clean(exposures)) == ["good"] * 4


def test_other_filters_are_no_witnesses():
    other = scaled(exposure(4), 2).replace(band="F184")
    assert verdicts(er.self_calibrate([*good(3), other])) == ["good"] * 3 + ["unchecked"]


@pytest.mark.filterwarnings("ignore:.*stars to fit")
def test_an_exposure_without_stars_borrows_its_blur_from_the_others():
    """Its stars are all masked, so only galaxies compare it with the others."""
    flaws = [Flaws(blur=0.3)] * 4 + [Flaws(blur=0.42, ellipticity=0.3 - 0.2j)]
    field = np.r_[
        FIELD[:20],
        flight.galaxies(
            flight.scattered(40, 9, rng := np.random.default_rng(1), 1.5), rng, 18, 0.15
        ),
    ]
    *others, shot = shots("F158", flaws, 200)
    starless = shot.expose(field)
    starless = starless.replace(mask=starless.mask | (shot.electrons(FIELD[:20]) > 1500))
    with pytest.warns(er.EffortlessWarning, match="r5_cal.asdf: .*left as it was given"):
        judged = er.self_calibrate([*(each.expose(field) for each in others), starless])
    assert verdicts(judged) == ["good"] * 4 + ["mended"]
    modes = np.array([0, 10, -10])
    true = shot.transform(0, 0)[np.ix_(modes + 72, modes + 72)]
    errors = [
        abs(e.psf.at(99, 99).transfer(modes / 48, modes / 48) / true - 1).max()
        for e in (starless, judged[4])
    ]
    assert errors[1] < 0.05 < 0.4 < errors[0]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("judged")
    for number, each in enumerate([*good(3), scaled(exposure(3), 1.3), blank()], 1):
        brightness = np.where(each.mask, 0, each.data) * CONVERSION / 140
        model = level2_model(brightness, each.wcs, number=number, read_noise=9 / 140, bad=each.mask)
        model.save(folder / f"r{number}_cal.asdf")
    er.save_psfs(
        er.read_exposures(paths := sorted(folder.glob("*.asdf")), good()[0].psf), folder / "psfs"
    )
    return *paths, "--psf", folder / "psfs", "--center", RA, DEC, "--shape", 200, 200, "--clean"


def data_of(path):
    with rdm.open(path) as model:
        return np.array(model.data)


@pytest.mark.filterwarnings("default::effortless_roman.EffortlessWarning")
def test_every_command_says_what_was_left_out(files, cli):
    def last_line(*words):
        return [line for line in cli(*words).splitlines() if "warning:" not in line][-1]

    expected = "left out 1 of 5 exposures: r5_cal.asdf (shows 0% of"
    assert last_line("reconstruct", *files, "-o", "a.asdf").startswith(expected)
    rows = [
        line.split()[1:4] for line in cli("info", "a.asdf").splitlines() if line.startswith("# r")
    ]
    assert [row[1] for row in rows] == ["good"] * 3 + ["mended", "left"]
    assert float(rows[3][2]) == pytest.approx(1.3, abs=0.005)
    cli("report", "a.asdf")
    assert "<td>r5_cal.asdf</td><td>left out</td>" in Path("a.html").read_text()

    assert last_line("rerun", "a.asdf", "-o", "b.asdf").startswith(expected)
    assert last_line("mosaic", *files, "--workers", 1, "-o", "all").startswith(expected)
    assert list(json.loads(Path("all/manifest.json").read_text())["left_out"]) == ["r5_cal.asdf"]
    for other in ("b.asdf", "all/block_x000_y000_coadd.asdf"):
        np.testing.assert_allclose(data_of(other), data_of("a.asdf"), rtol=1e-5)

    said = cli("reconstruct", *files, "--no-judge-exposures", "-o", "c.asdf")
    assert "from 5 of 5 exposures" in said
    assert "bright sources are flagged as variable" in said
