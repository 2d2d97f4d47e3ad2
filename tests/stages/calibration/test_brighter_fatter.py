"""Stars that their own charge widens."""

import functools

import flight
import numpy as np
import pytest

import effortless_roman as er
from effortless_roman._model import pixels_of
from effortless_roman._stages.psf_fit import thresholds

PER_ELECTRON = 2e-6
POINTINGS, FIELD = flight.shots("F158", [flight.Flaws()] * 4), flight.star_field(others=30)
FIELD[:40, 2] = np.linspace(17.8, 20, 40)


def collected(light, steps=10):
    """Gather the light in steps, while each border moves towards the fuller of its two pixels."""
    charge, arriving = np.zeros(light.shape), light / steps
    for _ in range(steps):
        midway = charge + arriving / 2
        charge += arriving
        for now, before, new in ((charge, midway, arriving), (charge.T, midway.T, arriving.T)):
            crossing = PER_ELECTRON / 4 * (before[:-1] - before[1:]) * (new[:-1] + new[1:]) / 2
            now[:-1] -= crossing
            now[1:] += crossing
    return charge


def exposures(fattened):
    lights = [shot.electrons(FIELD) for shot in POINTINGS]
    extras = [fattened * (collected(light) - light) for light in lights]
    return [shot.expose(FIELD, extra=own) for shot, own in zip(POINTINGS, extras, strict=True)]


@functools.cache
def fitted(fattened):
    return er.fit_psfs(exposures(fattened))


def galaxies_size(chosen):
    probes = flight.probes(count=5)
    errors = flight.probe_errors(flight.with_probes(chosen, POINTINGS, probes), probes, "mean")
    return errors[probes[:, 3] > 0, 0].mean()


def test_the_psf_is_that_of_faint_sources(monkeypatch, figure):
    found = [er.calibration_table(fitted(each))["brighter_fatter"][0] for each in (False, True)]
    assert found == [0, pytest.approx(PER_ELECTRON, rel=0.1)]
    case, plain = (
        "Brighter-fatter of 2e-6 per electron: change of galaxies' T",
        galaxies_size(fitted(False)),
    )
    assert abs(figure(case, galaxies_size(fitted(True)) - plain, at_most=5e-4)) < 5e-4
    monkeypatch.setattr(thresholds, "LEAST_FATTENING", np.inf)
    ignored = galaxies_size(er.fit_psfs(exposures(True))) - plain
    assert figure(f"{case}, if the effect is ignored", ignored) < -1e-3


def test_the_brightest_stars_are_subtracted_as_cleanly_as_without_it():
    left = [np.array([e.data for e in er.subtract_stars(fitted(own))]) for own in (False, True)]
    good = ~np.array([each.mask for each in fitted(False)])
    noise = np.sqrt([sum(each.variances.values()) for each in fitted(False)])
    added = np.array([e.data for e in exposures(True)]) - [e.data for e in exposures(False)]
    changed = good & (abs(added) > 2 * noise)
    assert abs(added / noise)[changed].mean() > 3
    assert abs((left[1] - left[0]) / noise)[changed].mean() < 0.7


def test_any_rectangle_gets_the_same_correction():
    exposure = fitted(True)[0]
    y, x = np.unravel_index(
        np.where(exposure.mask, 0, exposure.data)[9:-9, 9:-9].argmax(), (366, 366)
    )
    for box in (np.s_[y + 9 : y + 12, x + 2 : x + 10], np.s_[0 : y + 9, 0:384]):
        np.testing.assert_array_equal(pixels_of(exposure).read(box).data, exposure.data[box])
