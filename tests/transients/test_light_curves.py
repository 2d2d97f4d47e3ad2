"""`lightcurve` on supernovae in flawed exposures, in two filters."""

import astropy.units as u
import flight
import numpy as np
import pytest
from astropy.table import Table
from changing_sky import (
    JANSKY,
    NODES,
    PSF_FLAGS,
    PSF_OPTIONS,
    apart,
    catalog,
    janskys,
    pointings,
    save,
    steady_sky,
    write_psf,
)
from scenes import offset

from effortless_roman import (
    DifferenceFlag,
    EffortlessWarning,
    Exposure,
    NoCoverageError,
    lightcurve,
)

SIZE = 256
#: On a galaxy's centre, beside a star, and on empty sky
TARGETS = NODES[[5, 6, 9]]
NEIGHBOURS = np.array([[*TARGETS[0], 19.5, 0.3, 0.2, 0.1], [*TARGETS[1] + 0.3, 20.0, 0, 0, 0]])
#: The AB magnitude of the targets in each new exposure
CURVE = np.array([24.0, 21.5, 22.0, 23.0])
PLAIN = {"self_calibrate": False, "clean": False, "threads": 1}
#: A PSF and a WCS that are what they claim
RIGHT = {"blur": 0.0, "defocus": 0.0, "east": 0.0, "north": 0.0}


def sky(magnitude=99):
    return np.r_[steady_sky(), NEIGHBOURS, flight.stars(TARGETS, magnitude)]


def unitless(magnitudes):
    """The flux in an exposure without a unit, which is its brightness times square arcseconds."""
    return janskys(magnitudes) / JANSKY * 0.108**2


def pulls(table, truth, slack=0.0):
    """Return each target's misses over their errors, where the truth is known to some share."""
    flux, error = (np.reshape(table[name], (-1, len(truth))) for name in ("flux", "flux_err"))
    return (flux - truth) / np.hypot(error, slack * truth)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """New exposures, references and their PSF."""
    folder, shots = tmp_path_factory.mktemp("curves"), pointings("F158", 4, 4, SIZE)
    paths = [
        save(shot.expose(sky(magnitude)), folder / f"r{n}_cal.asdf", 5 * n)
        for n, (shot, magnitude) in enumerate(zip(shots, [99] * 4 + [*CURVE], strict=True))
    ]
    return paths[4:], paths[:4], write_psf(folder / "psf.fits", "F158")


@pytest.fixture(scope="module")
def bands():
    """For each filter, its new pointings, its new exposures and its references, without flaws."""
    found, near = {}, np.r_[NEIGHBOURS, flight.stars(TARGETS, 99)]
    for band in ("F106", "F158"):
        shots, exposures = pointings(band, 4, 4, 128, **RIGHT), []
        for shot, magnitude in zip(shots, [99] * 4 + [*CURVE], strict=True):
            near[-len(TARGETS) :, 2] = magnitude
            exposures.append(shot.expose(near, hits=0))
        found[band] = shots[4:], exposures[4:], exposures[:4]
    return found


@pytest.mark.slow
def test_the_command_measures_targets_without_their_neighbours(files, cli, tmp_path):
    new, old, psf = files
    targets = catalog(TARGETS)
    targets["id"] = "host", "neighbour", "alone"
    targets.write("targets.ecsv")
    words = "lightcurve", *new[::-1], "--targets", "targets.ecsv", "--reference", *old, "--psf", psf
    assert "as the references show it" in cli(*words, *PSF_FLAGS, "-o", "curves.parquet")
    table = Table.read("curves.parquet")
    snappl = "mjd band flux flux_err zpt NEA sky_rms observation_id sca pix_x pix_y"
    assert table.colnames[:11] == snappl.split()
    assert table["id"].tolist() == np.repeat(targets["id"], 4).tolist()
    np.testing.assert_allclose(np.diff(table["mjd"][:4]), 5, atol=1e-3)
    assert abs(pulls(table, janskys(CURVE), 0.005)).max() < 3.5
    magnitudes = table["zpt"] - 2.5 * np.log10(table["flux"].value)
    np.testing.assert_allclose(magnitudes, table["flux"].quantity.to_value(u.ABmag))
    assert not table["flag"].any()
    shot = pointings("F158", 4, 4, SIZE)[4]
    place = shot.true_wcs.invert(*offset(*TARGETS[0])[:2])
    np.testing.assert_allclose([table["pix_x"][0], table["pix_y"][0]], place, atol=0.1)
    assert (tmp_path / "curves.png").read_bytes().startswith(b"\x89PNG")
    cli(*words, "-o", "curves.parquet", error="overwrite")
    cli(*words, "-o", "other.ecsv", "--plot", "plot.txt", error="must end in .png")
    cli(*words, *PSF_FLAGS, "-o", "targets.ecsv", "--overwrite", error="input")


@pytest.mark.slow
def test_without_references_zero_is_the_mean(files):
    new, old, psf = files
    table = lightcurve([*old, *new], catalog(TARGETS), psf=psf, **PSF_OPTIONS)
    truth = janskys([99] * 4 + [*CURVE])
    assert abs(pulls(table, truth - truth.mean(), 0.005)).max() < 3.5
    assert "mean" in table.meta["zero"]


def test_filters_are_kept_apart_and_share_a_refined_place(bands):
    new, old = ([e for own in bands.values() for e in own[n]] for n in (1, 2))
    table = lightcurve(new, catalog(TARGETS + np.array([0.07, -0.05])), old, refine=True, **PLAIN)
    assert table["band"].tolist() == (["F106"] * 4 + ["F158"] * 4) * 3
    assert abs(pulls(table, unitless(CURVE), 0.003)).max() < 3.5
    misses = apart(catalog(TARGETS), table[::8]).diagonal()
    assert (misses < 4 * table["place_err"][::8]).all()
    assert misses.max() < 0.004


def test_a_hit_on_a_target_is_left_out(bands):
    (shot, *_), (given, *_), old = bands["F158"]
    x, y = np.round(shot.true_wcs.invert(*offset(*TARGETS[2])[:2])).astype(int)
    struck = np.zeros((128, 128))
    struck[y, x + 1] = 3000
    struck = shot.expose(flight.stars(TARGETS, 23), hits=0, extra=struck)
    table = lightcurve(struck, catalog(TARGETS[2:]), old, **PLAIN)
    assert abs(pulls(table, unitless([23]))).max() < 3.5
    hidden = np.zeros((128, 128), bool)
    hidden[y - 1 : y + 2, x - 1 : x + 2] = True
    masked = Exposure(given.data, given.wcs, given.psf, mask=given.mask | hidden, band="F158")
    assert (
        lightcurve(masked, catalog(TARGETS[2:]), old, **PLAIN)["flag"] == DifferenceFlag.BAD_PIXEL
    )


def test_what_cannot_be_measured_is_said(bands):
    (_, new, old), blue = bands["F158"], bands["F106"][1]
    with pytest.warns(EffortlessWarning, match="target 2: on no exposure"):
        assert len(lightcurve(new[0], catalog([TARGETS[0], (500, 0)]), old, **PLAIN)) == 1
    with pytest.raises(NoCoverageError, match="no target lies on it"):
        lightcurve(new[0], catalog([(500, 0)]), old, **PLAIN)
    with pytest.warns(EffortlessWarning, match="no reference in F106"):
        table = lightcurve([blue[0], new[0]], catalog(TARGETS[:1]), old, **PLAIN)
    assert table["flag"].tolist() == [DifferenceFlag.NO_REFERENCE, 0]
    assert np.isnan(table["flux"]).tolist() == [True, False]
    with pytest.warns(EffortlessWarning, match="too faint"):
        table = lightcurve(new, empty := catalog([(2.0, 2.0)]), old, refine=True, **PLAIN)
    assert apart(empty, table).max() < 1e-6
    with pytest.warns(EffortlessWarning, match=r"absent\.asdf"):
        assert len(lightcurve([new[0], "absent.asdf"], empty, old, **PLAIN)) == 1
