"""Aligning exposures with each other and with a catalogue."""

import functools
import pickle

import astropy.units as u
import astropy.wcs
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from flight import Flaws, shots, star_field
from scenes import offset

from effortless_roman import EffortlessWarning, InputError, align, calibration_table
from effortless_roman._model import SkyMap
from effortless_roman._stages.alignment.offsets import aligned_wcs
from effortless_roman._stages.alignment.solution import solve_offsets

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


def test_few_stars_give_a_shift_and_fewer_nothing():
    assert set(calibration_table(align(exposures(), stars=listed()[:7]))["alignment"]) == {"shift"}
    with pytest.warns(EffortlessWarning, match="r1_cal.asdf: shares fewer than 3 .* 1 more"):
        unmoved = align(exposures(), stars=listed()[:2])
    assert unmoved[0].wcs is exposures()[0].wcs
    assert align(exposures()[0])[0].wcs is exposures()[0].wcs  # One alone has nothing to meet.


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
    """A grid of overlapping exposures, with a poor catalogue of a tenth of the stars."""
    rng, frame = np.random.default_rng(4), SkyCoord(*center, unit="deg").skyoffset_frame()

    def on_sky(places):
        return SkyCoord(*places.T, unit="arcsec", frame=frame).icrs

    places = rng.uniform(-1200, 1200, (5000, 2))
    stars, nodes = on_sky(places), np.array(list(np.ndindex(9, 9))) * 240.0 - 960
    shifts, findings = rng.normal(0, 5, (len(nodes), 2)), []
    for node, middle, shift in zip(nodes, on_sky(nodes), shifts, strict=True):
        seen = stars[(abs(places - node) < 225).all(axis=1)]
        east, north = u.Quantity(middle.spherical_offsets_to(seen)).to_value(u.mas)
        errors = rng.normal(0, 0.4, (2, len(seen))) + 50 * (rng.random(len(seen)) < 0.01)
        seen = middle.spherical_offsets_by(*([east, north] - shift[:, None] + errors) * u.mas)
        rows = np.c_[seen.ra.deg, seen.dec.deg, np.full(len(seen), 3e-4)]
        findings.append({"center": (middle.ra.deg, middle.dec.deg), "radius": 318, "stars": rows})
    catalog = on_sky(places[::10] + rng.normal(0, 2e-3, (500, 2))).cartesian.xyz.value.T
    records = solve_offsets(findings, catalog)
    misses = [(record["east"], record["north"]) for record in records] - shifts
    # Each exposure sees 18 of the catalogue's stars, which alone would leave 0.5 mas.
    assert np.sqrt(np.mean(misses**2)) < 0.2
    assert 0.4 < np.median([record["held_out"]["rms"] for record in records]) < 0.7
