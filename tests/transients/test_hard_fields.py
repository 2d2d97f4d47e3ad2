"""Subtraction in a field as crowded as the Galaxy's bulge, and between two real visits."""

import asdf
import flight
import numpy as np
import pytest
from astropy.table import Table
from changing_sky import ELECTRON, PSF_OPTIONS, apart, pointings, save, write_psf
from scenes import shared

from effortless_roman import EffortlessWarning, subtract

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("band", ["F106", pytest.param("F158", marks=pytest.mark.exhaustive)])
def test_a_crowded_field_cancels_to_its_photon_noise(band, tmp_path, figure):
    size, rng = 160, np.random.default_rng(0)
    count = round(0.3 * (1.8 * size) ** 2)
    # Each magnitude has twice the stars of the one before.
    magnitudes = np.log2(rng.uniform(2**15, 2**25, count))
    stars = flight.stars(rng.uniform(-0.9, 0.9, (count, 2)) * size * 0.108, magnitudes)
    shots = pointings(band, 16, 1, size, blur=0.0, defocus=0.0)
    lights, paths = [flight.crowded_light(shot, stars) for shot in shots], []
    for shot, light in zip(shots, lights, strict=True):
        exposure = shot.expose(flight.stars([(0, 0)], 99), extra=light, well=1e5)
        paths.append(save(exposure, tmp_path / f"r{shot.number}_cal.asdf"))
    psf = write_psf(tmp_path / "psf.fits", band)
    with pytest.warns(EffortlessWarning, match="The PSF is left as it was given"):
        table = subtract(paths[16], paths[:16], tmp_path / "out", psf, workers=1, **PSF_OPTIONS)
    with asdf.open(tmp_path / "out/r17_diff.asdf") as file:
        data, err, dq, depth = (file["roman"][name][:] for name in ("data", "err", "dq", "depth"))
    good = (dq == 0) & (depth > 12)
    assert good.mean() > 0.5
    noise = ELECTRON * np.sqrt(lights[16] + flight.SKY + flight.READ_NOISE**2)
    scatter = np.std(data[good] / noise[good])
    assert figure(f"{band}, crowded: scatter over the photon noise", scatter, 0.05) < 1.2
    assert np.std(data[good] / err[good]) == pytest.approx(1, abs=0.1)
    assert np.count_nonzero(table["flag"] == 0) <= 1


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_the_brown_dwarf_moves_between_two_real_visits(cli, figure):
    new, old = (sorted(shared(f"irac/{each}").glob("*.fits")) for each in ("with_hits", "on_gaia"))
    psf = "--psf", shared("irac/IRAC2_col129_row129.fits"), "--oversample", 5
    cli("subtract", *new, "--reference", *old, *psf, "--workers", 1, "-o", "out")
    table = Table.read("out/candidates.ecsv")
    believed = table[table["flag"] == 0]
    (dwarf,) = believed[believed["sightings"] == 9]
    assert apart({"ra": [277.1317], "dec": [26.8442]}, Table(dwarf)) < 1
    assert figure("IRAC: the dwarf's move in arcseconds", dwarf["moved"], 0.03) == pytest.approx(
        1.07, abs=0.1
    )
    figure("IRAC: believed candidates", len(believed))
    figure(
        "IRAC: those seen in most exposures", sum(2 * believed["sightings"] > believed["exposures"])
    )
    figure("IRAC: doubted candidates", len(table) - len(believed))
