"""Defects that are not cosmic rays, and real sources that must not be taken for them."""

import functools

import flight
import numpy as np
import pytest
from flight import SCALE, Flaws, crowded_field, shots, star_field
from scenes import grid_of
from unkind import NOISE

import effortless_roman as er

SIZE, SETTINGS = 220, er.Settings(threads=1)
FIELD = star_field(count=8, magnitude=19.5, radius=10, others=15)
POINTINGS = shots("F158", [Flaws()] * 5, SIZE, rolls=(0, 0, 0, 37, 37), dither=1.5)
Y, X = np.indices((SIZE, SIZE))


def new_masks(exposures):
    pairs = zip(er.clean(exposures, settings=SETTINGS), exposures, strict=True)
    return [after.mask & ~before.mask for after, before in pairs]


def with_extra(lights, field=FIELD, pointings=POINTINGS):
    """Return the exposures, of which some by their number have further light."""
    return [
        s.expose(field, 0.002, 0, extra=lights.get(n, 0), well=1e5) for n, s in enumerate(pointings)
    ]


def star_at(x, y, magnitude, shot=POINTINGS[0]):
    return flight.stars(flight.at_pixels(shot, [x], [y]), magnitude)


@functools.cache
def empty_places():
    """Return pixels (x, y) near the middle that are far from any source in every exposure."""
    light = np.max([shot.electrons(FIELD) for shot in POINTINGS], axis=0)
    nodes = [(x, y) for x in range(50, 180, 14) for y in range(50, 180, 14)]
    return [(x, y) for x, y in nodes if light[y - 6 : y + 7, x - 6 : x + 7].max() < NOISE]


def test_a_plain_sky_has_no_defects():
    assert sum(mask.sum() for mask in new_masks(with_extra({}))) <= 2


@pytest.mark.parametrize("dither", [0, 0.06, 0.12])
def test_hot_pixels_with_small_dithers(dither):
    """The faintest show only in the median of the exposures."""
    hot, (x, y) = np.zeros((SIZE, SIZE)), np.transpose(empty_places())
    hot[y, x] = NOISE * np.geomspace(5, 300, len(x))
    pointings = shots("F158", [Flaws()] * 6, SIZE, rolls=[0] * 6, dither=dither)
    masks = np.array(new_masks(with_extra(dict.fromkeys(range(6), hot), pointings=pointings)))
    assert masks[:, y, x].mean() > 0.9
    assert not masks[:, pointings[0].electrons(FIELD) > 5 * NOISE].any()


@pytest.mark.parametrize(("core", "peak", "scale"), [(3, 1000, 2.5), (0, 4, 5), (6, 20, 5)])
def test_the_halo_of_a_snowball(core, peak, scale):
    distance = np.hypot(X - 101.3, Y - 118.6)
    exposures = with_extra(
        {1: (halo := peak * NOISE * np.exp(-distance / scale))}, star_field(0, 8, 19.5, 10, 30)
    )
    exposures[1] = exposures[1].replace(mask=exposures[1].mask | (distance < core))
    masks = new_masks(exposures)
    assert halo[~masks[1] & ~exposures[1].mask].max() < NOISE
    assert masks[1][distance > 35].sum() + sum(masks[n].sum() for n in (0, 2, 3, 4)) <= 2


@pytest.mark.kernels
@pytest.mark.parametrize(("height", "angle"), [(0.8, 0.4), (1.0, 2.0), (4.0, 1.1)])
def test_a_faint_trail(height, angle):
    across = (X - 95) * np.cos(angle) + (Y - 120) * np.sin(angle)
    masks = new_masks(with_extra({2: height * NOISE * np.exp(-(across**2) / 2)}))
    assert masks[2][abs(across) < 1.5].mean() > 0.95
    assert masks[2].mean() < 0.08
    assert sum(masks[n].sum() for n in (0, 1, 3, 4)) <= 2


def test_a_faint_trail_does_not_cut_a_bright_galaxy_in_two():
    galaxy = np.add(star_at(110, 110, 17), (0, 0, 0, 0.1, 0, 0))
    trail = 2 * NOISE * np.exp(-((0.6 * (X - 112) + 0.8 * (Y - 112)) ** 2) / 2)
    mask = new_masks(with_extra({0: trail}, np.r_[FIELD, galaxy]))[0]
    light = POINTINGS[0].electrons(galaxy)
    assert mask[trail > NOISE].mean() > 0.85
    assert light[mask].sum() < 0.1 * light.sum()


def dated(exposures, minutes):
    times = np.datetime64("2027-06-01T00:00") + np.array(minutes)
    return [e.replace(meta={"times": [str(t)] * 2}) for e, t in zip(exposures, times, strict=True)]


@pytest.mark.parametrize(
    ("minutes", "is_masked"),
    [
        (None, True),
        ((0, 3, 6, 9, 12), True),
        ((12, 9, 6, 3, 0), False),
        ((0, 999, 6, 9, 12), False),
    ],
    ids=["no dates", "after the star", "before the star", "long after"],
)
@pytest.mark.parametrize("magnitude", [23.0, 25.0])
def test_the_afterimage_of_a_star(minutes, is_masked, magnitude):
    """The star is on an earlier pointing, which need not overlap the others."""
    x, y = empty_places()[7]
    far = shots("F158", [Flaws()], SIZE, dither=200, seed=5)[0]
    exposures = with_extra({1: POINTINGS[1].electrons(star_at(x, y, magnitude, POINTINGS[1]))})
    exposures[0] = far.expose(star_at(x, y, 17, far), 0.002, 0, well=1e5)
    masks = new_masks(dated(exposures, minutes) if minutes else exposures)
    assert masks[1][y - 1 : y + 2, x - 1 : x + 2].mean() == is_masked


def test_an_afterimage_whose_star_was_not_seen():
    x, y = empty_places()[7]
    fading = {n: POINTINGS[n].electrons(star_at(x, y, 23 + n / 2, POINTINGS[n])) for n in range(3)}
    assert [mask[y, x] for mask in new_masks(with_extra(fading))] == [True] * 3 + [False] * 2


@pytest.mark.parametrize("magnitude", [18.5, 21.0, 23.0, 24.5])
@pytest.mark.parametrize("is_new", [False, True], ids=["doubles", "appears"])
def test_a_star_that_changes_survives(magnitude, is_new):
    star = star_at(*empty_places()[7], magnitude)
    light = POINTINGS[0].electrons(star)
    masks = new_masks(with_extra({0: light}, FIELD if is_new else np.r_[FIELD, star]))
    assert light[masks[0]].sum() < 0.005 * light.sum()


def test_short_exposures_do_not_vouch_for_the_hits_of_long_ones():
    pairs = zip(POINTINGS, (4, 4, 4, 0.04, 0.04), strict=True)
    hits, (x, y) = np.zeros((SIZE, SIZE)), np.transpose(empty_places())
    hits[y, x] = hits[y + 1, x] = 12 * NOISE
    exposures = [s.expose(FIELD, 0, 0, extra=hits * (s.number == 1), length=n) for s, n in pairs]
    assert new_masks(exposures)[0][hits > 0].all()


def test_short_exposures_do_not_make_stars_variable():
    lengths = 0.02, 0.02, 0.02, 6, 6
    pairs = zip(POINTINGS, lengths, strict=True)
    exposures = [shot.expose(FIELD, 0, 0, length=length, well=1e5) for shot, length in pairs]
    result = er.reconstruct(er.clean(exposures), grid_of(400, SCALE), SETTINGS)
    stars = [
        star for star in result.findings["bright_stars"]["stars"] if star["kind"] != "extended"
    ]
    assert [(star["kind"], star["variable"]) for star in stars] == [("star", False)] * 8
    flux = flight.ZEROPOINT * 10 ** (-0.4 * 19.5) * 0.108**2
    assert [star["flux"] for star in stars] == pytest.approx([flux] * 8, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("density", [0.03, 0.3])
def test_a_crowded_field_is_not_covered_in_flags(density):
    _, exposures = crowded_field("F158", density, 300)
    result = er.reconstruct(er.clean(er.align(exposures)), grid_of(500, SCALE), SETTINGS)
    assert (result.dq & (er.OutputFlag.SPIKE | er.OutputFlag.VARIABLE) > 0).mean() < 0.03
    assert er.check_psf(result)["verdict"] != "off"
