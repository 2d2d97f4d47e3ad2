"""Aligning exposures with each other and with a catalogue."""

import functools
import pickle
from types import SimpleNamespace

import astropy.units as u
import astropy.wcs
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from flight import Flaws, crowded_field, galaxies, scattered, shots, star_field, stars
from scenes import offset

from effortless_roman import EffortlessWarning, InputError, align, calibration_table, fit_psfs
from effortless_roman._model import SkyMap
from effortless_roman._simulate.drawing import place
from effortless_roman._stages.alignment.offsets import aligned_wcs
from effortless_roman._stages.alignment.tying import tie
from effortless_roman._stages.catalog import StarCatalog
from effortless_roman._stages.sources import match_sources

FIELD = star_field(count=24, radius=9.5, others=5)
FLAWS = [Flaws(east=200, north=-90, rotation=40), Flaws(east=-30, north=8, rotation=-25)]
POINTINGS = shots("F158", FLAWS, 200, rolls=(0, 130))
CORNERS = np.array([(30, 170, 30, 170), (30, 30, 170, 170)])


@functools.cache
def exposures():
    return [shot.expose(FIELD) for shot in POINTINGS]


def listed():
    return Table(np.array([offset(*row[:2])[:2] for row in FIELD[:24]]), names=("ra", "dec"))


def miss(wcs, true_wcs):
    """Return the largest distance in mas between two WCSs."""
    places = [each.pixel_to_world(*CORNERS) for each in (wcs, true_wcs)]
    return places[0].separation(places[1]).mas.max()


def test_a_catalogue_gives_the_true_wcs():
    table = listed()
    table["dec"][3] += 0.2 / 3600  # a star that has moved
    aligned = align(exposures(), stars=table, align_to="catalog")
    for shot, exposure in zip(POINTINGS, aligned, strict=True):
        assert miss(shot.wcs, shot.true_wcs) > 30
        assert miss(pickle.loads(pickle.dumps(exposure.wcs)), shot.true_wcs) < 0.4
    found = calibration_table(aligned)
    assert list(found["rotation"]) == pytest.approx([40, -25], abs=5)
    assert set(found["reference"]) == {"catalog"}


def test_without_a_catalogue_the_exposures_do_not_move_on_average():
    found = calibration_table(align(exposures(), stars=listed()))
    assert list(found["east"]) == pytest.approx([115, -115], abs=0.2)
    assert list(found["north"]) == pytest.approx([-49, 49], abs=0.2)
    assert list(found["rotation"]) == pytest.approx([32.5, -32.5], abs=5)


def shift_misses(pointings, aligned):
    """Return in mas how far each fitted shift is from the planted one, about their means."""
    table = calibration_table(aligned)
    misses = np.c_[table["east"], table["north"]] - [
        (s.flaws.east, s.flaws.north) for s in pointings
    ]
    return np.hypot(*(misses - misses.mean(axis=0)).T)


def test_few_sources_give_a_shift_and_fewer_nothing():
    few = [shot.expose(FIELD[np.argsort(np.hypot(*FIELD[:24].T[:2]))[:6]]) for shot in POINTINGS]
    assert set(calibration_table(align(few))["alignment"]) == {"shift"}
    assert shift_misses(POINTINGS, align(few)).max() < 0.6
    fewer = [shot.expose(FIELD[:2]) for shot in POINTINGS]
    with pytest.warns(EffortlessWarning, match="r1_cal.asdf: shares fewer than 3 .* 1 more"):
        assert align(fewer)[0].wcs is fewer[0].wcs
    assert align(exposures()[0])[0].wcs is exposures()[0].wcs  # One alone has nothing to meet.


@pytest.mark.parametrize("band", ["F106", "F184"])
def test_galaxies_alone_tie_visits_that_are_arcseconds_apart(band):
    """One visit is turned as well. Hot pixels outnumber the galaxies, and mislead."""
    rng = np.random.default_rng(3)
    flaws = [Flaws(east=-4000, north=3000)] * 2 + [Flaws(east=4500, north=-2000, rotation=900)] * 2
    pointings, field = (
        shots(band, flaws, 300, rolls=[0] * 4, dither=2),
        galaxies(scattered(90, 20, rng), rng, 19),
    )
    hot = (rng.random((300, 300)) < 3e-3) * 10 ** rng.uniform(2.5, 4, (300, 300))
    aligned = align([shot.expose(field, hits=3e-3, extra=hot) for shot in pointings])
    seen = []
    for shot, exposure in zip(pointings, aligned, strict=True):
        pixels = place(
            shot.true_wcs, (300, 300), *np.transpose([offset(8, -6)[:2], offset(-7, 9)[:2]])
        )[0]
        seen.append(exposure.wcs.pixel_to_world(*pixels.T))
    assert max(each.separation(seen[0]).mas.max() for each in seen) < 4
    assert np.diff(calibration_table(aligned)["rotation"])[1] == pytest.approx(900, abs=60)


def test_one_mispointed_exposure_does_not_move_the_others():
    pointings = shots("F158", [Flaws(), Flaws(north=9500), Flaws(), Flaws()], 200)
    table = calibration_table(align([shot.expose(FIELD) for shot in pointings]))
    assert list(table["north"]) == pytest.approx([0, 9500, 0, 0], abs=1)


def test_visits_that_cannot_be_tied_are_not_called_aligned():
    pointings, other = shots("F158", [Flaws()] * 4, 200), star_field(1, 24, radius=9.5, others=5)
    with pytest.warns(EffortlessWarning, match="could not be tied to r._cal.asdf.*twice"):
        aligned = align([shot.expose(other if shot.number > 2 else FIELD) for shot in pointings])
    assert abs(calibration_table(aligned)["east"]).max() < 1


def test_a_shift_from_faint_sources_is_warned_of():
    rng = np.random.default_rng(0)
    faint = stars(scattered(5, 6, rng, 2), 25.0)
    with pytest.warns(EffortlessWarning, match="its shift is known only to .* mas"):
        align([shot.expose(faint) for shot in POINTINGS])


@pytest.mark.parametrize("band", ["F106", "F158"])
def test_a_field_without_an_isolated_star(band, figure):
    pointings, crowded = crowded_field(band, 0.3, 256)
    text = f"{band}, 0.3 stars to the pixel, right PSFs: worst error of a fitted shift in mas"
    assert figure(text, shift_misses(pointings, align(crowded)).max()) < 1


@pytest.mark.parametrize("count", [1, 2, 7])
def test_a_sparse_catalogue_moves_the_exposures_as_one(count):
    nearest = np.argsort(np.hypot(*FIELD[:24].T[:2]))[:count]
    aligned = align(exposures(), stars=listed()[nearest], align_to="catalog")
    assert set(calibration_table(aligned)["reference"]) == {"catalog"}
    assert miss(aligned[0].wcs, POINTINGS[0].true_wcs) < 2
    assert shift_misses(POINTINGS, aligned).max() < 0.2


def test_a_lone_exposure_finds_a_catalogue_that_is_arcseconds_away():
    (shot,) = shots("F158", [Flaws(east=7000, north=-6000)], 200)
    (aligned,) = align(shot.expose(FIELD), stars=listed()[:6], align_to="catalog")
    assert miss(aligned.wcs, shot.true_wcs) < 2


@pytest.mark.parametrize("count", [3, 400])
def test_a_catalogue_that_matches_nothing_is_reported(count):
    places = scattered(count, 12, np.random.default_rng(count))
    wrong = Table(np.array([offset(*each)[:2] for each in places]), names=("ra", "dec"))
    with pytest.warns(EffortlessWarning, match="matches none of the catalogue's stars"):
        table = calibration_table(align(exposures(), stars=wrong, align_to="catalog"))
    assert set(table["reference"]) == {"exposures"}
    assert table["east"].sum() == pytest.approx(0, abs=0.01)
    with pytest.warns(EffortlessWarning, match="the catalogue matches no source"):
        assert calibration_table(fit_psfs(exposures(), stars=wrong))["psf_stars"].min() > 10


def moving_stars():
    """Return the stars as Gaia had them, and two exposures of them after 10 and 14 years."""
    motions = np.random.default_rng(1).normal(-8, 4, (24, 2))
    rates = dict(zip(("pm_ra_cosdec", "pm_dec"), motions.T * u.mas / u.yr, strict=True))
    then = SkyCoord(listed()["ra"] * u.deg, listed()["dec"] * u.deg, **rates, obstime="J2016")
    seen = []
    for shot, years in zip(POINTINGS, (10, 14), strict=True):
        moved = stars(FIELD[:24, :2] + motions * (-1, 1) * years / 1000, 18.5)
        seen.append(shot.expose(moved).replace(meta={"times": [f"{2016 + years}-01-01"] * 2}))
    columns = {"RA_ICRS": then.ra.deg, "DE_ICRS": then.dec.deg, "pmRA": motions[:, 0]}
    return then, Table(columns | {"pmDE": motions[:, 1], "Epoch": [2016.0] * 24}), seen


def test_proper_motions_are_applied_for_each_exposures_date():
    coordinates, table, seen = moving_stars()
    in_arcseconds = Table(table, units={"pmRA": "arcsec/yr"}, masked=True)
    in_arcseconds["pmRA"] /= 1000
    in_arcseconds["pmRA"].mask[5] = True
    for catalog in (coordinates, table, in_arcseconds):
        for shot, exposure in zip(
            POINTINGS, align(seen, stars=catalog, align_to="catalog"), strict=True
        ):
            assert miss(exposure.wcs, shot.true_wcs) < 0.6


def test_motions_that_cannot_be_applied_are_warned_of():
    _, table, seen = moving_stars()
    with pytest.warns(EffortlessWarning, match="r1_cal.asdf: has no date"):
        align([each.replace(meta={}) for each in seen], stars=table, align_to="catalog")
    del table["Epoch"]
    with pytest.warns(EffortlessWarning, match="proper motions but no epoch"):
        align(seen, stars=table, align_to="catalog")


def test_a_catalogue_must_be_given_to_align_to_it():
    with pytest.raises(InputError, match="--stars"):
        align(exposures(), align_to="catalog")


def test_a_fits_wcs_in_another_frame_is_moved_on_the_sky():
    wcs = astropy.wcs.WCS(naxis=2)
    wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix = ("GLON-TAN", "GLAT-TAN"), (10, 50), (51, 51)
    wcs.wcs.cdelt = -3e-5, 3e-5
    record = {"east": 30.0, "north": -40.0, "rotation": 3600.0, "scale": 1e-3}
    moved = pickle.loads(pickle.dumps(aligned_wcs(SkyMap(wcs, (101, 101)), record)))
    before, after = (each.pixel_to_world([50, 90], [50, 70]).icrs for each in (wcs, moved))
    shift = u.Quantity(before[0].spherical_offsets_to(after[0])).to_value(u.mas)
    assert shift == pytest.approx([30, -40], abs=1e-3)
    turn = after[0].position_angle(after[1]) - before[0].position_angle(before[1])
    assert turn.deg == pytest.approx(1, abs=1e-4)
    old, new = (each[0].separation(each[1]).mas for each in (before, after))
    assert new / old == pytest.approx(1.001)


@pytest.mark.parametrize("center", [(0.0, 10.0), (100.0, 89.99)], ids=["RA 0", "pole"])
def test_a_survey_is_solved_in_one_piece(center):
    """A grid of exposures that are off by 2", with a poor catalogue of a tenth of the stars."""
    rng, frame = np.random.default_rng(4), SkyCoord(*center, unit="deg").skyoffset_frame()

    def on_sky(places):
        return SkyCoord(*places.T, unit="arcsec", frame=frame).icrs

    places = rng.uniform(-1200, 1200, (5000, 2))
    stars, nodes = on_sky(places), np.array(list(np.ndindex(9, 9))) * 240.0 - 960
    shifts, lists = rng.normal(0, 2000, (len(nodes), 2)), []
    for node, middle, shift in zip(nodes, on_sky(nodes), shifts, strict=True):
        seen = stars[(abs(places - node) < 225).all(axis=1)]
        east, north = u.Quantity(middle.spherical_offsets_to(seen)).to_value(u.mas)
        errors = rng.normal(0, 0.4, (2, len(seen))) + 50 * (rng.random(len(seen)) < 0.01)
        seen = middle.spherical_offsets_by(*([east, north] - shift[:, None] + errors) * u.mas)
        corners = on_sky(node + 225 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)]))
        own = {"center": middle, "corners": corners, "vectors": seen}
        own = {name: each.cartesian.xyz.value.T for name, each in own.items()}
        others = {"place_error": np.full(len(seen), 3e-4), "width": 0.155, "year": None}
        lists.append(SimpleNamespace(**own, **others, radius=np.radians(318 / 3600)))
    catalog = StarCatalog.read(on_sky(places[::10] + rng.normal(0, 2e-3, (500, 2))))
    solution = tie(lists, match_sources(lists), catalog)
    # Each exposure sees 18 of the catalogue's stars, which alone would leave 0.5 mas.
    assert np.sqrt(np.mean((1000 * solution.offsets[:, :2] - shifts) ** 2)) < 0.2
    assert 0.4 < np.median([own["rms"] for own in solution.held_out]) < 0.7
