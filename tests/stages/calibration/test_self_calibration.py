"""The accuracy of self-calibration on exposures like those from flight."""

import functools

import numpy as np
import pytest
from flight import (
    SCALE,
    Flaws,
    corner_probes,
    detector_field,
    flight_flaws,
    probe_errors,
    probes,
    shots,
    star_field,
    with_probes,
)
from scenes import grid_of

from effortless_roman import (
    EffortlessWarning,
    Settings,
    calibration_table,
    check_psf,
    reconstruct,
    self_calibrate,
)

BANDS = ["F158", pytest.param("F106", marks=pytest.mark.slow)]


@functools.cache
def observed(band, flawed=True):
    """Six pointings at 40 stars among galaxies, and their exposures before and after."""
    pointings = shots(band, flight_flaws() if flawed else [Flaws()] * 6)
    exposures = [shot.expose(star_field()) for shot in pointings]
    return pointings, exposures, self_calibrate(exposures, threads=1)


def mean_errors(errors, limit=1e-3):
    """Return the mean dT/T and the mean's ellipticity, of enough sources to know them."""
    assert (errors.std(axis=0) / np.sqrt(len(errors)) < limit / 3).all()
    size, *ellipticity = errors.mean(axis=0)
    return size, np.hypot(*ellipticity)


@pytest.mark.parametrize("combine", ["mean", pytest.param("joint", marks=pytest.mark.slow)])
@pytest.mark.parametrize("band", BANDS)
def test_size_and_shape_come_out_right(band, combine, figure):
    pointings, _, calibrated = observed(band)
    sources = probes()
    errors = probe_errors(with_probes(calibrated, pointings, sources), sources, combine)
    discs = sources[:, 3] > 0
    kinds = {"galaxies": discs} | ({"further stars": ~discs} if combine == "joint" else {})
    for kind, which in kinds.items():
        size, ellipticity = mean_errors(errors[which])
        what = f"{band}, {combine}, six flight-like exposures self-calibrated on 40 stars"
        assert abs(figure(f"{what}: mean error of the size T of {kind}", size, 4e-4)) < 1e-3
        assert figure(f"{what}: mean error of the ellipticity of {kind}", ellipticity, 4e-4) < 1e-3


@pytest.mark.parametrize("band", BANDS)
def test_the_shifts_are_found(band, figure):
    pointings, _, calibrated = observed(band)
    table = calibration_table(calibrated)
    planted = np.array([(shot.flaws.east, shot.flaws.north) for shot in pointings])
    misses = np.c_[table["east"], table["north"]] - (planted - planted.mean(axis=0))
    text = f"{band}, six flight-like exposures with 40 stars: worst error of a fitted shift in mas"
    assert figure(text, np.hypot(*misses.T).max(), 0.07) < 0.2
    # The WCSs now differ from the true ones by what they all shared.
    for shot, exposure in zip(pointings, calibrated, strict=True):
        (ra, dec), (true_ra, true_dec) = exposure.wcs(192, 192), shot.true_wcs(192, 192)
        left = np.array([(true_ra - ra) * np.cos(np.radians(dec)), true_dec - dec]) * 3.6e6
        assert np.hypot(*left - planted.mean(axis=0)) < 0.2


def test_the_stars_that_were_held_out_agree_within_their_errors():
    table = calibration_table(observed("F158")[2])
    assert (table["held_out_stars"] >= 4).all()
    assert (table["psf_stars"] + table["held_out_stars"] <= 40).all()
    pulls = [table[f"held_out_{n}"] / table[f"held_out_{n}_error"] for n in ("size", "e1", "e2")]
    assert 0.5 < np.sqrt(np.mean(np.square(pulls))) < 1.6
    assert (table["held_out_rms"] < 0.6).all()


@pytest.mark.parametrize("band", BANDS)
def test_the_check_warns_until_the_exposures_are_calibrated(band, figure):
    _, exposures, calibrated = observed(band)
    grid, settings = grid_of(600, SCALE), Settings(threads=1)
    with pytest.warns(EffortlessWarning, match="do not match the target PSF.*--self-calibrate"):
        before = check_psf(reconstruct(exposures, grid, settings))
    text = f"{band}, six flight-like exposures, not calibrated: error of the size T of stars"
    # The blur adds its variance to the target's.
    target = ({"F158": 0.242, "F106": 0.22}[band] / 2.3548 / 0.108) ** 2
    expected = np.mean([flaws.blur**2 for flaws in flight_flaws()]) / target
    assert figure(text, before["size"], 0.01) == pytest.approx(expected, abs=0.015)
    assert check_psf(reconstruct(calibrated, grid, settings))["verdict"] == "good"


@pytest.mark.slow
@pytest.mark.parametrize("band", ["F158", "F106"])
def test_a_right_psf_is_left_alone(band, figure):
    pointings, exposures, calibrated = observed(band, flawed=False)
    result = reconstruct(exposures, grid_of(600, SCALE), Settings(threads=1))
    assert check_psf(result)["verdict"] == "good"
    sources = probes(count=5)
    before, after = (
        probe_errors(with_probes(each, pointings, sources), sources, "mean")
        for each in (exposures, calibrated)
    )
    size, ellipticity = mean_errors((after - before)[sources[:, 3] == 0])
    text = (
        f"{band}, a PSF that was right: change that self-calibration makes to the size T of stars"
    )
    assert abs(figure(text, size, 4e-4)) < 1e-3
    assert ellipticity < 1e-3


@pytest.mark.slow
def test_a_blur_that_varies_is_followed_into_the_corners(figure):
    """The benchmark has whole detectors. Smaller ones with as many stars pose the same problem."""
    pointings = shots("F158", flight_flaws(gradient=0.2), 1024, rolls=[0] * 6)
    field = detector_field(pointings[0], others=100)
    calibrated = self_calibrate([shot.expose(field) for shot in pointings], threads=1)
    corners = corner_probes(pointings[0])
    exposures = with_probes(calibrated, pointings, np.concatenate(corners))
    found = []
    for sources in corners:
        discs = sources[:, 3] > 0
        mean, joint = (probe_errors(exposures, sources, each) for each in ("mean", "joint"))
        found += [mean_errors(each, 2e-3) for each in (mean[discs], joint[discs], joint[~discs])]
    size, ellipticity = np.abs(found).max(axis=0)
    what = "F158, a blur that varies by a fifth, self-calibrated on 200 stars: worst corner's"
    assert figure(f"{what} mean error of the size T", size, 5e-4) < 2e-3
    assert figure(f"{what} mean error of the ellipticity", ellipticity, 5e-4) < 2e-3
