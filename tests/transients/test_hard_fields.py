"""Subtraction in a field as crowded as the Galaxy's bulge, and between two real visits."""

import asdf
import flight
import numpy as np
import pytest
import scipy.ndimage
from astropy.table import Table
from changing_sky import ELECTRON, PSF_OPTIONS, apart, pointings, save, write_psf
from scenes import shared

from effortless_roman import EffortlessWarning, Exposure, subtract
from effortless_roman._core import Pool
from effortless_roman._stages.stars import ResponseCache
from effortless_roman._stages.wings.solution import fit_wings
from effortless_roman._transients import with_one_variance

pytestmark = pytest.mark.slow


def crowd(shots):
    """Return the light of 0.3 stars to the pixel in some pointings, and their exposures.

    Each magnitude from AB 15 to 25 has twice the stars of the one before.
    """
    rng, side = np.random.default_rng(0), 1.8 * shots[0].size
    magnitudes = np.log2(rng.uniform(2**15, 2**25, count := round(0.3 * side**2)))
    stars = flight.stars(rng.uniform(-0.5, 0.5, (count, 2)) * side * 0.108, magnitudes)
    lights, nothing = [flight.crowded_light(s, stars) for s in shots], flight.stars([(0, 0)], 99)
    pairs = zip(shots, lights, strict=True)
    return lights, [shot.expose(nothing, extra=light, well=1e5) for shot, light in pairs]


def test_a_crowd_is_taken_neither_for_noise_nor_for_wings():
    shots = pointings("F158", 3, 0, 160, blur=0.0, defocus=0.0)
    lights, exposures = crowd(shots)
    photons = np.median(lights[0] + flight.SKY + flight.READ_NOISE**2) ** 0.5
    assert with_one_variance(exposures[0])[1].sigma == pytest.approx(photons, rel=0.05)
    assert fit_wings(exposures, ResponseCache(), Pool()) == {"exposures": 3, "stars": 0}
    # Noise that the variance does not state is still found.
    noisy = shots[0].expose(flight.stars([(0, 0)], 99), hits=0)
    noisy = Exposure(noisy.data, noisy.wcs, noisy.psf, mask=noisy.mask, variance=noisy.data * 0 + 9)
    assert with_one_variance(noisy)[1].sigma == pytest.approx(141**0.5, rel=0.05)


@pytest.mark.exhaustive
@pytest.mark.parametrize("band", ["F106", "F158"])
def test_a_crowded_field_cancels_to_its_photon_noise(band, tmp_path, figure):
    lights, exposures = crowd(pointings(band, 16, 1, 320, blur=0.0, defocus=0.0))
    *old, new = (save(each, tmp_path / each.name) for each in exposures)
    psf = write_psf(tmp_path / "psf.fits", band)
    with pytest.warns(EffortlessWarning, match="The PSF is left as it was given"):
        table = subtract(new, old, tmp_path / "out", psf, workers=1, **PSF_OPTIONS)
    with asdf.open(tmp_path / "out/r17_diff.asdf") as file:
        data, err, dq, depth = (file["roman"][name][:] for name in ("data", "err", "dq", "depth"))
    # Within the PSF's radius of the rim, stars that no reference shows shine in.
    covered = np.pad(scipy.ndimage.binary_fill_holes(depth > 0), 1)
    inner = scipy.ndimage.distance_transform_edt(covered)[1:-1, 1:-1] > 24
    good = inner & (dq == 0)
    assert figure(f"{band}, crowded: share without flags", good.sum() / inner.sum(), 0.05) > 0.75
    variance = (lights[16] + flight.SKY + flight.READ_NOISE**2) * (1 + 1 / 16)
    scatter = np.std(data[good] / ELECTRON / np.sqrt(variance[good]))
    assert figure(f"{band}, crowded: scatter over the photon noise", scatter, 0.03) < 1.2
    assert np.std(data[good] / err[good]) == pytest.approx(1, abs=0.1)
    figure(f"{band}, crowded: false candidates", np.count_nonzero(table["flag"] == 0), at_most=5)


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
